//! The queue: its rules as pure functions, and the atomics that make each rule one swap.

pub(super) mod announcement;
pub(super) mod control;
pub(super) mod events;
pub(super) mod record;
mod rules;
#[cfg(test)]
mod tests;
pub(super) mod word;

pub use rules::*;
