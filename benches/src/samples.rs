//! Times, and their percentiles.

use std::time::{Duration, Instant};

/// How long one contender runs before the next has its turn.
pub const SLICE: Duration = Duration::from_millis(5);
/// The most samples that one thread takes in a slice.
pub const ROOM: usize = 20_000;

/// Nanoseconds for one operation. A short one is timed in a batch, and its sample is the mean.
#[derive(Clone, Debug, Default)]
pub struct Samples {
    times: Vec<f64>,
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
        let mut times = vec![1.0; samples];
        times.clear();
        Self {
            times,
            ..Self::default()
        }
    }

    /// Whether a slice that ends at `end` wants another sample: it needs one, and never allocates.
    pub fn wants_more(&self, end: Instant) -> bool {
        self.times.is_empty() || self.times.len() < self.times.capacity() && Instant::now() < end
    }

    /// Adds a batch.
    pub fn add(&mut self, time: Duration, operations: u64) {
        self.times.push(time.as_nanos() as f64 / operations as f64);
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
        self.times.extend(other.times);
        self.operations += other.operations;
        self.total += other.total;
        let shares = self.least_share.into_iter().chain(other.least_share);
        self.least_share = shares.reduce(f64::min);
    }

    /// The smallest sample that at least `percent` of them do not exceed.
    pub fn percentile(&self, percent: usize) -> f64 {
        let rank = (self.times.len() * percent).div_ceil(100).max(1);
        *self
            .times
            .clone()
            .select_nth_unstable_by(rank - 1, f64::total_cmp)
            .1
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
        assert_eq!(
            [50, 99, 100].map(|percent| samples.percentile(percent)),
            [100.0, 198.0, 200.0]
        );
    }

    #[test]
    fn the_first_batch_is_run_but_not_timed() {
        let (mut samples, mut batches, mut runs) = (Samples::with_room(10), 0..4, 0);
        let reported = samples.time_batches(3, |_| batches.next().is_some(), || runs += 1);
        assert_eq!((reported, runs, samples.operations), (12, 12, 9));
    }
}
