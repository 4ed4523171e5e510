//! Tests that need the pause points, which exist only in this build.

mod capacity;
mod eviction;
mod known_schedules;
mod lockstep;
mod machine;
mod model;
mod outcomes;
#[allow(dead_code)]
pub(crate) mod probe;
mod rules;
mod sleeping;
mod stalls;
mod stress;
#[path = "../../tests/support/mod.rs"]
mod support;
