//! Measured times, in a fixed amount of memory.

use hdrhistogram::Histogram;

/// Times in nanoseconds. Quantiles err upwards by less than 1 %, and the maximum is exact.
#[derive(Clone, Debug)]
pub struct Distribution {
    histogram: Histogram<u64>,
    max: u64,
}

impl Default for Distribution {
    fn default() -> Self {
        Self::with_digits(2)
    }
}

impl Distribution {
    /// One whose quantiles err by less than 0.1 %, for eight times the memory (440 KiB). The unit
    /// can be finer than nanoseconds, for the mean of a batch.
    pub fn fine() -> Self {
        Self::with_digits(3)
    }

    fn with_digits(digits: u8) -> Self {
        Self {
            histogram: Histogram::new_with_max(u64::MAX / 2, digits).expect("the range is valid"),
            max: 0,
        }
    }

    /// Adds a time, without allocating.
    pub fn record(&mut self, nanos: u64) {
        self.histogram.saturating_record(nanos);
        self.max = self.max.max(nanos);
    }

    /// Adds all the times of `other`.
    pub fn merge(&mut self, other: &Self) {
        self.histogram
            .add(&other.histogram)
            .expect("the ranges are the same");
        self.max = self.max.max(other.max);
    }

    /// How many times there are.
    pub fn count(&self) -> u64 {
        self.histogram.len()
    }

    /// The longest, or zero if there is none.
    pub fn max(&self) -> u64 {
        self.max
    }

    /// The time that this share of all times do not exceed.
    pub fn quantile(&self, share: f64) -> u64 {
        self.histogram.value_at_quantile(share).min(self.max)
    }

    /// Each occupied bucket's time and count, ascending.
    pub fn buckets(&self) -> impl Iterator<Item = (u64, u64)> {
        self.histogram.iter_recorded().map(|bucket| {
            (
                bucket.value_iterated_to().min(self.max),
                bucket.count_at_value(),
            )
        })
    }
}
