//! Models of the protocol. `protocol` is the library's own source, compiled here over a `sync`
//! module that has loom's atomics and cells.
#![cfg(test)]

#[path = "../../left_rs/src/hint.rs"]
mod hint;
#[allow(
    dead_code,
    unused_imports,
    reason = "the public face that uses the rest is not here"
)]
#[path = "../../left_rs/src/protocol/mod.rs"]
mod protocol;
#[allow(dead_code, unused_imports, reason = "as above")]
#[path = "../../left_rs/src/section/mod.rs"]
mod section;
#[allow(dead_code, reason = "as above")]
#[path = "../../left_rs/src/step.rs"]
mod step;

mod baseline;
mod checks;
mod explore;
mod models;
mod player;
mod role;
mod scenario;
mod scheduler;
mod sync;
mod weaken;
