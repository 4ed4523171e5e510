//! Timing a short job by the processor's cycle counter, which costs a third of a read of the clock.

use std::num::NonZeroU64;
use std::sync::OnceLock;

use super::clock;
use super::system::System;

/// About 100 µs. Past it the clock's cost no longer matters, and an error in the rate would.
const MOST_TICKS: u64 = 1 << 18;
/// How many nanoseconds the counter is compared with the clock for, once in each process.
const CALIBRATION: u64 = 200_000;
const FRACTION_BITS: u32 = 16;

/// A counter that runs at one rate on every CPU. It holds the nanoseconds per tick, rounded up.
#[derive(Clone, Copy)]
pub(crate) struct CycleCounter(NonZeroU64);

#[inline]
fn ticks() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(not(target_arch = "x86_64"))]
    0
}

impl CycleCounter {
    /// `None` unless the kernel trusts the counter with its own clock. Not real-time safe.
    pub fn get() -> Option<Self> {
        static COUNTER: OnceLock<Option<CycleCounter>> = OnceLock::new();
        *COUNTER.get_or_init(|| {
            let source = "sys/devices/system/clocksource/clocksource0/current_clocksource";
            let trusted = cfg!(target_arch = "x86_64") && System::real().read(source)? == "tsc";
            trusted.then(Self::calibrate)?
        })
    }

    /// The ticks lie within the time, so the rate errs upwards: by a thousandth at most.
    fn calibrate() -> Option<Self> {
        let attempt = |_| {
            let (began, first, after_first) = (clock::now(), ticks(), clock::now());
            while clock::now() - began < CALIBRATION {}
            let (before_last, last, ended) = (clock::now(), ticks(), clock::now());
            let doubt = (after_first - began) + (ended - before_last);
            let ticks = last.checked_sub(first).filter(|&ticks| ticks > 0)?;
            let rate = ((ended - began) << FRACTION_BITS).div_ceil(ticks);
            NonZeroU64::new(rate).filter(|_| doubt <= CALIBRATION / 1000)
        };
        (0..4).find_map(attempt).map(Self)
    }

    #[inline]
    pub fn start(self) -> Stopwatch {
        Stopwatch {
            counter: self,
            began: ticks(),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Stopwatch {
    counter: CycleCounter,
    began: u64,
}

impl Stopwatch {
    /// In nanoseconds. `None` if it is too long to tell, or the counter has gone back.
    #[inline]
    pub fn elapsed(self) -> Option<u64> {
        let ticks = ticks().wrapping_sub(self.began);
        (ticks < MOST_TICKS).then(|| (ticks * self.counter.0.get()) >> FRACTION_BITS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_time_agrees_with_the_clock_and_any_other_is_left_to_it() {
        let Some(counter) = CycleCounter::get() else {
            return;
        };
        let measure = |_| {
            let (before, stopwatch, began) = (clock::now(), counter.start(), clock::now());
            while clock::now() - began < 20_000 {}
            let (ended, elapsed, after) = (clock::now(), stopwatch.elapsed(), clock::now());
            Some((ended - began, elapsed?, after - before))
        };
        let times: Vec<_> = (0..100).filter_map(measure).collect();
        assert!(!times.is_empty());
        for (least, elapsed, most) in times {
            let allowed = least - least / 500..=most + most / 500;
            assert!(allowed.contains(&elapsed), "{elapsed} for {allowed:?}");
        }
        for began in [ticks() - MOST_TICKS, u64::MAX / 2] {
            assert_eq!(Stopwatch { counter, began }.elapsed(), None);
        }
    }
}
