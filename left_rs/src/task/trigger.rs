//! What other threads can tell a spawned task: an event, or to stop.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use super::report::TaskCounters;
use crate::os::{clock, futex};

const NO_EVENT: u64 = 0;
const STOP_CHANNEL: u32 = 1;
const EVENT_CHANNEL: u32 = 2;

#[derive(Debug)]
pub(super) struct Mailbox {
    /// An event count: it changes with every message, so that the task does not sleep through one.
    messages: AtomicU32,
    stopped: AtomicBool,
    /// When each waiting event was fired, in no order.
    events: Box<[AtomicU64]>,
}

impl Mailbox {
    pub fn new(backlog: usize) -> Self {
        Self {
            messages: AtomicU32::new(0),
            stopped: AtomicBool::new(false),
            events: (0..backlog).map(|_| AtomicU64::new(NO_EVENT)).collect(),
        }
    }

    fn notify(&self, channel: u32) {
        // Release: a task that sees the new count sees the message.
        self.messages.fetch_add(1, Release);
        futex::wake(&self.messages, channel, false);
    }

    /// Puts an event into a free slot, if there is one. The task has yet to be notified.
    fn add_event(&self, time: u64) -> bool {
        // Release: pairs with `oldest_event`.
        let claim = |slot: &AtomicU64| slot.compare_exchange(NO_EVENT, time, Release, Relaxed);
        self.events.iter().any(|slot| claim(slot).is_ok())
    }

    pub fn stop(&self) {
        // Relaxed: `notify` publishes it.
        self.stopped.store(true, Relaxed);
        self.notify(STOP_CHANNEL);
    }

    /// Sleeps until the time that `due` gives, and returns it with the time now. `due` is asked
    /// again after each message. `None` if the task is told to stop.
    pub fn sleep_until(&self, mut due: impl FnMut() -> Option<u64>) -> Option<(u64, u64)> {
        loop {
            // Acquire: pairs with `notify`.
            let seen = self.messages.load(Acquire);
            if self.stopped.load(Relaxed) {
                return None;
            }
            let (due, now) = (due(), clock::now());
            match due {
                Some(due) if due <= now => return Some((due, now)),
                // Later events change nothing, and waking for them would disturb the core.
                Some(_) => futex::wait(&self.messages, seen, STOP_CHANNEL, due, false),
                None => futex::wait(
                    &self.messages,
                    seen,
                    STOP_CHANNEL | EVENT_CHANNEL,
                    None,
                    false,
                ),
            }
        }
    }

    /// The time and the slot of the oldest waiting event.
    pub fn oldest_event(&self) -> Option<(u64, usize)> {
        // Acquire: the job sees what the firing thread did before it fired.
        let times = self.events.iter().map(|event| event.load(Acquire));
        times.zip(0..).filter(|&(time, _)| time != NO_EVENT).min()
    }

    pub fn take_event(&self, slot: usize) {
        // Relaxed: the slot holds nothing but its time.
        self.events[slot].store(NO_EVENT, Relaxed);
    }
}

/// Releases the jobs of a sporadic task. Clone it for each thread that fires it.
#[derive(Clone, Debug)]
pub struct Trigger {
    pub(super) mailbox: Arc<Mailbox>,
    pub(super) counters: Arc<TaskCounters>,
}

impl Trigger {
    /// Asks for one job. What the caller did before is visible to that job.
    ///
    /// Returns false if the task has stopped, or if its [backlog](crate::TaskBuilder::backlog) is
    /// full. In the second case the event is counted in `dropped_triggers`.
    ///
    /// Wait-free and real-time safe: it reads the clock and makes one system call that never blocks,
    /// or two if the backlog was full.
    pub fn fire(&self) -> bool {
        // Relaxed: an event that races with the stop is not run either way.
        if self.mailbox.stopped.load(Relaxed) {
            return false;
        }
        let now = clock::now().max(NO_EVENT + 1);
        let accepted = self.mailbox.add_event(now) || {
            // Whoever filled the backlog may have been preempted before waking the task.
            self.mailbox.notify(EVENT_CHANNEL);
            self.mailbox.add_event(now)
        };
        if accepted {
            self.mailbox.notify(EVENT_CHANNEL);
        } else {
            // Relaxed: only a count.
            self.counters.dropped_triggers.fetch_add(1, Relaxed);
        }
        accepted
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use crate::os::{clock, thread};
    use crate::{Flow, Task};

    #[test]
    fn a_firer_that_is_preempted_midway_does_not_keep_the_task_asleep() {
        let (ran, has_run) = mpsc::channel();
        let job = move |(): &mut (), _: &mut crate::Job<'_>| {
            ran.send(thread::identity().id).unwrap();
            Ok(Flow::Continue)
        };
        let task = Task::builder("sporadic").best_effort(true);
        let (_task, trigger) = task
            .spawn_sporadic(Duration::from_nanos(1), (), job)
            .unwrap();
        assert!(trigger.fire());
        let status = format!("/proc/self/task/{}/status", has_run.recv().unwrap());
        while !std::fs::read_to_string(&status)
            .unwrap()
            .contains("S (sleeping)")
        {
            std::thread::yield_now();
        }

        // The first half of another thread's `fire`.
        assert!(trigger.mailbox.add_event(clock::now()));
        trigger.fire();
        has_run
            .recv_timeout(Duration::from_secs(20))
            .expect("the task is woken");
    }
}
