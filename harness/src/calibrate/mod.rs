//! Measuring this machine's overheads, for the analysis.

mod access;
mod wake_up;

use std::time::Duration;

use anyhow::{Context, Result};
use left_rs::preflight;

use crate::distribution::Distribution;
use crate::protocols::{Checkpointing, LeftRs, MsrpFt};

/// Above the interrupt threads of PREEMPT_RT, which have 50.
const PRIORITY: i32 = 80;

/// What was measured.
pub struct Calibration {
    /// Each with its name.
    pub measurements: Vec<(String, Distribution)>,
}

impl Calibration {
    /// Measures wake-ups on every usable CPU for `duration`, and then the protocols on the first two.
    pub fn measure(duration: Duration) -> Result<Self> {
        let cpus = preflight::usable_cpus();
        let allowed = (1..=PRIORITY)
            .rev()
            .find(|&priority| preflight::check_priority(priority).is_ok());
        let priority = allowed.context("calibration needs SCHED_FIFO")?;
        // Without the lock, page faults only make the figures more cautious.
        let _ = left_rs::lock_memory();
        let (latency, release) = wake_up::measure(&cpus, priority, duration)?;
        let mut measurements = vec![
            ("latency".to_owned(), latency),
            ("release".to_owned(), release),
        ];
        for (protocol, costs) in [
            (
                "left-rs",
                access::measure::<LeftRs<_>>(&cpus, priority, false)?,
            ),
            (
                "checkpointing",
                access::measure::<Checkpointing<_>>(&cpus, priority, false)?,
            ),
            (
                "msrp-ft",
                access::measure::<MsrpFt<_>>(&cpus, priority, true)?,
            ),
        ] {
            let taken = costs.into_iter().filter(|(_, times)| times.count() > 0);
            measurements.extend(taken.map(|(name, times)| (format!("{protocol} {name}"), times)));
        }
        Ok(Self { measurements })
    }

    /// The keys of an `[overheads]` table, in nanoseconds. `None` for what needs a second CPU.
    pub fn overheads(&self) -> [(&'static str, Option<u64>); 6] {
        let largest = |ending: &str, share: f64| {
            let named = self
                .measurements
                .iter()
                .filter(|(name, _)| name.ends_with(ending));
            named.map(|(_, times)| times.quantile(share)).max()
        };
        [
            (
                "access",
                largest("update", 0.99).max(largest("hand-over", 0.99)),
            ),
            ("release", largest("release", 0.99)),
            ("latency", largest("latency", 1.0)),
            ("wrap", largest("msrp-ft remote entry", 0.99)),
            ("replica", largest("msrp-ft replica", 0.99)),
            ("self_wrap", largest("msrp-ft local entry", 0.99)),
        ]
    }
}
