//! Every system call, and the preflight checks.

pub(crate) mod clock;
pub(crate) mod futex;
pub(crate) mod helper;
pub(crate) mod idle;
pub(crate) mod memory;
pub(crate) mod placement;
pub mod preflight;
pub(crate) mod refusal;
pub(crate) mod sched;
pub(crate) mod shm;
pub(crate) mod stack;
pub(crate) mod system;
pub(crate) mod thread;
