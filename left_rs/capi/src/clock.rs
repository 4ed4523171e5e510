//! Between C's nanoseconds and Rust's times.

use std::time::{Duration, Instant};

use nix::time::ClockId;

use crate::status::{Failure, LEFT_RS_SYSTEM, Outcome};

/// The zero of `CLOCK_MONOTONIC`. `Instant` uses that clock but hides its reading.
#[derive(Clone, Copy)]
pub(crate) struct Origin(Instant);

impl Origin {
    pub fn find() -> Outcome<Self> {
        let sample = |_| {
            let reading = ClockId::CLOCK_MONOTONIC.now().ok()?;
            Instant::now().checked_sub(reading.into())
        };
        // A delay between the two readings makes a sample late, so the earliest is the best.
        let best = (0..8).filter_map(sample).min().map(Self);
        best.ok_or(Failure::new(LEFT_RS_SYSTEM, "cannot read CLOCK_MONOTONIC"))
    }

    pub fn instant(self, nanos: u64) -> Instant {
        self.0 + Duration::from_nanos(nanos)
    }

    pub fn nanos(self, instant: Instant) -> u64 {
        nanos(instant.saturating_duration_since(self.0))
    }
}

/// Zero stands for an option that is not set.
pub(crate) fn optional(nanos: u64) -> Option<Duration> {
    (nanos != 0).then(|| Duration::from_nanos(nanos))
}

pub(crate) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}
