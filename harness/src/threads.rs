//! Threads that start their work together, once each has its core and priority.

use std::sync::{RwLock, mpsc};
use std::thread;

use anyhow::{Context, Result};
use left_rs::{AdoptedTask, TaskBuilder};

/// Gives each task a thread, attaches it, and then runs its work there. Returns the results in order.
///
/// No work starts until every thread is attached, and none at all if one is refused, since workers
/// often wait for each other. A worker's panic is passed on.
pub fn run_together<R, W>(workers: impl IntoIterator<Item = (TaskBuilder, W)>) -> Result<Vec<R>>
where
    R: Send,
    W: FnOnce(&mut AdoptedTask) -> Result<R> + Send,
{
    // The threads sleep on this lock, since one that is not yet placed may need their CPU.
    let all_attached = &RwLock::new(false);
    thread::scope(|scope| {
        let mut start = all_attached.write().expect("the lock is new");
        let (report, reports) = mpsc::channel();
        let mut threads = Vec::new();
        for (builder, work) in workers {
            let report = report.clone();
            let body = move || {
                let task = builder.prepare();
                let task = task.and_then(|mut task| task.attach().map(|()| task));
                // The receiver is gone only if the start was given up.
                let _ = report.send(task.is_ok());
                drop(report);
                let go = all_attached.read().is_ok_and(|all| *all);
                let mut task = task?;
                go.then(|| work(&mut task)).transpose()
            };
            let spawned = thread::Builder::new().spawn_scoped(scope, body);
            threads.push(spawned.context("cannot start a thread")?);
        }
        drop(report);
        *start = reports.iter().filter(|&attached| attached).count() == threads.len();
        drop(start);
        let join = |thread: thread::ScopedJoinHandle<'_, Result<Option<R>>>| {
            let result = thread.join();
            result
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                .transpose()
        };
        threads.into_iter().filter_map(join).collect()
    })
}

#[cfg(test)]
mod tests {
    use left_rs::Task;

    use super::*;

    #[test]
    fn all_work_or_none_does() {
        let task = || Task::builder("worker");
        let answer = |number| move |_: &mut AdoptedTask| Ok(number);
        let results = run_together([(task(), answer(1)), (task(), answer(2))]);
        assert_eq!(results.unwrap(), [1, 2]);

        let never = |_: &mut AdoptedTask| -> Result<()> { panic!("its partner was refused") };
        assert!(run_together([(task(), never), (task().cpu(1 << 20), never)]).is_err());
    }
}
