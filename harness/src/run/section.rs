//! The body and the acceptance test of every section, with the faults and stalls put into them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use rand::Rng;

use super::block::{Block, Stamp};
use super::clock::RunClock;
use super::event::{Kind, SectionId};

/// What a section works on. The numbers are resources.
#[derive(Clone, Copy)]
pub enum Subject {
    OwnState,
    Local(usize),
    Global(usize),
}

/// One segment or access, over all its executions on any thread.
///
/// The atomics are relaxed throughout. The owner reads them after the access, and the protocol
/// orders every helper's last write before that.
pub struct Section<'a> {
    clock: RunClock<'a>,
    id: SectionId,
    subject: Subject,
    length: u64,
    /// The faults that may still be injected. Replicas draw on it together, so it is never overspent.
    allowance: AtomicU32,
    /// Executions with no fault.
    pub clean: AtomicU64,
    /// Executions with one.
    pub damaged: AtomicU64,
    /// Whether a read found the state damaged.
    pub read_damage: AtomicBool,
}

impl<'a> Section<'a> {
    pub fn new(
        clock: RunClock<'a>,
        id: SectionId,
        subject: Subject,
        length: u64,
        budget: u32,
    ) -> Self {
        Self {
            clock,
            id,
            subject,
            length,
            allowance: budget.into(),
            clean: 0.into(),
            damaged: 0.into(),
            read_damage: false.into(),
        }
    }

    pub fn body(&self, copy: &mut Block) {
        let (settings, mut thread) = (&self.clock.run.settings, self.clock.run.current_thread());
        copy.advance();
        thread.replicas += u64::from(thread.task != self.id.owner);
        if thread.random.random_bool(settings.fault_rate) && self.take_allowance() {
            copy.flip(thread.random.random());
            thread.injected += 1;
            self.damaged.fetch_add(1, Relaxed);
        } else {
            self.clean.fetch_add(1, Relaxed);
        }
        let is_global = matches!(self.subject, Subject::Global(_));
        thread.stalled = is_global && thread.random.random_bool(settings.stall_rate);
        if thread.stalled {
            thread.stalls += 1;
            self.clock.stall();
        }
    }

    fn take_allowance(&self) -> bool {
        self.allowance
            .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))
            .is_ok()
    }

    /// Checks the copy, and then burns what the copy, the body and the check have left of the length.
    pub fn test(&self, copy: &Block) -> bool {
        let passed = !self.clock.run.settings.acceptance_test || copy.matches_checksum();
        self.finish(copy.began, passed, false);
        passed
    }

    /// A whole read, which changes nothing and has no faults.
    pub fn read(&self, state: &Block, began: Stamp) {
        self.read_damage
            .fetch_or(!state.matches_checksum(), Relaxed);
        self.finish(began, true, true);
    }

    fn finish(&self, began: Stamp, passed: bool, is_read: bool) {
        self.clock.burn(began.cpu.saturating_add(self.length));
        let mut thread = self.clock.run.current_thread();
        let kind = Kind::Execution {
            section: self.id,
            resource: match self.subject {
                Subject::OwnState => None,
                Subject::Local(resource) | Subject::Global(resource) => Some(resource),
            },
            length: self.length,
            passed,
            stalled: std::mem::take(&mut thread.stalled),
            is_read,
        };
        thread.record(self.clock.time(began.wall), self.clock.now(), kind);
    }
}
