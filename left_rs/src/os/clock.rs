//! Time as 64-bit nanoseconds of the monotonic clock. Conversions saturate, at 584 years.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};

/// The `Instant` at which the monotonic clock read zero.
///
/// The kernel's clock is read second, so the result errs early, by the few nanoseconds between the
/// reads. A sleep until some `Instant` then never ends before it.
fn origin() -> Instant {
    static ORIGIN: OnceLock<Instant> = OnceLock::new();
    *ORIGIN.get_or_init(|| {
        let estimate = || {
            let instant = Instant::now();
            let uptime = clock_gettime(ClockId::CLOCK_MONOTONIC).ok()?;
            instant.checked_sub(uptime.into())
        };
        let best = (0..8).filter_map(|_| estimate()).max();
        best.expect("Linux has a monotonic clock")
    })
}

/// Does the one-time work, which a real-time thread should not wait for.
pub(crate) fn prepare() {
    origin();
}

pub(crate) fn now() -> u64 {
    from_instant(Instant::now())
}

pub(crate) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

pub(crate) fn from_instant(instant: Instant) -> u64 {
    nanos(instant.saturating_duration_since(origin()))
}

pub(crate) fn to_instant(time: u64) -> Instant {
    origin() + Duration::from_nanos(time)
}

pub(crate) fn timespec(time: u64) -> libc::timespec {
    libc::timespec {
        tv_sec: (time / 1_000_000_000) as _,
        tv_nsec: (time % 1_000_000_000) as _,
    }
}
