//! One job of a task, and the thread's set-up behind it.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::builder::Config;
use super::gate::{Core, PreemptionGuard, Protection};
use super::report::TaskCounters;
use crate::os::clock;
use crate::os::sched::{self, Affinity, Scheduling};
use crate::os::thread::{self, InSection};
use crate::protocol::Parameters;
use crate::section::{Exhausted, FaultBudget};
use crate::{AccessError, Retry, SetupError};

/// A sleep and a wake-up would add tens of microseconds to a wait that is bounded anyway.
const REAL_TIME_SPIN: Duration = Duration::from_millis(10);
/// The thread that is waited for may need this CPU.
const BEST_EFFORT_SPIN: Duration = Duration::from_micros(2);

/// A task on the thread that runs it.
pub(crate) struct Context {
    pub preemption: PreemptionGuard,
    pub counters: Arc<TaskCounters>,
    /// The CPU and the priority that local resources check. A best-effort task has them as given.
    pub cpu: Option<usize>,
    pub priority: Option<i32>,
    pub best_effort: bool,
    pub requeue: bool,
    fault_budget: u32,
    deadline: Option<u64>,
    spin: u64,
}

impl Context {
    /// Sets up the calling thread. It allocates only on failure, and leaves the thread as it was.
    pub fn attach(config: &Config, counters: &Arc<TaskCounters>) -> Result<Self, SetupError> {
        let (affinity, scheduling) = (Affinity::current()?, Scheduling::current()?);
        if !config.best_effort {
            place(config, scheduling).inspect_err(|_| {
                let _ = scheduling.apply();
                affinity.restore();
            })?;
        }
        let (cpu, scheduling) = (Affinity::current()?.only_cpu(), Scheduling::current()?);
        let prioritised = !config.best_effort && scheduling.is_real_time();
        let core = cpu.filter(|_| prioritised).map(Core::of);
        let spin = if core.is_some() {
            REAL_TIME_SPIN
        } else {
            BEST_EFFORT_SPIN
        };
        counters.real_time.set(core.is_some().into());
        Ok(Self {
            preemption: PreemptionGuard {
                core,
                thread: thread::identity().id,
                scheduling,
                boost: config.boost.filter(|_| !config.best_effort),
                limit: config.gate_limit.map(clock::nanos),
                gave_up: Cell::new(false),
            },
            counters: Arc::clone(counters),
            cpu: if config.best_effort { config.cpu } else { cpu },
            priority: config
                .priority
                .or(prioritised.then_some(scheduling.priority)),
            best_effort: config.best_effort,
            requeue: config.retry != Retry::InPlace,
            fault_budget: config.fault_budget,
            deadline: config.deadline.map(clock::nanos),
            spin: clock::nanos(config.spin_limit.unwrap_or(spin)),
        })
    }

    /// Starts a job that was released at `release`, now that it is `now`.
    pub fn open(&mut self, release: u64, now: u64, skipped: u64) -> Job<'_> {
        let latency = now.saturating_sub(release);
        self.counters.worst_latency.raise_to(latency);
        // A job opened inside a critical section would wait for its own thread.
        if !InSection::is_entered() {
            self.preemption.pass(&self.counters);
        }
        Job {
            budget: FaultBudget::new(self.fault_budget),
            context: self,
            release,
            latency,
            skipped,
            _not_send: PhantomData,
        }
    }
}

/// Pins the calling thread and sets its priority, as far as `config` asks for either.
fn place(config: &Config, current: Scheduling) -> Result<(), SetupError> {
    if let Some(cpu) = config.cpu {
        sched::pin(cpu)?;
    }
    let wanted = config
        .priority
        .map_or(current, |priority| current.fifo(priority));
    // Better to learn now than in an access that the boost is not allowed.
    if let Some(boost) = config.boost {
        current.fifo(boost).apply_checked()?;
    }
    if config.boost.is_some() || wanted != current {
        wanted.apply_checked()?;
    }
    Ok(())
}

/// One release of a task: its fault budget, and its right to enter sections.
///
/// Every section borrows the job, so sections cannot nest:
///
/// ```compile_fail,E0499
/// # use left_rs::{Handle, Job};
/// fn nest(a: &mut Handle<u32>, b: &mut Handle<u32>, job: &mut Job<'_>) {
///     let _ = a.update_untested(job, |_| b.update_untested(job, |_| ()));
/// }
/// ```
///
/// Nor can a job leave its thread:
///
/// ```compile_fail,E0277
/// fn send(job: left_rs::Job<'_>) {
///     std::thread::scope(|scope| drop(scope.spawn(move || drop(job))));
/// }
/// ```
///
/// Dropping it ends the job and records its response time. A job that is forgotten is not counted;
/// it holds no lock. All its methods are wait-free and real-time safe.
pub struct Job<'a> {
    pub(crate) context: &'a Context,
    budget: FaultBudget,
    release: u64,
    latency: u64,
    skipped: u64,
    _not_send: PhantomData<*const ()>,
}

impl Job<'_> {
    /// When the job was due to start. Response times and deadlines count from here.
    pub fn release(&self) -> Instant {
        clock::to_instant(self.release)
    }

    /// When the job should have ended. `None` for an adopted task that was given no deadline.
    pub fn deadline(&self) -> Option<Instant> {
        let deadline = self.context.deadline?;
        Some(clock::to_instant(self.release.saturating_add(deadline)))
    }

    /// The time from the release until the thread ran, before any wait at the gate.
    pub fn latency(&self) -> Duration {
        Duration::from_nanos(self.latency)
    }

    /// How many periodic releases were left out just before this one.
    pub fn skipped_releases(&self) -> u64 {
        self.skipped
    }

    /// How many more faults this job can absorb, in sections of every kind.
    #[inline]
    pub fn faults_left(&self) -> u32 {
        self.budget.left()
    }

    /// Whether the thread is pinned and has a real-time priority.
    pub fn is_real_time(&self) -> bool {
        self.context.preemption.core.is_some()
    }

    /// Charges a fault to the budget, if there is any left.
    pub(crate) fn charge(&self) -> Result<(), AccessError> {
        self.budget
            .charge()
            .map_err(|Exhausted| AccessError::BudgetExhausted)
    }

    #[inline]
    pub(crate) fn protect(&self) -> Protection<'_> {
        self.context.preemption.protect(&self.context.counters)
    }

    #[inline]
    pub(crate) fn parameters(&self, tested: bool, deadline: Option<u64>) -> Parameters<'_> {
        Parameters {
            budget: &self.budget,
            tested,
            requeue: self.context.requeue,
            deadline,
            spin: self.context.spin,
        }
    }
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        let (context, counters) = (self.context, &self.context.counters);
        let response = clock::now().saturating_sub(self.release);
        let late = context.deadline.is_some_and(|deadline| response > deadline);
        counters
            .faults
            .add((context.fault_budget - self.budget.left()).into());
        counters.deadline_misses.add(late.into());
        counters.worst_response.raise_to(response);
        counters.total_response.add(response);
        counters.jobs.add(1);
    }
}

impl std::fmt::Debug for Job<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Job")
            .field("release", &self.release())
            .field("faults_left", &self.faults_left())
            .finish_non_exhaustive()
    }
}
