//! Keeping the CPUs out of idle states that are slow to wake from.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::time::Duration;

use crate::SetupError;

/// Holds the limit of [`limit_cpu_latency`] until it is dropped, or the process ends.
#[derive(Debug)]
#[must_use = "the limit ends when this is dropped"]
pub struct CpuLatencyGuard {
    _request: File,
}

/// Keeps every CPU of the machine out of the idle states that take longer than `limit` to wake
/// from, for as long as the guard lives.
///
/// The limit is rounded down to microseconds. Zero keeps idle CPUs polling, which wakes them
/// soonest and uses the most power. The kernel applies the smallest limit that any process holds.
/// The [preflight](crate::preflight) check `idle-states` tells whether you need one. Not real-time
/// safe.
///
/// ```no_run
/// let _awake = left_rs::limit_cpu_latency(std::time::Duration::ZERO)?;
/// // Start the tasks, and keep `_awake` while they run.
/// # Ok::<(), left_rs::SetupError>(())
/// ```
///
/// # Errors
///
/// [`SetupError::Os`] if `/dev/cpu_dma_latency` is absent or cannot be written. By default only
/// root may write it.
pub fn limit_cpu_latency(limit: Duration) -> Result<CpuLatencyGuard, SetupError> {
    request(Path::new("/dev/cpu_dma_latency"), limit)
}

pub(crate) fn request(device: &Path, limit: Duration) -> Result<CpuLatencyGuard, SetupError> {
    let microseconds = i32::try_from(limit.as_micros()).unwrap_or(i32::MAX);
    let write = || {
        let mut file = File::options().write(true).open(device)?;
        file.write_all(&microseconds.to_ne_bytes())?;
        Ok(CpuLatencyGuard { _request: file })
    };
    write().map_err(|error: std::io::Error| {
        let action = match error.kind() {
            ErrorKind::PermissionDenied => {
                "write /dev/cpu_dma_latency (give this user write access, as a udev rule can)"
            }
            ErrorKind::NotFound => {
                "open /dev/cpu_dma_latency (a container needs the device passed in, and a kernel \
                 without CONFIG_CPU_IDLE has none)"
            }
            _ => "write /dev/cpu_dma_latency",
        };
        SetupError::os(action, error)
    })
}
