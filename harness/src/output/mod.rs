//! Pieces of output that the commands share.

pub mod escape;
mod table;

pub use table::Table;
