//! `left-rs import`, on variations of one small model.

use std::time::Duration;

use left_rs::analysis::{Task, TaskSet};
use left_rs_harness::file::UnplacedFile;
use left_rs_harness::import::{Imported, LabelCost, Source, import};

const MODEL: &str = include_str!("../../tasksets/steering.amxmi");
const CALL: &str = r#"<items xsi:type="am:RunnableCall" runnable="assist?type=Runnable"/>"#;
const COST: LabelCost = LabelCost {
    fixed: Duration::from_nanos(100),
    per_kibibyte: Duration::from_nanos(100),
};

fn convert(files: &[&str]) -> anyhow::Result<Imported> {
    let source = |text: &&str| Source::new("m".to_owned(), text.as_bytes()).unwrap();
    import(&Vec::from_iter(files.iter().map(source)), Some(COST))
}

fn set_of(text: &str) -> TaskSet {
    let file = UnplacedFile::parse("", text.as_bytes()).unwrap();
    file.builder.build().unwrap()
}

fn edited(from: &str, to: &str) -> String {
    assert!(MODEL.contains(from), "{from}");
    MODEL.replacen(from, to, 1)
}

fn ticks(count: u64) -> String {
    format!(
        "<items xsi:type='am:Ticks'><default xsi:type='am:DiscreteValueConstant' value='{count}'/></items>"
    )
}

#[test]
fn the_example_becomes_the_task_set_that_was_worked_out_on_paper() {
    let us = Duration::from_micros;
    let torque = Task::builder("torque", us(1_000)).deadline(us(500)).core(1);
    // 3 ms on the slower CPU, and 2 ms on the GPU.
    let lane = Task::builder("lane keeping", us(20_000)).wcet(us(5_000));
    let expected = TaskSet::builder()
        .resource("target/angle", Duration::from_nanos(300))
        .task(torque.priority(20).wcet(us(200)).reads("target/angle", 2))
        .task(lane.priority(10).uses("target/angle", 1));
    let run = super::command("import steering.amxmi").assert().code(0);
    let [text, warnings] = [&run.get_output().stdout, &run.get_output().stderr]
        .map(|bytes| String::from_utf8_lossy(bytes));
    assert_eq!(set_of(&text), expected.build().unwrap());
    assert_eq!(text.matches("\ncore = ").count(), 1);
    assert!(text.contains("core 1 is \"safety\"") && text.contains("size = 2048"));
    assert!(
        warnings.contains("steering.amxmi:55: offsets"),
        "{warnings}"
    );

    let with = |options| {
        let run = super::command(&format!("import steering.amxmi {options}")).assert();
        set_of(&String::from_utf8_lossy(&run.code(0).get_output().stdout))
    };
    assert!(with("--no-labels").resources().is_empty());
    let costly = with("--label-cost 1us --label-cost-per-kib 2us");
    assert_eq!(costly.resources()[0].length, us(5));
}

#[test]
fn a_job_counts_with_the_most_that_it_can_do() {
    let switch = format!(
        "<items xsi:type='am:Switch'><entries>{}</entries><defaultEntry>{CALL}{CALL}</defaultEntry></items>",
        ticks(50_000)
    );
    let histogram = "<items xsi:type='am:Ticks'><default xsi:type='am:DiscreteValueHistogram'>\
                     <entries upperBound='400'/><entries upperBound='200'/></default></items>";
    let repeated = "<items xsi:type='am:LabelAccess' data='target%2Fangle?type=Label' access='read'>\
                    <statistic><value min='1' max='7'/></statistic></items>";
    for (item, micros, reads) in [(&*switch, 350, 3), (histogram, 102, 1), (repeated, 100, 8)] {
        let set = set_of(&convert(&[&edited(CALL, item)]).unwrap().text);
        let task = &set.tasks()[0];
        assert_eq!(
            (task.wcet.as_micros(), task.reads[0].requests),
            (micros, reads)
        );
    }
    let odd_clock = convert(&[&edited("\"200\" unit", "\"300\" unit")]).unwrap();
    assert_eq!(set_of(&odd_clock.text).tasks()[0].wcet.as_nanos(), 133_334);
}

#[test]
fn stimuli_deadlines_and_priorities_are_read_in_each_form() {
    let tasks = |from, to| {
        set_of(&convert(&[&edited(from, to)]).unwrap().text)
            .tasks()
            .to_vec()
    };
    let period = r#"<recurrence value="1" unit="ms"/>"#;
    let range = "xsi:type='am:TimeBoundaries'><lowerBound value='-10' unit='us'/><upperBound value='30' unit='us'/>";
    let jittered = format!("{period}<jitter {range}</jitter>");
    assert_eq!(tasks(period, &jittered)[0].jitter.as_micros(), 40);
    assert_eq!(tasks("\"500\"", "\"1500\"")[0].deadline.as_micros(), 1_000);
    let twice = tasks("every+1+ms?", "frame?type=PeriodicStimulus every+1+ms?");
    assert_eq!(
        (&*twice[1].name, twice[1].period.as_millis()),
        ("torque (every 1 ms)", 1)
    );
    let entry = "key='priority?type=SchedulingParameterDefinition'><value value='33'/></schedulingParameters>";
    assert_eq!(tasks("priority=\"20\"/>", entry)[0].priority, 33);
    assert_eq!(tasks("priority=\"20\"", "")[0].priority, 9);

    let sporadic = edited("ms?type=Periodic", "ms?type=RelativePeriodic")
        .replacen("am:Periodic", "am:RelativePeriodic", 1)
        .replace(
            period,
            &format!(
                "<nextOccurrence {}</nextOccurrence>",
                range.replace('-', "")
            ),
        );
    let set = set_of(&convert(&[&sporadic]).unwrap().text);
    assert_eq!(set.tasks()[0].period.as_micros(), 10);
}

#[test]
fn a_model_can_be_split_over_files_and_names_stay_text() {
    let whole = set_of(&convert(&[MODEL]).unwrap().text);
    let (software, rest) = MODEL.split_once("<hwModel>").unwrap();
    let opening = &MODEL[..MODEL.find("<swModel>").unwrap()];
    let software = software.replace(
        r#" stimuli="frame?type=PeriodicStimulus" preemption="preemptive">"#,
        "><stimuli href='amlt:/#frame?type=PeriodicStimulus'/>",
    );
    let files = [
        software + "</am:Amalthea>",
        format!("\n{opening}<hwModel>{rest}"),
    ];
    assert_eq!(
        set_of(&convert(&[&files[0], &files[1]]).unwrap().text),
        whole
    );
    assert!(
        convert(&[&files[0]])
            .unwrap_err()
            .to_string()
            .contains("name them all")
    );

    let odd = MODEL
        .replace("\"target/angle\"", "'a.&quot;\\&#10;[x]é'")
        .replace("target%2Fangle", "a.%22%5C%0A[x]%C3%A9")
        .replace("\"main\"", "'&#10;core = 9'")
        .replace("main?", "%0Acore+%3D+9?");
    let set = set_of(&convert(&[&odd]).unwrap().text);
    assert_eq!(set.resources()[0].name, "a.\"\\\n[x]é");
    assert_eq!(set.tasks(), whole.tasks());
}

#[test]
fn whatever_is_left_out_is_named() {
    for (from, to, named) in [
        (
            "\"preemptive\"",
            "'cooperative'",
            "m:5: that tasks are cooperative",
        ),
        (
            CALL,
            "<items xsi:type='am:ExecutionNeed'/>",
            "m:7: items of the kind ExecutionNeed",
        ),
        (CALL, "<items xsi:type='am:WhileLoop'/>", "while loops"),
        (
            "</swModel>",
            "<isrs name='can'/></swModel>",
            "interrupts, and the time that they take (can)",
        ),
        (
            "</swModel>",
            "<tasks name='boot'/></swModel>",
            "no task triggers (boot)",
        ),
        (
            "</swModel>",
            "<gadgets/></swModel>",
            "the gadgets of the swModel",
        ),
        (
            "</constraintsModel>",
            "<eventChains/></constraintsModel>",
            "chains",
        ),
        ("\"500\"", "\"1500\"", "deadlines above the period"),
        (
            "process=\"torque",
            "process=\"detect",
            "not a periodic task (feel)",
        ),
        (
            "affinity=\"gpu",
            "affinity=\"main",
            "triggered tasks, and the load",
        ),
        (
            "affinity=\"safety",
            "affinity=\"gpu",
            "periodic tasks on a GPU",
        ),
    ] {
        let said = convert(&[&edited(from, to)]).unwrap().omissions.join("\n");
        assert!(said.contains(named), "{to}: {said}");
    }
    assert_eq!(convert(&[MODEL]).unwrap().omissions.len(), 2);
}

#[test]
fn a_broken_model_is_refused_with_its_line() {
    let doctype = "<!DOCTYPE a [<!ENTITY e 'text'>]>\n<am:Amalthea";
    let nested = "<items xsi:type='am:Group'>".repeat(50_000) + &"</items>".repeat(50_000);
    let crowded = format!(
        "<items {}/>",
        String::from_iter((0..201).map(|n| format!("a{n}='' ")))
    );
    let own_call = r#"<items xsi:type="am:LabelAccess" data="filter?type=Label" access="write"/>"#;
    for (from, to, line, cause) in [
        (MODEL, "[[task]]", 1, "not XML"),
        ("</tasks>", "</task>", 10, "not well-formed"),
        ("\"torque\"", "\"&e;\"", 5, "unknown entity"),
        ("<am:Amalthea", doctype, 3, "never expanded"),
        ("</am:Amalthea>", "", 67, "ends too soon"),
        ("amalthea/1.0.0", "amalthea/0.9.2", 3, "too old"),
        ("amalthea/1.0.0", "other", 3, "not an Amalthea model"),
        ("assist?", "asist?", 7, "no Runnable \"asist\""),
        ("\"steer\"", "\"assist\"", 29, "already defined at m:22"),
        (own_call, CALL, 23, "may call itself"),
        (CALL, &nested, 7, "nested more than"),
        (CALL, &crowded, 7, "200 attributes"),
        (CALL, &ticks(u64::MAX), 5, "overflows"),
        (" upperBound=\"20000\"", "", 26, "no upper bound"),
        ("\"20000\"", "\"-5\"", 26, "not a number"),
        ("\"200\" unit", "\"0\" unit", 51, "frequency is zero"),
        ("\"1\" unit", "\"0\" unit", 54, "period is zero"),
        ("\"KiB\"", "\"words\"", 38, "unit \"words\""),
    ] {
        let said = convert(&[&edited(from, to)]).unwrap_err().to_string();
        assert!(
            said.starts_with(&format!("m:{line}: ")) && said.contains(cause),
            "{cause}: {said}"
        );
    }
}

#[test]
fn calls_that_double_at_each_level_are_not_followed_one_by_one() {
    let level = |n: u32| {
        let call = CALL.replace("assist", &format!("r{}", n + 1));
        format!("<runnables name='r{n}'><activityGraph>{call}{call}</activityGraph></runnables>")
    };
    let runnables = format!(
        "{}<runnables name='r40'><activityGraph>{}</activityGraph></runnables></swModel>",
        String::from_iter((0..40).map(level)),
        ticks(1)
    );
    let model = edited("assist?", "r0?").replace("</swModel>", &runnables);
    let set = set_of(&convert(&[&model]).unwrap().text);
    assert_eq!(set.tasks()[0].wcet.as_nanos(), (5 << 40) + 100_000);
}
