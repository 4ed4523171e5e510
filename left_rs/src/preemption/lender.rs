//! The thread that blocks on a loan in a waiter's place.
//!
//! A waiter that blocks itself cannot act on its time-out while the borrower runs: on the same CPU
//! that has its priority, and on another the kernel spins. The lender blocks one priority below, so
//! the waiter can always preempt both. To recall the loan, it lowers the lender.

use std::ffi::CStr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::os::clock;
use crate::os::futex::{self, LoanWord};
use crate::os::helper::{Helper, Routine};
use crate::os::sched::{self, Affinity, Scheduling};
use crate::protocol::{Channel, Loan, Memory, Sleep};

const BUSY: u32 = 1;
const QUIT: u32 = 2;

/// One block on a loan.
struct Order {
    thread: u32,
    word: &'static LoanWord,
    waiter: Channel<'static>,
    until: u64,
    /// The two references last only as long as this does.
    _memory: Option<Arc<dyn Memory>>,
}

#[derive(Default)]
struct Mailbox {
    state: AtomicU32,
    /// Never contended: the task fills it while the lender is not busy, and the lender empties it.
    order: Mutex<Option<Order>>,
    /// The last borrower, if the kernel has said that it is dead.
    dead: AtomicU32,
}

impl Mailbox {
    fn post(&self, flag: u32) {
        // Release: the lender finds the order.
        self.state.fetch_or(flag, Release);
        futex::wake(&self.state, u32::MAX, false);
    }

    fn replace_order(&self, order: Option<Order>) -> Option<Order> {
        std::mem::replace(&mut *self.order.lock().ok()?, order)
    }
}

impl Routine for Mailbox {
    const NAME: &CStr = c"left-rs lender";

    fn run(&self) {
        loop {
            // Acquire: pairs with `post`.
            match self.state.load(Acquire) {
                0 => futex::wait(&self.state, 0, u32::MAX, None, false),
                BUSY => {
                    let Some(order) = self.replace_order(None) else {
                        return;
                    };
                    let blocked = order
                        .word
                        .block(order.until, order.waiter.between_processes);
                    if blocked == Err(nix::errno::Errno::ESRCH) {
                        // Relaxed: the next line publishes it.
                        self.dead.store(order.thread, Relaxed);
                    }
                    // Release: the task names a borrower again only after we have left the word.
                    self.state.fetch_and(!BUSY, Release);
                    // A loan that cannot be made ends at once, and waking would then be a busy loop.
                    if matches!(blocked, Ok(()) | Err(nix::errno::Errno::ESRCH)) {
                        order.waiter.wake();
                    }
                }
                _ => return,
            }
        }
    }
}

/// What came of asking a lender.
pub(super) enum Lent {
    Made,
    /// It must be asked again in a moment: to put the borrower ahead of other threads, or because it
    /// has yet to get out of its last loan.
    Begun,
    /// The borrower has gone on.
    Needless,
    Dead,
    /// There is no right to give the lender a priority.
    Refused,
}

pub(super) struct Lender {
    helper: Helper<Mailbox>,
    /// Whether its last order has not been recalled.
    stands: bool,
    tries_front: bool,
    /// That order's borrower, its end, and the priority of the waiter.
    last: (u32, u64, i32),
    /// Its task's CPUs, which are the ones that are free while the task waits.
    cpus: Option<Affinity>,
    /// Whether it has been moved from there.
    is_away: bool,
}

impl Lender {
    /// Not real-time safe. `None` if the system refuses another thread.
    pub fn start() -> Option<Self> {
        Some(Self {
            helper: Helper::start(Mailbox::default()).ok()?,
            stands: false,
            tries_front: false,
            last: (0, 0, 0),
            cpus: None,
            is_away: false,
        })
    }

    pub fn exists(&self) -> bool {
        self.helper.exists()
    }

    pub fn confine(&mut self, cpus: &Affinity) {
        (self.cpus, self.is_away) = (Some(*cpus), false);
        let _ = self.helper.confine(cpus);
    }

    pub fn is_busy(&self) -> bool {
        // Acquire: pairs with the end of an order.
        self.helper.routine.state.load(Acquire) & BUSY != 0
    }

    fn set_priority(&self, priority: i32) -> nix::Result<()> {
        let priority = priority.min(*sched::PRIORITIES.end());
        self.helper.schedule(Scheduling::ORDINARY.fifo(priority))
    }

    /// Makes or renews `loan`, for the caller, whose priority is `priority` and above 1.
    ///
    /// A thread that is raised goes behind those of its new priority, and one that is lowered goes
    /// before them. One of those may be what has preempted the borrower. So the lender goes by way
    /// of the caller's own priority, and the borrower with it.
    pub fn lend(&mut self, sleep: &Sleep<'_>, loan: &Loan<'_>, priority: i32) -> Lent {
        let (mailbox, is_busy) = (&*self.helper.routine, self.is_busy());
        if is_busy && !self.stands {
            self.tries_front = !self.tries_front;
            self.dislodge(priority, self.tries_front);
            return Lent::Begun;
        }
        // Relaxed: `is_busy` has ordered it.
        if !is_busy && mailbox.dead.swap(0, Relaxed) == loan.thread {
            return Lent::Dead;
        }
        if let Some(cpus) = self.cpus.filter(|_| self.is_away && !is_busy) {
            self.confine(&cpus);
        }
        if self.set_priority(priority).is_err() {
            return if is_busy { Lent::Begun } else { Lent::Refused };
        }
        let lent = match is_busy {
            true => Lent::Made,
            false if (loan.offer)() => self.order(sleep, loan, priority),
            false => Lent::Needless,
        };
        let _ = self.set_priority(priority - 1);
        lent
    }

    /// The lender is not busy, and has the caller's priority.
    fn order(&mut self, sleep: &Sleep<'_>, loan: &Loan<'_>, priority: i32) -> Lent {
        // SAFETY: the loan's memory keeps both valid, and the order keeps that.
        let (word, waiter) = unsafe {
            (
                &*std::ptr::from_ref(loan.word),
                std::mem::transmute::<Channel<'_>, Channel<'static>>(sleep.channel),
            )
        };
        // Nothing else frees it from a borrower that has stalled. So it is free by the time that the
        // waiter evicts that one, or looks whether another has.
        let until = sleep.until.unwrap_or(u64::MAX);
        self.last = (loan.thread, until, priority);
        self.helper.routine.replace_order(Some(Order {
            thread: loan.thread,
            word,
            waiter,
            until,
            _memory: loan.memory.cloned(),
        }));
        self.helper.routine.post(BUSY);
        (self.stands, self.tries_front) = (true, false);
        // The borrower moves with the lender only once that has blocked. Letting it do so now is
        // safe if the borrower cannot be running: the kernel would spin, and shut us out.
        if sched::PRIORITIES.contains(&priority) && sched::shares_only_cpu(loan.thread) {
            sched::yield_cpu();
            return Lent::Made;
        }
        Lent::Begun
    }

    /// Lets it run, so that it gets out of a loan that has been recalled. From the `front` it comes
    /// after its old borrower, which may loop. From the back it comes before that one, but after all
    /// others of its priority.
    fn dislodge(&mut self, priority: i32, front: bool) {
        let (borrower, until, _) = self.last;
        let _ = self.helper.schedule(Scheduling::ORDINARY);
        if front {
            let _ = self.set_priority(priority);
        } else if clock::now() >= until {
            // A preemptible kernel spins past the time-out for as long as the borrower is on a CPU.
            // On that very CPU it cannot.
            if let Some(cpu) = Affinity::of(borrower)
                .ok()
                .filter(|on| on.only_cpu().is_some())
            {
                self.is_away = self.helper.confine(&cpu).is_ok();
            }
        }
        let _ = self.set_priority(priority - 1);
    }

    /// The borrower loses the priority at once, though the lender may stay blocked for a while.
    pub fn recall(&mut self) {
        self.stands = false;
        if self.is_busy() {
            // Lowering a priority is always allowed.
            let _ = self.helper.schedule(Scheduling::ORDINARY);
        }
    }
}

impl Drop for Lender {
    fn drop(&mut self) {
        let (_, until, priority) = self.last;
        while self.exists() && self.is_busy() {
            // Before its time-out, raising it would only raise the borrower.
            if clock::now() >= until {
                self.dislodge(priority, false);
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        // The caller is about to wait for it, so the caller's place is one where it gets to run.
        let _ = match sched::priority_of(0) {
            Ok(priority @ 1..) => self.set_priority(priority),
            _ => self.helper.schedule(Scheduling::ORDINARY),
        };
        let _ = Affinity::current().map(|cpus| self.confine(&cpus));
        self.helper.routine.post(QUIT);
    }
}
