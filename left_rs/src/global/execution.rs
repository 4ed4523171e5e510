//! A body and its test, as the protocol runs them.

use std::convert::Infallible;

use crate::protocol::{Copier, Execution};
use crate::section::{Verdict, judge};
use crate::step::Step;
use crate::sync::probe;

/// What a body finds in the spare.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spare {
    /// A fresh copy of the state (rule 1).
    Copied,
    AsItIs,
}

/// Runs `execute` on such a spare.
#[inline(always)]
pub(crate) fn prepared<T: Clone, V>(
    spare: Spare,
    copier: Copier<T>,
    mut execute: impl FnMut(&T, &mut T, &Execution<'_>) -> V,
) -> impl FnMut(&T, &mut T, &Execution<'_>) -> V {
    #[inline(always)]
    move |before, after, execution| {
        if spare == Spare::Copied {
            copier.copy(after, before);
            probe(Step::Copied);
        }
        execute(before, after, execution)
    }
}

/// One execution on a global resource. A body that has learnt that it is stale skips its test.
#[inline]
pub(crate) fn tested<T, R, E>(
    mut body: impl FnMut(&mut T, &Execution<'_>) -> Result<R, E>,
    mut test: impl FnMut(&T, &T, &R) -> bool,
) -> impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E> {
    #[inline(always)]
    move |before, after, execution| match body(after, execution) {
        _ if execution.is_abandoned() => Verdict::Fault,
        result => judge(result, before, after, &mut test),
    }
}

/// One execution whose body fills the spare itself.
#[inline]
pub(crate) fn replacing<T, R>(
    mut body: impl FnMut(&T, &mut T) -> R,
    mut test: impl FnMut(&T, &T, &R) -> bool,
) -> impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, Infallible> {
    #[inline(always)]
    move |before, after, _| judge(Ok(body(before, after)), before, after, &mut test)
}
