//! Whether a run's states fit in memory. A failed allocation would end the process without a word.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

/// Address space that is held but not touched.
pub struct Reservation {
    _room: Vec<u8>,
}

impl Reservation {
    /// Fails if the process's limits, or the memory that is free, leave less than `bytes`.
    pub(super) fn new(bytes: usize) -> Result<Self> {
        let mebibytes = bytes.div_ceil(1 << 20);
        let mut room = Vec::new();
        ensure!(
            room.try_reserve_exact(bytes).is_ok(),
            "the run needs {mebibytes} MiB of memory, which this process cannot get; lower `size`, \
             or raise the limit (ulimit -v, ulimit -d)"
        );
        let available = available(Path::new("/")).unwrap_or(usize::MAX);
        ensure!(
            bytes <= available,
            "the run needs {mebibytes} MiB of memory, but only {} MiB are available; lower `size`",
            available >> 20
        );
        // An allocation that nothing uses may otherwise be optimised away.
        let _room = std::hint::black_box(room);
        Ok(Self { _room })
    }
}

/// The least of the machine's available bytes and the limits of the process's control groups.
fn available(root: &Path) -> Option<usize> {
    let read = |path: &Path| fs::read_to_string(root.join(path)).unwrap_or_default();
    let machine = read(Path::new("proc/meminfo")).lines().find_map(|line| {
        let kibibytes = line.strip_prefix("MemAvailable:")?.strip_suffix("kB")?;
        kibibytes.trim().parse::<usize>().ok()?.checked_mul(1 << 10)
    });
    let groups = read(Path::new("proc/self/cgroup"));
    let limits = groups.lines().filter_map(|line| {
        let (controller, group) = line.split_once(':')?.1.split_once(":/")?;
        let (mount, file) = match controller {
            "" => ("sys/fs/cgroup", "memory.max"),
            "memory" => ("sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            _ => return None,
        };
        let limit = |group| {
            read(&Path::new(mount).join(group).join(file))
                .trim()
                .parse()
                .ok()
        };
        Path::new(group).ancestors().filter_map(limit).min()
    });
    limits.chain(machine).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_of_the_machine_and_the_enclosing_groups_counts() {
        let root = tempfile::tempdir().unwrap();
        let after_writing = |path: &str, text: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
            available(root.path())
        };
        assert_eq!(
            after_writing("proc/self/cgroup", "4:memory:/x\n0::/a/b\n"),
            None
        );
        assert_eq!(
            after_writing("proc/meminfo", "MemAvailable:   8 kB\n"),
            Some(8192)
        );
        assert_eq!(
            after_writing("sys/fs/cgroup/a/b/memory.max", "max\n"),
            Some(8192)
        );
        assert_eq!(
            after_writing("sys/fs/cgroup/a/memory.max", "700\n"),
            Some(700)
        );
        assert_eq!(
            after_writing("sys/fs/cgroup/memory/memory.limit_in_bytes", "60\n"),
            Some(60)
        );
    }
}
