//! The `left-rs` binary, as a user or a script runs it.

mod analyze_and_plan;
mod import;
mod inspect;
#[path = "../../left_rs/tests/support/mod.rs"]
mod support;

use std::fs;
use std::process::{Command, Stdio};

use left_rs_harness::output::Table;
use serde_json::{Value, json};

const BINARY: &str = env!("CARGO_BIN_EXE_left-rs");
const TASKSETS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tasksets");

fn command(arguments: &str) -> assert_cmd::Command {
    let mut command = assert_cmd::Command::new(BINARY);
    command.current_dir(TASKSETS).args(arguments.split(' '));
    command
}

/// Standard output, or standard error for status 2. The other must be empty.
fn output(command: &mut assert_cmd::Command, status: i32) -> String {
    let output = command.assert().code(status).get_output().clone();
    let (used, unused) = if status == 2 {
        (output.stderr, output.stdout)
    } else {
        (output.stdout, output.stderr)
    };
    assert_eq!(String::from_utf8_lossy(&unused), "");
    String::from_utf8(used).unwrap()
}

fn text(arguments: &str, status: i32) -> String {
    output(&mut command(arguments), status)
}

fn object(command: &mut assert_cmd::Command, status: i32) -> Value {
    serde_json::from_str(&output(command.arg("--json"), status)).unwrap()
}

fn column(object: &Value, field: &str) -> Value {
    object["tasks"]
        .as_array()
        .unwrap()
        .iter()
        .map(|task| task[field].clone())
        .collect()
}

#[test]
fn the_starter_file_is_analysed_from_standard_input() {
    let result = object(command("analyze -").write_stdin(text("example", 0)), 0);
    assert_eq!(result["schedulable"], true);
    assert_eq!(column(&result, "name"), json!(["control", "estimator"]));
    assert_eq!(column(&result, "deadline_ns"), json!([800_000, 5_000_000]));
    assert_eq!(column(&result, "response_ns"), json!([380_000, 1_260_000]));
    assert_eq!(column(&result, "slack_ns"), json!([420_000, 3_740_000]));
}

#[test]
fn the_examples_have_the_verdicts_that_they_claim() {
    for (protocol, status) in [
        ("left-rs", 0),
        ("msrp-ft", 1),
        ("msrp-ft-of", 1),
        ("checkpointing", 1),
    ] {
        let result = object(
            &mut command(&format!(
                "analyze flight-control.toml --protocol {protocol}"
            )),
            status,
        );
        assert_eq!(result["tasks"][1]["response_ns"].is_null(), status == 1);
    }
    for file in ["two-core", "eight-core"] {
        for protocol in ["left-rs", "msrp-ft", "checkpointing"] {
            let result = object(
                &mut command(&format!(
                    "simulate {file}.toml --protocol {protocol} --search 20"
                )),
                0,
            );
            for task in result["tasks"].as_array().unwrap() {
                assert!(
                    task["worst_response_ns"].as_u64().unwrap()
                        <= task["bound_ns"].as_u64().unwrap()
                );
            }
        }
    }
    assert!(
        text("analyze two-waits.toml --protocol left-rs-published", 0).contains("can be too low")
    );
}

#[test]
fn a_miss_is_explained_and_the_tuned_lines_cure_it() {
    let cause = "arrival blocking (630us), chiefly by task \"planner\" at resource \"trajectory\"";
    assert!(text("analyze robot-arm.toml", 1).contains(cause));

    let original = fs::read_to_string(format!("{TASKSETS}/robot-arm.toml")).unwrap();
    let explicit = original.replace("faults = 4", "faults = 4\nretry = \"in-place\"");
    for (file, action, replaced) in [(original, "add below", 0), (explicit, "change to", 1)] {
        let advice = output(command("analyze - --tune").write_stdin(file.clone()), 0);
        let fields: Vec<_> = advice
            .lines()
            .last()
            .unwrap()
            .split(':')
            .map(str::trim)
            .collect();
        assert_eq!(fields[2..4], ["task \"planner\"", action]);
        let line: usize = fields[1].parse().unwrap();
        let mut lines: Vec<_> = file.lines().collect();
        lines.splice(line - replaced..line, [fields[4]]);
        let result = object(command("analyze -").write_stdin(lines.join("\n")), 0);
        assert_eq!(
            column(&result, "retry"),
            json!(["in-place", "requeue", "in-place", "in-place"])
        );
    }
}

#[test]
fn a_search_finds_a_miss_and_prints_how_to_replay_it() {
    let found = object(&mut command("simulate robot-arm.toml --search 100"), 1);
    assert_eq!(found["tasks"][0]["bound_ns"], Value::Null);
    let printed = text("simulate robot-arm.toml --search 100", 1);
    let options = printed
        .lines()
        .find_map(|line| line.split_once("simulate with: "))
        .unwrap()
        .1;
    let replayed = object(
        &mut command(&format!("simulate robot-arm.toml {options}")),
        1,
    );
    assert_eq!(
        replayed["tasks"][0]["worst_response_ns"],
        found["tasks"][0]["worst_response_ns"]
    );
}

#[test]
fn the_plain_run_is_periodic_and_spends_every_budget() {
    let result = object(&mut command("simulate starter.toml --duration 10ms"), 0);
    assert_eq!(column(&result, "jobs"), json!([10, 2]));
    assert_eq!(column(&result, "faults"), json!([30, 2]));
}

#[test]
fn an_overloaded_core_beside_an_hour_is_simulated_to_the_end() {
    let file = "task = [{ name = 'a', core = 9, period = '1us', wcet = '2us' }, { name = 'b', core = 9, period = '1h', wcet = '1s' }]";
    let result = object(command("simulate -").write_stdin(file), 1);
    assert_eq!(
        result["tasks"][0]["deadline_misses"],
        result["tasks"][0]["jobs"]
    );
    assert_eq!(result["tasks"][1]["jobs"], 1);
}

#[test]
fn names_stay_text_in_every_output() {
    let name = "<script>&'\u{1b}[2J";
    let file = text("example", 0).replace("\"control\"", r#""<script>&'\u001b[2J""#);
    let directory = tempfile::tempdir().unwrap();
    let (trace, report) = (
        directory.path().join("trace.json"),
        directory.path().join("report.html"),
    );
    let mut simulate = command("simulate - --search 50");
    simulate
        .write_stdin(file.clone())
        .arg("--trace")
        .arg(&trace)
        .arg("--report")
        .arg(&report);
    let broken = file.replace("800us", "8s");
    for shown in [
        output(&mut simulate, 0),
        output(command("analyze -").write_stdin(file), 0),
        output(command("analyze -").write_stdin(broken), 2),
    ] {
        assert!(
            shown.contains(r"<script>&'\u{1b}[2J") && !shown.contains('\u{1b}'),
            "{shown}"
        );
    }
    let page = fs::read_to_string(report).unwrap();
    assert!(page.contains("<title>&lt;script&gt;&amp;&#39;") && !page.contains("<script"));
    let trace: Value = serde_json::from_slice(&fs::read(trace).unwrap()).unwrap();
    assert!(
        trace["traceEvents"]
            .as_array()
            .unwrap()
            .iter()
            .any(|event| event["name"] == format!("{name}: commit (pose)"))
    );
    assert_eq!(
        Table::new(["=1+1", "a,\"b\"", "7"]).csv(),
        "'=1+1,\"a,\"\"b\"\"\",7\n"
    );
}

#[test]
fn a_trace_has_a_track_a_core_and_nothing_overlaps_on_it() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("trace.json");
    for (protocol, special) in [
        ("left-rs", "stale copy"),
        ("msrp-ft", "helping"),
        ("checkpointing", "waiting"),
    ] {
        output(
            command(&format!(
                "simulate eight-core.toml --seed 2 --protocol {protocol} --trace"
            ))
            .arg(&path),
            0,
        );
        let trace: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        let events = trace["traceEvents"].as_array().unwrap();
        assert_eq!(
            events
                .iter()
                .filter(|event| event["name"] == "thread_name")
                .count(),
            8
        );
        for kind in [
            "work",
            "critical section",
            "faulted",
            "fault",
            "commit",
            "release",
            special,
        ] {
            assert!(
                events.iter().any(|event| event["cat"] == kind),
                "{protocol} has no {kind}"
            );
        }
        let nanos = |micros: &Value| (micros.as_f64().unwrap() * 1e3).round() as u64;
        let slices = events.iter().filter(|event| event["ph"] == "X");
        let mut slices: Vec<_> = slices
            .map(|it| (it["tid"].as_u64(), nanos(&it["ts"]), nanos(&it["dur"])))
            .collect();
        slices.sort_unstable();
        assert!(
            slices
                .windows(2)
                .all(|pair| pair[0].0 != pair[1].0 || pair[0].1 + pair[0].2 <= pair[1].1)
        );
    }
}

#[test]
fn results_depend_on_the_seed_and_not_on_the_threads() {
    for arguments in [
        "study --sweep faults --systems 10",
        "simulate two-core.toml --search 30",
    ] {
        let run = |threads, seed| {
            let mut result = object(
                command(arguments)
                    .env("RAYON_NUM_THREADS", threads)
                    .args(["--seed", seed]),
                0,
            );
            result["seed"].take();
            result
        };
        assert_eq!(run("1", "7"), run("5", "7"));
        assert_ne!(run("1", "7"), run("1", "700"));
    }
}

#[test]
fn the_study_writes_its_tables_and_six_charts() {
    let directory = tempfile::tempdir().unwrap();
    let out = directory.path().join("results");
    let result = object(command("study --systems 2 --out").arg(&out), 0);
    let first = &result["points"][0];
    assert_eq!(
        (&first["sweep"], &first["value"], &first["systems"]),
        (&json!("cores"), &json!(2), &json!(2))
    );
    let read = |name: &str| fs::read_to_string(out.join(name)).unwrap();
    let csv = read("study.csv");
    let rows: Vec<Vec<_>> = csv.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!(
        (rows.len(), read("exclusive.csv").lines().count()),
        (1 + 47, 1 + 3 * 47)
    );
    for (row, point) in rows[1..].iter().zip(result["points"].as_array().unwrap()) {
        assert!(
            (3..9)
                .all(|at| point["schedulable"][rows[0][at]].as_u64()
                    == Some(row[at].parse().unwrap()))
        );
    }
    for sweep in ["cores", "tasks", "sharing", "length", "accesses", "faults"] {
        assert!(read(&format!("study-{sweep}.svg")).contains("left-rs-tuned"));
    }

    let mut slow = command("study --sweep default --systems 20 --overheads -");
    assert_eq!(
        object(slow.write_stdin("[overheads]\nlatency = '1s'"), 0)["points"][0]["schedulable"]["left-rs-tuned"],
        0
    );
}

#[test]
fn bad_input_has_status_2_and_names_the_cause() {
    for (arguments, cause) in [
        ("analyze absent.toml --json", "cannot read absent.toml"),
        (
            "analyze starter.toml --tune --protocol msrp-ft",
            "leave out --protocol",
        ),
        (
            "simulate starter.toml --protocol msrp-ft-of",
            "possible values",
        ),
        ("simulate starter.toml --duration 5", "has no unit"),
        (
            "simulate starter.toml --duration 0s",
            "the duration is zero",
        ),
        ("simulate starter.toml --duration 1000h", "the limit is 1e9"),
        (
            "simulate starter.toml --duration 5000000h",
            "simulated clock",
        ),
        (
            "simulate starter.toml --seed 18446744073709551615 --search 2",
            "lower --seed",
        ),
        (
            "simulate starter.toml --report absent/report.html",
            "cannot write absent/report.html",
        ),
        ("study --overheads starter.toml", "no [overheads] table"),
        ("study --out -", "--out takes a directory"),
        ("study --max-segment 0us", "--max-segment is zero"),
    ] {
        assert!(text(arguments, 2).contains(cause), "{arguments}");
    }
    assert!(
        output(
            command("analyze -").write_stdin(vec![b' '; (16 << 20) + 1]),
            2
        )
        .contains("limit of 16 MiB")
    );

    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text("example", 0)).unwrap();
    assert!(
        output(
            command("simulate")
                .arg(file.path())
                .arg("--trace")
                .arg(file.path()),
            2
        )
        .contains("is the task-set file")
    );
}

#[test]
fn no_output_overwrites_another_and_a_dash_is_standard_output() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    fs::write(at("set.toml"), text("example", 0)).unwrap();
    fs::hard_link(at("set.toml"), at("alias.toml")).unwrap();
    std::os::unix::fs::symlink("x", at("link")).unwrap();
    let run =
        |arguments: &str, status| output(command(arguments).current_dir(folder.path()), status);
    for start in ["simulate set.toml", "run set.toml --best-effort"] {
        for (options, cause) in [
            ("--report x --trace x", "both write to x"),
            ("--report link --trace ./x", "both write to ./x"),
            ("--report - --trace -", "both write to standard output"),
            ("--trace - --json", "both write to standard output"),
            ("--trace alias.toml", "is the task-set file"),
            ("--report x --trace .", "cannot write ."),
        ] {
            let said = run(&format!("{start} {options}"), 2);
            assert!(said.contains(cause), "{options}: {said}");
        }
    }
    let trace: Value = serde_json::from_str(&run("simulate set.toml --trace -", 0)).unwrap();
    assert_eq!(trace["traceEvents"][0]["name"], "thread_name");
    run("simulate set.toml --trace /dev/null --report /dev/null", 0);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 3);
}

#[test]
fn the_picture_names_the_worst_job_and_gives_each_task_a_row() {
    let page = text("simulate robot-arm.toml --search 100 --report -", 1);
    let picture = &page[page.find("<svg").unwrap()..];
    assert!(picture.contains(">servo: ") && picture.contains(">deadline 500us<"));
    assert_eq!(picture.matches(", priority ").count(), 4);

    // Thousands of missed deadlines lie within the slow task's one job.
    let file = "task = [{ name = 'a', core = 0, period = '10us', deadline = '1us', wcet = '2us' },
                        { name = 'b', core = 1, period = '50ms', deadline = '1ms', wcet = '40ms' }]";
    let page = output(command("simulate - --report -").write_stdin(file), 1);
    assert!((20..=32).contains(&page.matches("a: deadline miss").count()));
    assert!(page.matches("<rect").count() < 1_000);
}

#[test]
fn a_file_of_many_small_tables_takes_little_memory() {
    let mut command = assert_cmd::Command::new("sh");
    command.args(["-c", "ulimit -v 200000 && exec \"$0\" analyze -", BINARY]);
    // As a tree, these 3 MB take 450 MB.
    command.write_stdin(format!("x = [{}]", "{a=1},".repeat(500_000)));
    assert!(output(&mut command, 2).contains("unknown key \"x\""));
}

#[test]
fn a_closed_pipe_keeps_the_verdict() {
    let mut command = Command::new(BINARY);
    command
        .args(["analyze", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    drop(child.stdout.take());
    let mut file = fs::File::open(format!("{TASKSETS}/robot-arm.toml")).unwrap();
    std::io::copy(&mut file, &mut child.stdin.take().unwrap()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(1), Vec::new()));
}

#[test]
fn completions_know_the_options() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(text(&format!("completions {shell}"), 0).contains("max-segment"));
    }
}
