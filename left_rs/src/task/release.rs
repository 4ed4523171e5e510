//! When the jobs of a periodic or a sporadic task are released.

use std::cell::Cell;
use std::time::Duration;

use super::config::{Config, Overrun};
use super::report::TaskCounters;
use super::trigger::Mailbox;
use crate::os::clock;

/// How a job comes to start.
#[derive(Clone, Copy)]
pub(super) struct Release<'a> {
    pub due: u64,
    pub now: u64,
    pub skipped: u64,
    /// What the job may shift, if its task is periodic.
    pub grid: Option<&'a Periodic>,
}

impl Release<'_> {
    #[inline]
    pub fn single(due: u64, now: u64) -> Self {
        Self {
            due,
            now,
            skipped: 0,
            grid: None,
        }
    }
}

pub(super) trait Releases: Send + 'static {
    /// Sleeps until the next release. `None` if the task is told to stop.
    fn wait(&mut self, mailbox: &Mailbox, counters: &TaskCounters) -> Option<Release<'_>>;
}

pub(super) struct Periodic {
    pub period: Cell<u64>,
    /// What the running job wants added to the next release.
    pub shift: Cell<i64>,
    overrun: Overrun,
    /// `None` for the period. A task that does not time its jobs has an endless one.
    deadline: Option<u64>,
    start: Option<u64>,
    offset: u64,
    last: Option<u64>,
}

impl Periodic {
    pub fn new(config: &Config, period: Duration) -> Self {
        Self {
            period: Cell::new(clock::nanos(period)),
            shift: Cell::new(0),
            overrun: config.overrun,
            deadline: if config.timed {
                config.deadline.map(clock::nanos)
            } else {
                Some(u64::MAX)
            },
            start: config.start.map(clock::from_instant),
            offset: clock::nanos(config.offset),
            last: None,
        }
    }

    /// The time from the last release to the next. Releases always move forward.
    pub fn step(&self) -> u64 {
        let step = self.period.get().saturating_add_signed(self.shift.get());
        step.max(1)
    }

    /// Waits for the next release, given that it is `now`. `sleep_until` returns the time at which
    /// it woke, or `None` to give up.
    pub fn next(
        &mut self,
        now: u64,
        counters: &TaskCounters,
        mut sleep_until: impl FnMut(u64) -> Option<u64>,
    ) -> Option<Release<'_>> {
        let period = self.period.get();
        let first = match self.last {
            Some(last) => last.saturating_add(self.step()),
            None => self.start.unwrap_or(now).saturating_add(self.offset),
        };
        self.shift.set(0);
        let overran = self.last.is_some() && now > first;
        counters.overruns.add(overran.into());

        let (mut due, mut skipped) = (first, 0);
        let mut skip = |due: &mut u64, releases: u64| {
            if self.overrun == Overrun::Skip {
                *due = due.saturating_add(releases.saturating_mul(period));
                skipped += releases;
                counters.skipped_releases.add(releases);
            }
        };
        skip(&mut due, now.saturating_sub(first).div_ceil(period));
        let mut now = sleep_until(due)?;
        let late = now - due;
        if self.overrun == Overrun::Skip && late >= period {
            // The thread was stopped or kept off its CPU until the following release had passed too.
            counters.overruns.add((!overran).into());
            counters.worst_latency.raise_to(late);
            let missed = late >= self.deadline.unwrap_or(period);
            counters.deadline_misses.add(missed.into());
            skip(&mut due, late.div_ceil(period));
            now = sleep_until(due)?;
            // If every wake-up is that late, the newest release runs, or none ever would.
            let passed = (now - due) / period;
            skip(&mut due, passed);
        }
        self.last = Some(due);
        Some(Release {
            due,
            now,
            skipped,
            grid: Some(self),
        })
    }
}

impl Releases for Periodic {
    fn wait(&mut self, mailbox: &Mailbox, counters: &TaskCounters) -> Option<Release<'_>> {
        let sleep_until = |due| Some(mailbox.sleep_until(|| Some(due))?.1);
        self.next(clock::now(), counters, sleep_until)
    }
}

pub(super) struct Sporadic {
    gap: u64,
    overrun: Overrun,
    /// The last job's release and its start.
    last: Option<(u64, u64)>,
    /// Whether the last job's event had queued up behind an overrun.
    behind: bool,
}

impl Sporadic {
    pub fn new(config: &Config, gap: Duration) -> Self {
        Self {
            gap: clock::nanos(gap),
            overrun: config.overrun,
            last: None,
            behind: false,
        }
    }

    /// The earliest time for the next release, given when the last job ended and whether an event
    /// was waiting then.
    ///
    /// The gap normally counts from the last release. If it counted from the start, each wake-up's
    /// latency would add up, and events that come exactly one gap apart would overflow the backlog.
    /// After an overrun it counts from the start, until the events that queued up have run.
    fn earliest(&mut self, ended: u64, waiting: bool, counters: &TaskCounters) -> u64 {
        let Some((release, start)) = self.last else {
            return 0;
        };
        let after = |time: u64| time.saturating_add(self.gap);
        let overran = ended > after(if self.behind { start } else { release });
        counters.overruns.add((overran && waiting).into());
        let from_start = self.overrun == Overrun::Skip && (overran || self.behind);
        self.behind = from_start && waiting;
        after(if from_start { start } else { release })
    }
}

impl Releases for Sporadic {
    fn wait(&mut self, mailbox: &Mailbox, counters: &TaskCounters) -> Option<Release<'_>> {
        let earliest = self.earliest(clock::now(), mailbox.oldest_event().is_some(), counters);
        let mut slot = 0;
        let (due, now) = mailbox.sleep_until(|| {
            let (fired, oldest) = mailbox.oldest_event()?;
            slot = oldest;
            Some(fired.max(earliest))
        })?;
        mailbox.take_event(slot);
        self.last = Some((due, now));
        Some(Release::single(due, now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn grid(overrun: Overrun, period: u64) -> Periodic {
        Periodic {
            period: Cell::new(period),
            shift: Cell::new(0),
            overrun,
            deadline: None,
            start: Some(100),
            offset: 5,
            last: None,
        }
    }

    fn releases(overrun: Overrun, period: u64, job_ends: &[u64]) -> (Vec<(u64, u64)>, u64) {
        let (mut periodic, counters) = (grid(overrun, period), TaskCounters::default());
        let next = |&now: &u64| {
            let release = periodic.next(now, &counters, |due| Some(due.max(now)));
            release.map(|release| (release.due, release.skipped))
        };
        let releases = job_ends.iter().filter_map(next).collect();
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

    #[test]
    fn a_wake_up_that_is_a_period_late_skips_to_the_grid_but_cannot_starve_the_task() {
        for (overrun, wake_ups, expected) in [
            (Overrun::Skip, &[114][..], (105, 0, 0)),
            (Overrun::Skip, &[403, 406], (405, 30, 1)),
            (Overrun::Skip, &[403, 437], (435, 33, 1)),
            (Overrun::CatchUp, &[403], (105, 0, 0)),
        ] {
            let (mut periodic, counters) = (grid(overrun, 10), TaskCounters::default());
            let mut wake_ups = wake_ups.iter().copied();
            let release = periodic.next(0, &counters, |_| wake_ups.next()).unwrap();
            assert_eq!(
                (release.due, release.skipped, counters.overruns.get()),
                expected
            );
            assert_eq!(counters.skipped_releases.get(), release.skipped);
            assert_eq!(counters.deadline_misses.get(), counters.overruns.get());
        }
    }

    /// The starts of jobs with a gap of 10 and a latency of 1, from each event's time and work.
    fn starts(overrun: Overrun, events: &[(u64, u64)]) -> (Vec<u64>, u64) {
        let config = Config {
            overrun,
            ..Config::default()
        };
        let mut sporadic = Sporadic::new(&config, Duration::from_nanos(10));
        let (counters, mut ended) = (TaskCounters::default(), 0);
        let run = |&(fired, work): &(u64, u64)| {
            let due = fired.max(sporadic.earliest(ended, fired <= ended, &counters));
            let start = due.max(ended) + 1;
            sporadic.last = Some((due, start));
            ended = start + work;
            start
        };
        (events.iter().map(run).collect(), counters.overruns.get())
    }

    #[test]
    fn a_sporadic_task_keeps_the_gap_between_starts_after_an_overrun_and_drifts_at_no_other_time() {
        let events = [
            (0, 50),
            (1, 2),
            (2, 2),
            (3, 2),
            (100, 2),
            (110, 2),
            (120, 2),
        ];
        assert_eq!(
            starts(Overrun::Skip, &events),
            (vec![1, 52, 63, 74, 101, 111, 121], 1)
        );
        assert_eq!(
            starts(Overrun::CatchUp, &events),
            (vec![1, 52, 55, 58, 101, 111, 121], 3)
        );
    }
}
