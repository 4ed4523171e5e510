//! The right to read a global resource.

use std::sync::Arc;

use crate::protocol::RawReader;
use crate::recording::{Label, Span};

/// One thread's right to read a [`GlobalResource`](crate::GlobalResource). It needs no job.
///
/// # Real-time contract
///
/// A read joins no queue and waits for nobody, and nobody waits for it, even if the reading thread
/// is descheduled in the middle. It copies nothing, allocates nothing, makes no system call and
/// reads no clock. It is lock-free: it starts again only if a commit lands in the few instructions
/// before the closure runs.
///
/// Dropping a reader takes a lock, and may free the buffers: do it outside jobs.
pub struct Reader<T>(pub(super) RawReader<T>, pub(super) Arc<Label>);

impl<T: Clone + Send + Sync> Reader<T> {
    /// Runs `read`, once, on the latest committed state, which does not change under it.
    #[inline]
    pub fn read<R>(&mut self, read: impl FnOnce(&T) -> R) -> R {
        self.read_numbered(|state, _| read(state))
    }

    /// As [`read`](Self::read), with the number of the commit that made this state: 0 for the
    /// initial state, and one more for each commit.
    #[inline]
    pub fn read_numbered<R>(&mut self, read: impl FnOnce(&T, u64) -> R) -> R {
        let _span = Span::read(&self.1);
        self.0.read(read)
    }
}

impl<T> std::fmt::Debug for Reader<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reader").finish_non_exhaustive()
    }
}
