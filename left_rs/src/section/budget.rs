//! The faults that one job may absorb.

use std::cell::Cell;

/// A fault came with no budget left.
pub(crate) struct Exhausted;

pub(crate) struct FaultBudget(Cell<u32>);

impl FaultBudget {
    #[inline]
    pub fn new(faults: u32) -> Self {
        Self(Cell::new(faults))
    }

    #[inline]
    pub fn left(&self) -> u32 {
        self.0.get()
    }

    pub fn charge(&self) -> Result<(), Exhausted> {
        self.0.set(self.left().checked_sub(1).ok_or(Exhausted)?);
        Ok(())
    }
}
