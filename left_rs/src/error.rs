//! The errors of set-up and of an access.

use std::io;

/// Why a resource, a handle or a task could not be set up. The message names the cure.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// A priority is not one that SCHED_FIFO has.
    #[error("{setting} {value} is out of range: use 1 to 99, where larger is more urgent")]
    #[non_exhaustive]
    PriorityOutOfRange {
        /// The builder method that was given it.
        setting: &'static str,
        /// The value given.
        value: i32,
    },
    /// The CPU does not exist, is offline, or lies outside the process's cpuset.
    #[error(
        "CPU {cpu} does not exist, is offline or is outside this process's cpuset: \
         use one of {usable:?}, or widen the cpuset"
    )]
    #[non_exhaustive]
    NoSuchCpu {
        /// The value given.
        cpu: usize,
        /// The CPUs that a thread can be pinned to, isolated ones included.
        usable: Vec<usize>,
    },
    /// A setting has no default and was not given.
    #[error("no {setting} was given: call .{setting}(…) on the builder")]
    #[non_exhaustive]
    Missing {
        /// The builder method to call.
        setting: &'static str,
    },
    /// A setting has a value that cannot work.
    #[error("{setting} {value} cannot be used: {cure}")]
    #[non_exhaustive]
    Invalid {
        /// What was set.
        setting: &'static str,
        /// The value given.
        value: String,
        /// What to give instead.
        cure: String,
    },
    /// The process has no right to SCHED_FIFO at this priority.
    #[error(
        "no right to SCHED_FIFO priority {priority} (RLIMIT_RTPRIO is {limit}): raise the limit \
         (`ulimit -r 99`, after adding `USER - rtprio 99` to /etc/security/limits.conf), or grant \
         CAP_SYS_NICE (run as root, or start the container with --cap-add=SYS_NICE), or choose to \
         run best-effort"
    )]
    #[non_exhaustive]
    NotPermitted {
        /// The priority asked for.
        priority: i32,
        /// The process's `RLIMIT_RTPRIO`.
        limit: u64,
    },
    /// The process's cgroup has no real-time budget, which stops even root.
    #[error(
        "the cgroup {cgroup:?} has no real-time budget: give it a cpu.rt_runtime_us above 0 \
         (for a container, --cpu-rt-runtime), or move the process to the root cgroup, or choose \
         to run best-effort"
    )]
    #[non_exhaustive]
    NoCgroupBudget {
        /// The cgroup's path.
        cgroup: String,
    },
    /// Locked memory would pass `RLIMIT_MEMLOCK`.
    #[error(
        "locked memory needs more than RLIMIT_MEMLOCK, which is {limit} bytes: raise the limit \
         (`ulimit -l unlimited`, after adding `USER - memlock unlimited` to \
         /etc/security/limits.conf), or grant CAP_IPC_LOCK"
    )]
    #[non_exhaustive]
    MemoryLockLimit {
        /// The process's `RLIMIT_MEMLOCK`, in bytes.
        limit: u64,
    },
    /// A resource has all the handles or readers that it can take.
    #[error("this resource already has {limit} {what}: drop one, or split the state")]
    #[non_exhaustive]
    Capacity {
        /// What there are too many of.
        what: &'static str,
        /// How many there can be.
        limit: usize,
    },
    /// The system refused for some other reason.
    #[error("could not {action}: {source}")]
    #[non_exhaustive]
    Os {
        /// What was tried.
        action: &'static str,
        /// What the system said.
        source: io::Error,
    },
}

impl SetupError {
    /// Whether real-time scheduling was refused, so that running best-effort would work.
    pub fn is_privilege(&self) -> bool {
        matches!(
            self,
            Self::NotPermitted { .. } | Self::NoCgroupBudget { .. }
        )
    }

    pub(crate) fn invalid(
        setting: &'static str,
        value: impl std::fmt::Debug,
        cure: impl Into<String>,
    ) -> Self {
        Self::Invalid {
            setting,
            value: format!("{value:?}"),
            cure: cure.into(),
        }
    }

    pub(crate) fn os(action: &'static str, source: impl Into<io::Error>) -> Self {
        Self::Os {
            action,
            source: source.into(),
        }
    }
}

/// Why a section did not take effect. In every case the state is untouched.
///
/// It owns no memory, so making and dropping one is real-time safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AccessError {
    /// The acceptance test failed, and the job had no fault budget left.
    #[error("the acceptance test failed with no fault budget left; the state is untouched")]
    BudgetExhausted,
    /// The update's deadline passed before it could commit.
    #[error("the update's deadline passed before it could commit; the state is untouched")]
    TimedOut,
    /// The update passed the overrun limit, and was evicted, more often than it may join again.
    #[error(
        "the update was evicted more often than it may join again: shorten the section or raise \
         the resource's overrun limit"
    )]
    Evicted,
    /// A critical section was entered from inside another.
    #[error("critical sections do not nest: finish one before starting the next")]
    Nested,
    /// A local resource was used by a task of another core.
    #[error(
        "a local resource of CPU {resource_cpu} was used by a task on {}: pin the task to CPU \
         {resource_cpu}, or use a GlobalResource",
        Place(*.task_cpu)
    )]
    #[non_exhaustive]
    WrongCpu {
        /// The CPU that the resource was built for.
        resource_cpu: usize,
        /// The task's CPU, if it is pinned.
        task_cpu: Option<usize>,
    },
    /// A local resource was used by a task more urgent than its ceiling.
    #[error(
        "a task of priority {priority} used a local resource with ceiling {ceiling}: build the \
         resource with a ceiling of at least {priority}"
    )]
    #[non_exhaustive]
    AboveCeiling {
        /// The task's priority.
        priority: i32,
        /// The resource's ceiling.
        ceiling: i32,
    },
    /// The kernel refused a local resource's lock.
    #[error(
        "the kernel refused a priority-inheritance futex (errno {errno}): run the preflight checks"
    )]
    #[non_exhaustive]
    Lock {
        /// What the kernel said.
        errno: i32,
    },
}

/// Names a task's CPU without allocating.
struct Place(Option<usize>);

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            Some(cpu) => write!(f, "CPU {cpu}"),
            None => f.write_str("no fixed CPU"),
        }
    }
}
