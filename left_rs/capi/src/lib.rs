//! The C interface of left-rs. The doc comments here become `include/left_rs.h`.
//!
//! # Safety
//!
//! Every `unsafe` function has the same contract, which opens the header: a pointer is null or
//! valid for the call, and nothing races with freeing an object. Pointers to objects arrive as
//! `Option<&T>` and results leave through `Option<&mut MaybeUninit<T>>`, which C sees as pointers.

#![allow(clippy::missing_safety_doc, reason = "one contract, stated above")]

mod block;
mod boundary;
mod callback;
mod checkpoint;
mod clock;
mod exclusive;
mod global;
mod growable;
mod handle;
mod job;
mod local;
mod machine;
mod message;
mod reader;
mod report;
mod shared;
mod status;
mod task;
mod task_options;
mod updater;
