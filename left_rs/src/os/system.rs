//! Facts from /proc and /sys. A file that is missing or odd gives `None`.

use std::path::PathBuf;

use super::sched::MAX_CPUS;

const CAP_IPC_LOCK: u32 = 14;
const CAP_SYS_NICE: u32 = 23;

/// The machine, as seen below a root folder that tests can replace.
pub(crate) struct System {
    pub root: PathBuf,
}

/// The cgroup that governs the process's CPU time.
pub(crate) struct CpuCgroup {
    pub path: String,
    /// `cpu.rt_runtime_us`, where there is such a file. Negative is unlimited.
    pub budget: Option<i64>,
    pub period: Option<i64>,
    /// Whether it is below the root of the second version of cgroups. That has no file for the
    /// budget, which is zero if the kernel has one at all.
    pub hides_budget: bool,
}

/// The kernel's stopping of a CPU's real-time threads, so that ordinary ones can run.
#[derive(Clone, Copy)]
pub(crate) struct Throttling {
    /// How long they are stopped, and in every how long, in microseconds.
    pub pause: i64,
    pub period: i64,
    /// False if these are the kernel's defaults, and the settings in force cannot be read.
    pub certain: bool,
}

impl Throttling {
    /// The share of a CPU that real-time threads may have.
    pub fn share(&self) -> f64 {
        (self.period - self.pause) as f64 / self.period as f64
    }

    pub fn tightest(limits: impl IntoIterator<Item = Self>) -> Option<Self> {
        let binding = limits
            .into_iter()
            .filter(|limit| (1..=limit.period).contains(&limit.pause));
        binding.min_by(|a, b| a.share().total_cmp(&b.share()))
    }
}

impl System {
    pub fn real() -> Self {
        Self { root: "/".into() }
    }

    pub fn read(&self, path: &str) -> Option<String> {
        let bytes = std::fs::read(self.root.join(path)).ok()?;
        Some(String::from_utf8_lossy(&bytes).trim().to_owned())
    }

    pub fn number(&self, path: &str) -> Option<i64> {
        self.read(path)?.parse().ok()
    }

    /// The value of the first `key: value` line with this key.
    pub fn field(&self, path: &str, key: &str) -> Option<String> {
        self.read(path)?.lines().find_map(|line| {
            let (name, value) = line.split_once(':')?;
            (name.trim() == key).then(|| value.trim().to_owned())
        })
    }

    /// A list such as `0-3,8`.
    pub fn cpu_list(&self, path: &str) -> Option<Vec<usize>> {
        let mut cpus = Vec::new();
        for range in self
            .read(path)?
            .split(',')
            .filter(|range| !range.is_empty())
        {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let last = last.parse::<usize>().ok().filter(|&last| last < MAX_CPUS)?;
            cpus.extend(first.parse().ok()?..=last);
        }
        Some(cpus)
    }

    fn has_capability(&self, capability: u32) -> bool {
        let field = |path| self.field(path, "CapEff");
        let mask = field("proc/thread-self/status").or_else(|| field("proc/self/status"));
        let mask = mask.and_then(|mask| u64::from_str_radix(&mask, 16).ok());
        !self.is_in_user_namespace() && mask.is_some_and(|mask| mask >> capability & 1 == 1)
    }

    /// Inside one, the capabilities that matter here are only for show.
    pub fn is_in_user_namespace(&self) -> bool {
        let map = self.read("proc/self/uid_map");
        map.is_some_and(|map| !map.split_whitespace().eq(["0", "0", "4294967295"]))
    }

    pub fn may_set_priorities(&self) -> bool {
        self.has_capability(CAP_SYS_NICE)
    }

    pub fn may_lock_any_amount(&self) -> bool {
        self.has_capability(CAP_IPC_LOCK)
    }

    pub fn is_preempt_rt(&self) -> Option<bool> {
        // Mainline kernels have no such file, and say so only in their version.
        if self.number("sys/kernel/realtime") == Some(1) {
            return Some(true);
        }
        let version = self.read("proc/sys/kernel/version")?;
        Some(version.contains("PREEMPT_RT") || version.contains("PREEMPT RT"))
    }

    /// The limit that `kernel.sched_rt_runtime_us` or the cgroup sets. `Some(None)` if neither does.
    pub fn runtime_limit(&self) -> Option<Option<Throttling>> {
        let runtime = self.number("proc/sys/kernel/sched_rt_runtime_us")?;
        let period = self
            .number("proc/sys/kernel/sched_rt_period_us")
            .filter(|&p| p > 0)?;
        if runtime < 0 {
            return Some(None);
        }
        let cgroup = self
            .cpu_cgroup()
            .and_then(|cgroup| cgroup.budget.zip(cgroup.period));
        let limits = [Some((runtime, period)), cgroup].into_iter().flatten();
        let limits = limits.filter(|&(runtime, _)| runtime >= 0);
        Some(Throttling::tightest(limits.map(|(runtime, period)| {
            Throttling {
                pause: period.saturating_sub(runtime),
                period,
                certain: true,
            }
        })))
    }

    /// Since Linux 6.12 a deadline server runs starved ordinary threads ahead of all real-time
    /// ones, whatever `kernel.sched_rt_runtime_us` is. Its settings are in debugfs, for root alone.
    pub fn fair_server(&self, cpus: &[usize]) -> Option<Throttling> {
        const DEFAULT: Throttling = Throttling {
            pause: 50_000,
            period: 1_000_000,
            certain: false,
        };
        let expected = self
            .kernel_version()
            .is_some_and(|version| version >= (6, 12));
        Throttling::tightest(cpus.iter().filter_map(|cpu| {
            let folder = format!("sys/kernel/debug/sched/fair_server/cpu{cpu}");
            let microseconds = |file| Some(self.number(&format!("{folder}/{file}"))? / 1000);
            let read = microseconds("runtime").zip(microseconds("period"));
            let read = read.map(|(pause, period)| Throttling {
                pause,
                period,
                certain: true,
            });
            read.or(expected.then_some(DEFAULT))
        }))
    }

    fn kernel_version(&self) -> Option<(u32, u32)> {
        let release = self.read("proc/sys/kernel/osrelease")?;
        let mut numbers = release.split(|c: char| !c.is_ascii_digit());
        Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
    }

    /// The longest time, in microseconds, that this CPU may take to leave an idle state that it is
    /// allowed to enter.
    pub fn idle_exit_latency(&self, cpu: usize) -> Option<i64> {
        let folder = format!("sys/devices/system/cpu/cpu{cpu}");
        let setting = |state, file| self.number(&format!("{folder}/cpuidle/state{state}/{file}"));
        if setting(0, "latency").is_none() {
            let driver = self.read("sys/devices/system/cpu/cpuidle/current_driver")?;
            return (driver == "none").then_some(0);
        }
        let held = std::fs::read(self.root.join("dev/cpu_dma_latency")).ok();
        let held = held.and_then(|bytes| Some(i32::from_ne_bytes(bytes.try_into().ok()?).into()));
        let own = match self.read(&format!("{folder}/power/pm_qos_resume_latency_us")) {
            Some(text) if text == "n/a" => Some(0),
            text => text
                .and_then(|text| text.parse().ok())
                .filter(|&limit| limit > 0),
        };
        let limit = held.into_iter().chain(own).min().unwrap_or(i64::MAX);
        let states = (0..).map_while(|state| Some((setting(state, "latency")?, state)));
        let allowed =
            states.filter(|&(exit, state)| exit <= limit && setting(state, "disable") != Some(1));
        Some(allowed.map(|(exit, _)| exit).max().unwrap_or(0))
    }

    pub fn cpu_cgroup(&self) -> Option<CpuCgroup> {
        let table = self.read("proc/self/cgroup")?;
        let rows = || {
            table
                .lines()
                .filter_map(|line| line.split_once(':')?.1.split_once(':'))
        };
        let first_version = rows().find(|(names, _)| names.split(',').any(|name| name == "cpu"));
        let (names, path) = first_version.or_else(|| rows().find(|(names, _)| names.is_empty()))?;
        // A container has its own cgroup mounted as the root.
        let number = |file: &str| {
            let read = |path: &str| self.number(&format!("sys/fs/cgroup/{names}{path}/{file}"));
            read(path).or_else(|| read(""))
        };
        // In a container every cgroup is called "/", but the true root has no type.
        let below_root = path != "/" || self.read("sys/fs/cgroup/cgroup.type").is_some();
        Some(CpuCgroup {
            hides_budget: names.is_empty() && below_root,
            path: path.to_owned(),
            budget: number("cpu.rt_runtime_us"),
            period: number("cpu.rt_period_us"),
        })
    }
}
