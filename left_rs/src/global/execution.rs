//! A body and its test, as the protocol runs them.

use crate::protocol::Execution;
use crate::section::{Verdict, judge};

/// One execution on a global resource. A body that has learnt that it is stale skips its test.
#[inline]
pub(crate) fn tested<T, R, E>(
    mut body: impl FnMut(&mut T, &Execution<'_>) -> Result<R, E>,
    mut test: impl FnMut(&T, &T, &R) -> bool,
) -> impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E> {
    move |before, after, execution| match body(after, execution) {
        _ if execution.is_abandoned() => Verdict::Fault,
        result => judge(result, before, after, &mut test),
    }
}
