//! Pinning and priorities of the calling thread. The kernel is called directly, because musl's
//! wrappers for the scheduler return `ENOSYS`.

use std::io;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::Pid;

use super::system::System;
use crate::SetupError;

pub(crate) const MAX_CPUS: usize = CpuSet::count();
const THIS_THREAD: Pid = Pid::from_raw(0);
const PRIORITIES: std::ops::RangeInclusive<i32> = 1..=99;

/// A scheduling policy, with the kernel's flags, and a priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Scheduling {
    policy: i32,
    pub priority: i32,
}

impl Scheduling {
    pub const ORDINARY: Self = Self {
        policy: libc::SCHED_OTHER,
        priority: 0,
    };

    pub fn current() -> Result<Self, SetupError> {
        let mut priority = 0_i32;
        // SAFETY: the kernel's `sched_param` is one int, which `priority` has room for.
        let (policy, read) = unsafe {
            let policy = libc::syscall(libc::SYS_sched_getscheduler, 0);
            (
                policy,
                libc::syscall(libc::SYS_sched_getparam, 0, &raw mut priority),
            )
        };
        let policy = Errno::result(read).and(Errno::result(policy));
        Ok(Self {
            policy: policy.map_err(|e| SetupError::os("read the thread's priority", e))? as i32,
            priority,
        })
    }

    /// SCHED_FIFO at `priority`. Only a privileged thread may clear the flag, so it is kept.
    pub fn fifo(self, priority: i32) -> Self {
        Self {
            policy: libc::SCHED_FIFO | (self.policy & libc::SCHED_RESET_ON_FORK),
            priority,
        }
    }

    pub fn is_real_time(self) -> bool {
        [libc::SCHED_FIFO, libc::SCHED_RR].contains(&(self.policy & !libc::SCHED_RESET_ON_FORK))
    }

    /// One system call, and no allocation.
    pub fn apply(self) -> nix::Result<()> {
        let priority = &raw const self.priority;
        // SAFETY: the kernel's `sched_param` is one int, which it only reads.
        let set = unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, self.policy, priority) };
        Errno::result(set).map(drop)
    }

    /// Applies it, reads it back, and explains a refusal.
    pub fn apply_checked(self) -> Result<(), SetupError> {
        const ACTION: &str = "set the thread's priority";
        match self.apply() {
            Ok(()) if Self::current()? == self => Ok(()),
            Ok(()) => Err(SetupError::os(
                ACTION,
                io::Error::other("it did not take effect"),
            )),
            Err(Errno::EPERM) => {
                let limit = soft_limit(Resource::RLIMIT_RTPRIO);
                Err(refusal(&System::real(), self.priority, limit))
            }
            Err(errno) => Err(SetupError::os(ACTION, errno)),
        }
    }
}

pub(crate) fn soft_limit(resource: Resource) -> u64 {
    getrlimit(resource).map_or(0, |(soft, _)| soft)
}

/// Why the kernel answered `EPERM`, given `RLIMIT_RTPRIO`.
pub(crate) fn refusal(system: &System, priority: i32, limit: u64) -> SetupError {
    let entitled = limit >= priority as u64 || system.may_set_priorities();
    match system.cpu_cgroup() {
        // The second version of cgroups has no file for the budget, so it shows only by refusing.
        Some(cgroup) if entitled && (cgroup.budget == Some(0) || cgroup.is_opaque()) => {
            SetupError::NoCgroupBudget {
                cgroup: cgroup.path,
            }
        }
        _ => SetupError::NotPermitted { priority, limit },
    }
}

pub(crate) fn check_priority(setting: &'static str, value: i32) -> Result<i32, SetupError> {
    if PRIORITIES.contains(&value) {
        return Ok(value);
    }
    Err(SetupError::PriorityOutOfRange { setting, value })
}

/// The CPUs on which the calling thread may run.
pub(crate) struct Affinity(CpuSet);

impl Affinity {
    pub fn current() -> Result<Self, SetupError> {
        let set = sched_getaffinity(THIS_THREAD);
        set.map(Self)
            .map_err(|e| SetupError::os("read the thread's affinity", e))
    }

    fn cpus(&self) -> impl Iterator<Item = usize> {
        (0..MAX_CPUS).filter(|&cpu| self.0.is_set(cpu) == Ok(true))
    }

    pub fn only_cpu(&self) -> Option<usize> {
        let mut cpus = self.cpus();
        cpus.next().filter(|_| cpus.next().is_none())
    }

    /// Goes back to these CPUs, as far as they still exist.
    pub fn restore(&self) {
        let _ = sched_setaffinity(THIS_THREAD, &self.0);
    }
}

fn set_affinity(cpus: impl IntoIterator<Item = usize>) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.into_iter().try_for_each(|cpu| set.set(cpu))?;
    sched_setaffinity(THIS_THREAD, &set)
}

/// The CPUs that a thread can be pinned to. Isolated CPUs are in no inherited mask, so a helper
/// thread asks for every CPU and sees which it gets.
pub(crate) fn usable_cpus() -> Vec<usize> {
    let ask = || {
        let _ = set_affinity(0..MAX_CPUS);
        Affinity::current().map_or(Vec::new(), |all| all.cpus().collect())
    };
    let helper = std::thread::Builder::new().spawn(ask).ok();
    helper
        .and_then(|helper| helper.join().ok())
        .unwrap_or_default()
}

pub(crate) fn no_such_cpu(cpu: usize) -> SetupError {
    let usable = usable_cpus();
    SetupError::NoSuchCpu { cpu, usable }
}

/// Pins the calling thread, and reads the result back.
pub(crate) fn pin(cpu: usize) -> Result<(), SetupError> {
    match set_affinity([cpu]) {
        Ok(()) if Affinity::current()?.only_cpu() == Some(cpu) => Ok(()),
        Ok(()) | Err(Errno::EINVAL) => Err(no_such_cpu(cpu)),
        Err(errno) => Err(SetupError::os("pin the thread", errno)),
    }
}
