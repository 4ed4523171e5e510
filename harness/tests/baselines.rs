//! Checkpointing and MSRP-FT on real threads.

#[path = "../../left_rs/tests/support/mod.rs"]
mod support;

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use left_rs::{AccessError, Job, Task, TaskBuilder};
use left_rs_harness::protocols::{Access, Checkpointing, MsrpFt, State};

fn in_job<R>(task: &TaskBuilder, work: impl FnOnce(&mut Job<'_>) -> R) -> R {
    work(&mut task.clone().prepare().unwrap().job().unwrap())
}

fn budget(faults: u32) -> TaskBuilder {
    Task::builder("test").fault_budget(faults)
}

/// A fifth of the executions fault and a few panic, which must leave the state untouched.
/// `LEFT_RS_UPDATES` sets how many updates there are.
fn stress<T: State + AsRef<[u64]> + AsMut<[u64]>, A: Access<T>>(initial: T, tasks: &[TaskBuilder]) {
    let total = std::env::var("LEFT_RS_UPDATES").map_or(1_000_000, |count| count.parse().unwrap());
    let share = total / tasks.len() as u64;
    let mut handles = A::share(initial, tasks.len(), None).unwrap();
    let (executions, corrupt) = (AtomicU64::new(0), AtomicU64::new(0));
    let is_sound = |state: &T| state.as_ref()[0] == state.as_ref()[1];
    let body = |state: &mut T| {
        corrupt.fetch_add((!is_sound(state)).into(), SeqCst);
        state.as_mut().iter_mut().for_each(|word| *word += 1);
        match executions.fetch_add(1, SeqCst) % 1000 {
            1 => panic::resume_unwind(Box::new(())),
            turn => state.as_mut()[1] ^= u64::from(turn % 5 == 0) << 40,
        }
    };
    thread::scope(|scope| {
        for (handle, task) in handles.iter_mut().zip(tasks) {
            scope.spawn(move || {
                let (mut task, mut commits) = (task.clone().prepare().unwrap(), 0);
                while commits < share {
                    let mut job = task.job().unwrap();
                    let update = || handle.update(&mut job, body, |_, after| is_sound(after));
                    let result = panic::catch_unwind(AssertUnwindSafe(update));
                    commits += u64::from(matches!(result, Ok(Ok(()))));
                    drop(job);
                    // Lets less urgent threads on this CPU run.
                    if commits % 1000 == 0 {
                        thread::sleep(std::time::Duration::from_micros(100));
                    }
                }
                support::leave_real_time();
            });
        }
    });
    assert_eq!(handles[0].state().as_ref(), [share * tasks.len() as u64; 2]);
    assert_eq!(corrupt.into_inner(), 0);
}

fn stress_both<T: State + AsRef<[u64]> + AsMut<[u64]>>(initial: T, tasks: &[TaskBuilder]) {
    stress::<_, Checkpointing<_>>(initial.clone(), tasks);
    stress::<_, MsrpFt<_>>(initial, tasks);
}

#[test]
fn eight_best_effort_tasks_survive_faults_and_panics() {
    let _cores = support::exclusive();
    stress_both([0; 2], &vec![budget(3); 8]);
}

#[test]
fn a_state_that_owns_heap_memory_survives_them() {
    let _cores = support::exclusive();
    stress_both(vec![0; 2], &vec![budget(3); 3]);
}

#[test]
fn two_priorities_on_every_cpu_survive_them() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let on = |&cpu: &usize| [10, 20].map(|priority| budget(3).cpu(cpu).priority(priority));
    stress_both([0; 2], &cores.cpus.iter().flat_map(on).collect::<Vec<_>>());
}

#[test]
fn the_budget_is_enforced() {
    fn check<A: Access<u64>>() {
        let (mut handle, runs) = (A::share(0, 1, None).unwrap().remove(0), AtomicU64::new(0));
        let body = |state: &mut u64| *state = 1 + runs.fetch_add(1, SeqCst);
        let result = in_job(&budget(2), |job| handle.update(job, body, |_, _| false));
        assert_eq!(
            (result, runs.load(SeqCst), handle.state()),
            (Err(AccessError::BudgetExhausted), 3, 0)
        );
    }
    check::<Checkpointing<_>>();
    check::<MsrpFt<_>>();
}

#[test]
fn faults_on_both_threads_are_charged_to_the_holder_and_the_helper_commits() {
    let _cores = support::exclusive();
    let mut handles = MsrpFt::share(Vec::new(), 2, None).unwrap();
    let (mut holder, mut helper) = (handles.remove(0), handles.remove(0));
    let (own, replicas, me) = (AtomicU64::new(0), AtomicU64::new(0), thread::current().id());
    let wait = |count: &AtomicU64, least| {
        while count.load(SeqCst) < least {
            thread::yield_now()
        }
    };
    // The holder faults once before the helper comes, and its later tries can never pass.
    let body = |log: &mut Vec<&str>| {
        if thread::current().id() != me {
            log.push(["fault", "fault", "replica"][replicas.fetch_add(1, SeqCst) as usize]);
        } else {
            if own.fetch_add(1, SeqCst) > 0 {
                wait(&replicas, 3);
            }
            log.push("fault");
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            wait(&own, 2);
            in_job(&budget(5), |job| {
                helper
                    .update(job, |log| log.push("helper"), |_, _| true)
                    .unwrap();
                assert_eq!(job.faults_left(), 5);
            });
        });
        in_job(&budget(1 << 28), |job| {
            holder
                .update(job, body, |_, after| after == &["replica"])
                .unwrap();
            // Its last try may have come too late to count.
            let charged = (1 << 28) - u64::from(job.faults_left());
            assert!((1..=2).contains(&(charged - own.load(SeqCst))), "{charged}");
        });
    });
    assert_eq!(holder.state(), ["replica", "helper"]);
}

#[test]
fn waiters_commit_in_the_order_of_arrival() {
    fn check<A: Access<Vec<usize>>>() {
        let mut handles = A::share(Vec::new(), 4, None).unwrap();
        let (ids, go) = (&[0; 4].map(AtomicU64::new), &AtomicU64::new(0));
        thread::scope(|scope| {
            for (who, handle) in handles.iter_mut().enumerate() {
                scope.spawn(move || {
                    let body = |log: &mut Vec<usize>| {
                        while go.load(SeqCst) == 0 {
                            thread::sleep(std::time::Duration::from_millis(1));
                        }
                        log.push(who);
                    };
                    in_job(&budget(0), |job| {
                        // SAFETY: the call has no preconditions.
                        ids[who].store(unsafe { libc::gettid() } as u64, SeqCst);
                        handle.update(job, body, |_, _| true).unwrap();
                    });
                });
                // Once it has given its id, a thread sleeps only with a ticket in hand.
                let stat = || {
                    std::fs::read_to_string(format!(
                        "/proc/self/task/{}/stat",
                        ids[who].load(SeqCst)
                    ))
                };
                while !stat().is_ok_and(|stat| stat.contains(") S ")) {
                    thread::yield_now();
                }
            }
            go.store(1, SeqCst);
        });
        assert_eq!(handles[0].state(), [0, 1, 2, 3]);
    }
    let _cores = support::exclusive();
    check::<Checkpointing<_>>();
    check::<MsrpFt<_>>();
}
