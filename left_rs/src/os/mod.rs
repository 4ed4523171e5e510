//! Every system call, and the preflight checks.

pub(crate) mod clock;
pub(crate) mod futex;
pub(crate) mod memory;
pub mod preflight;
pub(crate) mod sched;
pub(crate) mod system;
pub(crate) mod thread;
