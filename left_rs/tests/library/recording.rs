//! Recording tasks of known lengths and counts.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use left_rs::{
    Checkpointed, Flow, GlobalResource, LocalResource, Overrun, Recording, Retry, Task, TaskBuilder,
};

use crate::hot_path::heap_calls;
use crate::{support, thread};

const UNIT: Duration = Duration::from_millis(2);

fn work(units: u32) {
    let until = thread::cpu_time() + UNIT * units;
    while thread::cpu_time() < until {}
}

fn task(name: &str, recording: &Recording) -> TaskBuilder {
    Task::builder(name).best_effort(true).record(recording)
}

/// The lines of the task or the resource with this name.
#[track_caller]
fn table<'a>(file: &'a str, name: &str) -> &'a str {
    let mut tables = file.split("\n\n");
    let found = tables.find(|table| table.contains(&format!("\nname = \"{name}\"\n")));
    found.unwrap_or_else(|| panic!("no {name} in {file}"))
}

/// The time in quotes that follows `start`, in whole units.
#[track_caller]
fn units(table: &str, start: &str) -> u32 {
    let found = table.split_once(&format!("\n{start} = \""));
    let (_, rest) = found.unwrap_or_else(|| panic!("no {start} in {table}"));
    let millis = rest.split('"').next().unwrap().strip_suffix("ms");
    let millis: f64 = millis.map_or(0.0, |number| number.parse().unwrap());
    (millis / UNIT.as_millis() as f64) as u32
}

/// A pause of a virtual CPU counts as CPU time, so a figure may be too high in some tries.
#[track_caller]
fn assert_observes<const N: usize>(expected: [u32; N], mut observe: impl FnMut() -> [u32; N]) {
    let mut least = [u32::MAX; N];
    for _ in 0..20 {
        let observed = observe();
        least = std::array::from_fn(|i| least[i].min(observed[i]));
        if least
            .iter()
            .zip(expected)
            .all(|(&least, known)| least <= known)
        {
            break;
        }
    }
    assert_eq!(least, expected);
}

#[test]
fn lengths_and_counts_leave_out_sleeping_and_repeated_executions() {
    assert_observes([7, 4, 3, 1, 2, 1, 3, 14], || {
        let recording = Recording::new();
        let slow_copy = |to: &mut u32, from: &u32| *to = (work(1), *from).1;
        let pose = GlobalResource::builder(0).name("pose").copy_with(slow_copy);
        let pose = pose.build();
        let gain = LocalResource::builder(0).name("gain").cpu(3).ceiling(60);
        let (gain, mut own) = (gain.build().unwrap(), Checkpointed::new(0));
        let (mut writer, mut reader) = (pose.handle().unwrap(), pose.reader().unwrap());
        let task = task("control", &recording).period(UNIT).fault_budget(3);
        let mut task = task.prepare().unwrap();
        let mut tests = 0;
        let mut every_other = |_: &u32, _: &u32, _: &()| (tests += 1, tests % 2 == 0).1;

        let mut job = task.job().unwrap();
        work(1);
        writer
            .update(&mut job, |_| work(2), &mut every_other)
            .unwrap();
        std::thread::sleep(UNIT * 2);
        work(2);
        reader.read(|_| work(1));
        own.run(&mut job, |_| work(4), &mut every_other).unwrap();
        gain.update(&mut job, |_| work(2), &mut every_other)
            .unwrap();
        gain.read(&mut job, |_| work(1)).unwrap();
        writer
            .update_untested(&mut job, |_| reader.read(|_| ()))
            .unwrap();
        drop(job);
        writer
            .update_untested(&mut task.job().unwrap(), |_| ())
            .unwrap();
        reader.read(|_| work(2));

        let [file, doubled] = [0, 100].map(|margin| recording.task_set(margin).unwrap());
        let control = table(&file, "control");
        assert!(
            control.contains("in 2 jobs") && control.contains("core = 3"),
            "{file}"
        );
        [
            units(control, "wcet"),
            units(control, "segment"),
            units(control, "uses.pose = { count = 2, length"),
            units(control, "reads.pose = { count = 1, length"),
            units(control, "uses.gain = { count = 1, length"),
            units(control, "reads.gain = { count = 1, length"),
            units(table(&file, "pose"), "length"),
            units(table(&doubled, "control"), "wcet"),
        ]
    });
}

#[test]
fn spinning_for_another_core_is_neither_work_nor_length() {
    let _cores = support::exclusive();
    assert_observes([1, 1], || {
        let (recording, resource) = (Recording::new(), GlobalResource::new(0));
        let (mut holder, mut waiter) = (resource.handle().unwrap(), resource.handle().unwrap());
        let (inside, is_inside) = mpsc::channel();
        let holder = std::thread::spawn(move || {
            let hold = |_: &mut u32| inside.send(()).map(|()| std::thread::sleep(UNIT * 10));
            holder
                .update_untested(&mut crate::adopted(0).job().unwrap(), hold)
                .unwrap()
        });
        let task = task("waiter", &recording).spin_limit(Duration::from_secs(1));
        let mut task = task.prepare().unwrap();
        let mut job = task.job().unwrap();
        work(1);
        is_inside.recv().unwrap();
        waiter.update_untested(&mut job, |_| work(1)).unwrap();
        drop(job);
        holder.join().unwrap().unwrap();
        let file = recording.task_set(0).unwrap();
        [
            units(table(&file, "waiter"), "wcet"),
            units(table(&file, "resource-1"), "length"),
        ]
    });
}

#[test]
fn settings_are_written_as_configured_and_what_is_unknown_is_left_out() {
    let recording = Recording::new();
    assert!(
        recording
            .task_set(0)
            .unwrap_err()
            .to_string()
            .contains(".record(")
    );
    let local = LocalResource::builder(0)
        .name("a \"b\"\n\u{202e}")
        .cpu(1)
        .ceiling(90);
    let local = local.build().unwrap();
    let global = GlobalResource::builder(0).overrun_limit(UNIT).build();
    let mut reader = global.reader().unwrap();
    let bus = task("bus", &recording).cpu(1).priority(80).fault_budget(2);
    let bus = bus
        .retry(Retry::Requeue)
        .deadline(UNIT / 4)
        .overrun(Overrun::CatchUp);
    let bus = bus.spawn_periodic(UNIT, (), move |(), job| {
        job.shift_next_release(-1500).unwrap();
        local.read(job, |_| reader.read(|_| Flow::Stop))?;
        Ok(reader.read(|_| Flow::Stop))
    });
    bus.unwrap().join();
    let _idle = task("bus", &recording).spawn_sporadic(UNIT, (), |(), _| Ok(Flow::Stop));
    let (mut callback, now) = (task("", &recording).prepare().unwrap(), Instant::now());
    for units_ago in [9, 5, 4, 1] {
        drop(callback.job_released_at(now - UNIT * units_ago));
    }
    let refused = task("refused", &recording)
        .best_effort(false)
        .cpu(1023)
        .priority(1);
    refused
        .spawn_periodic(UNIT, (), |(), _| Ok(Flow::Stop))
        .unwrap_err();

    let file = recording.task_set(25).unwrap();
    for (name, lines) in [
        ("bus", "core = 1\npriority = 80\nperiod = \"1.9985ms\" #"),
        (
            "bus",
            "deadline = \"500us\"\nfaults = 2\nretry = \"requeue\"\n",
        ),
        ("bus", r#"reads."a \"b\"\u000A\u202E" = { count = 1,"#),
        (
            "bus-2",
            "period = \"2ms\"\nfaults = 0\nretry = \"in-place\"\n# No job",
        ),
        ("task-1", "priority = 0 # it had none\nperiod = \"2ms\" #"),
        ("resource-1", "kind = \"global\"\noverrun_limit = \"2ms\""),
        (r#"a \"b\"\u000A\u202E"#, "kind = \"local\"\nceiling = 90"),
    ] {
        assert!(table(&file, name).contains(lines), "{lines} in {file}");
    }
    for part in ["5 jobs", "margin of 25 %", "observations, not worst cases"] {
        assert!(file.contains(part), "{file}");
    }
    assert!(!file.contains("refused") && !table(&file, "bus-2").contains("wcet ="));
}

#[test]
fn recording_allocates_nothing_and_refuses_to_leave_a_resource_out() {
    let recording = Recording::new();
    let resources = [(); 257].map(|()| GlobalResource::new(0));
    let mut handles = resources.each_ref().map(|r| r.handle().unwrap());
    let mut reader = resources[0].reader().unwrap();
    let mut task = task("wide", &recording).prepare().unwrap();
    thread::on_a_thread(|| {
        for (count, fits) in [(256, true), (257, false)] {
            let job = || {
                let mut job = task.job().unwrap();
                reader.read(|_| ());
                for handle in &mut handles[..count] {
                    handle.update_untested(&mut job, |n| *n += 1).unwrap();
                }
            };
            assert_eq!(heap_calls(job), 0);
            assert_eq!(recording.task_set(0).is_ok(), fits);
        }
    });
}

#[test]
fn a_shared_resource_that_was_opened_twice_is_one() {
    let (recording, name) = (Recording::new(), format!("recorded-{}", std::process::id()));
    let open = || GlobalResource::shared(&name).open_or_create(0_u64).unwrap();
    let mut handles = [open(), open()].map(|resource| resource.handle().unwrap());
    left_rs::remove_shared(&name).unwrap();
    let mut task = task("both", &recording).prepare().unwrap();
    let mut job = task.job().unwrap();
    for handle in &mut handles {
        handle.update_untested(&mut job, |n| *n += 1).unwrap();
    }
    drop(job);
    let file = recording.task_set(0).unwrap();
    assert!(
        file.contains(&format!("uses.{name} = {{ count = 2,")),
        "{file}"
    );
    assert!(table(&file, &name).contains("other processes"), "{file}");
}

#[test]
fn only_a_long_shared_resource_asks_for_the_loan_overhead() {
    let name = format!("lent-{}", std::process::id());
    let shared = GlobalResource::shared(&name).open_or_create(0_u64).unwrap();
    left_rs::remove_shared(&name).unwrap();
    let private = GlobalResource::new(0_u64);
    let asks = |(resource, units): (&GlobalResource<u64>, u32)| {
        let (recording, mut handle) = (Recording::new(), resource.handle().unwrap());
        let mut task = task("user", &recording).prepare().unwrap();
        handle
            .update_untested(&mut task.job().unwrap(), |_| work(units))
            .unwrap();
        let file = recording.task_set(0).unwrap();
        u32::from(file.contains("`overheads.loan` is needed"))
    };
    assert_observes([1, 0, 0], || {
        [(&shared, 1), (&shared, 0), (&private, 1)].map(asks)
    });
}
