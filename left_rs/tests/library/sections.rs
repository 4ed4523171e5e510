//! Sections of every kind on one thread: budgets, rollback, nesting and capacities.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use left_rs::{AccessError, Checkpointed, Flow, GlobalResource, LocalResource, Task};

use crate::{adopted, support};

fn local<T: Clone + Send>(value: T) -> LocalResource<T> {
    LocalResource::builder(value)
        .cpu(0)
        .ceiling(50)
        .build()
        .unwrap()
}

fn best_effort(budget: u32) -> left_rs::AdoptedTask {
    Task::builder("test")
        .best_effort(true)
        .fault_budget(budget)
        .prepare()
        .unwrap()
}

/// A body whose first `faults` runs add 100, and whose later ones add 1.
fn faulty(mut faults: u32) -> impl FnMut(&mut u32) -> u32 {
    move |n| {
        *n += if faults > 0 { 100 } else { 1 };
        faults = faults.saturating_sub(1);
        *n
    }
}

fn adds_one(before: &u32, after: &u32, returned: &u32) -> bool {
    *after == before + 1 && returned == after
}

#[test]
fn one_budget_covers_the_whole_job_and_the_next_job_has_a_new_one() {
    let (global, local, mut own) = (GlobalResource::new(0), local(0), Checkpointed::new(0));
    let (mut handle, mut task) = (global.handle().unwrap(), best_effort(3));
    for round in 1..=2 {
        let job = &mut task.job().unwrap();
        assert_eq!(own.run(job, faulty(1), adds_one), Ok(round));
        assert_eq!(local.update(job, faulty(1), adds_one), Ok(round));
        assert_eq!(job.faults_left(), 1);
        assert_eq!(handle.update(job, faulty(1), adds_one), Ok(round));
        let exhausted = Err(AccessError::BudgetExhausted);
        assert_eq!(own.run(job, faulty(1), adds_one), exhausted);
        assert_eq!(local.update(job, faulty(1), adds_one), exhausted);
        assert_eq!(handle.update(job, faulty(1), adds_one), exhausted);
    }
    let states = [
        own.into_inner(),
        local.inspect(|n| *n).unwrap(),
        global.reader().unwrap().read(|n| *n),
    ];
    assert_eq!((states, task.report().faults), ([2; 3], 6));
}

#[test]
fn running_twice_catches_a_difference_in_the_state_or_in_the_value() {
    let (global, local, mut own) = (GlobalResource::new(0), local(0), Checkpointed::new(0));
    let (mut handle, mut task) = (global.handle().unwrap(), best_effort(6));
    let flaky = || {
        let mut runs = 0;
        move |n: &mut u32| {
            runs += 1;
            *n += if runs == 1 { 100 } else { 1 };
            runs == 4
        }
    };
    let (job, scratch) = (&mut task.job().unwrap(), &mut 77);
    assert_eq!(own.run_twice(job, scratch, flaky()), Ok(false));
    assert_eq!(local.update_twice(job, scratch, flaky()), Ok(false));
    assert_eq!(handle.update_twice(job, scratch, flaky()), Ok(false));
    let states = [
        *own.get(),
        local.read(job, |n| *n).unwrap(),
        global.reader().unwrap().read(|n| *n),
    ];
    assert_eq!((states, job.faults_left()), ([1; 3], 0));
}

#[test]
fn a_decline_is_rolled_back_everywhere() {
    let (global, local, mut own) = (GlobalResource::new(0), local(0), Checkpointed::new(0));
    let (mut updater, mut task) = (global.updater(Duration::MAX).unwrap(), best_effort(1));
    let decline = |n: &mut u32| {
        *n = 9;
        Err("no")
    };
    let job = &mut task.job().unwrap();
    assert_eq!(own.try_run(job, decline, adds_one), Ok(Err("no")));
    assert_eq!(local.try_update(job, decline, adds_one), Ok(Err("no")));
    assert_eq!(
        updater.try_update(|n, _| decline(n), adds_one),
        Ok(Err("no"))
    );
    let states = [
        *own.get(),
        local.read(job, |n| *n).unwrap(),
        global.reader().unwrap().read(|n| *n),
    ];
    assert_eq!((states, job.faults_left()), ([0; 3], 1));
}

#[test]
fn an_ordinary_thread_has_a_budget_for_each_update() {
    let global = GlobalResource::new(0);
    let mut updater = global.updater(Duration::MAX).unwrap().fault_budget(2);
    assert_eq!(updater.update(faulty(2), adds_one), Ok(1));
    assert_eq!(
        updater.update(faulty(3), adds_one),
        Err(AccessError::BudgetExhausted)
    );
    assert_eq!(
        global
            .reader()
            .unwrap()
            .read_numbered(|n, number| (*n, number)),
        (1, 1)
    );
    assert_eq!(
        (
            updater.counters().commits,
            updater.counters().fault_reexecutions
        ),
        (1, 4)
    );
}

#[test]
fn a_panic_in_a_body_a_test_or_a_clone_changes_nothing() {
    static BREAK_CLONE: AtomicBool = AtomicBool::new(false);
    struct Fragile(u32);
    impl Clone for Fragile {
        fn clone(&self) -> Self {
            bang(BREAK_CLONE.swap(false, SeqCst));
            Self(self.0)
        }
    }
    fn bang(now: bool) -> bool {
        if now {
            panic::resume_unwind(Box::new(()))
        } else {
            true
        }
    }
    let (global, local) = (GlobalResource::new(Fragile(0)), local(Fragile(0)));
    let (mut handle, mut task) = (global.handle().unwrap(), best_effort(0));
    let job = &mut task.job().unwrap();
    for (culprit, is_global) in ["body", "test", "clone", "nobody"]
        .into_iter()
        .flat_map(|c| [(c, true), (c, false)])
    {
        let body = |state: &mut Fragile| {
            state.0 += 1;
            bang(culprit == "body")
        };
        let test = |_: &Fragile, _: &Fragile, _: &bool| bang(culprit == "test");
        BREAK_CLONE.store(culprit == "clone", SeqCst);
        let update = || {
            if is_global {
                handle.update(job, body, test)
            } else {
                local.update(job, body, test)
            }
        };
        assert_eq!(
            panic::catch_unwind(AssertUnwindSafe(update)).is_ok(),
            culprit == "nobody"
        );
    }
    BREAK_CLONE.store(true, SeqCst);
    assert!(panic::catch_unwind(AssertUnwindSafe(|| global.reader())).is_err());
    assert_eq!(
        (
            global.reader().unwrap().read(|s| s.0),
            local.read(job, |s| s.0)
        ),
        (1, Ok(1))
    );
}

#[test]
fn nesting_that_borrowing_cannot_see_is_an_error() {
    let (global, local) = (GlobalResource::new(0), local(0));
    let (mut outer, mut inner) = (global.handle().unwrap(), global.handle().unwrap());
    let mut updater = global.updater(Duration::MAX).unwrap();
    let (mut first, mut second) = (best_effort(0), best_effort(0));
    let mut everything = |_: &mut u32| {
        let job = &mut second.job().unwrap();
        [
            inner.update_untested(job, |_| ()),
            local.read(job, |_| ()),
            local.inspect(|_| ()),
            updater.update_untested(|_| ()),
        ]
    };
    let (job, nested) = (&mut first.job().unwrap(), Ok([Err(AccessError::Nested); 4]));
    assert_eq!(outer.update_untested(job, &mut everything), nested);
    assert_eq!(local.update_untested(job, &mut everything), nested);
    assert_eq!(everything(&mut 0), [Ok(()); 4]);
}

#[test]
fn a_forgotten_job_holds_nothing() {
    let (mut handle, mut task) = (GlobalResource::new(0).handle().unwrap(), adopted(0));
    std::mem::forget(task.job().unwrap());
    assert_eq!(
        handle.update(&mut task.job().unwrap(), faulty(0), adds_one),
        Ok(1)
    );
    assert_eq!(task.report().jobs, 1);
}

#[test]
fn a_large_state_never_passes_through_a_stack() {
    type Image = [u8; 2 << 20];
    let image = || -> Box<Image> { vec![0; 2 << 20].try_into().unwrap() };
    let global = GlobalResource::from_factory(image).build();
    let local = LocalResource::from_factory(image)
        .cpu(0)
        .ceiling(1)
        .build()
        .unwrap();
    let mut handle = global.handle().unwrap();
    let task = Task::builder("large")
        .best_effort(true)
        .stack_size(64 << 10);
    let task = task.spawn_periodic(
        Duration::from_millis(1),
        Checkpointed::from_factory(image),
        move |own, job| {
            let paint = |image: &mut Image| image[1 << 20] += 1;
            handle.update_untested(job, paint)?;
            local.update_untested(job, paint)?;
            own.run(job, paint, |_, _, ()| true)?;
            Ok(Flow::Stop)
        },
    );
    assert_eq!(task.unwrap().join().state.get()[1 << 20], 1);
    assert_eq!(global.reader().unwrap().read(|image| image[1 << 20]), 1);
}

#[test]
fn a_local_resource_stays_exact_for_tasks_that_are_not_pinned() {
    let _cores = support::exclusive();
    let local = &local(0);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut task = best_effort(1);
                (0..2000).for_each(|_| {
                    _ = local
                        .update(&mut task.job().unwrap(), faulty(1), adds_one)
                        .unwrap()
                });
            });
        }
    });
    assert_eq!(local.inspect(|n| *n), Ok(8000));
}

#[test]
fn replacing_copies_nothing_and_commits_only_what_passes() {
    let never = |_: &mut u32, _: &u32| panic!("the state was copied");
    let resource = GlobalResource::builder(0).copy_with(never).build();
    let mut handle = resource.handle().unwrap();
    let updater = resource.updater(crate::support::PATIENCE).unwrap();
    let (mut updater, mut task) = (updater.fault_budget(1), crate::adopted(2));
    let mut steps = [1, 1, 9, 1, 9, 9, 9, 1].into_iter();
    let mut body = |before: &u32, after: &mut u32| {
        *after = before + steps.next().unwrap();
        *before
    };
    let test = |before: &u32, after: &u32, seen: &u32| before == seen && *after == before + 1;
    let mut job = task.job().unwrap();
    let results = [(); 4].map(|()| handle.replace(&mut job, &mut body, test));
    assert_eq!(
        results,
        [Ok(0), Ok(1), Ok(2), Err(AccessError::BudgetExhausted)]
    );
    assert_eq!(updater.replace(&mut body, test), Ok(3));
    let mut reader = resource.reader().unwrap();
    assert_eq!(reader.read_numbered(|n, commit| (*n, commit)), (4, 4));
}
