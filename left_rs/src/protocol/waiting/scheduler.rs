//! What a waiter asks of the system that schedules its thread. The protocol knows what it waits for
//! and whom; the scheduler knows priorities, and what a sleep costs.

use std::sync::Arc;

use crate::protocol::queue::control::Memory;
use crate::protocol::queue::events::Channel;
use crate::sync::LoanWord;

pub(crate) trait Scheduler {
    /// How to pass the time until the next look.
    fn advise(&self, outlook: &Outlook) -> Advice;

    /// Whether a strictly more urgent job of this core is waiting for the request.
    fn urgent_job_waits(&self) -> bool {
        false
    }

    /// Sleeps in the queue, and makes the loan if there is one. It may return for no reason.
    fn sleep(&self, sleep: &Sleep<'_>) -> Result<(), Dead> {
        sleep.run();
        Ok(())
    }

    /// Ends the loan, which may have outlasted the sleep.
    fn recall(&self) {}
}

/// The system says that the borrower has ended.
pub(crate) struct Dead;

/// What a waiter knows when it looks at the clock. Times are on the clock of `sync::now`.
pub(crate) struct Outlook {
    pub now: u64,
    pub waited: u64,
    /// `None` in the queue. Outside it nobody wakes the waiter, which has this much patience.
    pub outside: Option<u64>,
    /// Whether this is the wait's first look at this holder.
    pub is_new_holder: bool,
    /// How long the holder has held the round, as far as this writer has seen.
    pub held: u64,
    /// The holder's thread, if a loan can be made to it.
    pub thread: Option<u32>,
    /// The CPU whose gate the holder uses.
    pub gate: Option<usize>,
    /// Whether the holder, or whoever is to wake us, may be another process.
    pub between_processes: bool,
}

/// All but `Spin` first ask whether the holder's process is alive.
#[derive(Clone, Copy)]
pub(crate) enum Advice {
    Spin,
    /// Spin on, once that has been asked.
    Check,
    /// For so long at most.
    Sleep(Option<u64>),
    /// Sleep for so long at most, while the holder has the waiter's priority.
    Lend(u64),
}

pub(crate) struct Sleep<'a> {
    pub channel: Channel<'a>,
    /// The channel's count, from before the last look at what is waited for.
    pub seen: u32,
    pub until: Option<u64>,
    /// Whether a more urgent job of this core must end it.
    pub yields: bool,
    pub loan: Option<Loan<'a>>,
}

impl Sleep<'_> {
    pub fn run(&self) {
        self.channel.sleep(self.seen, self.until);
    }
}

/// Whoever blocks on `word` lends a priority to `thread`, until that repays it.
pub(crate) struct Loan<'a> {
    pub thread: u32,
    /// The waiter's own, so that one who is slow to take it back holds up no other.
    pub word: &'a LoanWord,
    /// Puts `thread` in the word, and tells whether that is sure to repay. Nobody may be blocked on
    /// the word meanwhile.
    pub offer: &'a dyn Fn() -> bool,
    /// Whether the waiter may have to evict, yield or give up while the borrower runs.
    pub must_act: bool,
    /// Whether this is the wait's first.
    pub is_first: bool,
    /// What keeps the word and the sleep's channel valid. `None` if they last for ever.
    pub memory: Option<&'a Arc<dyn Memory>>,
}
