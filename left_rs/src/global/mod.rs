//! State shared across cores: the public face of `protocol`.

mod execution;
mod handle;
mod reader;
mod requester;
mod resource;
pub(crate) mod shared;
mod stalls;
mod updater;

pub use crate::protocol::{Counters, Execution};
pub use handle::{Handle, HandleMonitor, Until};
pub use reader::Reader;
pub use resource::{GlobalResource, GlobalResourceBuilder};
pub use shared::{SharedBuilder, SharedInfo, SlotInfo, inspect_shared, list_shared, remove_shared};
pub use stalls::Stalled;
pub use updater::Updater;

use crate::AccessError;
use crate::protocol::Failure;

impl From<Failure> for AccessError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::BudgetExhausted => Self::BudgetExhausted,
            Failure::TimedOut => Self::TimedOut,
            Failure::Evicted => Self::Evicted,
        }
    }
}
