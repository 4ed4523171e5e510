//! Every way of typing a task-set file gives the same set, or an error with the line and the cure.

use std::time::Duration;

use left_rs::analysis::{Protocol, ResourceKind, Retry, Task, TaskSet};
use left_rs_harness::file::{Edit, TaskFile, UnplacedFile};
use left_rs_harness::time;
use proptest::prelude::*;

const FILE: &str = r#"[[resource]]
name = "pose"
length = "20us"

[[task]]
name = "control"
core = 1
period = "1.5ms"
priority = 80
wcet = "150us"
uses = { pose = 2 }

[[task]]
name = "logger"
core = 1
period = "10ms"
priority = -3
wcet = "1ms"
"#;

fn read(bytes: impl AsRef<[u8]>) -> TaskSet {
    TaskFile::parse("set.toml", bytes.as_ref()).unwrap().set
}

fn error(bytes: impl AsRef<[u8]>) -> String {
    TaskFile::parse("set.toml", bytes.as_ref())
        .unwrap_err()
        .to_string()
}

#[test]
fn every_key_reaches_the_model() {
    let starter = include_str!("../tasksets/starter.toml").replace("\"in-place\"", "\"requeue\"");
    let text = [
        "size",
        "overrun_limit",
        "[overheads]",
        "access",
        "release",
        "latency",
    ]
    .iter()
    .fold(starter, |text, key| {
        text.replace(&format!("\n# {key}"), &format!("\n{key}"))
    });
    let file = TaskFile::parse(
        "",
        (text + "loan = '7us'\nwrap = '2us'\nreplica = '3us'\nself_wrap = '4us'").as_bytes(),
    )
    .unwrap();
    let (task, costs, options) = (
        &file.set.tasks()[0],
        file.set.overheads(),
        file.resource_options[0],
    );
    assert_eq!(
        [task.period, task.deadline, task.wcet, task.segment].map(|time| time.as_micros()),
        [1_000, 800, 150, 50]
    );
    assert_eq!(
        (
            task.core,
            task.priority,
            task.faults,
            task.retry,
            task.uses[0].requests
        ),
        (1, 80, 3, Retry::Requeue, 2)
    );
    let costs = [
        costs.access,
        costs.release,
        costs.latency,
        costs.loan,
        costs.wrap,
        costs.replica,
        costs.self_wrap,
    ];
    assert_eq!(
        costs.map(time::nanos),
        [100, 5_000, 50_000, 7_000, 2_000, 3_000, 4_000]
    );
    assert_eq!(
        (options.size, options.overrun_limit),
        (Some(64), Some(Duration::from_millis(1)))
    );
}

#[test]
fn a_time_can_be_spelt_in_many_ways() {
    assert_eq!(read(FILE).tasks()[0].period, Duration::from_micros(1_500));
    for time in [
        "1500 us",
        "1500\u{b5}s",
        "1500\u{3bc}s",
        "1_500us",
        "1.5MS",
        " 1.50\u{a0}ms ",
        ".0015s",
        "1.5e-3s",
        "+15E+2 us",
        "1.5 milliseconds",
        "1500000ns",
        "0.000025min",
    ] {
        assert_eq!(read(FILE.replace("1.5ms", time)), read(FILE), "{time}");
    }
}

#[test]
fn a_file_can_be_saved_in_many_ways() {
    let text = FILE.replace("logger", "журнал 📓");
    for ending in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let saved = mark.to_owned() + &text.replace('\n', ending);
            assert_eq!(read(&saved), read(&text));
            for unit in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(
                    read(saved.encode_utf16().flat_map(unit).collect::<Vec<_>>()),
                    read(&text)
                );
            }
        }
    }
}

#[test]
fn names_can_be_in_any_script_with_or_without_quotes() {
    for (name, key) in [
        ("姿勢", "\"姿勢\""),
        ("姿勢", "姿勢"),
        ("وضع", "وضع"),
        ("größe", "größe"),
        ("caf\u{e9}", "cafe\u{301}"),
    ] {
        let set = read(
            FILE.replace("\"pose\"", &format!("\"{name}\""))
                .replace("pose =", &format!("{key} =")),
        );
        assert_eq!(set.resources()[0].name, name);
        assert_eq!(set.tasks(), read(FILE).tasks());
    }
}

#[test]
fn errors_give_the_file_the_line_and_the_cure() {
    for (from, to, line, cure) in [
        ("\"1.5ms\"", "1500", 8, "write \"1500ms\" or \"1500us\""),
        ("\"1.5ms\"", "1.5", 8, "has no unit"),
        ("1.5ms", "1500", 8, "has no unit"),
        ("\"1.5ms\"", "1.5ms", 8, "put a time in quotes"),
        ("\"1.5ms\"", "“1.5ms”", 8, "straight quotes"),
        ("1.5ms", "1,5ms", 8, "with a point"),
        ("\"1.5ms\"", "1,5", 8, "decimal point"),
        ("1.5ms", "1.5m", 8, "use one of ns, us, ms"),
        ("1.5ms", "-1ms", 8, "negative"),
        ("1.5ms", "1.5ns", 8, "whole nanoseconds"),
        (
            "1.5ms",
            "0ms",
            8,
            "the period is zero; give a time above zero",
        ),
        ("1.5ms", "18446744074s", 8, "overflows"),
        ("pose = 2", "pose = 4294967296", 11, "from 0 to 4294967295"),
        (
            "priority = 80",
            "priority = 9223372036854775808",
            9,
            "out of range",
        ),
        ("core = 1", "core = -1", 7, "from 0 to"),
        (
            "period = \"10",
            "peroid = \"10",
            16,
            "did you mean \"period\"?",
        ),
        (
            "[[resource]]",
            "[[resources]]",
            1,
            "did you mean \"resource\"?",
        ),
        ("[[resource]]", "[resource]", 1, "double brackets"),
        ("pose = 2", "psoe = 2", 11, "did you mean \"pose\"?"),
        ("pose = 2", "battery = 2", 11, "add a [[resource]]"),
        ("logger", "control", 14, "already used on line 6; rename"),
        (
            "core = 1",
            "core = 1 // first",
            7,
            "a comment starts with #",
        ),
        ("priority = 80", "; priority = 80", 9, "starts with #"),
        ("priority = 80", "priority = 80 /* high */", 9, "with #"),
        ("core = 1", "core = 1;", 7, "semicolon"),
        ("core = 1", "core: 1", 7, "equals sign"),
        ("core = 1\n", "", 5, "`left-rs plan`"),
        ("core = 1", "cpu = 1", 7, "did you mean \"core\"?"),
        ("period = \"1.5ms\"", "rate = '400Hz'", 8, "\"period\"?"),
        ("period = \"1.5", "period_ms = \"1.5", 8, "\"period\"?"),
        ("1.5ms", "0 Hz", 8, "a rate above zero"),
        ("1.5ms", "1001 MHz", 8, "above 1 GHz"),
        ("1.5ms", "1e-50 Hz", 8, "overflows"),
        ("1.5ms", "1e50s", 8, "overflows"),
        ("150us", "400Hz", 10, "only a period"),
        ("\"control\"", "control", 6, "put text in quotes"),
        ("\"control\"", "\"control", 6, "close the quotes"),
        ("pose = 2", "/imu/raw = 2", 11, "quote one that has"),
        ("pose = 2", "imu.pose = 2", 11, "resource \"imu.pose\""),
        ("pose = 2", "psoe = { count = 2 }", 11, "mean \"pose\"?"),
        ("pose = 2", "pose = { cuont = 2 }", 11, "mean \"count\"?"),
        ("pose = 2", "pose = { length = '1us' }", 11, "has no count"),
        ("= 2", "= { count = 1, length = '0s' }", 11, "above zero"),
        ("pose = 2", "pose = 2, pose = 1", 11, "each key once"),
        ("pose = 2 }", "pose = 2", 11, "expected `,` or `}`"),
        ("{ pose = 2 }", "['pose', 'map']", 11, "a table such as"),
        ("[[task]]", "[[task]", 5, "expected `]`"),
        ("\"20us\"", "'20us'\nceiling = 90", 4, "kind = \"local\""),
        ("\"20us\"", "'20us'\nkind = 'shared'", 4, "\"global\" or"),
        (
            "\"20us\"",
            "'20us'\nkind = 'local'\nceiling = 79",
            5,
            "below the priority",
        ),
        ("priority = -3\n", "", 13, "to every task or to none"),
        ("\"1ms\"", "\"0ms\"", 18, "no work at all; give it"),
        ("wcet = \"1ms\"", "", 13, "add a line such as wcet ="),
        (
            "priority = 80",
            "deadline = '2ms'\npriority = 80",
            9,
            "at most the period",
        ),
        (
            "priority = 80",
            "retry = 'again'\npriority = 80",
            9,
            "\"in-place\" or \"requeue\"",
        ),
        (
            "priority = 80",
            "core = 2\npriority = 8",
            9,
            "each key once",
        ),
        ("\"pose\"", "\"\"", 2, "write a name"),
        ("[[", "```toml\n[[", 1, "remove the Markdown fence"),
        (FILE, "# nothing yet", 1, "add a [[task]]"),
    ] {
        for ending in ["\n", "\r\n"] {
            let message = error(FILE.replacen(from, to, 1).replace('\n', ending));
            assert!(
                message.starts_with(&format!("set.toml:{line}: ")) && message.contains(cure),
                "{to}: {message}"
            );
            assert_eq!(message.lines().count(), 1, "one slip, one error: {message}");
        }
    }
    assert_eq!(
        error(b"\xff\xfe\n\0#\0\0\xd8 \0"),
        "set.toml:2: this line is not valid UTF-16; save the file as UTF-8"
    );
}

#[test]
fn all_errors_are_reported_at_once_up_to_a_hundred() {
    let slips = [
        ("\"20us\"", "20"),
        ("core = 1", "core = 1 // first"),
        ("priority = 80", "priority = 80\ndeadline = '1s'"),
        ("pose = 2", "psoe = 2"),
        ("logger", "control"),
        ("period = \"10", "peroid = \"10"),
        ("\"1ms\"", "'1ms'\nsegment = '2ms'"),
    ];
    let text = slips.iter().fold(FILE.to_owned(), |text, (from, to)| {
        text.replacen(from, to, 1)
    });
    let message = error(text);
    let lines: Vec<_> = message
        .lines()
        .filter_map(|l| l.split(':').nth(1))
        .collect();
    assert_eq!(lines, ["3", "7", "10", "12", "15", "17", "20"], "{message}");

    let message = error("what\n".repeat(1_000));
    assert_eq!(message.lines().count(), 101);
    assert!(message.ends_with("stopped after 100 errors"));
}

#[test]
fn a_period_can_be_a_rate() {
    for (rate, nanos) in [
        ("400 Hz", 2_500_000),
        ("3hz", 333_333_333),
        ("44.1kHz", 22_675),
        ("0.5 Hz", 2_000_000_000),
        ("1e3 MHz", 1),
    ] {
        let period = read(FILE.replace("10ms", rate)).tasks()[1].period;
        assert_eq!(period, Duration::from_nanos(nanos), "{rate}");
    }
}

#[test]
fn windows_1252_reads_as_utf_8_does() {
    let text = FILE.replace("20us", "20µs").replace("logger", "Größe €");
    let byte = |character| match character {
        '€' => 0x80,
        other => other as u8,
    };
    assert_eq!(read(text.chars().map(byte).collect::<Vec<_>>()), read(text));
}

const REAL: &str = "
[[resource]]
name = 'imu.pose'
length = '20us'
kind = 'global'
[[resource]]
name = 'map'
length = '9us'
kind = 'Local'
ceiling = 7
[[task]]
name = 'a'
core = 0
period = '1ms'
wcet = '0s'
priority = 5
jitter = '30us'
retry = 'yield'
";

#[test]
fn kinds_reads_and_lengths_reach_the_model_in_every_layout() {
    let us = Duration::from_micros;
    let task = Task::builder("a", us(1_000)).core(0).priority(5);
    let task = task.jitter(us(30)).retry(Retry::Yield);
    let expected = TaskSet::builder()
        .resource_of_kind("imu.pose", us(20), ResourceKind::Global)
        .resource_of_kind("map", us(9), ResourceKind::Local { ceiling: Some(7) })
        .task(task.uses_for("map", 2, us(5)).reads("imu.pose", 3))
        .build()
        .unwrap();
    for accesses in [
        "uses = { map = { count = 2, length = '5us' } }\nreads = { 'imu.pose' = 3 }",
        "uses = { map.length = '5us', map.count = 0x2 }\nreads = { imu.pose = +3 }",
        "uses.map = { count = 2, length = '5us' }\nreads.imu.pose.count = 3",
        "reads = {\n  imu . pose = { count = 3 }, # TOML 1.1\n}\n[task.uses.map]\ncount = 2\nlength = '5us'",
        "[ task.reads ]\n\"imu\\u002epose\" = 3\n[task.uses]\nmap = { count = 2, length = \"\"\"5us\"\"\" }",
    ] {
        assert_eq!(read(REAL.to_owned() + accesses), expected, "{accesses}");
    }
    let equal = read(FILE.replace("-3", "80"));
    assert_eq!(equal.tasks()[1].priority, 80);
}

#[test]
fn an_edit_changes_its_keys_and_no_other_byte() {
    let before = "resource = [{ name = '姿勢', length = '1us' }] # inline\r\n\
                  [[task]] # first\r\n  name = 'a' # why\r\n  priority  =  1 # low\r\n  \
                  period = '1 kHz'\r\n  wcet = '1us'\r\n  uses = { 姿勢 = 1 }";
    let file = UnplacedFile::parse("", before.as_bytes()).unwrap();
    assert_eq!(file.text.edited([]), before);
    let after = file.text.edited([
        Edit::Retry(0, Retry::Yield),
        Edit::Priority(0, 20),
        Edit::Local(0),
        Edit::Core(0, 3),
    ]);
    let expected = before
        .replace("'姿勢'", "'姿勢', kind = \"local\"")
        .replace("why", "why\r\n  core = 3\r\n  retry = \"yield\"")
        .replace("1 # low", "20 # low");
    assert_eq!(after, expected);
    assert_eq!(read(after).tasks()[0].core, 3);
}

#[test]
fn the_limit_on_tasks_is_twenty_thousand() {
    let task = |index| {
        format!(
            "[[task]]\nname = 't{index}'\ncore = {}\nperiod = '1s'\nwcet = '1us'\n",
            index % 500
        )
    };
    let text: String = (0..20_000).map(task).collect();
    assert_eq!(read(&text).is_schedulable(Protocol::LeftRs), Ok(true));
    assert!(error(text + &task(20_000)).contains("20001 tasks, and the limit is 20000"));
}

#[test]
fn deep_nesting_is_an_error() {
    for opening in ["[", "{a=", "{é="] {
        assert!(error(format!("task = {}", opening.repeat(100_000))).starts_with("set.toml:1: "));
    }
}

fn assert_read_or_refused(bytes: &[u8]) {
    match TaskFile::parse("set.toml", bytes) {
        Ok(file) => assert_eq!(
            file.set.analyze(Protocol::LeftRs).unwrap().tasks.len(),
            file.retry_lines.len()
        ),
        Err(error) => assert!(error.to_string().starts_with("set.toml:")),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4_000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_bytes_make_the_reader_panic(start in prop::sample::select(vec![&b""[..], b"\xff\xfe", b"\xfe\xff", b"a="]), rest: Vec<u8>) {
        assert_read_or_refused(&[start, &rest].concat());
    }

    #[test]
    fn no_edit_makes_the_reader_panic(
        edits in prop::collection::vec((0..FILE.len(), 0..6usize, r#"[\[\]{}"'=,.#\\\n\r _µ姿0-9a-z-]{0,4}|[0-9]{1,45}|\PC"#), 1..4),
    ) {
        let mut text: Vec<char> = FILE.chars().collect();
        for (at, length, insert) in edits {
            text.splice(at.min(text.len())..(at + length).min(text.len()), insert.chars());
        }
        assert_read_or_refused(String::from_iter(text).as_bytes());
    }

    #[test]
    fn no_time_makes_the_reader_panic(time in r"[0-9_]{0,45}([.,][0-9]{0,45})?(e-?[0-9]{1,11})? ?(Hz|ns|µs|MS|s|min|h|\PC)") {
        assert_read_or_refused(FILE.replace("10ms", &time).as_bytes());
    }

    #[test]
    fn a_printed_time_reads_back(nanos: u64, shift in 0..64) {
        prop_assert_eq!(time::parse(&time::format(nanos >> shift)), Ok(Duration::from_nanos(nanos >> shift)));
    }
}

#[test]
fn a_recording_opens_whatever_its_names_are() {
    let names = [
        "a.b",
        "\"\\\n\u{7f}\u{1b}[2J",
        "température 温度",
        "",
        "a.b",
        "a.b-2",
    ];
    let recording = left_rs::Recording::new();
    for name in names {
        let resource = left_rs::GlobalResource::builder(0).name(name).build();
        let task = left_rs::Task::builder(name).period(Duration::from_nanos(1_000_001));
        let task = task
            .cpu(0)
            .best_effort(true)
            .retry(Retry::Yield)
            .record(&recording);
        let (mut task, mut handle) = (task.prepare().unwrap(), resource.handle().unwrap());
        let (mut reader, mut job) = (resource.reader().unwrap(), task.job().unwrap());
        handle.update_untested(&mut job, |n| *n += 1).unwrap();
        reader.read(|_| ());
    }
    let set = read(recording.task_set(10).unwrap());
    let tasks: Vec<_> = set.tasks().iter().map(|task| &*task.name).collect();
    assert_eq!(tasks, [&names[..3], &["task-1", "a.b-3", "a.b-2"]].concat());
    for (index, task) in set.tasks().iter().enumerate() {
        assert_eq!(
            (task.period.as_nanos(), task.retry),
            (1_000_001, Retry::Yield)
        );
        assert_eq!(
            (task.uses[0].resource, task.reads[0].resource),
            (index, index)
        );
    }

    let idle = left_rs::Task::builder("idle").period(Duration::from_millis(1));
    idle.cpu(0).record(&recording).prepare().unwrap();
    assert!(error(recording.task_set(10).unwrap()).contains("no wcet"));
}
