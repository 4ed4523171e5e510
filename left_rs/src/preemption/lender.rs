//! The thread that blocks on a loan in a waiter's place.
//!
//! A waiter that blocks itself cannot act on its time-out while the borrower runs: on the same CPU
//! that has its priority, and on another the kernel spins. The lender blocks one priority below, so
//! the waiter can always preempt both. To recall the loan, it lowers the lender.

use std::ffi::CStr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex};

use crate::os::clock;
use crate::os::futex::{self, LoanWord};
use crate::os::helper::{Helper, Routine};
use crate::os::sched::{self, Affinity, Scheduling};
use crate::protocol::{Channel, Loan, Memory, Sleep};

/// Nothing but its time-out frees a lender from a borrower that has stalled, so it blocks for no
/// more nanoseconds than this at a time.
const LONGEST_BLOCK: u64 = 250_000;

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
    /// The loan stands, or will in a moment.
    Made,
    /// The lender must first get out of its last loan, which may not wake the waiter.
    Later,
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
}

impl Lender {
    /// Not real-time safe. `None` if the system refuses another thread.
    pub fn start() -> Option<Self> {
        Some(Self {
            helper: Helper::start(Mailbox::default()).ok()?,
            stands: false,
        })
    }

    pub fn exists(&self) -> bool {
        self.helper.exists()
    }

    /// Its task's CPUs are the ones that are free while the task waits.
    pub fn confine(&self, affinity: &Affinity) {
        let _ = self.helper.confine(affinity);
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
            // It must get to run before its old borrower does, so both start from the back.
            let _ = self.helper.schedule(Scheduling::ORDINARY);
            let _ = self.set_priority(priority - 1);
            return Lent::Later;
        }
        // Relaxed: `is_busy` has ordered it.
        if !is_busy && mailbox.dead.swap(0, Relaxed) == loan.thread {
            return Lent::Dead;
        }
        if self.set_priority(priority).is_err() {
            return if is_busy { Lent::Later } else { Lent::Refused };
        }
        let is_made = is_busy || (loan.offer)();
        if is_made && !is_busy {
            let until = (clock::now() + LONGEST_BLOCK).min(loan.due.unwrap_or(u64::MAX));
            // SAFETY: the loan's memory keeps both valid, and the order keeps that.
            let (word, waiter) = unsafe {
                (
                    &*std::ptr::from_ref(loan.word),
                    std::mem::transmute::<Channel<'_>, Channel<'static>>(sleep.channel),
                )
            };
            mailbox.replace_order(Some(Order {
                thread: loan.thread,
                word,
                waiter,
                until,
                _memory: loan.memory.cloned(),
            }));
            mailbox.post(BUSY);
            self.stands = true;
            // The borrower moves with the lender only once that has blocked. Letting it do so now
            // is safe if the borrower cannot be running: the kernel would spin, and shut us out.
            if sched::PRIORITIES.contains(&priority) && sched::shares_only_cpu(loan.thread) {
                sched::yield_cpu();
            }
        }
        let _ = self.set_priority(priority - 1);
        if is_made { Lent::Made } else { Lent::Needless }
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
    /// The caller is about to wait for it, so the caller's place is one where it gets to run. A
    /// busy one must not pass that priority on.
    fn drop(&mut self) {
        if let Some(own) = Scheduling::current().ok().filter(|_| self.exists()) {
            let priority = own.priority;
            let _ = match priority > 0 && !self.is_busy() {
                true => self.set_priority(priority),
                false => self.helper.schedule(Scheduling::ORDINARY),
            };
            let _ = Affinity::current().map(|cpus| self.confine(&cpus));
        }
        self.helper.routine.post(QUIT);
    }
}
