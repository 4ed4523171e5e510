//! Fault-tolerant shared state for real-time Linux.

pub mod analysis;
