//! `left-rs run` and `left-rs doctor`.

#[path = "../../left_rs/tests/support/mod.rs"]
mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use left_rs::analysis::Protocol;
use left_rs_harness::file::TaskFile;
use left_rs_harness::run::{Plan, Settings, current_task};

static IN_JOBS: AtomicU64 = AtomicU64::new(0);

struct Counting;

// SAFETY: every call goes on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        IN_JOBS.fetch_add(current_task().is_some().into(), SeqCst);
        // SAFETY: the caller's contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const TWO_CORE: &str = include_str!("../tasksets/two-core.toml");

#[test]
fn faults_add_up_without_allocating_and_corrupt_the_state_if_untested() {
    let _cores = support::exclusive();
    let file = TaskFile::parse("", TWO_CORE.as_bytes()).unwrap();
    for protocol in [Protocol::LeftRs, Protocol::MsrpFt, Protocol::Checkpointing] {
        for acceptance_test in [true, false] {
            let settings = Settings {
                protocol,
                acceptance_test,
                duration: Duration::from_millis(200),
                seed: 1,
                fault_rate: 0.5,
                stall_rate: 0.1,
                stall: Duration::from_millis(1),
                best_effort: true,
                trace: true,
            };
            let results = Plan::new(&file, settings)
                .unwrap()
                .run(&false.into(), |_| ())
                .unwrap();
            assert!(results.total(|task| task.faults_injected) > 0);
            assert_eq!(results.state_is_right(), acceptance_test, "{protocol}");
            assert_eq!(results.corrupt_commits == 0, acceptance_test, "{protocol}");
            assert_eq!(results.lost_updates, 0);
        }
    }
    assert_eq!(IN_JOBS.load(SeqCst), 0);
}

#[test]
fn ctrl_c_still_prints_the_results() {
    let _cores = support::exclusive();
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_left-rs"));
    command.args("run tasksets/eight-core.toml --best-effort --duration 1h --json".split(' '));
    let child = command
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    // The handler is in place before any task starts.
    while std::fs::read_dir(format!("/proc/{}/task", child.id()))
        .unwrap()
        .count()
        < 10
    {
        std::thread::sleep(Duration::from_millis(10));
    }
    // SAFETY: the child has not been waited for, so the id is still its own.
    unsafe { libc::kill(child.id() as i32, libc::SIGINT) };
    let json: serde_json::Value =
        serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
    assert!(json["interrupted"] == true && json["realtime"] == false && json["lost_updates"] == 0);
}

#[test]
fn impossible_files_are_refused_with_the_cure() {
    for (from, to, cure) in [
        ("size = 4096", "size = 1073741824", "lower `size`"),
        ("pose = 3", "pose = 4000000000", "lower `uses`"),
        ("core = 1", "core = 60000", "--best-effort"),
    ] {
        let mut command = assert_cmd::Command::new(env!("CARGO_BIN_EXE_left-rs"));
        let refusal = command
            .args(["run", "-"])
            .write_stdin(TWO_CORE.replace(from, to))
            .assert()
            .code(2);
        assert!(String::from_utf8_lossy(&refusal.get_output().stderr).contains(cure));
    }
}

#[test]
fn calibrated_overheads_can_be_pasted() {
    let Some(_cores) = support::real_time(1) else {
        return;
    };
    let mut command = assert_cmd::Command::new(env!("CARGO_BIN_EXE_left-rs"));
    let doctor = command
        .args(["doctor", "--calibrate", "--duration", "50ms"])
        .assert()
        .code(0);
    let text = String::from_utf8_lossy(&doctor.get_output().stdout);
    let pasted = TWO_CORE.to_owned() + &text[text.find("[overheads]").unwrap()..];
    let overheads = TaskFile::parse("", pasted.as_bytes())
        .unwrap()
        .set
        .overheads();
    assert!(!overheads.latency.is_zero() && !overheads.release.is_zero());
}
