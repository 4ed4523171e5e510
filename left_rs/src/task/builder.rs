//! A task's settings, and their validation.

use std::time::{Duration, Instant};

use super::adopted::AdoptedTask;
use super::config::{Config, Overrun, positive};
use super::job::Job;
use super::release::{Periodic, Sporadic};
use super::spawned::{self, Flow, Task};
use super::trigger::Trigger;
use crate::os::{clock, preflight, refusal, sched};
use crate::{AccessError, Recording, Retry, SetupError};

const STACK_SIZES: std::ops::RangeInclusive<usize> = (64 << 10)..=(1 << 30);
const BACKLOGS: std::ops::RangeInclusive<usize> = 1..=1024;

/// The settings of a task, from [`Task::builder`].
///
/// They are checked when the task is spawned or prepared. A bad one is a [`SetupError`] and leaves
/// no thread behind. Nothing here is real-time safe.
#[derive(Clone, Debug)]
#[must_use = "a builder does nothing until it spawns or prepares a task"]
pub struct TaskBuilder(Config);

impl Task {
    /// Begins a task's settings. The thread of a spawned task gets this name.
    pub fn builder(name: impl Into<String>) -> TaskBuilder {
        TaskBuilder(Config {
            name: name.into(),
            backlog: 1,
            stack_size: 512 << 10,
            timed: true,
            ..Config::default()
        })
    }
}

impl TaskBuilder {
    /// Pins the task to the CPU with this kernel number. A spawned real-time task needs one.
    pub fn cpu(mut self, cpu: usize) -> Self {
        self.0.cpu = Some(cpu);
        self
    }

    /// The SCHED_FIFO priority, from 1 to 99; larger is more urgent. A spawned real-time task needs
    /// one. A thread that has SCHED_RR, and no right to change that, keeps SCHED_RR.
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

    /// Runs [best-effort](Self::best_effort) if the thread is refused its priority or its boost,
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

    /// The period of an adopted task, which [`AdoptedTask::next_job`] keeps. A spawned task has the
    /// period that it is spawned with.
    pub fn period(mut self, period: Duration) -> Self {
        self.0.period = Some(period);
        self
    }

    /// With `false`, a job does not read the clock as it starts and ends, which is most of what an
    /// empty job costs. The report then has no response times, percentiles or deadline misses, so
    /// the task cannot be given a deadline. Jobs and faults are still counted. On by default.
    ///
    /// ```
    /// let mut task = left_rs::Task::builder("poll").time_jobs(false).prepare()?;
    /// drop(task.job()?);
    /// assert!(task.report().jobs == 1 && task.report().worst_response.is_zero());
    /// # Ok::<(), left_rs::SetupError>(())
    /// ```
    pub fn time_jobs(mut self, timed: bool) -> Self {
        self.0.timed = timed;
        self
    }

    /// How long after its release a job counts as late. A late job is counted, not stopped. The
    /// default is the period or the minimum gap; an adopted task without a period has none.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.0.deadline = Some(deadline);
        self
    }

    /// What a periodic or sporadic task does after an overrun. The default is [`Overrun::Skip`].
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

    /// How much stack the jobs of a spawned task may use, from 64 KiB to 1 GiB. Thread-locals come
    /// on top. It is touched before the first job. The default is 512 KiB.
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.0.stack_size = bytes;
        self
    }

    /// Raises the thread to this priority for each global access, and up to the ceiling, but no
    /// higher than this, for each local one. That costs two changes of priority an access. The
    /// thread goes back to what it had just before, unless the host has changed it meanwhile.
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
    /// With a limit, the holder runs one priority below the job, by way of the job's
    /// [lender](Self::lender). So the limit also holds if the holder loops.
    pub fn gate_limit(mut self, limit: Duration) -> Self {
        self.0.gate_limit = Some(limit);
        self
    }

    /// Whether the task has a lender: a small thread that lends the task's priority to a preempted
    /// holder, while the task stays free to evict it, to yield or to give up. It starts when the task
    /// is spawned or prepared, sleeps until it is needed, and ends with the task. By default every
    /// task has one, unless it is [best-effort](Self::best_effort).
    ///
    /// Without one, the task blocks on the holder as on a priority-inheritance mutex, and no limit
    /// ends that wait while the holder runs. That also happens if the process may not start a thread
    /// or set its priority, and in the child of a `fork`.
    /// [`Report::direct_loans`](crate::Report::direct_loans) counts such waits.
    ///
    /// ```
    /// // This program must stay single-threaded.
    /// let task = left_rs::Task::builder("main").lender(false).prepare()?;
    /// # Ok::<(), left_rs::SetupError>(())
    /// ```
    pub fn lender(mut self, lender: bool) -> Self {
        self.0.lender = Some(lender);
        self
    }

    /// How long a waiting request spins before it sleeps. The default is 10 ms for a pinned
    /// real-time task, or a quarter of `RLIMIT_RTTIME` if that is less, and 2 µs for any other
    /// task. A real-time task also sleeps while it lends its priority. The analysis assumes that
    /// waiters do not reach this limit.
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

    /// Adds the task to a [`Recording`], which then observes every job.
    pub fn record(mut self, recording: &Recording) -> Self {
        self.0.recording = Some(recording.clone());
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
        config.start(|config| spawned::spawn(config, releases, state, job))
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
        let mut config = self.for_spawning("minimum gap", minimum_gap)?;
        config.deadline.get_or_insert(minimum_gap);
        let releases = Sporadic::new(&config, minimum_gap);
        let task = config.start(|config| spawned::spawn(config, releases, state, job))?;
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
        self.validated()?
            .start(|config| Ok(AdoptedTask::new(config)))
    }

    fn validated(self) -> Result<Config, SetupError> {
        let config = self.0;
        clock::prepare();
        for (setting, priority) in [("priority", config.priority), ("boost", config.boost)] {
            priority
                .map(|value| sched::check_priority(setting, value))
                .transpose()?;
        }
        if let Some(cpu) = config.cpu.filter(|&cpu| cpu >= sched::MAX_CPUS) {
            return Err(refusal::no_such_cpu(cpu));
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
        for (setting, time) in [("period", config.period), ("deadline", config.deadline)] {
            time.map(|time| positive(setting, time)).transpose()?;
        }
        if let Some(deadline) = config.deadline.filter(|_| !config.timed) {
            let cure = "misses can be counted only if the jobs are timed: leave out one of \
                        .deadline(…) and .time_jobs(false)";
            return Err(SetupError::invalid("deadline", deadline, cure));
        }
        within("stack size", config.stack_size, &STACK_SIZES)?;
        within("backlog", config.backlog, &BACKLOGS)?;
        Ok(config)
    }

    fn for_spawning(self, setting: &'static str, period: Duration) -> Result<Config, SetupError> {
        let mut config = self.validated()?;
        config.period = Some(positive(setting, period)?);
        config.spawned = true;
        let missing = match (config.best_effort, config.cpu, config.priority) {
            (false, None, _) => "cpu",
            (false, _, None) => "priority",
            _ => return Ok(config),
        };
        // A task that is going to fall back needs neither.
        let refused =
            |priority| preflight::check_priority(priority).is_err_and(|e| e.is_privilege());
        config.best_effort =
            config.fall_back && config.boost.or(config.priority).is_some_and(refused);
        if config.best_effort {
            return Ok(config);
        }
        Err(SetupError::Missing { setting: missing })
    }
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
