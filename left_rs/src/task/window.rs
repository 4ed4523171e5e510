//! Percentiles of a time, over a window of jobs that any thread can restart.

use std::time::Duration;

use crate::section::Count;

/// Each power of two is cut into 2^4 buckets, so a bucket is at most 1/16 as wide as its values.
const PRECISION: u32 = 4;
/// The last bucket also takes everything from 2^36 ns, which is 69 s.
const BUCKETS: usize = (36 - PRECISION as usize + 1) << PRECISION;

/// How a time is distributed over the jobs of a window. All are zero while it has no job.
///
/// Each figure is rounded up, by at most 1/16. One above a minute is given as the task's worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Percentiles {
    /// Half of the jobs took no longer than this.
    pub p50: Duration,
    /// 90 % took no longer.
    pub p90: Duration,
    /// 99 % took no longer.
    pub p99: Duration,
    /// 99.9 % took no longer.
    pub p999: Duration,
    /// None took longer.
    pub max: Duration,
}

/// Only the task's thread writes `counts`, and they only grow. A restart copies them to `baseline`
/// and clears nothing, so the task needs no atomic read-modify-write and never hears of it.
pub(super) struct Histogram {
    counts: [Count; BUCKETS],
    baseline: [Count; BUCKETS],
}

#[inline]
fn bucket_of(nanos: u64) -> usize {
    let shift = (nanos | 1 << PRECISION).ilog2() - PRECISION;
    (((shift as usize) << PRECISION) + (nanos >> shift) as usize).min(BUCKETS - 1)
}

fn largest_in(bucket: usize) -> u64 {
    if bucket == BUCKETS - 1 {
        return u64::MAX;
    }
    let shift = (bucket >> PRECISION).saturating_sub(1);
    (((bucket - (shift << PRECISION)) as u64 + 1) << shift) - 1
}

impl Histogram {
    #[inline]
    pub fn add(&self, nanos: u64) {
        self.counts[bucket_of(nanos)].add(1);
    }

    pub fn restart(&self) {
        for (baseline, count) in self.baseline.iter().zip(&self.counts) {
            baseline.set(count.get());
        }
    }

    fn window(&self) -> impl Iterator<Item = u64> {
        let pairs = self.counts.iter().zip(&self.baseline);
        pairs.map(|(count, baseline)| count.get().saturating_sub(baseline.get()))
    }

    /// How many times the window has, and their percentiles. None is above `worst`.
    pub fn summary(&self, worst: u64) -> (u64, Percentiles) {
        let total: u64 = self.window().sum();
        let ranks = [500, 900, 990, 999, 1000].map(|share| (total * share).div_ceil(1000));
        let (mut times, mut below) = ([Duration::ZERO; 5], 0);
        for (bucket, count) in self.window().enumerate().filter(|&(_, count)| count > 0) {
            let time = Duration::from_nanos(largest_in(bucket).min(worst));
            for (slot, _) in times
                .iter_mut()
                .zip(ranks)
                .filter(|&(_, rank)| below < rank)
            {
                *slot = time;
            }
            below += count;
        }
        let [p50, p90, p99, p999, max] = times;
        (
            total,
            Percentiles {
                p50,
                p90,
                p99,
                p999,
                max,
            },
        )
    }
}

impl Default for Histogram {
    fn default() -> Self {
        Self {
            counts: std::array::from_fn(|_| Count::default()),
            baseline: std::array::from_fn(|_| Count::default()),
        }
    }
}

impl std::fmt::Debug for Histogram {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.summary(u64::MAX).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn times(bits: u32) -> impl Strategy<Value = Vec<u64>> {
        let time = (any::<u64>(), 64 - bits..64).prop_map(|(value, shift)| value >> shift);
        prop::collection::vec(time, 1..1500)
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]

        #[test]
        fn percentiles_are_those_of_the_window_rounded_up(before in times(64), mut window in times(35)) {
            let histogram = Histogram::default();
            before.iter().for_each(|&time| histogram.add(time));
            let worst = *before.iter().max().unwrap();
            prop_assert_eq!(histogram.summary(worst).1.max, Duration::from_nanos(worst));
            histogram.restart();
            prop_assert_eq!(histogram.summary(worst), (0, Percentiles::default()));

            window.iter().for_each(|&time| histogram.add(time));
            window.sort_unstable();
            let (count, p) = histogram.summary(u64::MAX);
            prop_assert_eq!(count, window.len() as u64);
            for (share, given) in [(500, p.p50), (900, p.p90), (990, p.p99), (999, p.p999), (1000, p.max)] {
                let exact = window[(window.len() * share).div_ceil(1000) - 1];
                prop_assert!((exact..=exact + exact / 16).contains(&(given.as_nanos() as u64)));
            }
        }
    }
}
