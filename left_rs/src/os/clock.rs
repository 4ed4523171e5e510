//! Time as 64-bit nanoseconds of the monotonic clock. Conversions saturate, at 584 years.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use nix::sys::prctl;

/// The `Instant` at which the monotonic clock read zero.
///
/// The standard library does not tell it, so it is bracketed between reads of the clock. The middle
/// of the bracket is off by less than the time that one read takes, which no caller can observe.
fn origin() -> Instant {
    static ORIGIN: OnceLock<Instant> = OnceLock::new();
    *ORIGIN.get_or_init(|| {
        let bracket = |_| {
            let (before, instant, after) = (now(), Instant::now(), now());
            [after, before].map(|uptime| instant - Duration::from_nanos(uptime))
        };
        let narrow = |a: [Instant; 2], b: [Instant; 2]| [a[0].max(b[0]), a[1].min(b[1])];
        let [earliest, latest] = (1..32).map(bracket).fold(bracket(0), narrow);
        earliest + (latest - earliest) / 2
    })
}

/// Does the one-time work, which a real-time thread should not wait for.
pub(crate) fn prepare() {
    origin();
}

#[inline]
fn read(clock: libc::clockid_t) -> u64 {
    let mut time = timespec(0);
    // SAFETY: `time` outlives the call, and stays zero if there is no such clock.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

#[inline]
pub(crate) fn now() -> u64 {
    read(libc::CLOCK_MONOTONIC)
}

/// How long a thread of this process has run for. `None` if there is no such thread.
pub(crate) fn cpu_time_of(thread: u32) -> Option<u64> {
    // The kernel's name for a thread's clock, as `pthread_getcpuclockid` makes it.
    const THREAD_SCHEDULER_CLOCK: u32 = 6;
    let clock = ((!thread << 3) | THREAD_SCHEDULER_CLOCK) as libc::clockid_t;
    Some(read(clock)).filter(|&time| time != 0)
}

/// How long the calling thread has run. Unlike `now`, this is a system call.
pub(crate) fn cpu_time() -> u64 {
    read(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// Sleeps until `time`, through any signal, and returns the time then.
pub(crate) fn sleep_until(time: u64) -> u64 {
    let (clock, until) = (libc::CLOCK_MONOTONIC, timespec(time));
    loop {
        let now = now();
        if now >= time {
            return now;
        }
        // SAFETY: `until` outlives the call, and an absolute sleep writes no remainder.
        unsafe { libc::clock_nanosleep(clock, libc::TIMER_ABSTIME, &until, std::ptr::null_mut()) };
    }
}

#[inline]
pub(crate) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

pub(crate) fn from_instant(instant: Instant) -> u64 {
    nanos(instant.saturating_duration_since(origin()))
}

pub(crate) fn to_instant(time: u64) -> Instant {
    origin() + Duration::from_nanos(time)
}

#[inline]
pub(crate) fn timespec(time: u64) -> libc::timespec {
    libc::timespec {
        tv_sec: (time / 1_000_000_000) as _,
        tv_nsec: (time % 1_000_000_000) as _,
    }
}

/// How late the kernel may fire the calling thread's timers, so as to merge them. It is 50 µs by
/// default, and does not apply to a real-time thread.
#[derive(Clone, Copy)]
pub(crate) struct TimerSlack(libc::c_ulong);

impl TimerSlack {
    pub const LEAST: Self = Self(1);

    pub fn current() -> Self {
        Self(prctl::get_timerslack().unwrap_or(0).max(0) as _)
    }

    pub fn apply(self) {
        // To the kernel, zero would mean the default.
        if self.0 != 0 {
            // Only a sandbox refuses, and the timers then keep their slack.
            let _ = prctl::set_timerslack(self.0);
        }
    }
}
