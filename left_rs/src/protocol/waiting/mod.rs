//! Waiting for the queue, and what a waiter can do about the member that holds it up.

pub(super) mod eviction;
mod loan;
pub(super) mod postponement;
pub(super) mod scheduler;
pub(super) mod wait;
