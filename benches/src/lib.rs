//! The contenders and the scenarios that `cargo bench` and the `compare` command share.
//!
//! This library is internal, and any release may change it.

pub mod contender;
pub mod gate;
mod locks;
pub mod machine;
pub mod neighbour;
pub mod reads;
pub mod samples;
pub mod throughput;
mod watched;
