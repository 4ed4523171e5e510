//! Tells the compiler which branches leave the short way.
//!
//! With even odds at each of them it takes the body for seldom run, and does not inline it.

#[cold]
#[inline(always)]
pub(crate) fn cold_path() {}

#[inline(always)]
pub(crate) fn unlikely(condition: bool) -> bool {
    if condition {
        cold_path();
        return true;
    }
    false
}
