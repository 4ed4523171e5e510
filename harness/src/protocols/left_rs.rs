//! LEFT-RS, through the library's public API.

use std::time::Duration;

use left_rs::{
    AccessError, Counters, GlobalResource, GlobalResourceBuilder, Handle, Job, SetupError,
};

use super::{Access, State};

/// A handle under LEFT-RS.
pub struct LeftRs<T>(Handle<T>);

impl<T> From<Handle<T>> for LeftRs<T> {
    fn from(handle: Handle<T>) -> Self {
        Self(handle)
    }
}

impl<T: State> LeftRs<T> {
    /// The resource that such handles come from.
    pub fn resource(initial: T, overrun_limit: Option<Duration>) -> GlobalResource<T> {
        let builder = GlobalResource::builder(initial);
        overrun_limit
            .into_iter()
            .fold(builder, GlobalResourceBuilder::overrun_limit)
            .build()
    }
}

impl<T: State> Access<T> for LeftRs<T> {
    fn share(
        initial: T,
        handles: usize,
        overrun_limit: Option<Duration>,
    ) -> Result<Vec<Self>, SetupError> {
        let resource = Self::resource(initial, overrun_limit);
        (0..handles).map(|_| resource.handle().map(Self)).collect()
    }

    #[inline(always)]
    fn update(
        &mut self,
        job: &mut Job<'_>,
        body: impl Fn(&mut T) + Sync,
        test: impl Fn(&T, &T) -> bool + Sync,
    ) -> Result<(), AccessError> {
        self.0
            .update(job, body, |before, after, ()| test(before, after))
    }

    fn counters(&self) -> Option<Counters> {
        Some(self.0.counters())
    }
}
