//! The work that every contender does.

use std::time::{Duration, Instant};

/// A state of 64 bytes.
pub type Small = [u64; 8];

/// A state of 64 KiB.
pub type Large = [u64; 8192];

/// The body of every update: it adds one to each of the first eight words.
#[inline]
pub fn advance(state: &mut impl AsMut<[u64]>) {
    state
        .as_mut()
        .iter_mut()
        .take(8)
        .for_each(|word| *word += 1);
}

/// The test of every update. It must read the copy, as it would have to to find a fault.
#[inline]
pub fn has_advanced<T: AsRef<[u64]>>(before: &T, after: &T) -> bool {
    let pairs = before
        .as_ref()
        .iter()
        .zip(std::hint::black_box(after).as_ref())
        .take(8);
    pairs.fold(0, |wrong, (before, after)| wrong | (after ^ (before + 1))) == 0
}

/// Uses the CPU for `time`. A gap in the clock means that another thread ran, and does not count.
pub fn compute(time: Duration) {
    let (mut used, mut last) = (Duration::ZERO, Instant::now());
    while used < time {
        let now = Instant::now();
        used += (now - std::mem::replace(&mut last, now)).min(Duration::from_micros(2));
    }
}
