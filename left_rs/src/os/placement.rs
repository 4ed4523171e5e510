//! Giving a thread a CPU and a priority, and taking them away again.
//!
//! The order of the steps matters. A thread that is pinned while its priority is low can be starved
//! by whatever else runs on that CPU, and then never takes the next step. So a thread always
//! changes its affinity at the higher of its two priorities.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread::JoinHandle;

use nix::errno::Errno;
use nix::sys::resource::Resource;

use super::clock::TimerSlack;
use super::refusal::Refusal;
use super::sched::{Affinity, Scheduling, soft_limit};

/// What is asked for. The rest stays as it is.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Placement {
    pub cpu: Option<usize>,
    pub priority: Option<i32>,
    /// A priority that the thread must be able to take later on.
    pub boost: Option<i32>,
    /// Whether the threads and programs that this thread starts should be ordinary.
    pub reset_on_fork: bool,
}

/// What a [`Placement`] replaced.
#[derive(Clone, Copy, Default)]
pub(crate) struct Original {
    /// The kernel forgets a thread's timer slack while it is real-time.
    scheduling: Option<(Scheduling, TimerSlack)>,
    place: Option<Whereabouts>,
}

impl Original {
    /// Adds what only a later placement replaced.
    pub fn or(self, later: Self) -> Self {
        Self {
            scheduling: self.scheduling.or(later.scheduling),
            place: self.place.or(later.place),
        }
    }

    /// For the thread that was placed. It restores all that it can, and allocates nothing.
    pub fn restore(&self) -> Result<(), Refusal> {
        let unpinned = self.place.map_or(Ok(()), |place| place.move_there());
        if let Some((scheduling, slack)) = self.scheduling {
            let refused = |errno| Refusal::of_priority(scheduling.priority, errno);
            scheduling.apply().map_err(refused)?;
            slack.apply();
        }
        unpinned.map_err(|errno| Refusal::Os("restore the thread's affinity", errno))
    }
}

pub(crate) fn current() -> Result<(Scheduling, Affinity), Refusal> {
    let unknown = |errno| Refusal::Os("read the thread's priority and affinity", errno);
    let scheduling = Scheduling::current().map_err(unknown)?;
    Ok((scheduling, Affinity::current().map_err(unknown)?))
}

impl Placement {
    /// Places the calling thread, or leaves it as it was. It allocates nothing.
    pub fn apply(&self) -> Result<Original, Refusal> {
        let before = Whereabouts::current()?;
        let (scheduling, slack) = (before.scheduling, TimerSlack::current());
        let everything = Original {
            scheduling: Some((scheduling, slack)),
            place: self.cpu.map(|_| before),
        };
        if let Err(refusal) = self.steps(scheduling) {
            let _ = everything.restore();
            return Err(refusal);
        }
        if self.priority.is_none() && self.boost.is_some() {
            slack.apply();
        }
        Ok(Original {
            scheduling: everything.scheduling.filter(|_| self.priority.is_some()),
            ..everything
        })
    }

    fn steps(&self, before: Scheduling) -> Result<(), Refusal> {
        let priority = self.priority.unwrap_or(before.priority);
        // Better to learn now than in an access that the boost is not allowed.
        let boost = self.boost.filter(|&boost| boost > priority);
        boost.map_or(Ok(()), |boost| try_boost(before, boost))?;
        let prioritise = || match self.priority {
            Some(priority) if self.reset_on_fork => set_priority(before.not_inherited(), priority),
            Some(priority) => set_priority(before, priority),
            None if boost.is_some() => set(before),
            None => Ok(()),
        };
        let pin = || self.cpu.map_or(Ok(()), pin);
        // Lowering also comes last because a thread without rights cannot undo it.
        if priority < before.priority {
            pin().and_then(|()| prioritise())
        } else {
            prioritise().and_then(|()| pin())
        }
    }

    /// Places a thread that the caller has just started, and that waits, if that raises it. Left to
    /// itself it would start as an ordinary thread, perhaps on a CPU where none gets to run.
    /// Failures show when the thread calls [`apply`](Self::apply).
    pub fn raise_new_thread<T>(&self, parent: Scheduling, thread: &JoinHandle<T>) {
        let (Some(cpu), Some(priority)) = (self.cpu, self.priority) else {
            return;
        };
        if priority > parent.inherited_priority() {
            let raised = parent.not_inherited().fifo(priority).apply_to(thread);
            let _ = raised.and_then(|()| Affinity::new([cpu])?.apply_to(thread));
        }
    }
}

/// Finds out whether the thread will be allowed to rise to `boost` from a lower priority.
fn try_boost(current: Scheduling, boost: i32) -> Result<(), Refusal> {
    // Going down is always allowed and proves nothing, so the trial is a step up.
    if boost <= current.priority && boost as u64 <= soft_limit(Resource::RLIMIT_RTPRIO) {
        return Ok(());
    }
    let trial = current.at(boost.max(current.priority + 1).min(99));
    trial
        .apply()
        .map_err(|errno| Refusal::of_priority(boost, errno))
}

/// `SCHED_FIFO` at `priority`. A thread that was granted `SCHED_RR`, as rtkit does, may have no
/// right to change its policy, and then keeps it.
fn set_priority(from: Scheduling, priority: i32) -> Result<(), Refusal> {
    let (fifo, same_policy) = (from.fifo(priority), from.at(priority));
    match set(fifo) {
        Err(Refusal::Priority(_)) if same_policy != fifo => set(same_policy),
        result => result,
    }
}

/// Applies it, and reads it back.
fn set(wanted: Scheduling) -> Result<(), Refusal> {
    let refused = |errno| Refusal::of_priority(wanted.priority, errno);
    wanted.apply().map_err(refused)?;
    if Scheduling::current().map_err(refused)? != wanted {
        return Err(refused(Errno::ENOTSUP));
    }
    Ok(())
}

/// Pins the calling thread, and reads the result back.
pub(crate) fn pin(cpu: usize) -> Result<(), Refusal> {
    let pinned = Affinity::new([cpu]).and_then(|only| only.apply());
    match pinned.and_then(|()| Affinity::current()) {
        Ok(affinity) if affinity.is_only(cpu) => Ok(()),
        Ok(_) | Err(Errno::EINVAL) => Err(Refusal::Cpu(cpu)),
        Err(errno) => Err(Refusal::Os("pin the thread", errno)),
    }
}

/// Where and how some thread runs. While it waits for another to end, that is a place where the
/// other gets to run, and disturbs nobody more than the waiting thread would.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Whereabouts {
    pub scheduling: Scheduling,
    affinity: Affinity,
    cpu: Option<usize>,
}

impl Whereabouts {
    pub fn current() -> Result<Self, Refusal> {
        let (scheduling, affinity) = current()?;
        let cpu = nix::sched::sched_getcpu().ok();
        Ok(Self {
            scheduling,
            affinity,
            cpu,
        })
    }

    /// For a thread that has moved on: any of its CPUs will do, and no priority is needed.
    pub fn not_waiting(self) -> Self {
        Self {
            scheduling: self.scheduling.ordinary(),
            cpu: None,
            ..self
        }
    }

    /// Gives the calling thread that affinity. It goes by way of the very CPU, since the scheduler
    /// would take milliseconds to move the thread off a busy one once it is ordinary.
    fn move_there(&self) -> nix::Result<()> {
        let _ = self.cpu.map(pin);
        self.affinity.apply()
    }

    /// Moves the calling thread there if it is real-time, and lowers it to the priority there.
    pub fn retire_to(&self) {
        let Some(own) = Scheduling::current().ok().filter(|own| own.is_real_time()) else {
            let _ = self.affinity.apply();
            return;
        };
        let _ = self.move_there();
        let _ = match self.scheduling.priority {
            0 => own.ordinary().apply(),
            priority => own.at(priority.min(own.priority)).apply(),
        };
    }
}

/// Whether a thread still has the CPU and the priority that it was given, which anyone with the
/// right can change from outside. Whoever wants to know asks the kernel, so the thread pays nothing.
///
/// One word holds the thread's id (zero once there is nothing to watch), its CPU, its priority and
/// the last answer.
#[derive(Debug, Default)]
pub(crate) struct PlacementWatch(AtomicU64);

impl PlacementWatch {
    const HOLDS: u64 = 1;

    pub fn start(&self, thread: u32, cpu: usize, priority: i32) {
        let word = u64::from(thread) << 32 | (cpu as u64) << 16 | (priority as u64) << 8;
        // Relaxed: the word stands alone.
        self.0.store(word | Self::HOLDS, Relaxed);
    }

    /// Makes `answer` final. Call it before the library itself changes the thread.
    pub fn stop(&self, answer: bool) {
        // SeqCst: a reader that sees the thread's next change of priority also sees this.
        self.0.store(answer.into(), SeqCst);
    }

    /// Makes no system call.
    pub fn last_answer(&self) -> bool {
        // Relaxed: the word stands alone.
        self.0.load(Relaxed) & Self::HOLDS != 0
    }

    /// Makes a few system calls that do not block, unless the watch has stopped.
    pub fn holds(&self) -> bool {
        // Relaxed: the swap below finds out whether it was current.
        let word = self.0.load(Relaxed);
        let (thread, cpu, priority) = ((word >> 32) as u32, (word >> 16) as u16, (word >> 8) as u8);
        let before = word & Self::HOLDS != 0;
        let ask = || {
            // A boost or a ceiling mutex raises the priority for a while, which loses nothing.
            let urgent = Scheduling::of(thread)?.priority >= priority.into();
            nix::Result::Ok(urgent && Affinity::of(thread)?.is_only(cpu.into()))
        };
        // A thread that has ended keeps its last answer, also when its id has been given out again.
        if thread == 0 || ask().unwrap_or(before) == before || !super::thread::exists(thread) {
            return before;
        }
        // SeqCst: pairs with `stop`.
        let _ = (self.0).compare_exchange(word, word ^ Self::HOLDS, SeqCst, SeqCst);
        self.last_answer()
    }
}
