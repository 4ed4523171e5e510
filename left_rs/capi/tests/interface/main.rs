//! The tests of the C interface that are written in Rust. `scripts/check-c.sh` runs the rest.

mod header;
mod processes;
