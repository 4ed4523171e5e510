//! The heart of MSRP-FT: the holder of a FIFO lock publishes its section, and the waiters run
//! replicas of it on their own copies. The first replica to pass commits for the holder.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::sync::Ordering::{Acquire, Relaxed, Release};
use super::sync::{self, AtomicU64, Spin, UnsafeCell};
use super::ticket::TicketLock;

// The status word: | open 1 | won 1 | faults 18 | permits 18 | helpers 10 | committed buffer 16 |
const BUFFER: u64 = 0xffff;
const HELPER: u64 = 1 << 16;
/// One for each replica that may yet start. A request has its budget plus one in all, so that no
/// replica starts which could only prolong it. Once one has won, the field counts late faults.
const PERMIT: u64 = 1 << 26;
const FAULT: u64 = 1 << 44;
const WON: u64 = 1 << 62;
const OPEN: u64 = 1 << 63;
const MOST_HELPERS: u64 = PERMIT / HELPER - 1;
/// A larger budget counts as this.
const MOST_FAULTS: u32 = (WON / FAULT - 2) as u32;

fn faults(status: u64) -> u32 {
    ((status % WON) / FAULT) as u32
}

fn permits(status: u64) -> u64 {
    (status % FAULT) / PERMIT
}

fn helpers(status: u64) -> u64 {
    (status % PERMIT) / HELPER
}

/// Whether another replica may start.
fn is_wanted(status: u64) -> bool {
    status & (OPEN + WON) == OPEN && permits(status) > 0
}

/// A body and its test: `section(before, copy)` tells whether the copy passed.
type Section<'a, T> = dyn Fn(&T, &mut T) -> bool + Sync + 'a;

/// The holder's section, with its lifetime erased.
type Descriptor<T> = Option<*const Section<'static, T>>;

/// What changes hands, on one cache line.
struct Lock<T> {
    tickets: TicketLock,
    status: AtomicU64,
    descriptor: UnsafeCell<Descriptor<T>>,
}

struct Shared<T> {
    lock: CachePadded<Lock<T>>,
    /// The committed one, and a spare for each participant.
    buffers: Box<[CachePadded<UnsafeCell<T>>]>,
}

// SAFETY: the section behind the descriptor is `Sync`, and is reached only while its holder waits.
// A buffer is written only as a spare, which nobody else names.
unsafe impl<T: Send + Sync> Sync for Shared<T> {}
// SAFETY: as above.
unsafe impl<T: Send + Sync> Send for Shared<T> {}

/// One thread's part in the protocol.
pub struct Participant<T> {
    shared: Arc<Shared<T>>,
    spare: u64,
}

/// How a request ended.
pub struct Outcome {
    pub committed: bool,
    /// Over all replicas, until one committed.
    pub faults: u32,
    /// Replicas that faulted after that.
    pub late_faults: u32,
}

impl<T: Clone + 'static> Participant<T> {
    pub fn share(initial: &T, participants: u16) -> Vec<Self> {
        let buffer = |_| CachePadded::new(UnsafeCell::new(initial.clone()));
        let shared = Arc::new(Shared {
            lock: CachePadded::new(Lock {
                tickets: TicketLock::new(),
                status: AtomicU64::new(0),
                descriptor: UnsafeCell::new(None),
            }),
            buffers: (0..=participants).map(buffer).collect(),
        });
        let participant = |spare: u16| Self {
            shared: Arc::clone(&shared),
            spare: spare.into(),
        };
        (1..=participants).map(participant).collect()
    }

    /// Helps those ahead, and then runs `section` until a replica passes or more than `budget` fault.
    #[inline]
    pub fn request(
        &mut self,
        section: impl Fn(&T, &mut T) -> bool + Sync,
        budget: u32,
        spin_limit: Duration,
    ) -> Outcome {
        let (shared, spare, budget) = (&*self.shared, &mut self.spare, budget.min(MOST_FAULTS));
        let lock = &*shared.lock;
        let _ticket = lock.tickets.lock(spin_limit, || shared.help(spare));

        let published: *const Section<'_, T> = &section;
        // SAFETY: only the lifetime changes. Every way out waits until no helper is left.
        let published = unsafe {
            std::mem::transmute::<*const Section<'_, T>, *const Section<'static, T>>(published)
        };
        // SAFETY: we hold the lock, and helpers read the descriptor only while the request is open.
        lock.descriptor
            .with_mut(|descriptor| unsafe { *descriptor = Some(published) });
        // Relaxed: the lock has ordered the last holder's close.
        let open = OPEN + u64::from(budget) * PERMIT + (lock.status.load(Relaxed) & BUFFER);
        // Release: a helper that registers sees the descriptor and the committed buffer.
        lock.status.store(open, Release);

        let panicked = loop {
            // SAFETY: the request is open, and we are its holder.
            let own =
                AssertUnwindSafe(|| unsafe { shared.execute(open & BUFFER, *spare, &section) });
            let passed = match panic::catch_unwind(own) {
                Ok(passed) => passed,
                Err(panic) => break Some(panic),
            };
            // With no helper about, one swap commits and closes. Acquire: a helper that has come
            // and gone no longer reads the buffer that becomes our spare.
            if passed
                && lock
                    .status
                    .compare_exchange(open, *spare, Acquire, Relaxed)
                    .is_ok()
            {
                *spare = open & BUFFER;
                return Outcome {
                    committed: true,
                    faults: 0,
                    late_faults: 0,
                };
            }
            shared.report(passed, spare);
            if !shared.claim_permit() {
                break None;
            }
        };
        let status = close(&lock.status, spin_limit);
        // If a replica has committed, the request has succeeded, whatever befell our own.
        if let Some(panic) = panicked.filter(|_| status & WON == 0) {
            panic::resume_unwind(panic);
        }
        Outcome {
            committed: status & WON != 0,
            faults: faults(status),
            late_faults: permits(status) as u32,
        }
    }
}

impl<T: Clone + 'static> Shared<T> {
    /// # Safety
    /// The caller is the holder of an open request or has registered with it, `source` was committed
    /// then, and `spare` is the caller's.
    #[inline]
    unsafe fn execute(
        &self,
        source: u64,
        spare: u64,
        section: &(impl Fn(&T, &mut T) -> bool + ?Sized),
    ) -> bool {
        self.buffers[source as usize].with(|before| {
            self.buffers[spare as usize].with_mut(|after| {
                // SAFETY: a displaced buffer is written again only under a later holder, and there
                // is none until the caller has left.
                let (before, after) = unsafe { (&*before, &mut *after) };
                after.clone_from(before);
                section(before, after)
            })
        })
    }

    /// Commits `spare` or counts a fault. If a replica has already won, it only counts a late one.
    fn report(&self, passed: bool, spare: &mut u64) {
        let mut status = self.lock.status.load(Relaxed);
        while status & WON == 0 {
            let next = if passed {
                (status & !BUFFER) - permits(status) * PERMIT + WON + *spare
            } else {
                status + FAULT
            };
            // Relaxed, like the load: deregistering, or the unlock, publishes the buffer.
            match self
                .lock
                .status
                .compare_exchange(status, next, Relaxed, Relaxed)
            {
                Ok(_) if passed => return *spare = status & BUFFER,
                Ok(_) => return,
                Err(now) => status = now,
            }
        }
        if !passed {
            self.lock.status.fetch_add(PERMIT, Relaxed);
        }
    }

    /// Whether the caller, who is the holder or has registered, may run another replica.
    fn claim_permit(&self) -> bool {
        let claim = |status| is_wanted(status).then(|| status - PERMIT);
        // Relaxed: the source stays the same until someone wins.
        self.lock
            .status
            .fetch_update(Relaxed, Relaxed, claim)
            .is_ok()
    }

    /// Runs replicas of the holder's section, if it wants any.
    #[inline]
    fn help(&self, spare: &mut u64) {
        let lock = &*self.lock;
        let register = |status| {
            (is_wanted(status) && helpers(status) < MOST_HELPERS).then(|| status + HELPER - PERMIT)
        };
        // Acquire: pairs with the store that opened the request.
        let Ok(status) = lock.status.fetch_update(Acquire, Relaxed, register) else {
            return;
        };
        // SAFETY: we have registered, so the holder stays, with its descriptor and its section.
        let section = lock
            .descriptor
            .with(|descriptor| unsafe { (*descriptor).map(|s| &*s) });
        let section = section.expect("an open request has a descriptor");
        loop {
            // SAFETY: we have registered, and this buffer was committed then.
            let replica =
                AssertUnwindSafe(|| unsafe { self.execute(status & BUFFER, *spare, section) });
            // A helper holds a ticket, and must live to pass it on.
            self.report(panic::catch_unwind(replica).unwrap_or(false), spare);
            if !self.claim_permit() {
                break;
            }
        }
        // Release: our use of the section and the buffers comes before the holder's close.
        lock.status.fetch_sub(HELPER, Release);
    }
}

/// Admits no more helpers, waits for those there are, and returns the status as they left it.
fn close(status: &AtomicU64, spin_limit: Duration) -> u64 {
    let mut spin = Spin::new(spin_limit);
    // Acquire, both: pairs with deregistering.
    let mut last = status.fetch_and(!OPEN, Acquire);
    while helpers(last) != 0 {
        if !spin.pause() {
            sync::nap();
        }
        last = status.load(Acquire);
    }
    last
}
