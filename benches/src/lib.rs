//! The contenders and the scenarios that `cargo bench` and the `compare` command share.
//!
//! This library is internal, and any release may change it.

mod best_effort;
mod c_interface;
mod cold;
pub mod contender;
mod events;
mod gate;
mod jobs;
mod locks;
pub mod machine;
pub mod neighbour;
mod preemption;
pub mod processes;
mod reads;
mod replacing;
pub mod samples;
mod scattered;
pub mod scenarios;
mod shared;
pub mod throughput;
pub mod work;
