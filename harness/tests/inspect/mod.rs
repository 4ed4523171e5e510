//! `left-rs inspect`.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use left_rs::{GlobalResource, Task};
use serde_json::{Value, json};

use crate::support::Name;
use crate::{command, object, text};

impl Name {
    fn json(&self) -> Value {
        object(&mut command(&format!("inspect {}", self.0)), 0)
    }

    /// With single spaces between the columns.
    fn text(&self) -> String {
        let text = text(&format!("inspect {}", self.0), 0);
        let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n";
        text.lines().map(words).collect()
    }
}

#[test]
fn settings_and_slots_are_shown_even_when_every_slot_is_taken() {
    let name = Name::new("settings");
    let resource = GlobalResource::shared(&name.0)
        .overrun_limit(Duration::from_micros(1500))
        .writers(1)
        .readers(2)
        .schema("pose\x1b[2J")
        .open_or_create([0_u32; 3])
        .unwrap();
    let mut updater = resource.updater(Duration::from_secs(60)).unwrap();
    let _readers = [(); 2].map(|()| resource.reader().unwrap());
    (0..7).for_each(|_| updater.update_untested(|pose| pose[0] += 1).unwrap());

    let slot = |slot: usize| json!({ "slot": slot, "pid": std::process::id(), "alive": true });
    let found = name.json();
    let expected = json!({
        "name": name.0, "format_version": 2, "size": 12, "alignment": 4, "schema": "pose\x1b[2J",
        // SAFETY: it only returns a number.
        "mode": "0600", "owner": unsafe { libc::geteuid() },
        "overrun_limit_ns": 1_500_000, "rejoin_limit": 3, "max_writers": 1, "max_readers": 2,
        "commit_number": 7, "free_buffers": 3, "queue": [],
        "writers": [slot(0)], "readers": [slot(0), slot(1)],
    });
    assert_eq!(found, expected);
    let listing = object(&mut command("inspect"), 0);
    assert!(listing["resources"].as_array().unwrap().contains(&expected));

    let text = name.text();
    for line in [
        r"schema pose\u{1b}[2J",
        "readers 2 of 2",
        "commit number 7",
        "queue empty",
    ] {
        assert!(text.lines().any(|found| found == line), "{line} in {text}");
    }
}

#[test]
fn a_writer_in_a_process_that_was_killed_is_shown_dead_in_the_queue() {
    const VARIABLE: &str = "LEFT_RS_TEST_STALL_IN";
    if let Ok(name) = std::env::var(VARIABLE) {
        let resource = GlobalResource::<u64>::shared(name).open().unwrap();
        let mut task = Task::builder("stalled").prepare().unwrap();
        let stall = |_: &mut u64| {
            eprintln!("inside");
            std::io::stdin().lines().count()
        };
        let mut handle = resource.handle().unwrap();
        handle
            .update_untested(&mut task.job().unwrap(), stall)
            .unwrap();
        return;
    }
    let name = Name::new("killed");
    GlobalResource::shared(&name.0)
        .open_or_create(0_u64)
        .unwrap();
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["a_writer_in_a_process_that_was_killed", "--nocapture"])
        .env(VARIABLE, &name.0)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "inside");

    let pid = child.id();
    let writers = |alive: bool| json!([{ "slot": 0, "pid": pid, "alive": alive }]);
    assert_eq!(name.json()["writers"], writers(true));
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(name.json()["writers"], writers(false));
    let text = name.text();
    assert!(text.contains("writers 0 of 16\n"), "{text}");
    assert!(text.contains("queue writer 0\n"), "{text}");
    assert!(text.contains(&format!("writer 0 {pid} dead")), "{text}");
}

#[test]
fn a_foreign_file_is_named_and_hides_nothing() {
    let (foreign, sound) = (Name::new("foreign"), Name::new("sound"));
    let arguments = format!("inspect {}", foreign.0);
    assert!(text(&arguments, 2).contains("there is no shared resource"));

    std::fs::write(format!("/dev/shm/left-rs.{}", foreign.0), "hello").unwrap();
    GlobalResource::shared(&sound.0)
        .open_or_create(0_u8)
        .unwrap();
    assert!(text(&arguments, 2).contains("cannot be used"));
    let listing = text("inspect", 0);
    assert!(listing.contains(&sound.0), "{listing}");
    assert!(listing.contains(&format!("{}: ", foreign.0)), "{listing}");
    let listing = object(&mut command("inspect"), 0);
    let mut entries = listing["resources"].as_array().unwrap().iter();
    assert!(entries.any(|entry| entry["name"] == foreign.0 && entry["error"].is_string()));
}
