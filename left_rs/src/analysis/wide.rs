//! Arithmetic that cannot wrap.

use std::ops::{Add, AddAssign, Mul, Sub, SubAssign};

/// A count or a time in nanoseconds. It saturates, and a saturated value is far past any deadline,
/// so it can only lead to a miss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Wide(pub u128);

pub(super) const ZERO: Wide = Wide(0);

/// More than any count.
pub(super) const ENDLESS: Wide = Wide(u128::MAX);

pub(super) fn wide(value: impl Into<u128>) -> Wide {
    Wide(value.into())
}

impl Add for Wide {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Wide {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Mul for Wide {
    type Output = Self;

    /// Nearly all factors fit in 64 bits, and then one instruction does it with no check.
    #[inline]
    fn mul(self, other: Self) -> Self {
        #[cold]
        fn large(a: u128, b: u128) -> u128 {
            a.saturating_mul(b)
        }
        Self(match (u64::try_from(self.0), u64::try_from(other.0)) {
            (Ok(a), Ok(b)) => u128::from(a) * u128::from(b),
            _ => large(self.0, other.0),
        })
    }
}

impl AddAssign for Wide {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Wide {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}
