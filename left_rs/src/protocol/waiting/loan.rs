//! How a waiter and the holder agree on a loan. The holder pays one load when there is none.

use crate::protocol::queue::control::Control;
use crate::protocol::queue::word::Word;
use crate::protocol::queue::{Id, channel};
use crate::protocol::region::Slot;
use crate::step::Step;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{MAX_HANDLES, probe};

impl Control {
    /// As writer `id`, names `thread` as its borrower. That is `holder`'s thread, and the queue was
    /// `seen`. True if it still is, so that the holder's next step is followed by `repay`.
    pub(super) fn offer(&self, id: Id, holder: Id, thread: u32, seen: Word) -> bool {
        let region = self.region();
        let word = &region.writer(id).loan;
        word.name(thread);
        probe(Step::Offering);
        // Release: a holder that takes this flag down finds its name in our word.
        region.writer(holder).lenders.fetch_or(channel(id), Release);
        // The holder's next swap then sees the flag.
        let holds = region.swap(seen, seen).is_ok();
        if !holds {
            word.clear();
        }
        holds
    }

    /// Follows each step by which the owner of `slot` may have stopped holding the round, or has
    /// learnt so.
    #[inline(always)]
    pub fn repay(&self, slot: &Slot) {
        // Relaxed: that step has ordered it.
        if slot.lenders.load(Relaxed) != 0 {
            self.repay_all(slot);
        }
    }

    #[cold]
    fn repay_all(&self, slot: &Slot) {
        let region = self.region();
        probe(Step::Repaying);
        // Acquire: pairs with `offer`.
        let flags = slot.lenders.fetch_and(0, Acquire);
        // Their turn may be the same behind a new holder. A lender would tell them too, but only
        // after all other threads of its priority.
        self.channel(flags).wake();
        let ids = (0..MAX_HANDLES).map(|lender| lender as Id);
        for lender in ids.filter(|&lender| flags & channel(lender) != 0) {
            let word = &region.writer(lender).loan;
            word.repay(slot.thread(), self.between_processes);
        }
    }
}
