//! LEFT-RS as most programs will set it up, which costs more than the bare protocol.

use std::time::Duration;

use left_rs::{AccessError, Job, SetupError};
use left_rs_harness::protocols::{Access, LeftRs, State};

/// With an overrun limit, every update pins its source and looks at the others' pins, as it does
/// when there is a reader.
pub struct Watched<T>(LeftRs<T>);

impl<T: State> Access<T> for Watched<T> {
    fn share(initial: T, handles: usize, limit: Option<Duration>) -> Result<Vec<Self>, SetupError> {
        let handles = LeftRs::share(initial, handles, limit.or(Some(Duration::from_secs(10))))?;
        Ok(handles.into_iter().map(Self).collect())
    }

    #[inline]
    fn update(
        &mut self,
        job: &mut Job<'_>,
        body: impl Fn(&mut T) + Sync,
        test: impl Fn(&T, &T) -> bool + Sync,
    ) -> Result<(), AccessError> {
        self.0.update(job, body, test)
    }
}
