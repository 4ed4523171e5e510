//! What a writer keeps to itself, and how it takes its slot over from the last owner.

use super::activity::Caller;
use super::counters::HandleCounters;
use crate::protocol::buffers::hazard::{Readers, WatchList};
use crate::protocol::queue::control::{Control, View};
use crate::protocol::queue::{BufferIndex, Id};
use crate::protocol::region::Region;
use crate::protocol::waiting::eviction::StallTimer;
use crate::step::Step;
use crate::sync::probe;

/// No count of changes is this.
pub(crate) const NEVER: u64 = 0;

#[repr(C, align(128))]
pub(crate) struct WriterState {
    pub id: Id,
    pub spare: BufferIndex,
    pub spare_readers: Readers,
    /// The short way is open while the region's count of changes is this.
    pub alone_at: u64,
    /// Whom the slot shows. The short way is open to nobody else.
    pub caller: Caller,
    pub watched: WatchList,
    pub view: View,
    pub stall_timer: StallTimer,
}

impl WriterState {
    /// Takes a writer's slot over. Its last owner may have died at any step, this one's included.
    pub fn reclaim(control: &Control, id: Id) -> Box<Self> {
        let region = control.region();
        region.retract(id, region.announcement(id));
        region.announced.remove(id.into());
        probe(Step::Reclaiming);
        // Even with nothing to remove, the swap fails a helper that still has the announcement.
        let mut view = View::new(region.peek());
        control.refresh(&mut view);
        control.step(id, &mut view, |queue| {
            queue.remove(id);
            true
        });
        region.writer(id).show_idle();
        region.writer(id).clear_hazard();
        let spare = region.recover_spare(id);
        region.writers.insert(id.into());
        Box::new(Self {
            id,
            spare,
            spare_readers: Readers::Anybody,
            alone_at: NEVER,
            caller: Caller::default(),
            view,
            watched: WatchList::new(),
            stall_timer: StallTimer::default(),
        })
    }

    /// Leaves the slot for its next owner.
    pub fn vacate(&self, region: &Region) {
        region.claim_spare(self.id, self.spare);
        region.writer(self.id).clear_hazard();
        region.writers.remove(self.id.into());
    }

    /// Makes sure that nobody reads the spare any more.
    #[inline]
    pub fn prepare_spare(&mut self, region: &Region) {
        self.watched.refresh(region, self.id);
        let is_read = match self.spare_readers {
            Readers::Nobody => false,
            Readers::Watched => self.watched.names(region, self.spare),
            Readers::Anybody => region.is_read(self.spare),
        };
        if is_read {
            self.spare = region.trade(self.id, self.spare);
        }
        self.spare_readers = Readers::Nobody;
    }

    /// After a request that left the queue empty, lets the next try the short way.
    #[inline]
    pub fn open_short_way(&mut self, region: &Region) {
        let is_quiet = self.view.word.is_idle() && !region.has_announcements();
        if is_quiet && self.spare_readers != Readers::Anybody {
            // As after each commit there, which then need not say so.
            self.spare_readers = Readers::Watched;
            self.alone_at = self.watched.as_of;
        }
    }

    /// The bookkeeping of a commit: the displaced buffer is the new spare. The caller sees to
    /// `spare_readers`.
    #[inline]
    pub fn committed(&mut self, counters: &HandleCounters, displaced: BufferIndex) {
        probe(Step::Swapped);
        self.spare = displaced;
        counters.commits.add(1);
        probe(Step::Committed);
    }
}
