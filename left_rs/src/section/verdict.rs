//! How the result of a body becomes a verdict, for sections of every kind.

use std::convert::Infallible;

/// How one execution ended.
pub(crate) enum Verdict<R, E> {
    Pass(R),
    Fault,
    Decline(E),
}

/// Applies the acceptance test, unless the body has declined.
#[inline(always)]
pub(crate) fn judge<T, R, E>(
    result: Result<R, E>,
    before: &T,
    after: &T,
    test: &mut impl FnMut(&T, &T, &R) -> bool,
) -> Verdict<R, E> {
    match result {
        Ok(value) if test(before, after, &value) => Verdict::Pass(value),
        Ok(_) => Verdict::Fault,
        Err(reason) => Verdict::Decline(reason),
    }
}

/// Runs `body` on two equal copies, and passes if they stay equal.
#[inline]
pub(crate) fn compare<T: PartialEq, R: PartialEq>(
    first: &mut T,
    second: &mut T,
    body: &mut impl FnMut(&mut T) -> R,
) -> Verdict<R, Infallible> {
    let value = body(first);
    if body(second) == value && first == second {
        return Verdict::Pass(value);
    }
    Verdict::Fault
}

/// The value of a body that cannot decline.
#[inline]
pub(crate) fn accepted<R>(result: Result<R, Infallible>) -> R {
    let Ok(value) = result;
    value
}
