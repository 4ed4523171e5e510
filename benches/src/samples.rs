//! Times, and their percentiles.

use std::time::{Duration, Instant};

use left_rs_harness::distribution::Distribution;

/// How long one contender runs before the next has its turn.
pub const SLICE: Duration = Duration::from_millis(5);
/// The most samples that one thread takes in a slice.
pub const ROOM: usize = 20_000;

/// Nanoseconds for one operation. A short one is timed in a batch, and its sample is the mean.
#[derive(Clone, Debug, Default)]
pub struct Samples {
    picoseconds: Vec<u64>,
    /// How many operations were timed.
    pub operations: u64,
    /// How long they took together.
    pub total: Duration,
    /// What the least-served thread got, as a part of an equal share, in the worst slice.
    pub least_share: Option<f64>,
}

impl Samples {
    /// Room for this many, touched beforehand.
    pub fn with_room(samples: usize) -> Self {
        let mut times = vec![1; samples];
        times.clear();
        Self {
            picoseconds: times,
            ..Self::default()
        }
    }

    /// Whether a slice that ends at `end` wants another sample: it needs one, and never allocates.
    pub fn wants_more(&self, end: Instant) -> bool {
        let times = &self.picoseconds;
        times.is_empty() || times.len() < times.capacity() && Instant::now() < end
    }

    /// Adds a batch.
    pub fn add(&mut self, time: Duration, operations: u64) {
        self.picoseconds
            .push(time.as_nanos() as u64 * 1000 / operations);
        self.operations += operations;
        self.total += time;
    }

    /// Times a batch of `operation` each time `go_on` returns true. The first only warms the
    /// caches. Returns how often it ran, timed or not.
    #[inline]
    pub fn time_batches(
        &mut self,
        batch: u32,
        mut go_on: impl FnMut(&Self) -> bool,
        mut operation: impl FnMut(),
    ) -> u64 {
        let mut runs = 0;
        while go_on(self) {
            let began = Instant::now();
            (0..batch).for_each(|_| operation());
            let time = began.elapsed();
            if runs > 0 {
                self.add(time, batch.into());
            }
            runs += u64::from(batch);
        }
        runs
    }

    /// Times batches of `operation` for one slice. Also returns how often it ran.
    #[inline]
    pub fn time_slice(batch: u32, operation: impl FnMut()) -> (Self, u64) {
        let (mut samples, end) = (Self::with_room(ROOM), Instant::now() + SLICE);
        let runs = samples.time_batches(batch, |samples| samples.wants_more(end), operation);
        (samples, runs)
    }

    /// Takes in the samples of another slice or thread.
    pub fn merge(&mut self, other: Self) {
        self.picoseconds.extend(other.picoseconds);
        self.operations += other.operations;
        self.total += other.total;
        let shares = self.least_share.into_iter().chain(other.least_share);
        self.least_share = shares.reduce(f64::min);
    }

    /// For each of `shares`, the time that this share of the samples do not exceed, to 0.1 %.
    pub fn quantiles<const N: usize>(&self, shares: [f64; N]) -> [f64; N] {
        let mut distribution = Distribution::fine();
        for &time in &self.picoseconds {
            distribution.record(time);
        }
        shares.map(|share| distribution.quantile(share) as f64 / 1e3)
    }

    /// The median time.
    pub fn median(&self) -> f64 {
        self.quantiles([0.5])[0]
    }
}

impl FromIterator<Self> for Samples {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let mut all = Self::default();
        parts.into_iter().for_each(|part| all.merge(part));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank_over_the_means_of_batches() {
        let mut samples = Samples::default();
        (1..=200)
            .rev()
            .for_each(|n| samples.add(Duration::from_nanos(4 * n), 4));
        let quantiles = samples.quantiles([0.5, 0.99, 1.0]);
        assert_eq!(quantiles.map(f64::floor), [100.0, 198.0, 200.0]);
    }

    #[test]
    fn the_first_batch_is_run_but_not_timed() {
        let (mut samples, mut batches, mut runs) = (Samples::with_room(10), 0..4, 0);
        let reported = samples.time_batches(3, |_| batches.next().is_some(), || runs += 1);
        assert_eq!((reported, runs, samples.operations), (12, 12, 9));
    }
}
