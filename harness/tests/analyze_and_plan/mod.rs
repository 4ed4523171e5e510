//! `analyze` on sets that fail, and `plan`.

use std::fs;

use serde_json::{Value, json};

use super::{TASKSETS, column, command, object, output, text};

const OVERLOADED: &str = "resource = [{ name = 'r', length = '1us' }]
task = [
  { name = 'a', core = 0, period = '10ms', wcet = '6ms', uses = { r = 1 } },
  { name = 'b', core = 0, period = '10ms', wcet = '6ms', faults = 1, segment = '1us', uses = { r = 1 } },
  { name = 'independent', core = 1, period = '10ms', wcet = '1ms' },
]";

/// A file of tasks with a period of 10 ms, from each one's other keys.
fn tasks(keys: &[&str]) -> String {
    let task = |(index, keys)| format!("{{ name = 't{index}', period = '10ms', {keys} }},\n");
    format!(
        "task = [\n{}]",
        String::from_iter(keys.iter().enumerate().map(task))
    )
}

fn piped(arguments: &str, file: &str, status: i32) -> String {
    output(command(arguments).write_stdin(file), status)
}

fn piped_json(arguments: &str, file: &str, status: i32) -> Value {
    object(command(arguments).write_stdin(file), status)
}

#[test]
fn an_overload_is_named_and_the_other_bounds_still_hold() {
    let result = piped_json("analyze -", OVERLOADED, 1);
    assert_eq!(
        column(&result, "bound_ns"),
        json!([6_003_000, null, 1_000_000])
    );
    assert_eq!(column(&result, "response_ns"), json!([null, null, null]));
    assert_eq!(
        column(&result, "demand_ns"),
        json!([null, 12_003_000, null])
    );
    let load = |core: usize| result["cores"][core]["load"].as_f64().unwrap();
    assert!((load(0) - 1.2003).abs() < 1e-9 && (load(1) - 0.1).abs() < 1e-9);
    assert!((0.99..=1.0).contains(&(result["headroom"].as_f64().unwrap() * 1.2003)));

    let shown = piped("analyze -", OVERLOADED, 1);
    for expected in [
        "Core 0 is overloaded, at 120.0 %.",
        "deadline of 10.0ms, with a demand of 12.1ms",
        "it needs 1.21 times the speed",
        "to core 1, for a headroom of 1.4",
        "resource \"r\" is then global",
    ] {
        assert!(shown.contains(expected), "{expected}: {shown}");
    }
    assert!(
        !shown.contains("policies") && !shown.contains("--tune"),
        "{shown}"
    );
}

#[test]
fn only_what_works_is_advised() {
    let inverted = tasks(&[
        "core = 0, priority = 1, wcet = '1ms', deadline = '2ms'",
        "core = 0, priority = 2, wcet = '5ms'",
    ]);
    let shown = piped("analyze -", &inverted, 1);
    assert!(
        shown.ends_with("core 0, most urgent first: \"t0\", \"t1\"\n"),
        "{shown}"
    );
    assert!(
        !shown.contains("Move") && !shown.contains("policies"),
        "{shown}"
    );

    let shown = text("analyze robot-arm.toml", 1);
    assert!(
        shown.contains("task \"planner\": add below: retry = "),
        "{shown}"
    );
    assert!(!shown.contains("deadline order"), "{shown}");

    let late = tasks(&["core = 0, wcet = '1ms', jitter = '10ms'"]);
    let shown = piped("analyze -", &late, 1);
    assert!(shown.contains("no faster processor") && shown.contains("No other policies"));
    assert_eq!(piped_json("analyze -", &late, 1)["headroom"], Value::Null);
}

#[test]
fn an_advised_plan_command_gives_a_set_that_passes() {
    let crowded = tasks(&["core = 4, wcet = '6ms'"; 3]);
    let shown = piped("analyze -", &crowded, 1);
    let (_, advised) = shown.trim_end().rsplit_once("left-rs ").unwrap();
    let result = piped_json("analyze -", &piped(advised, &crowded, 0), 0);
    assert_eq!(result["cores"].as_array().unwrap().len(), 3);
}

#[test]
fn a_core_that_the_kernel_would_throttle_gets_a_warning() {
    let full = tasks(&["core = 0, wcet = '10ms'", "core = 1, wcet = '1us'"]);
    let shown = piped("analyze -", &full, 0);
    assert!(
        shown.contains("Warning: The load on core 0 can reach 100.0 %"),
        "{shown}"
    );
    // That setting alone leaves the fair server on.
    assert!(shown.contains("left-rs doctor") && !shown.contains("sched_rt_runtime_us"));
    assert!(!shown.contains("load on core 1") && !shown.contains("overloaded"));
    let cores = &piped_json("analyze -", &full, 0)["cores"];
    assert_eq!(
        [&cores[0]["throttled"], &cores[1]["throttled"]],
        [true, false]
    );
}

#[test]
fn the_report_stacks_a_bounds_parts_and_keeps_names_as_text() {
    let file = tasks(&["core = 0, wcet = '2ms'", "core = 0, wcet = '4ms'"]);
    let page = piped("analyze - --report -", &file.replace("t0", "<b>&"), 0);
    let width = |title: &str| {
        let (before, _) = page.split_once(&format!("<title>{title}")).unwrap();
        let (_, width) = before.rsplit_once("width='").unwrap();
        width.split('\'').next().unwrap().parse::<f64>().unwrap()
    };
    let preemption = width("preemption (2000us), chiefly by task &quot;&lt;b&gt;&amp;&quot;");
    assert_eq!(width("own work (4000us)"), 2.0 * preemption);
    assert!(page.contains("6.00ms of 10.0ms") && !page.contains("<b>"));
}

#[test]
fn a_plan_changes_only_what_it_chose() {
    let file = "# A comment\n[[task]]\nname = 'fixed' # stays\ncore = 0x7\nretry = 'requeue'\n\
                period = '100 Hz'\nwcet = '6ms'\n\n[[task]]\nname = 'free'\nperiod = '10ms'\nwcet = '6ms'\n";
    let planned = file
        .replace("# stays\n", "# stays\npriority = 1\n")
        .replace("'free'\n", "'free'\ncore = 6\npriority = 1\n");
    assert_eq!(piped("plan - --cpus 6-7", file, 0), planned);
    assert_eq!(piped("plan - --cores 1", &planned, 0), planned);

    let result = piped_json("plan - --cpus 7,6 --protocol msrp-ft", file, 0);
    assert_eq!(column(&result, "core"), json!([7, 6]));
    assert_eq!(
        [&result["file"], &result["protocol"]],
        [&*planned, "msrp-ft"]
    );
}

#[test]
fn freed_tasks_are_not_moved_for_nothing() {
    let file = tasks(&[
        "core = 5, wcet = '6ms'",
        "core = 2, wcet = '5ms'",
        "core = 9, wcet = '4ms'",
    ]);
    let result = piped_json("plan - --cpus 2,3,5 --free cores", &file, 0);
    assert_eq!(column(&result, "core"), json!([5, 2, 3]));
}

#[test]
fn a_plan_declares_the_resources_that_must_be_local() {
    let file = "resource = [{ name = 'long', length = '200us' }]\ntask = [
        { name = 'urgent', period = '100us', wcet = '10us' },
        { name = 'user', period = '1ms', wcet = '10us', uses = { long = 1 } }]";
    assert!(piped("plan - --cores 1", file, 0).contains("'long', kind = \"local\""));
}

#[test]
fn without_a_plan_the_closest_is_printed_and_explained() {
    let file = tasks(&["wcet = '6ms'", "wcet = '7ms'", "wcet = '9ms'"]);
    let result = command("plan - --cores 2")
        .write_stdin(file)
        .output()
        .unwrap();
    let reason = String::from_utf8(result.stderr).unwrap();
    assert_eq!(result.status.code(), Some(1));
    assert!(
        reason.contains("came closest") && reason.contains("at 130.0 %"),
        "{reason}"
    );
    let closest = piped_json("analyze -", &String::from_utf8(result.stdout).unwrap(), 1);
    assert_eq!(closest["tasks"][0]["core"], closest["tasks"][1]["core"]);
}

#[test]
fn a_bad_choice_of_cores_is_refused() {
    for (options, cause) in [
        ("--json", "--cores"),
        ("--cores 0", "1..=65536"),
        ("--cores 2 --cpus 1", "cannot be used with"),
        ("--cpus 3-1", "write 1-3"),
        ("--cpus 0-99999", "the highest core"),
        ("--cpus 1,,2", "as in 2,3,6-9"),
    ] {
        let refusal = text(&format!("plan starter.toml {options}"), 2);
        assert!(refusal.contains(cause), "{options}: {refusal}");
    }
}

/// Every line in the page's `text` blocks must be one that was printed.
fn assert_quotes(page: &str, printed: &str) {
    let page = fs::read_to_string(format!("{TASKSETS}/../../docs/{page}")).unwrap();
    let blocks = page.split("```text\n").skip(1);
    let quoted: Vec<_> = blocks
        .flat_map(|rest| rest.lines().take_while(|&line| line != "```"))
        .collect();
    assert!(!quoted.is_empty());
    for line in quoted {
        assert!(
            printed.lines().any(|it| it == line),
            "{line}\nis not in\n{printed}"
        );
    }
}

#[test]
fn the_manual_quotes_what_the_commands_print() {
    assert_quotes("analysis.md", &text("analyze robot-arm.toml", 1));

    let directory = tempfile::tempdir().unwrap();
    let write = |name: &str, text: String| fs::write(directory.path().join(name), text).unwrap();
    let run = |arguments, status| output(command(arguments).current_dir(&directory), status);
    let recorded = include_str!("../../tasksets/control-loop.toml");
    write(
        "robot.toml",
        recorded.replace("\"motor\"\n", "\"motor\"\ndeadline = '600us'\n")
            + "[overheads]\naccess = '100ns'\nrelease = '5us'\nlatency = '50us'",
    );
    write(
        "planned.toml",
        run("plan robot.toml --cores 2 --free cores,policies", 0),
    );
    let printed = [
        run("analyze robot.toml", 1),
        run("simulate robot.toml --search 1000", 1),
        run("analyze planned.toml", 0),
        run("simulate planned.toml --search 1000", 0),
    ];
    assert_quotes("walkthrough.md", &printed.concat());
}

#[test]
fn a_loan_reaches_the_bounds_loads_and_simulations_of_left_rs_alone() {
    let users = tasks(&[
        "core = 0, uses.r = 1, wcet = '0s'",
        "core = 1, uses.r = 1, wcet = '0s'",
    ]);
    let file = users + "\nresource = [{ name = 'r', length = '100us' }]\n[overheads]\n";
    let lending = file.clone() + "loan = '25us'";
    let analysis = piped_json("analyze -", &lending, 0);
    assert_eq!(column(&analysis, "bound_ns"), json!([250_000, 250_000]));
    assert_eq!(analysis["cores"][0]["load"], 0.0125);
    let run = piped_json("simulate -", &lending, 0);
    assert_eq!(column(&run, "worst_response_ns"), json!([125_000, 250_000]));

    for (name, field) in [
        ("analyze", "cores"),
        ("plan --cores 2", "cores"),
        ("simulate --search 20", "tasks"),
    ] {
        let arguments = format!("{name} - --protocol checkpointing");
        let [with, without] = [&lending, &file].map(|file| piped_json(&arguments, file, 0));
        assert!(
            with[field].is_array() && with[field] == without[field],
            "{with}\n{without}"
        );
    }
    let refusal = piped("analyze -", &(file.clone() + "lending = '1us'"), 2);
    assert!(refusal.contains("did you mean \"loan\"?"), "{refusal}");
    let refusal = piped("simulate -", &(file + "loan = '4000000h'"), 2);
    assert!(refusal.contains("outlast"), "{refusal}");
}
