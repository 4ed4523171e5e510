//! The errors of set-up and of an access.

use std::{fmt, io};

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
    #[error("CPU {cpu} {cause}: use one of {}", Usable(usable))]
    #[non_exhaustive]
    NoSuchCpu {
        /// The value given.
        cpu: usize,
        /// The CPUs that a thread can be pinned to, isolated ones included. Empty when
        /// [`AdoptedTask::job`](crate::AdoptedTask::job) repeats the error.
        usable: Vec<usize>,
        /// Which of the three it is, in words.
        cause: &'static str,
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
         (`ulimit -r 99`, after adding `USER - rtprio 99` to /etc/security/limits.conf){}, or \
         choose to run best-effort",
        if *user_namespace {
            " outside this user namespace, in which being root gives no such right"
        } else {
            ", or grant CAP_SYS_NICE (for a container, --cap-add=SYS_NICE)"
        }
    )]
    #[non_exhaustive]
    NotPermitted {
        /// The priority asked for.
        priority: i32,
        /// The process's `RLIMIT_RTPRIO`.
        limit: u64,
        /// Whether the process is in a user namespace, where `CAP_SYS_NICE` does not help.
        user_namespace: bool,
    },
    /// The process's cgroup has no real-time budget, which stops even root.
    #[error("{}, or choose to run best-effort", NoBudget(cgroup, *certain))]
    #[non_exhaustive]
    NoCgroupBudget {
        /// The cgroup's path. Empty when [`AdoptedTask::job`](crate::AdoptedTask::job) repeats the
        /// error.
        cgroup: String,
        /// False under cgroup v2, where no file shows the budget and this is only the likely cause.
        certain: bool,
    },
    /// The process has the right to this priority, and was refused it all the same.
    #[error(
        "SCHED_FIFO priority {priority} was refused although the process has the right to it, and \
         left-rs cannot tell why: look for a seccomp filter or a security module, or choose to run \
         best-effort"
    )]
    #[non_exhaustive]
    Refused {
        /// The priority asked for.
        priority: i32,
    },
    /// Locked memory would pass `RLIMIT_MEMLOCK`.
    #[error(
        "locked memory needs more than RLIMIT_MEMLOCK, which is {limit} bytes: raise the limit \
         (`ulimit -l unlimited`, after adding `USER - memlock unlimited` to \
         /etc/security/limits.conf), or grant CAP_IPC_LOCK (which has no effect in a user namespace)"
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
    /// There is no shared resource of this name.
    #[error("there is no shared resource {name:?}: start the process that creates it first")]
    #[non_exhaustive]
    NoSuchResource {
        /// The name given.
        name: String,
    },
    /// What has the name is not the shared resource that was asked for. It has been left alone.
    #[error(
        "the shared resource {name:?} cannot be used: {difference}. Use another name, or remove it \
         once nobody needs it"
    )]
    #[non_exhaustive]
    Incompatible {
        /// The name given.
        name: String,
        /// What differs, in words.
        difference: String,
    },
    /// The shared resource is another user's.
    #[error(
        "the shared resource {name:?} belongs to user {owner}: to share it between users, create it \
         with a mode that lets the others in, and open it with allow_other_owner"
    )]
    #[non_exhaustive]
    OtherOwner {
        /// The name given.
        name: String,
        /// The owner's user id.
        owner: u32,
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
            Self::NotPermitted { .. } | Self::NoCgroupBudget { .. } | Self::Refused { .. }
        )
    }

    /// A copy of an error of attaching that owns no memory, so without its list or path.
    pub(crate) fn abridged(&self) -> Self {
        match *self {
            Self::NoSuchCpu { cpu, cause, .. } => {
                let usable = Vec::new();
                Self::NoSuchCpu { cpu, usable, cause }
            }
            Self::NotPermitted {
                priority,
                limit,
                user_namespace,
            } => Self::NotPermitted {
                priority,
                limit,
                user_namespace,
            },
            Self::NoCgroupBudget { certain, .. } => {
                let cgroup = String::new();
                Self::NoCgroupBudget { cgroup, certain }
            }
            Self::Refused { priority } => Self::Refused { priority },
            Self::Os { action, ref source } => match source.raw_os_error() {
                Some(errno) => Self::os(action, io::Error::from_raw_os_error(errno)),
                None => Self::os(action, source.kind()),
            },
            _ => Self::os("attach the thread", io::ErrorKind::Other),
        }
    }

    pub(crate) fn invalid(
        setting: &'static str,
        value: impl fmt::Debug,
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

struct Usable<'a>(&'a [usize]);

impl fmt::Display for Usable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            [] => f.write_str("the CPUs that the preflight checks list"),
            cpus => write!(f, "{cpus:?}"),
        }
    }
}

/// A cgroup's path, and whether it is known to have no real-time budget.
struct NoBudget<'a>(&'a str, bool);

impl fmt::Display for NoBudget<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cgroup = match self.0 {
            "" | "/" => "this process's cgroup".to_owned(),
            path => format!("the cgroup {path:?}"),
        };
        if self.1 {
            return write!(
                f,
                "{cgroup} has no real-time budget: give it a cpu.rt_runtime_us above 0 (for a \
                 container, --cpu-rt-runtime), or move the process to the host's root cgroup"
            );
        }
        write!(
            f,
            "SCHED_FIFO was refused although the process has the right to it, and left-rs cannot \
             tell why for certain. Probably {cgroup} has no real-time budget, which cgroup v2 \
             cannot grant: move the process to the host's root cgroup, or use a kernel without \
             CONFIG_RT_GROUP_SCHED"
        )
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
    /// A time limit passed before the section could finish: the deadline of an update, the
    /// time-out of an updater, or the task's [gate limit](crate::TaskBuilder::gate_limit) while it
    /// waited for a local resource.
    #[error(
        "the wait passed its time limit (the update's own, or the task's gate limit); the state is \
         untouched"
    )]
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

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(cpu) => write!(f, "CPU {cpu}"),
            None => f.write_str("no fixed CPU"),
        }
    }
}
