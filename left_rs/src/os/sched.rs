//! A thread's scheduling policy and affinity, as the kernel has them.

use std::os::unix::thread::JoinHandleExt;
use std::thread::JoinHandle;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::Pid;

use crate::SetupError;

pub(crate) const MAX_CPUS: usize = CpuSet::count();
/// The thread id that means the caller.
const THIS_THREAD: u32 = 0;
pub(crate) const PRIORITIES: std::ops::RangeInclusive<i32> = 1..=99;
const SCHED_DEADLINE: i32 = 6;

/// A scheduling policy, with the kernel's flag `SCHED_RESET_ON_FORK`, and a priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Scheduling {
    policy: i32,
    pub priority: i32,
    /// What a `SCHED_DEADLINE` thread has in place of a priority.
    reservation: Option<Attributes>,
}

/// The first version of the kernel's `sched_attr`, which is only ever handed back to it.
type Attributes = [u64; 6];

impl Scheduling {
    pub const ORDINARY: Self = Self {
        policy: libc::SCHED_OTHER,
        priority: 0,
        reservation: None,
    };

    pub fn current() -> nix::Result<Self> {
        Self::of(THIS_THREAD)
    }

    /// The kernel is asked directly: glibc's answer may be out of date, and musl has none.
    pub fn of(thread: u32) -> nix::Result<Self> {
        let priority = priority_of(thread)?;
        // SAFETY: it takes no pointer.
        let policy = Errno::result(unsafe { libc::syscall(libc::SYS_sched_getscheduler, thread) })?;
        let mut scheduling = Self {
            policy: policy as i32,
            priority,
            reservation: None,
        };
        if scheduling.class() == SCHED_DEADLINE {
            let attributes = scheduling.reservation.insert([0; 6]).as_mut_ptr();
            let size = size_of::<Attributes>();
            // SAFETY: the kernel writes at most `size` bytes.
            Errno::result(unsafe {
                libc::syscall(libc::SYS_sched_getattr, thread, attributes, size, 0)
            })?;
        }
        Ok(scheduling)
    }

    fn class(self) -> i32 {
        self.policy & !libc::SCHED_RESET_ON_FORK
    }

    /// Only a privileged thread may clear the flag, so it is kept.
    fn with(self, class: i32, priority: i32) -> Self {
        Self {
            policy: class | (self.policy & libc::SCHED_RESET_ON_FORK),
            priority,
            reservation: None,
        }
    }

    pub fn fifo(self, priority: i32) -> Self {
        self.with(libc::SCHED_FIFO, priority)
    }

    /// The same real-time policy at another priority, or `SCHED_FIFO` if it is not one.
    pub fn at(self, priority: i32) -> Self {
        match self.class() {
            libc::SCHED_RR => self.with(libc::SCHED_RR, priority),
            _ => self.fifo(priority),
        }
    }

    pub fn ordinary(self) -> Self {
        self.with(libc::SCHED_OTHER, 0)
    }

    /// The threads and programs that this thread starts are then ordinary.
    pub fn not_inherited(mut self) -> Self {
        self.policy |= libc::SCHED_RESET_ON_FORK;
        self
    }

    /// The priority with which a new thread of this one starts.
    pub fn inherited_priority(self) -> i32 {
        match self.policy & libc::SCHED_RESET_ON_FORK {
            0 => self.priority,
            _ => 0,
        }
    }

    pub fn is_real_time(self) -> bool {
        [libc::SCHED_FIFO, libc::SCHED_RR].contains(&self.class())
    }

    /// Gives it to the calling thread, without allocating.
    pub fn apply(self) -> nix::Result<()> {
        // SAFETY: the calling thread exists.
        let set = |scheduling: Self| unsafe { scheduling.set(libc::pthread_self()) };
        let Some(attributes) = self.reservation else {
            return set(self);
        };
        // The C library does not know this policy, but must forget the last one.
        set(self.ordinary())?;
        // SAFETY: the kernel reads what it wrote earlier, which begins with its own size.
        Errno::result(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, attributes.as_ptr(), 0) })
            .map(drop)
    }

    /// Gives it to another thread, which must not end meanwhile.
    pub fn apply_to<T>(self, thread: &JoinHandle<T>) -> nix::Result<()> {
        // SAFETY: the handle has not been joined.
        unsafe { self.set(thread.as_pthread_t() as _) }
    }

    /// Gives it to the calling thread for a while, or gives back what that had. The C library is
    /// not told, so its copy is right again afterwards.
    pub fn apply_briefly(self) -> nix::Result<()> {
        // SAFETY: the kernel's `sched_param` is one int.
        let set = unsafe {
            libc::syscall(
                libc::SYS_sched_setscheduler,
                THIS_THREAD,
                self.policy,
                &raw const self.priority,
            )
        };
        Errno::result(set).map(drop)
    }

    /// Whether the thread runs before every one that has a priority.
    #[inline]
    pub fn has_reservation(self) -> bool {
        self.reservation.is_some()
    }

    /// This goes through the C library, since glibc keeps a copy of the priority and goes back to
    /// that when a ceiling mutex is unlocked. musl implements this call, unlike `sched_setscheduler`.
    ///
    /// # Safety
    ///
    /// `thread` has not been joined or detached.
    pub(super) unsafe fn set(self, thread: libc::pthread_t) -> nix::Result<()> {
        // SAFETY: it holds only integers.
        let mut parameters: libc::sched_param = unsafe { std::mem::zeroed() };
        parameters.sched_priority = self.priority;
        // SAFETY: the caller's contract, and `parameters` outlives the call.
        match unsafe { libc::pthread_setschedparam(thread, self.policy, &parameters) } {
            0 => Ok(()),
            errno => Err(Errno::from_raw(errno)),
        }
    }
}

/// A thread's own priority, without what it inherits. It may belong to any process.
pub(crate) fn priority_of(thread: u32) -> nix::Result<i32> {
    let mut priority = 0_i32;
    // SAFETY: the kernel's `sched_param` is one int, which `priority` has room for.
    Errno::result(unsafe { libc::syscall(libc::SYS_sched_getparam, thread, &raw mut priority) })?;
    Ok(priority)
}

/// Whether `thread` and the caller are pinned to the same CPU.
pub(crate) fn shares_only_cpu(thread: u32) -> bool {
    let here = nix::sched::sched_getcpu();
    let is_pinned =
        |thread| here.is_ok_and(|cpu| Affinity::of(thread).is_ok_and(|on| on.is_only(cpu)));
    is_pinned(thread) && is_pinned(THIS_THREAD)
}

/// Lets the threads of the caller's priority run first.
pub(crate) fn yield_cpu() {
    let _ = nix::sched::sched_yield();
}

pub(crate) fn soft_limit(resource: Resource) -> u64 {
    getrlimit(resource).map_or(0, |(soft, _)| soft)
}

/// How many nanoseconds a real-time thread may run without sleeping before the kernel signals it.
pub(crate) fn run_time_limit() -> u64 {
    getrlimit(Resource::RLIMIT_RTTIME).map_or(u64::MAX, |(soft, _)| soft.saturating_mul(1000))
}

pub(crate) fn check_priority(setting: &'static str, value: i32) -> Result<i32, SetupError> {
    if PRIORITIES.contains(&value) {
        return Ok(value);
    }
    Err(SetupError::PriorityOutOfRange { setting, value })
}

/// The CPUs on which a thread may run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Affinity(CpuSet);

impl Affinity {
    pub fn current() -> nix::Result<Self> {
        Self::of(THIS_THREAD)
    }

    pub fn of(thread: u32) -> nix::Result<Self> {
        sched_getaffinity(Pid::from_raw(thread as i32)).map(Self)
    }

    pub fn new(cpus: impl IntoIterator<Item = usize>) -> nix::Result<Self> {
        let mut set = CpuSet::new();
        cpus.into_iter().try_for_each(|cpu| set.set(cpu))?;
        Ok(Self(set))
    }

    fn cpus(&self) -> impl Iterator<Item = usize> {
        (0..MAX_CPUS).filter(|&cpu| self.0.is_set(cpu) == Ok(true))
    }

    pub fn only_cpu(&self) -> Option<usize> {
        let mut cpus = self.cpus();
        cpus.next().filter(|_| cpus.next().is_none())
    }

    pub fn is_only(&self, cpu: usize) -> bool {
        Self::new([cpu]).is_ok_and(|only| only.0 == self.0)
    }

    /// Gives it to the calling thread, as far as these CPUs exist.
    pub fn apply(&self) -> nix::Result<()> {
        sched_setaffinity(Pid::from_raw(0), &self.0)
    }

    /// Gives it to another thread, which must not end meanwhile.
    pub fn apply_to<T>(&self, thread: &JoinHandle<T>) -> nix::Result<()> {
        // SAFETY: the handle has not been joined.
        unsafe { self.set(thread.as_pthread_t() as _) }
    }

    /// # Safety
    ///
    /// `thread` has not been joined or detached.
    pub(super) unsafe fn set(&self, thread: libc::pthread_t) -> nix::Result<()> {
        let set = (&raw const self.0).cast();
        // SAFETY: the caller's contract, and `CpuSet` is a transparent `cpu_set_t`.
        match unsafe { libc::pthread_setaffinity_np(thread, size_of::<CpuSet>(), set) } {
            0 => Ok(()),
            errno => Err(Errno::from_raw(errno)),
        }
    }
}

/// The CPUs that a thread can be pinned to. Isolated CPUs are in no inherited mask, so a helper
/// thread asks for every CPU and sees which it gets.
pub(crate) fn usable_cpus() -> Vec<usize> {
    let ask = || {
        let _ = Affinity::new(0..MAX_CPUS).and_then(|all| all.apply());
        Affinity::current().map_or(Vec::new(), |all| all.cpus().collect())
    };
    let helper = std::thread::Builder::new().spawn(ask).ok();
    helper
        .and_then(|helper| helper.join().ok())
        .unwrap_or_default()
}
