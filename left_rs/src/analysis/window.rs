//! Counting the jobs that fall into a stretch of time.

use std::time::Duration;

use super::wide::{Wide, wide};

/// A time of a valid task set, in nanoseconds.
pub(super) fn nanos(time: Duration) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)
}

/// One whole job, in the fixed-point numbers of [`Window::Fluid`].
pub(super) const FLUID_UNIT: u128 = 1 << 48;

/// A stretch of time that starts when a job becomes ready.
#[derive(Clone, Copy)]
pub(super) enum Window {
    /// Every job that touches the window counts in full.
    Whole(u64),
    /// Jobs count in fractions, and the demand comes out multiplied by [`FLUID_UNIT`]. It is never
    /// above the true demand, and a shorter window keeps at least its proportional share of it.
    Fluid(u64),
}

impl Window {
    pub fn unit(self) -> Wide {
        match self {
            Self::Whole(_) => wide(1u8),
            Self::Fluid(_) => wide(FLUID_UNIT),
        }
    }

    /// The jobs of a task that can be released in the window or up to `carry_in` before it.
    #[inline(always)]
    pub fn jobs(self, period: u64, carry_in: u64) -> Wide {
        match self {
            // This is the innermost step, and dividing a u128 is a slow library call.
            Self::Whole(length) if length <= u64::MAX - carry_in => {
                wide((length + carry_in).div_ceil(period))
            }
            _ => self.wide_jobs(period.into(), carry_in.into()),
        }
    }

    #[cold]
    fn wide_jobs(self, period: u128, carry_in: u128) -> Wide {
        wide(match self {
            Self::Whole(length) => (u128::from(length) + carry_in).div_ceil(period),
            Self::Fluid(length) => (u128::from(length) + carry_in) * FLUID_UNIT / period,
        })
    }
}
