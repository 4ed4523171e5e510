//! Resources between processes, which live in a file in shared memory.

mod builder;
mod directory;
mod file;
mod format;

pub use builder::SharedBuilder;
pub use directory::{SharedInfo, SlotInfo, inspect_shared, list_shared, remove_shared};

#[cfg(feature = "unstable-internals")]
pub(crate) use builder::Embedding;
pub(super) use file::SharedFile;
