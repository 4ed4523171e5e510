//! Tests that need the pause points, which exist only in this build.

mod capacity;
mod death;
mod eviction;
mod exhaustive;
mod garbage;
mod known_schedules;
mod lending;
mod lockstep;
mod machine;
mod model;
mod outcomes;
mod postponement;
pub(crate) mod probe;
mod rules;
mod sleeping;
mod stalls;
mod stress;
#[path = "../../tests/support/mod.rs"]
mod support;
mod system_calls;
mod uncontended;
mod yielding;
