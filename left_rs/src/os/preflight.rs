//! Checks that a machine is fit for real-time work, each with its fix.
//!
//! They read /proc and /sys and start short-lived threads, so they belong in set-up code. They
//! change nothing.
//!
//! ```
//! for check in left_rs::preflight::checks() {
//!     println!("{}: {}: {} {}", check.status, check.name, check.detail, check.fix);
//! }
//! ```

use std::fmt;

use nix::errno::Errno;
use nix::sys::resource::Resource;

use super::futex::LoanWord;
use super::memory;
use super::placement::{self, Placement};
use super::refusal::Refusal;
use super::sched::{self, Scheduling, soft_limit};
use super::system::{System, Throttling};
use crate::SetupError;

/// Below this, `lock_memory` is likely to fail for a program with a few threads.
const COMFORTABLE_MEMLOCK: u64 = 512 << 20;
/// Idle states that wake within this many microseconds cost less than the wake-up itself.
const SHALLOW_IDLE: i64 = 10;

/// How a check came out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// Nothing to do.
    Ok,
    /// Tasks run, but their timing may suffer. Also used when the answer is unknown.
    Warn,
    /// Real-time tasks cannot start.
    Fail,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ok => "ok",
            Self::Warn => "warn",
            Self::Fail => "fail",
        })
    }
}

/// One finding about the machine.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Check {
    /// A stable name, such as `sched-fifo`.
    pub name: &'static str,
    /// How it came out.
    pub status: Status,
    /// What was found. It starts with `unknown` if the system did not say.
    pub detail: String,
    /// What to do about it. Empty if the status is [`Status::Ok`].
    pub fix: String,
}

/// A check before it has its name: `None` if the system did not say.
type Finding = Option<(Status, String, String)>;

fn ok(detail: impl Into<String>) -> Finding {
    Some((Status::Ok, detail.into(), String::new()))
}

fn warn(detail: impl Into<String>, fix: &str) -> Finding {
    Some((Status::Warn, detail.into(), fix.to_owned()))
}

fn fail(detail: impl Into<String>, fix: impl Into<String>) -> Finding {
    Some((Status::Fail, detail.into(), fix.into()))
}

fn named(name: &'static str, finding: Finding) -> Check {
    let (status, detail, fix) = finding.unwrap_or_else(|| {
        let detail = "unknown: /proc and /sys do not say".to_owned();
        (Status::Warn, detail, "check this by other means".to_owned())
    });
    Check {
        name,
        status,
        detail,
        fix,
    }
}

/// Runs every check: `preempt-rt`, `sched-fifo`, `cgroup-budget`, `throttling`, `memlock`, `cpus`,
/// `isolated-cpus`, `smt`, `governor`, `pi-futex`, `virtual-machine` and `idle-states`. Later
/// releases may add more.
pub fn checks() -> Vec<Check> {
    checks_of(&System::real())
}

pub(crate) fn checks_of(system: &System) -> Vec<Check> {
    let cpus = usable_cpus();
    vec![
        named("preempt-rt", preempt_rt(system)),
        named("sched-fifo", sched_fifo()),
        named("cgroup-budget", cgroup_budget(system)),
        named("throttling", throttling(system, &cpus)),
        named("memlock", memlock(system)),
        named("cpus", pinning(&cpus)),
        named("isolated-cpus", isolation(system)),
        named("smt", smt(system, &cpus)),
        named("governor", governor(system, &cpus)),
        named("pi-futex", pi_futex()),
        named("virtual-machine", virtual_machine(system)),
        named("idle-states", idle_states(system, &cpus)),
    ]
}

/// The kernel's numbers of the CPUs that a task can be pinned to, isolated ones included.
pub fn usable_cpus() -> Vec<usize> {
    sched::usable_cpus()
}

/// Whether a task could start at this SCHED_FIFO priority. The caller's own priority stays as it is.
///
/// # Errors
///
/// The error that starting the task would give.
pub fn check_priority(priority: i32) -> Result<(), SetupError> {
    sched::check_priority("priority", priority)?;
    let placement = Placement {
        priority: Some(priority),
        ..Placement::default()
    };
    on_helper_thread(move || placement.apply().map(drop))
}

/// The share of a CPU's time, below 1, past which the kernel stops all real-time threads on it for
/// the rest of its period. `None` if there is no such limit, or if the system does not say. Where
/// the settings of the fair server (Linux 6.12 and later) cannot be read, its defaults are assumed.
pub fn throttling_threshold() -> Option<f64> {
    let system = System::real();
    let limits = [
        system.runtime_limit().flatten(),
        system.fair_server(&usable_cpus()),
    ];
    Throttling::tightest(limits.into_iter().flatten()).map(|limit| limit.share())
}

fn on_helper_thread(
    work: impl FnOnce() -> Result<(), Refusal> + Send + 'static,
) -> Result<(), SetupError> {
    let helper = std::thread::Builder::new().spawn(work);
    let helper = helper.map_err(|error| SetupError::os("start a thread", error))?;
    helper
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        .map_err(|refusal| refusal.explain(None))
}

fn preempt_rt(system: &System) -> Finding {
    if system.is_preempt_rt()? {
        return ok("the kernel is PREEMPT_RT");
    }
    let architecture = match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    };
    warn(
        "the kernel is not PREEMPT_RT, so wake-ups can be milliseconds late",
        &format!("boot a real-time kernel (on Debian, the package linux-image-rt-{architecture})"),
    )
}

fn sched_fifo() -> Finding {
    // A thread needs no right to go down from the priority that it inherits.
    let inherited = Scheduling::current().map_or(0, Scheduling::inherited_priority);
    let limit = soft_limit(Resource::RLIMIT_RTPRIO).max(inherited as u64);
    match check_priority(1) {
        Err(error) => fail("SCHED_FIFO is refused", error.to_string()),
        Ok(()) if check_priority(99).is_ok() => ok("priorities 1 to 99 are allowed"),
        Ok(()) => warn(
            format!("only priorities up to {limit} are allowed"),
            "raise RLIMIT_RTPRIO (`ulimit -r`) if your tasks need more",
        ),
    }
}

fn cgroup_budget(system: &System) -> Finding {
    let cgroup = system.cpu_cgroup()?;
    let path = &cgroup.path;
    match cgroup.budget {
        Some(0) if !matches!(system.runtime_limit(), Some(None)) => {
            let cgroup = path.clone();
            let fix = SetupError::NoCgroupBudget {
                cgroup,
                certain: true,
            }
            .to_string();
            fail(format!("{path:?} has cpu.rt_runtime_us 0"), fix)
        }
        Some(budget) => ok(format!("{path:?} has cpu.rt_runtime_us {budget}")),
        None => ok(format!(
            "{path:?} has no real-time budget of its own to set"
        )),
    }
}

fn throttling(system: &System, cpus: &[usize]) -> Finding {
    let (limit, server) = (system.runtime_limit()?, system.fair_server(cpus));
    let Some(tightest) = Throttling::tightest(server.into_iter().chain(limit)) else {
        return ok("real-time threads are not throttled");
    };
    let (pause, period) = (tightest.pause as f64 / 1e3, tightest.period as f64 / 1e3);
    let mut detail = format!("a busy real-time CPU is stopped for {pause} ms in every {period} ms");
    if limit.is_none() {
        detail += " by the fair server, if an ordinary thread waits there";
    }
    if limit.is_none() && !tightest.certain {
        detail += " (the default: cannot tell the setting without reading debugfs)";
    }
    let cures = [
        limit.map(|_| "set kernel.sched_rt_runtime_us to -1"),
        server.map(|_| "write 0 to /sys/kernel/debug/sched/fair_server/cpuN/runtime"),
    ];
    let cures = cures
        .into_iter()
        .flatten()
        .collect::<Vec<_>>()
        .join(" and ");
    warn(
        detail,
        &format!("keep each CPU's real-time load below that, or {cures}"),
    )
}

fn memlock(system: &System) -> Finding {
    let limit = soft_limit(Resource::RLIMIT_MEMLOCK);
    if !memory::is_limited(system) {
        return ok("any amount of memory can be locked");
    }
    let detail = format!("RLIMIT_MEMLOCK is {} KiB", limit / 1024);
    if limit >= COMFORTABLE_MEMLOCK {
        return ok(detail);
    }
    warn(
        detail,
        "raise it (`ulimit -l unlimited`), or grant CAP_IPC_LOCK",
    )
}

fn pinning(cpus: &[usize]) -> Finding {
    // On another CPU, a busy real-time thread could starve the helper.
    let here = || placement::pin(nix::sched::sched_getcpu().unwrap_or(0));
    match on_helper_thread(here) {
        Ok(()) => ok(format!("tasks can be pinned to CPUs {cpus:?}")),
        Err(error) => fail(
            error.to_string(),
            "allow sched_setaffinity, and check the cpuset",
        ),
    }
}

fn isolation(system: &System) -> Finding {
    let isolated = system.cpu_list("sys/devices/system/cpu/isolated")?;
    if !isolated.is_empty() {
        return ok(format!("CPUs {isolated:?} are isolated"));
    }
    warn(
        "no CPU is isolated, so other work shares the tasks' CPUs",
        "boot with isolcpus=LIST, and keep interrupts off those CPUs with irqaffinity",
    )
}

/// The CPUs for which `matches` holds, or `None` if it is unknown for all.
fn cpus_where(cpus: &[usize], matches: impl Fn(usize) -> Option<bool>) -> Option<Vec<usize>> {
    let known: Vec<_> = cpus
        .iter()
        .filter_map(|&cpu| Some((cpu, matches(cpu)?)))
        .collect();
    let matching = known
        .iter()
        .filter(|(_, matches)| *matches)
        .map(|&(cpu, _)| cpu);
    (!known.is_empty()).then(|| matching.collect())
}

fn smt(system: &System, cpus: &[usize]) -> Finding {
    let shared = cpus_where(cpus, |cpu| {
        let path = format!("sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
        Some(system.cpu_list(&path)?.len() > 1)
    })?;
    if shared.is_empty() {
        return ok("no CPU shares its core with another");
    }
    warn(
        format!("CPUs {shared:?} share cores with SMT siblings"),
        "boot with nosmt, or leave the siblings of the tasks' CPUs idle",
    )
}

fn governor(system: &System, cpus: &[usize]) -> Finding {
    let scaling = cpus_where(cpus, |cpu| {
        let path = format!("sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor");
        Some(system.read(&path).filter(|name| !name.is_empty())? != "performance")
    })?;
    if scaling.is_empty() {
        return ok("the frequency governor is `performance`");
    }
    warn(
        format!("CPUs {scaling:?} change frequency with their load"),
        "run `cpupower frequency-set -g performance`",
    )
}

fn idle_states(system: &System, cpus: &[usize]) -> Finding {
    let exits = cpus.iter().filter_map(|&cpu| system.idle_exit_latency(cpu));
    match exits.max()? {
        ..=SHALLOW_IDLE => ok("no idle state that is slow to wake from is in use"),
        exit => warn(
            format!("an idle CPU takes up to {exit} µs to wake"),
            "hold /dev/cpu_dma_latency while the tasks run, with left_rs::limit_cpu_latency",
        ),
    }
}

fn pi_futex() -> Finding {
    match LoanWord::default().block(u64::MAX, false) {
        Ok(()) => ok("priority-inheritance futexes work"),
        Err(errno @ (Errno::ENOSYS | Errno::EPERM)) => fail(
            format!("priority-inheritance futexes are refused: {errno}"),
            "use a kernel with CONFIG_FUTEX_PI, and a sandbox that allows FUTEX_LOCK_PI",
        ),
        Err(_) => None,
    }
}

fn virtual_machine(system: &System) -> Finding {
    let flags = system.field("proc/cpuinfo", "flags");
    let flagged = flags.map(|flags| flags.split_whitespace().any(|flag| flag == "hypervisor"));
    let vendor = system
        .read("sys/class/dmi/id/sys_vendor")
        .unwrap_or_default();
    let named = system.read("sys/hypervisor/type").is_some() || vendor.contains("QEMU");
    if !named && !flagged? {
        return ok("no hypervisor was seen");
    }
    warn(
        "this is a virtual machine, whose host can pause any CPU",
        "measure on the real hardware, or give each virtual CPU an isolated host CPU",
    )
}
