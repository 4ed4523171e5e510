//! Keeping a critical section from being preempted.

pub(crate) mod core;
pub(crate) mod gate;
pub(crate) mod section_lock;
