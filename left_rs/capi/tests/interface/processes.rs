//! This process shares a resource with the C or C++ program that `LEFT_RS_PEER` names.

use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use left_rs::{AccessError, GlobalResource, SharedBuilder, Task};

/// The turn, and the sum of all turns so far.
type Tally = [u64; 2];

const TURNS: u64 = 200;
const SIGKILL: i32 = 9;

/// A resource's name and the other process. Neither outlasts the test.
struct Pair {
    name: String,
    peer: Option<Child>,
}

impl Pair {
    fn new(test: &str) -> Self {
        let name = format!("test.{test}.{}", std::process::id());
        Self { name, peer: None }
    }

    fn builder(&self) -> SharedBuilder<Tally> {
        GlobalResource::shared(&self.name).schema("Tally v1")
    }

    /// Returns once the peer has the resource open.
    fn start_peer(&mut self) {
        let mut command = Command::new(std::env::var_os("LEFT_RS_PEER").unwrap());
        command.args([&self.name, &TURNS.to_string()]);
        let peer = self
            .peer
            .insert(command.stdout(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(peer.stdout.take().unwrap()).lines();
        assert_eq!(lines.next().unwrap().unwrap(), "open");
    }

    /// Takes the odd turns until the peer dies inside an update, and then updates past its request.
    fn take_turns(&mut self, tally: &GlobalResource<Tally>) {
        let (mut writer, mut reader) = (tally.handle().unwrap(), tally.reader().unwrap());
        let task = Task::builder("rust").period(Duration::from_micros(200));
        let mut task = task.prepare().unwrap();
        let advance = |[turn, sum]: &mut Tally| (*turn, *sum) = (*turn + 1, *sum + *turn + 1);
        let after = |turns: u64| [turns, turns * (turns + 1) / 2];

        let peer = self.peer.as_mut().unwrap();
        while peer.try_wait().unwrap().is_none() {
            let mut job = task.next_job().unwrap();
            let tally = reader.read(|tally| *tally);
            assert_eq!(tally, after(tally[0]));
            if tally[0] % 2 == 1 {
                let outcome = writer.update_untested(&mut job, advance);
                assert!(matches!(outcome, Ok(()) | Err(AccessError::Evicted)));
            }
        }
        assert_eq!(peer.wait().unwrap().signal(), Some(SIGKILL));
        assert_eq!(reader.read_numbered(|t, n| (*t, n)), (after(TURNS), TURNS));

        let mut job = task.job().unwrap();
        writer.update_untested(&mut job, advance).unwrap();
        assert_eq!(reader.read(|tally| *tally), after(TURNS + 1));
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        if let Some(peer) = &mut self.peer {
            let _ = peer.kill().and_then(|()| peer.wait());
        }
        let _ = left_rs::remove_shared(&self.name);
    }
}

#[test]
#[ignore = "scripts/check-c.sh builds the other program, and runs this"]
fn the_peer_opens_what_rust_created() {
    let mut pair = Pair::new("rust-first");
    let tally = pair.builder().open_or_create([0, 0]).unwrap();
    pair.start_peer();
    pair.take_turns(&tally);
}

#[test]
#[ignore = "scripts/check-c.sh builds the other program, and runs this"]
fn rust_opens_what_the_peer_created_and_the_defaults_agree() {
    let (mut pair, alone) = (Pair::new("peer-first"), Pair::new("alone"));
    pair.start_peer();
    pair.take_turns(&pair.builder().open().unwrap());

    alone.builder().open_or_create([0, 0]).unwrap();
    let [theirs, ours] = [&pair, &alone].map(|pair| {
        let info = left_rs::inspect_shared(&pair.name).unwrap();
        let limits = (info.overrun_limit, info.rejoin_limit);
        (limits, info.max_writers, info.max_readers, info.mode)
    });
    assert_eq!(theirs, ours);
}
