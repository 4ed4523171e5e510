//! LEFT-RS and its two baselines on real threads, behind one interface.
//!
//! All three use the library's gate and fault budget, run a section on a copy in a buffer made
//! beforehand, and commit by changing an index.

mod checkpointing;
mod helping;
mod left_rs;
mod locked;
mod msrp_ft;
mod sync;
mod ticket;

use std::sync::Mutex;
use std::time::Duration;

use ::left_rs::{AccessError, Counters, Job, SetupError, Task};

pub use self::left_rs::LeftRs;
pub use checkpointing::Checkpointing;
pub use locked::{Lock, Locked};
pub use msrp_ft::MsrpFt;

/// What can be shared.
pub trait State: Clone + Send + Sync + 'static {}

impl<T: Clone + Send + Sync + 'static> State for T {}

/// One task's right to update a global resource under some protocol.
pub trait Access<T: State>: Sized + Send + 'static {
    /// Makes a resource that starts as `initial`, and returns `handles` handles to it. Only LEFT-RS
    /// has any use for an overrun limit.
    ///
    /// # Errors
    ///
    /// More than `left_rs::MAX_HANDLES` handles, or a limit of zero, under LEFT-RS.
    fn share(
        initial: T,
        handles: usize,
        overrun_limit: Option<Duration>,
    ) -> Result<Vec<Self>, SetupError>;

    /// Runs `body` on a copy of the state until `test(before, after)` accepts one, and commits
    /// that. Under MSRP-FT other threads run both too, at the same time, and their faults are
    /// charged to this job.
    ///
    /// # Errors
    ///
    /// As for `left_rs::Handle::update`.
    fn update(
        &mut self,
        job: &mut Job<'_>,
        body: impl Fn(&mut T) + Sync,
        test: impl Fn(&T, &T) -> bool + Sync,
    ) -> Result<(), AccessError>;

    /// The handle's counters, under LEFT-RS.
    fn counters(&self) -> Option<Counters> {
        None
    }

    /// How many replicas of this handle's sections faulted after another had committed, under MSRP-FT.
    fn late_faults(&self) -> u64 {
        0
    }

    /// The state, for checking after a run. It counts as an update, and allocates.
    fn state(&mut self) -> T {
        let mut task = Task::builder("inspector")
            .prepare()
            .expect("the defaults are valid");
        let mut job = task.job().expect("nothing was asked of the kernel");
        let state = Mutex::new(None);
        let note = |before: &T, _: &T| {
            *state.lock().expect("noting does not panic") = Some(before.clone());
            true
        };
        self.update(&mut job, |_| (), note)
            .expect("the test always passes");
        state.into_inner().ok().flatten().expect("the test has run")
    }
}
