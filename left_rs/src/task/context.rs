//! A task on the thread that runs it.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use super::config::Config;
use super::report::TaskCounters;
use crate::Retry;
use crate::os::placement::{self, Original};
use crate::os::refusal::Refusal;
use crate::os::{clock, sched, thread};
use crate::preemption::section_lock::SectionLock;
use crate::preemption::{Preemption, Rules};
use crate::recording::Observations;

/// A sleep and a wake-up would add tens of microseconds to a wait that is bounded anyway.
const REAL_TIME_SPIN: Duration = Duration::from_millis(10);
/// The thread that is waited for may need this CPU.
const BEST_EFFORT_SPIN: Duration = Duration::from_micros(2);
/// How long a job trusts the kernel's last word on the thread's CPU and priority, in nanoseconds.
const RECHECK_AFTER: u64 = 500_000_000;

/// What the jobs of a task need, once it has a thread.
pub(crate) struct Context {
    pub preemption: Preemption,
    pub counters: Arc<TaskCounters>,
    /// The CPU and the priority that local resources check. A best-effort task has them as given.
    pub cpu: Option<usize>,
    pub priority: Option<i32>,
    pub best_effort: bool,
    pub retry: Retry,
    pub(super) fault_budget: u32,
    pub(super) deadline: Option<u64>,
    pub(super) timed: bool,
    pub observations: Option<Arc<Observations>>,
    recheck_at: Cell<u64>,
}

impl Context {
    /// Sets up the calling thread, or leaves it as it was. It allocates nothing.
    pub fn attach(
        config: &Config,
        lock: &'static SectionLock,
        counters: &Arc<TaskCounters>,
    ) -> Result<(Self, Original), Refusal> {
        counters.placement.stop(false);
        let (original, best_effort) = match config.placement().apply() {
            Err(Refusal::Priority(_)) if config.fall_back => (Original::default(), true),
            placed => (placed?, config.best_effort),
        };
        let (scheduling, affinity) = placement::current()?;
        let cpu = affinity.only_cpu();
        let prioritised = !best_effort && scheduling.is_real_time();
        let core = cpu.filter(|_| prioritised);
        let thread = thread::identity().id;
        let spin = match core {
            Some(cpu) => {
                counters.placement.start(thread, cpu, scheduling.priority);
                // The kernel kills a process whose thread runs that long without a sleep. Most of
                // the allowance is left to the job's own work.
                clock::nanos(REAL_TIME_SPIN).min(sched::run_time_limit() / 4)
            }
            None => clock::nanos(BEST_EFFORT_SPIN),
        };
        let rules = Rules {
            cpu: core,
            boost: config.boost.filter(|_| !best_effort),
            gate_limit: config.gate_limit.map(clock::nanos),
            spin: config.spin_limit.map_or(spin, clock::nanos),
        };
        let (counts, placed) = (&counters.preemption, (scheduling, &affinity));
        let context = Self {
            preemption: Preemption::attach(lock, counts, thread, placed, rules),
            counters: Arc::clone(counters),
            cpu: if best_effort { config.cpu } else { cpu },
            priority: config
                .priority
                .or(prioritised.then_some(scheduling.priority)),
            best_effort,
            retry: config.retry,
            fault_budget: config.fault_budget,
            deadline: config.deadline.map(clock::nanos),
            timed: config.timed,
            observations: config.observations.clone(),
            recheck_at: Cell::new(0),
        };
        if let Some(observations) = &context.observations {
            observations.place(context.cpu, context.priority);
        }
        Ok((context, original))
    }

    /// Whether the thread is pinned and real-time, as of half a second ago at most.
    pub(super) fn is_real_time(&self) -> bool {
        let now = clock::now();
        if now < self.recheck_at.get() {
            return self.counters.placement.last_answer();
        }
        self.recheck_at.set(now + RECHECK_AFTER);
        self.counters.placement.holds()
    }
}
