//! The copies of the state: where they lie, who reads them, and who owns them.

pub(super) mod hazard;
pub(super) mod ownership;
pub(super) mod storage;
