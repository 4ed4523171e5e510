//! The inside of the `left-rs` command.
//!
//! This library is internal. It exists for the command, its tests and the benchmarks, and any
//! release may change it. Applications depend on the `left-rs` crate.

pub mod calibrate;
pub mod commands;
pub mod distribution;
pub mod file;
pub mod import;
pub mod output;
pub mod protocols;
pub mod run;
pub mod sim;
pub mod study;
pub mod threads;
pub mod time;

/// Compiles and runs the manual's Rust code as tests.
#[cfg(doctest)]
#[doc = include_str!("../../docs/getting-started.md")]
#[doc = include_str!("../../docs/tasks.md")]
#[doc = include_str!("../../docs/hosts.md")]
#[doc = include_str!("../../docs/machine.md")]
#[doc = include_str!("../../docs/acceptance-tests.md")]
#[doc = include_str!("../../docs/recording.md")]
#[doc = include_str!("../../docs/analysis.md")]
#[doc = include_str!("../../docs/large-states.md")]
struct Manual;
