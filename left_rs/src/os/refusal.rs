//! Why the kernel refused a priority or a CPU. An error names only causes that fit this machine.

use nix::errno::Errno;
use nix::sys::resource::Resource;

use super::sched::{self, soft_limit};
use super::system::System;
use crate::SetupError;

/// What was refused, before any allocation or file has been spent on finding out why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// Real-time scheduling at this priority is not permitted.
    Priority(i32),
    Cpu(usize),
    Os(&'static str, Errno),
}

impl Refusal {
    pub fn of_priority(priority: i32, errno: Errno) -> Self {
        match errno {
            Errno::EPERM => Self::Priority(priority),
            errno => Self::Os("set the thread's priority", errno),
        }
    }

    /// `cpu` is the one that was asked for. If that is wrong too it is named first, since no
    /// privilege would help.
    pub fn explain(self, cpu: Option<usize>) -> SetupError {
        match (self, cpu) {
            (Self::Priority(_), Some(cpu)) if is_unusable(cpu) => no_such_cpu(cpu),
            (Self::Priority(priority), _) => {
                let limit = soft_limit(Resource::RLIMIT_RTPRIO);
                priority_error(&System::real(), priority, limit)
            }
            (Self::Cpu(cpu), _) => no_such_cpu(cpu),
            (Self::Os(action, errno), _) => SetupError::os(action, errno),
        }
    }
}

fn is_unusable(cpu: usize) -> bool {
    let usable = sched::usable_cpus();
    !usable.is_empty() && !usable.contains(&cpu)
}

/// Why the kernel answered `EPERM`, given `RLIMIT_RTPRIO`.
pub(crate) fn priority_error(system: &System, priority: i32, limit: u64) -> SetupError {
    if limit < priority as u64 && !system.may_set_priorities() {
        return SetupError::NotPermitted {
            priority,
            limit,
            user_namespace: system.is_in_user_namespace(),
        };
    }
    match system.cpu_cgroup() {
        Some(cgroup) if cgroup.budget == Some(0) || cgroup.hides_budget => {
            SetupError::NoCgroupBudget {
                cgroup: cgroup.path,
                certain: !cgroup.hides_budget,
            }
        }
        _ => SetupError::Refused { priority },
    }
}

pub(crate) fn no_such_cpu(cpu: usize) -> SetupError {
    cpu_error(&System::real(), cpu, sched::usable_cpus())
}

pub(crate) fn cpu_error(system: &System, cpu: usize, usable: Vec<usize>) -> SetupError {
    let is = |state: &str| {
        let cpus = system.cpu_list(&format!("sys/devices/system/cpu/{state}"));
        cpus.map(|cpus| cpus.contains(&cpu))
    };
    let cause = match (is("present"), is("online")) {
        (Some(false), _) => "does not exist",
        (Some(true), Some(false)) => "is offline",
        (_, Some(true)) => "is outside this process's cpuset",
        _ => "does not exist, is offline or is outside the cpuset (/sys does not say which)",
    };
    SetupError::NoSuchCpu { cpu, usable, cause }
}
