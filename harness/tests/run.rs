//! `left-rs run` and `left-rs doctor`.

#[path = "../../left_rs/tests/support/mod.rs"]
mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use left_rs::analysis::Protocol;
use left_rs_harness::file::TaskFile;
use left_rs_harness::output::timeline::Activity;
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

fn settings(protocol: Protocol) -> Settings {
    Settings {
        protocol,
        acceptance_test: true,
        duration: Duration::from_millis(200),
        seed: 1,
        fault_rate: 0.5,
        stall_rate: 0.1,
        stall: Duration::from_millis(1),
        best_effort: true,
        trace: true,
    }
}

#[test]
fn faults_add_up_without_allocating_and_corrupt_the_state_if_untested() {
    let _cores = support::exclusive();
    let file = TaskFile::parse("", TWO_CORE.as_bytes()).unwrap();
    for protocol in [Protocol::LeftRs, Protocol::MsrpFt, Protocol::Checkpointing] {
        for acceptance_test in [true, false] {
            let settings = Settings {
                acceptance_test,
                ..settings(protocol)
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

/// Every key that says how a real system differs from the paper's.
const REAL: &str = "
resource = [
    { name = 'map', length = '1s', kind = 'global' },
    { name = 'goal', length = '10us' },
    { name = 'log', length = '10us', kind = 'local', ceiling = 600 },
]
[[task]]
name = 'top'
core = 0
priority = 900
period = '5ms'
wcet = '10us'
reads = { goal = 2, map = { count = 1, length = '10us' } }
[[task]]
name = 'late'
core = 0
priority = 500
period = '10ms'
jitter = '4ms'
wcet = '10us'
[[task]]
name = 'a'
core = 0
priority = 200
period = '10ms'
wcet = '10us'
faults = 2
retry = 'yield'
uses = { map = { count = 1, length = '300us' }, log = 1 }
[[task]]
name = 'b'
core = 0
priority = 200
period = '10ms'
wcet = '10us'
uses = { map = { count = 2, length = '20us' } }
reads = { log = 1 }
";

#[test]
fn reads_own_lengths_and_jitter_are_played_under_each_protocol() {
    let _cores = support::exclusive();
    let file = TaskFile::parse("", REAL.as_bytes()).unwrap();
    for protocol in [Protocol::LeftRs, Protocol::MsrpFt, Protocol::Checkpointing] {
        let plan = Plan::new(&file, settings(protocol)).unwrap();
        let results = plan.run(&false.into(), |_| ()).unwrap();
        assert!(results.state_is_right(), "{protocol}");
        assert_eq!(results.total(|task| task.reads), 40 * 3);
        assert_eq!(results.total(|task| task.commits), 20 * 5);
        assert!(results.tasks[2].response.quantile(0.0) >= 300_000);
        let late = &results.tasks[1];
        assert!(late.response.quantile(0.8) >= 4_000_000);
        assert!(late.response.quantile(0.0) < 4_000_000 + late.latency.quantile(0.0));
        let spans = results.trace().spans;
        assert!(spans.iter().any(|span| span.activity == Activity::Read));
    }
    assert_eq!(IN_JOBS.load(SeqCst), 0);

    let untested = Settings {
        acceptance_test: false,
        fault_rate: 1.0,
        ..settings(Protocol::LeftRs)
    };
    let one_writer = REAL.replace("map = { count = 2", "goal = { count = 2");
    let file = TaskFile::parse("", one_writer.as_bytes()).unwrap();
    let results = Plan::new(&file, untested)
        .unwrap()
        .run(&false.into(), |_| ());
    assert!(results.unwrap().total(|task| task.corrupt_reads) > 0);
}

#[test]
fn equal_priorities_and_a_ceiling_keep_their_order_as_ranks() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let placed = REAL.replace("core = 0", &format!("core = {}", cores.cpus[0]));
    let file = TaskFile::parse("", placed.as_bytes()).unwrap();
    let settings = Settings {
        best_effort: false,
        ..settings(Protocol::LeftRs)
    };
    let plan = Plan::new(&file, settings).unwrap();
    assert_eq!(
        (&plan.priorities[..], plan.ceiling(2)),
        (&[3, 2, 1, 1][..], Some(2))
    );
    let results = plan.run(&false.into(), |_| ()).unwrap();
    assert!(results.realtime && results.state_is_right());
}

#[test]
fn only_a_task_that_yields_leaves_the_queue_for_an_urgent_job() {
    let Some(cores) = support::real_time(2) else {
        return;
    };
    let (here, there) = (cores.cpus[0], cores.cpus[1]);
    for retry in ["yield", "requeue"] {
        // The waiter arrives early in the holder's section, which spans several urgent releases.
        let file = format!(
            "resource = [{{ name = 'r', length = '10us' }}]
             task = [
                 {{ name = 'holder', core = {there}, period = '20ms', wcet = '0s', uses.r = {{ count = 1, length = '8ms' }} }},
                 {{ name = 'urgent', core = {here}, period = '2ms', wcet = '500us' }},
                 {{ name = 'waiter', core = {here}, period = '20ms', wcet = '0s', uses.r = 1, faults = 1, retry = '{retry}' }},
             ]"
        );
        let run = json(&left_rs(
            "run - --json --duration 300ms --fault-rate 0.5",
            &file,
        ));
        assert_eq!(run["yields"] == 0, retry == "requeue", "{run}");
        assert!(
            run["commits"] == 30 && run["lost_updates"] == 0 && run["rounds_within_bound"] == true,
            "{run}"
        );
    }
}

#[test]
fn states_that_do_not_fit_in_memory_are_refused() {
    let mut command = assert_cmd::Command::new("sh");
    let script = "ulimit -v 600000 && exec \"$0\" run - --best-effort";
    command.args(["-c", script, env!("CARGO_BIN_EXE_left-rs")]);
    let file = tasks(2, &[0, 1]).replace("overrun_limit = '1ms'", "size = 170_000_000");
    let refusal = command.write_stdin(file).assert().code(2);
    assert!(String::from_utf8_lossy(&refusal.get_output().stderr).contains("MiB of memory"));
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

/// Runs the command on a task set given as text.
fn left_rs(arguments: &str, task_set: &str) -> std::process::Output {
    let mut command = assert_cmd::Command::new(env!("CARGO_BIN_EXE_left-rs"));
    command
        .args(arguments.split(' '))
        .write_stdin(task_set)
        .timeout(support::PATIENCE)
        .output()
        .unwrap()
}

fn json(output: &std::process::Output) -> serde_json::Value {
    let said = String::from_utf8_lossy(&output.stderr);
    serde_json::from_slice(&output.stdout).unwrap_or_else(|error| panic!("{error}: {said}"))
}

/// `count` light tasks that share one resource, dealt out to `cores`.
fn tasks(count: usize, cores: &[usize]) -> String {
    let task = |(n, core)| {
        format!(
            "[[task]]\nname = 't{n}'\ncore = {core}\npriority = {}\nperiod = '5ms'\nwcet = '10us'\nuses = {{ r = 1 }}\n",
            1000 - n as i64
        )
    };
    let tasks: String = (0..count).zip(cores.iter().cycle()).map(task).collect();
    format!("[[resource]]\nname = 'r'\nlength = '20us'\noverrun_limit = '1ms'\n{tasks}")
}

#[test]
fn on_real_time_cores_every_fault_is_accounted_for_under_each_protocol() {
    let Some(cores) = support::real_time(2) else {
        return;
    };
    let placed = TWO_CORE
        .replace("core = 1", &format!("core =  {}", cores.cpus[1]))
        .replace("core = 0", &format!("core = {}", cores.cpus[0]));
    for protocol in ["left-rs", "msrp-ft", "checkpointing"] {
        let run = json(&left_rs(
            &format!("run - --json --duration 500ms --fault-rate 0.5 --protocol {protocol}"),
            &placed,
        ));
        let count = |field: &str| run[field].as_u64().unwrap();
        assert!(
            run["realtime"] == true && count("faults_detected") > 0,
            "{run}"
        );
        assert_eq!(
            count("faults_injected"),
            count("faults_detected") + count("faults_discarded")
        );
        assert_eq!((count("corrupt_commits"), count("lost_updates")), (0, 0));
        for task in run["tasks"].as_array().unwrap() {
            assert_eq!(task["worst_rounds"].is_null(), protocol != "left-rs");
            assert!(task["worst_rounds"].as_u64() <= task["rounds_bound"].as_u64());
        }
    }
}

#[test]
fn priorities_that_do_not_fit_become_ranks_and_a_heavy_core_is_warned_of() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let file = TaskFile::parse("", tasks(3, &cores.cpus[..1]).as_bytes()).unwrap();
    let plan = Plan::new(
        &file,
        Settings {
            best_effort: false,
            ..settings(Protocol::LeftRs)
        },
    )
    .unwrap();
    assert_eq!(plan.priorities, [3, 2, 1]);
    // Three jobs of 30 µs in every 5 ms.
    assert_eq!(
        [0.017, 0.019].map(|threshold| plan.throttling_warnings(threshold).len()),
        [1, 0]
    );
}

#[test]
fn too_many_tasks_are_refused_with_the_limit() {
    for (task_set, limit) in [
        (tasks(100, &[0]), "99 priorities"),
        (tasks(257, &[0, 1]), "limit of 256"),
        (tasks(1001, &[0]), "limit of 1000"),
    ] {
        let refusal = left_rs("run -", &task_set);
        let said = String::from_utf8_lossy(&refusal.stderr);
        assert!(
            refusal.status.code() == Some(2) && said.contains(limit),
            "{said}"
        );
    }
}

#[test]
fn stalls_are_evicted_and_names_stay_text_in_the_trace_and_the_report() {
    let _cores = support::exclusive();
    let folder = tempfile::tempdir().unwrap();
    let (trace, report) = (
        folder.path().join("trace.json"),
        folder.path().join("report.html"),
    );
    let arguments = format!(
        "run - --best-effort --json --duration 200ms --stall-rate 0.3 --trace {} --report {}",
        trace.display(),
        report.display()
    );
    let run = json(&left_rs(
        &arguments,
        &tasks(2, &[0, 1]).replace("t0", "<b>\"&"),
    ));
    assert!(
        run["evictions"].as_u64() > Some(0) && run["lost_updates"] == 0,
        "{run}"
    );
    let trace: serde_json::Value = serde_json::from_slice(&std::fs::read(trace).unwrap()).unwrap();
    assert!(
        trace["traceEvents"].as_array().unwrap().len() as u64 > run["commits"].as_u64().unwrap()
    );
    let report = std::fs::read_to_string(report).unwrap();
    assert!(report.contains("&lt;b&gt;") && !report.contains("<b>\""));
    assert!(report.contains(">unpinned<") && !report.contains(">core 0<"));
}

#[test]
fn the_doctor_gives_a_fix_for_whatever_is_not_ok_and_fails_without_fifo() {
    let output = left_rs("doctor --json", "");
    let doctor = json(&output);
    let checks = doctor["checks"].as_array().unwrap();
    assert_eq!(checks.len(), left_rs::preflight::checks().len());
    for check in checks {
        assert!(["ok", "warn", "fail"].contains(&check["status"].as_str().unwrap()));
        assert_eq!(check["fix"] == "", check["status"] == "ok", "{check}");
    }
    let refused = left_rs::preflight::check_priority(1).is_err();
    assert_eq!(output.status.code(), Some(refused.into()));
}
