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
}

impl CpuCgroup {
    /// Whether it could have a budget of its own that no file shows.
    pub fn is_opaque(&self) -> bool {
        self.budget.is_none() && self.path != "/"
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

    fn number(&self, path: &str) -> Option<i64> {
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
        let mask = self.field("proc/self/status", "CapEff");
        let mask = mask.and_then(|mask| u64::from_str_radix(&mask, 16).ok());
        // Inside a user namespace the capabilities that matter here are only for show.
        let map = self.read("proc/self/uid_map");
        let initial = map.is_none_or(|map| map.split_whitespace().eq(["0", "0", "4294967295"]));
        initial && mask.is_some_and(|mask| mask >> capability & 1 == 1)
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

    /// The microseconds that real-time threads may run, and out of how many. `Some(None)` if
    /// there is no limit.
    pub fn throttling(&self) -> Option<Option<(i64, i64)>> {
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
        let share = |&(runtime, period): &(i64, i64)| runtime as f64 / period as f64;
        let binding = limits.filter(|&(runtime, period)| (0..period).contains(&runtime));
        Some(binding.min_by(|a, b| share(a).total_cmp(&share(b))))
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
        Some(CpuCgroup {
            path: path.to_owned(),
            budget: number("cpu.rt_runtime_us"),
            period: number("cpu.rt_period_us"),
        })
    }
}
