//! Reading and changing a thread's settings behind the library's back. An id of 0 is the caller.

use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::prctl;
use nix::sys::resource::{Resource, UsageWho, getrusage, setrlimit};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::Pid;

#[derive(Debug, PartialEq)]
pub struct Settings {
    pub policy: i32,
    pub priority: i32,
    pub cpus: Vec<usize>,
    pub timer_slack: i32,
}

impl Settings {
    pub fn current() -> Self {
        let set = sched_getaffinity(Pid::from_raw(0)).unwrap();
        let cpus = (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu).unwrap());
        let mut priority = 0;
        // SAFETY: the kernel writes one int.
        unsafe {
            libc::syscall(libc::SYS_sched_getparam, 0, &raw mut priority);
            Self {
                policy: libc::syscall(libc::SYS_sched_getscheduler, 0) as i32,
                priority,
                cpus: cpus.collect(),
                timer_slack: prctl::get_timerslack().unwrap(),
            }
        }
    }
}

pub fn id() -> i32 {
    nix::unistd::gettid().as_raw()
}

pub fn cpu_time() -> Duration {
    let time = clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID);
    time.unwrap().into()
}

/// How often the caller has given up its CPU of its own accord.
pub fn sleeps() -> i64 {
    let usage = getrusage(UsageWho::RUSAGE_THREAD).unwrap();
    usage.voluntary_context_switches()
}

pub fn set_policy(id: i32, policy: i32, priority: i32) {
    // SAFETY: the kernel reads one int.
    let result = unsafe { libc::syscall(libc::SYS_sched_setscheduler, id, policy, &priority) };
    assert_eq!(result, 0);
}

pub fn set_cpus(id: i32, cpus: &[usize]) {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu).unwrap());
    sched_setaffinity(Pid::from_raw(id), &set).unwrap();
}

pub fn set_timer_slack(nanos: libc::c_ulong) {
    prctl::set_timerslack(nanos).unwrap();
}

/// Makes the whole process an ordinary user's, with no right to a real-time priority.
pub fn give_up_rights() {
    const NOBODY: u32 = 65534;
    setrlimit(Resource::RLIMIT_RTPRIO, 0, 0).unwrap();
    // SAFETY: plain system calls. Only root has anything to give up.
    unsafe { assert!(libc::geteuid() != 0 || libc::setuid(NOBODY) == 0) };
}

/// Runs `work` on a thread whose settings it may spoil.
pub fn on_a_thread<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}
