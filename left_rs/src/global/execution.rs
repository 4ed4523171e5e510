//! A body and its test, as the protocol runs them.

use crate::protocol::{Copier, Execution};
use crate::section::{Verdict, judge};
use crate::step::Step;
use crate::sync::probe;

/// Runs `execute` on a fresh copy of the state (rule 1).
#[inline(always)]
pub(crate) fn copied<T: Clone, V>(
    copier: Copier<T>,
    mut execute: impl FnMut(&T, &mut T, &Execution<'_>) -> V,
) -> impl FnMut(&T, &mut T, &Execution<'_>) -> V {
    move |before, after, execution| {
        copier.copy(after, before);
        probe(Step::Copied);
        execute(before, after, execution)
    }
}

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
