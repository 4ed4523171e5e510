//! A task's settings, and their validation.

use std::time::{Duration, Instant};

use super::adopted::AdoptedTask;
use super::job::Job;
use super::release::{Periodic, Sporadic};
use super::spawned::{self, Flow, Task};
use super::trigger::Trigger;
use crate::os::{clock, preflight, sched};
use crate::{AccessError, Retry, SetupError};

const STACK_SIZES: std::ops::RangeInclusive<usize> = (64 << 10)..=(1 << 30);
const BACKLOGS: std::ops::RangeInclusive<usize> = 1..=1024;

/// What a periodic task does when a job ends after the next release was due. Either way the
/// overrun is counted in the task's [`Report`](crate::Report).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Overrun {
    /// Releases that have passed are left out, and the next job starts on the original grid.
    #[default]
    Skip,
    /// Every release gets its job, back to back until the task has caught up.
    CatchUp,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Config {
    pub name: String,
    pub cpu: Option<usize>,
    pub priority: Option<i32>,
    pub best_effort: bool,
    pub fall_back: bool,
    pub fault_budget: u32,
    pub retry: Retry,
    pub deadline: Option<Duration>,
    pub overrun: Overrun,
    pub start: Option<Instant>,
    pub offset: Duration,
    pub backlog: usize,
    pub stack_size: usize,
    pub boost: Option<i32>,
    pub gate_limit: Option<Duration>,
    pub spin_limit: Option<Duration>,
    pub stop_on_error: bool,
}

/// The settings of a task, from [`Task::builder`].
///
/// They are checked when the task is spawned or prepared. A bad one is a [`SetupError`] and leaves
/// no thread behind. Nothing here is real-time safe.
#[derive(Clone, Debug)]
#[must_use = "a builder does nothing until it spawns or prepares a task"]
pub struct TaskBuilder(Config);

impl TaskBuilder {
    pub(super) fn new(name: String) -> Self {
        Self(Config {
            name,
            backlog: 1,
            stack_size: 512 << 10,
            ..Config::default()
        })
    }

    /// Pins the task to the CPU with this kernel number. A spawned real-time task needs one.
    pub fn cpu(mut self, cpu: usize) -> Self {
        self.0.cpu = Some(cpu);
        self
    }

    /// The SCHED_FIFO priority, from 1 to 99; larger is more urgent. A spawned real-time task needs
    /// one. The analysis assumes that no two tasks on a core have the same.
    pub fn priority(mut self, priority: i32) -> Self {
        self.0.priority = Some(priority);
        self
    }

    /// Runs without pinning, priority or gate, which needs no privileges. Updates stay exact and in
    /// FIFO order; only the time bound is lost. Local resources still check the CPU and the
    /// priority, if given. Off by default.
    pub fn best_effort(mut self, best_effort: bool) -> Self {
        self.0.best_effort = best_effort;
        self
    }

    /// Runs [best-effort](Self::best_effort) if the process has no right to the task's priority,
    /// where otherwise that is an error. [`Report::real_time`](crate::Report::real_time) tells which
    /// it was, and [`preflight::check_priority`](crate::preflight::check_priority) tells why.
    pub fn best_effort_if_refused(mut self) -> Self {
        self.0.fall_back = true;
        self
    }

    /// How many faults each job absorbs, over all its sections. The default is 0.
    pub fn fault_budget(mut self, faults: u32) -> Self {
        self.0.fault_budget = faults;
        self
    }

    /// What the task does after a fault in a critical section. The default is [`Retry::InPlace`].
    pub fn retry(mut self, retry: Retry) -> Self {
        self.0.retry = retry;
        self
    }

    /// How long after its release a job counts as late. A late job is counted, not stopped. The
    /// default is the period or the minimum gap; an adopted task has none.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.0.deadline = Some(deadline);
        self
    }

    /// What a periodic task does after an overrun. The default is [`Overrun::Skip`].
    pub fn overrun(mut self, overrun: Overrun) -> Self {
        self.0.overrun = overrun;
        self
    }

    /// The time from which a periodic task counts its releases. Give several tasks the same one,
    /// a little in the future, to fix their phases. The default is when the thread is ready.
    /// Releases that have already passed are handled as after an [overrun](Self::overrun).
    pub fn start_at(mut self, start: Instant) -> Self {
        self.0.start = Some(start);
        self
    }

    /// How long after the start the first periodic release comes. The default is zero.
    pub fn offset(mut self, offset: Duration) -> Self {
        self.0.offset = offset;
        self
    }

    /// How many events may wait for a sporadic task, from 1 (the default) to 1,024. Further events
    /// are dropped and counted.
    pub fn backlog(mut self, events: usize) -> Self {
        self.0.backlog = events;
        self
    }

    /// The stack of a spawned task, from 64 KiB to 1 GiB. It is touched before the first job. The
    /// default is 512 KiB.
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.0.stack_size = bytes;
        self
    }

    /// Raises the thread to this priority for each global access, and up to the ceiling, but no
    /// higher than this, for each local one. That costs two system calls an access.
    ///
    /// The gate alone holds back only jobs of this process, at their release. Use the boost if the
    /// core also runs more urgent threads that the library does not know, an adopted thread's code
    /// outside its jobs, or a job that sleeps in its middle.
    pub fn boost(mut self, priority: i32) -> Self {
        self.0.boost = Some(priority);
        self
    }

    /// How long a job waits for a task of its own core that has stalled inside a critical section.
    /// After that the job runs without the gate, and is counted as unprotected. If it then needs
    /// the local resource in which the other has stalled, it waits as long again and gets
    /// [`AccessError::TimedOut`]. By default it waits for ever.
    ///
    /// A holder that does not sleep keeps the core all the same: one that loops in its body for
    /// good, and one that waits for another core up to its [spin limit](Self::spin_limit).
    pub fn gate_limit(mut self, limit: Duration) -> Self {
        self.0.gate_limit = Some(limit);
        self
    }

    /// How long a waiting request spins before it sleeps. The default is 10 ms for a pinned
    /// real-time task, and 2 µs for any other. The analysis assumes that waiters do not sleep.
    pub fn spin_limit(mut self, limit: Duration) -> Self {
        self.0.spin_limit = Some(limit);
        self
    }

    /// Ends a spawned task when a job returns an error. By default the job is counted as failed
    /// and the task goes on, so that one exhausted budget does not stop a controller.
    pub fn stop_on_error(mut self, stop: bool) -> Self {
        self.0.stop_on_error = stop;
        self
    }

    /// Starts a thread that runs `job` once every `period`, on an absolute grid that does not
    /// drift. `state` is lent to each job and comes back when the task ends.
    ///
    /// # Errors
    ///
    /// A bad setting, or the kernel's refusal of the CPU, the priority or the stack.
    pub fn spawn_periodic<S, F>(
        self,
        period: Duration,
        state: S,
        job: F,
    ) -> Result<Task<S>, SetupError>
    where
        S: Send + 'static,
        F: FnMut(&mut S, &mut Job<'_>) -> Result<Flow, AccessError> + Send + 'static,
    {
        let config = self.for_spawning("period", period)?;
        let releases = Periodic::new(&config, period);
        spawned::spawn(config, releases, state, job)
    }

    /// Starts a thread that runs `job` once for each event of the returned [`Trigger`]. An event
    /// that comes less than `minimum_gap` after the last release is held back until then.
    ///
    /// # Errors
    ///
    /// As for [`spawn_periodic`](Self::spawn_periodic).
    pub fn spawn_sporadic<S, F>(
        self,
        minimum_gap: Duration,
        state: S,
        job: F,
    ) -> Result<(Task<S>, Trigger), SetupError>
    where
        S: Send + 'static,
        F: FnMut(&mut S, &mut Job<'_>) -> Result<Flow, AccessError> + Send + 'static,
    {
        let config = self.for_spawning("minimum gap", minimum_gap)?;
        let task = spawned::spawn(config, Sporadic::new(minimum_gap), state, job)?;
        let trigger = task.trigger();
        Ok((task, trigger))
    }

    /// Prepares a task for a thread that you start yourself, or that a host library starts.
    /// Leave out the CPU or the priority to keep the thread's own.
    ///
    /// # Errors
    ///
    /// A bad setting. Whether the kernel agrees shows at [`AdoptedTask::attach`].
    pub fn prepare(self) -> Result<AdoptedTask, SetupError> {
        self.validated().map(AdoptedTask::new)
    }

    fn validated(self) -> Result<Config, SetupError> {
        let mut config = self.0;
        clock::prepare();
        for (setting, priority) in [("priority", config.priority), ("boost", config.boost)] {
            priority
                .map(|value| sched::check_priority(setting, value))
                .transpose()?;
        }
        if let Some(cpu) = config.cpu.filter(|&cpu| cpu >= sched::MAX_CPUS) {
            return Err(sched::no_such_cpu(cpu));
        }
        if let Some((boost, priority)) = config.boost.zip(config.priority).filter(|(b, p)| b < p) {
            let cure = format!("give at least the task's priority, {priority}");
            return Err(SetupError::invalid("boost", boost, cure));
        }
        if let Some(boost) = config.boost.filter(|_| config.retry == Retry::Yield) {
            let cure = "a boosted task never learns of an urgent job, so it cannot yield: \
                        leave out the boost, or requeue";
            return Err(SetupError::invalid("boost", boost, cure));
        }
        if config.name.contains('\0') {
            return Err(SetupError::invalid(
                "name",
                config.name,
                "take out the NUL character",
            ));
        }
        config
            .deadline
            .map(|deadline| positive("deadline", deadline))
            .transpose()?;
        within("stack size", config.stack_size, &STACK_SIZES)?;
        within("backlog", config.backlog, &BACKLOGS)?;
        if let Some(priority) = config
            .boost
            .or(config.priority)
            .filter(|_| config.fall_back)
        {
            config.best_effort |=
                preflight::check_priority(priority).is_err_and(|e| e.is_privilege());
        }
        Ok(config)
    }

    fn for_spawning(self, setting: &'static str, period: Duration) -> Result<Config, SetupError> {
        let mut config = self.validated()?;
        positive(setting, period)?;
        config.deadline.get_or_insert(period);
        match (config.best_effort, config.cpu, config.priority) {
            (false, None, _) => Err(SetupError::Missing { setting: "cpu" }),
            (false, _, None) => Err(SetupError::Missing {
                setting: "priority",
            }),
            _ => Ok(config),
        }
    }
}

fn positive(setting: &'static str, value: Duration) -> Result<(), SetupError> {
    if value.is_zero() {
        return Err(SetupError::invalid(
            setting,
            value,
            "give a time above zero",
        ));
    }
    Ok(())
}

fn within(
    setting: &'static str,
    value: usize,
    range: &std::ops::RangeInclusive<usize>,
) -> Result<(), SetupError> {
    if range.contains(&value) {
        return Ok(());
    }
    let cure = format!("give {} to {}", range.start(), range.end());
    Err(SetupError::invalid(setting, value, cure))
}
