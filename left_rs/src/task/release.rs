//! When the jobs of a spawned task are released.

use std::time::Duration;

use super::builder::{Config, Overrun};
use super::report::TaskCounters;
use super::trigger::Mailbox;
use crate::os::clock;

pub(super) struct Release {
    pub due: u64,
    pub now: u64,
    pub skipped: u64,
}

pub(super) trait Releases: Send + 'static {
    /// Sleeps until the next release. `None` if the task is told to stop.
    fn wait(&mut self, mailbox: &Mailbox, counters: &TaskCounters) -> Option<Release>;
}

pub(super) struct Periodic {
    period: u64,
    overrun: Overrun,
    start: Option<u64>,
    offset: u64,
    last: Option<u64>,
}

impl Periodic {
    pub fn new(config: &Config, period: Duration) -> Self {
        Self {
            period: clock::nanos(period),
            overrun: config.overrun,
            start: config.start.map(clock::from_instant),
            offset: clock::nanos(config.offset),
            last: None,
        }
    }

    /// The next release, seen from `now`, and how many are skipped to get there.
    fn advance(&mut self, now: u64, counters: &TaskCounters) -> (u64, u64) {
        let next = match self.last {
            Some(last) => last.saturating_add(self.period),
            None => self.start.unwrap_or(now).saturating_add(self.offset),
        };
        counters
            .overruns
            .add((self.last.is_some() && now > next).into());
        let skipped = match self.overrun {
            Overrun::Skip => now.saturating_sub(next).div_ceil(self.period),
            Overrun::CatchUp => 0,
        };
        counters.skipped_releases.add(skipped);
        let next = next.saturating_add(skipped.saturating_mul(self.period));
        self.last = Some(next);
        (next, skipped)
    }
}

impl Releases for Periodic {
    fn wait(&mut self, mailbox: &Mailbox, counters: &TaskCounters) -> Option<Release> {
        let (next, skipped) = self.advance(clock::now(), counters);
        let (due, now) = mailbox.sleep_until(|| Some(next))?;
        Some(Release { due, now, skipped })
    }
}

pub(super) struct Sporadic {
    gap: u64,
    earliest: u64,
}

impl Sporadic {
    pub fn new(gap: Duration) -> Self {
        Self {
            gap: clock::nanos(gap),
            earliest: 0,
        }
    }
}

impl Releases for Sporadic {
    fn wait(&mut self, mailbox: &Mailbox, _: &TaskCounters) -> Option<Release> {
        let mut slot = 0;
        let (due, now) = mailbox.sleep_until(|| {
            let (fired, oldest) = mailbox.oldest_event()?;
            slot = oldest;
            Some(fired.max(self.earliest))
        })?;
        mailbox.take_event(slot);
        self.earliest = due.saturating_add(self.gap);
        Some(Release {
            due,
            now,
            skipped: 0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn releases(overrun: Overrun, period: u64, job_ends: &[u64]) -> (Vec<(u64, u64)>, u64) {
        let mut periodic = Periodic {
            period,
            overrun,
            start: Some(100),
            offset: 5,
            last: None,
        };
        let counters = TaskCounters::default();
        let releases = job_ends
            .iter()
            .map(|&now| periodic.advance(now, &counters))
            .collect();
        (releases, counters.overruns.get())
    }

    #[test]
    fn skipping_stays_on_the_grid() {
        let (releases, overruns) = releases(Overrun::Skip, 10, &[0, 109, 125, 151, 156]);
        assert_eq!(releases, [(105, 0), (115, 0), (125, 0), (155, 2), (165, 0)]);
        assert_eq!(overruns, 1);
    }

    #[test]
    fn catching_up_leaves_nothing_out() {
        let (releases, overruns) = releases(Overrun::CatchUp, 10, &[0, 131, 132, 133]);
        assert_eq!(releases, [(105, 0), (115, 0), (125, 0), (135, 0)]);
        assert_eq!(overruns, 2);
    }

    #[test]
    fn a_start_in_the_past_is_no_burst_and_no_overrun() {
        assert_eq!(releases(Overrun::Skip, 10, &[1000]), (vec![(1005, 90)], 0));
    }

    #[test]
    fn a_huge_period_does_not_wrap() {
        let (releases, _) = releases(Overrun::Skip, u64::MAX, &[0, 200, 300]);
        assert_eq!(releases, [(105, 0), (u64::MAX, 0), (u64::MAX, 0)]);
    }
}
