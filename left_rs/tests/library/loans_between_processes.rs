//! Waiting for a member of another process, and what becomes of lenders in a process.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use left_rs::{GlobalResource, Task, inspect_shared, preflight};

use crate::child::{self, Forked};
use crate::loans::{hold, hold_here, limited, waiter};
use crate::support::{self, Name, await_priority, on, running_priority, wait_until};
use crate::thread;

/// Nobody is evicted from it for taking long.
fn open(name: &Name) -> GlobalResource<u32> {
    let builder = GlobalResource::shared(&name.0).overrun_limit(Duration::MAX);
    builder.open_or_create(0).unwrap()
}

fn await_queue(name: &Name, length: usize) {
    wait_until(|| inspect_shared(&name.0).unwrap().queue.len() == length);
}

/// Runs `test` in a process that may fork, with so many real-time CPUs.
fn forking(count: usize, test: impl FnOnce(&[usize])) {
    if let Some(_cores) = child::with_real_time(count) {
        child::isolated(|| test(&preflight::usable_cpus()));
    }
}

#[test]
fn two_parts_of_a_program_that_each_open_a_name_lend_to_each_other() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let name = Name::new("two-opens");
    let (task, trigger) = waiter(on(cores.cpus[0], 80), &open(&name), None);
    hold(&open(&name), cores.cpus[0], || {
        trigger.fire();
        await_priority(79);
    });
    assert_eq!(task.join().state, Some(Ok(())));
}

#[test]
fn in_a_process_of_its_own_a_holder_gets_the_loan_also_after_the_short_way() {
    forking(1, |cpus| {
        let name = Name::new("ordinary");
        let resource = open(&name);
        let holder = Forked::run(|| {
            let mut handle = resource.handle().unwrap();
            // These open the short way, and leave another thread and its gate in the slot.
            thread::on_a_thread(|| {
                let mut task = on(*cpus.last().unwrap(), 90).prepare().unwrap();
                (0..2).for_each(|_| {
                    _ = handle.update_untested(&mut task.job().unwrap(), |n| *n += 1)
                });
                support::leave_real_time();
            });
            let body = |_: &mut u32| await_priority(79);
            let updated = handle.update_untested(&mut crate::adopted(0).job().unwrap(), body);
            assert_eq!((updated, running_priority()), (Ok(()), 0));
        });
        wait_until(|| inspect_shared(&name.0).unwrap().commit_number == 2);
        await_queue(&name, 1);
        let (task, trigger) = waiter(on(cpus[0], 80), &resource, None);
        trigger.fire();
        holder.join();
        assert_eq!(task.join().state, Some(Ok(())));
    });
}

#[test]
fn in_a_process_whose_tasks_preempt_anothers_on_both_cpus_they_do_not_wait_for_each_other() {
    // A loan is not possible in format 1, and then the waiters must leave their CPUs.
    forking(2, |cpus| {
        [2, 1].into_iter().for_each(|format| crossed(cpus, format))
    });
}

fn crossed(cpus: &[usize], format: u32) {
    let names = ["left", "right"].map(Name::new);
    let resources = names.each_ref().map(|name| {
        let builder = GlobalResource::shared(&name.0).format_version(format);
        builder
            .overrun_limit(Duration::MAX)
            .open_or_create(0_u32)
            .unwrap()
    });
    let [ready, inside, preempting] = child::shared_counts();
    let arrive = |count: &AtomicU32| _ = count.fetch_add(1, SeqCst);
    let both = |count: &AtomicU32| count.load(SeqCst) == 2;
    let on_both_cpus = |work: &(dyn Fn(usize) + Sync)| {
        std::thread::scope(|scope| _ = [0, 1].map(|side| scope.spawn(move || work(side))));
    };
    let planners = Forked::run(|| {
        on_both_cpus(&|side| {
            let mut task = on(cpus[side], 20).prepare().unwrap();
            let (mut handle, mut job) = (resources[side].handle().unwrap(), task.job().unwrap());
            wait_until(|| both(ready));
            let body = |_: &mut u32| {
                arrive(inside);
                wait_until(|| both(inside));
                while !both(preempting) {}
            };
            handle.update_untested(&mut job, body).unwrap();
            support::leave_real_time();
        });
    });
    on_both_cpus(&|side| {
        let mut task = on(cpus[side], 80)
            .spin_limit(Duration::MAX)
            .prepare()
            .unwrap();
        let (mut handle, mut job) = (resources[1 - side].handle().unwrap(), task.job().unwrap());
        arrive(ready);
        wait_until(|| both(inside));
        arrive(preempting);
        while !both(preempting) {}
        handle.update_untested(&mut job, |_| ()).unwrap();
        drop(job);
        support::leave_real_time();
        assert!(format > 1 || task.report().priority_loans == 0);
    });
    planners.join();
    for name in &names {
        assert_eq!(inspect_shared(&name.0).unwrap().commit_number, 2);
    }
}

#[test]
fn in_a_process_of_another_pid_namespace_a_holder_gets_the_cpu_and_no_loan() {
    forking(1, |cpus| {
        let name = Name::new("namespace");
        let resource = open(&name);
        let [inside, refused, _] = child::shared_counts();
        let outer = Forked::run(|| {
            // SAFETY: it takes no pointer, and concerns only later children.
            if unsafe { libc::unshare(libc::CLONE_NEWPID) } != 0 {
                return refused.store(1, SeqCst);
            }
            let body = || {
                inside.store(1, SeqCst);
                await_queue(&name, 2);
            };
            Forked::run(|| hold_here(&resource, cpus[0], body)).join();
        });
        wait_until(|| inside.load(SeqCst) + refused.load(SeqCst) == 1);
        if refused.load(SeqCst) == 1 {
            return support::skip("needs the right to make a PID namespace");
        }
        let spinning = on(cpus[0], 80).spin_limit(Duration::MAX);
        let (task, trigger) = waiter(spinning, &resource, None);
        trigger.fire();
        outer.join();
        let finished = task.join();
        assert_eq!(
            (finished.state, finished.report.priority_loans),
            (Some(Ok(())), 0)
        );
    });
}

#[test]
fn in_a_process_that_lives_on_a_holders_end_is_told_by_the_loan() {
    forking(1, |cpus| {
        for lender in [true, false] {
            let name = Name::new("thread-ends");
            let resource = open(&name);
            // The process keeps the slot, so nothing else shows that the thread has gone.
            let _holder = Forked::run(|| {
                hold(&resource, cpus[0], || {
                    wait_until(|| running_priority() >= 79);
                    // SAFETY: it ends this thread, and the process is killed soon after.
                    unsafe { libc::syscall(libc::SYS_exit, 0) };
                });
            });
            await_queue(&name, 1);
            let (task, trigger) = waiter(on(cpus[0], 80).lender(lender), &resource, None);
            trigger.fire();
            assert_eq!(task.join().state, Some(Ok(())));
        }
    });
}

/// The status of each lender of this process.
fn lenders() -> Vec<String> {
    let threads = std::fs::read_dir("/proc/self/task").unwrap();
    let status =
        threads.filter_map(|it| std::fs::read_to_string(it.ok()?.path().join("status")).ok());
    status
        .filter(|text| text.contains("left-rs lender"))
        .collect()
}

#[test]
fn in_a_process_a_lender_takes_no_signal_and_ends_with_its_task() {
    child::isolated(|| {
        let without = [
            Task::builder("a").best_effort(true),
            Task::builder("b").lender(false),
        ];
        let _without = without.map(|task| task.prepare().unwrap());
        let task = Task::builder("c").prepare().unwrap();
        let _monitor = task.monitor();
        wait_until(|| lenders().len() == 1);
        let status = lenders().remove(0);
        let blocked = status
            .lines()
            .find_map(|line| line.strip_prefix("SigBlk:\t"));
        let blocked = u64::from_str_radix(blocked.unwrap(), 16).unwrap();
        for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGALRM, libc::SIGRTMAX()] {
            assert_ne!(blocked & 1 << (signal - 1), 0, "{signal}");
        }
        drop(task);
        wait_until(|| lenders().is_empty());
    });
}

#[test]
fn in_a_process_that_was_forked_a_task_has_no_lender_and_its_report_says_so() {
    forking(1, |cpus| {
        let mut task = on(cpus[0], 80).prepare().unwrap();
        let child = Forked::run(|| {
            let (resource, (tell, told)) = (limited(), std::sync::mpsc::channel());
            let mut handle = resource.handle().unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    hold_here(&resource, cpus[0], || {
                        tell.send(()).unwrap();
                        await_priority(80);
                    });
                });
                told.recv().unwrap();
                handle
                    .update_untested(&mut task.job().unwrap(), |_| ())
                    .unwrap();
            });
            assert_eq!(task.report().direct_loans, 1);
            drop(task);
        });
        child.join();
    });
}
