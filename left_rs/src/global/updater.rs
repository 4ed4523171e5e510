//! An ordinary thread's right to update a global resource.

use std::time::Duration;

use super::HandleMonitor;
use super::execution::{Spare, prepared, replacing, tested};
use crate::os::clock;
use crate::os::thread::InSection;
use crate::preemption::Ordinary;
use crate::protocol::{Counters, Execution, Parameters, RawUpdater};
use crate::section::Verdict;
use crate::{AccessError, section, sync};

/// An ordinary thread's right to update a [`GlobalResource`](crate::GlobalResource): for a user
/// interface or a network thread, which a task may preempt.
///
/// It never stands in the queue. It copies, executes, and commits only if the state is unchanged
/// and the queue is empty; otherwise it tries again. So it never delays a task, and it can starve.
/// It reads the clock, may sleep, and evicts a task that passes the overrun limit.
/// **A body may run many times.**
///
/// ```
/// use std::time::Duration;
///
/// let setpoint = left_rs::GlobalResource::new(20.0_f32);
/// let mut panel = setpoint.updater(Duration::from_millis(100))?;
/// panel.update_untested(|setpoint| *setpoint = 21.5)?;
/// assert_eq!(setpoint.reader()?.read(|setpoint| *setpoint), 21.5);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Updater<T> {
    updater: RawUpdater<T>,
    timeout: u64,
    fault_budget: u32,
}

impl<T: Clone + Send + Sync> Updater<T> {
    pub(super) fn new(updater: RawUpdater<T>, timeout: Duration) -> Self {
        Self {
            updater,
            timeout: clock::nanos(timeout),
            fault_budget: 0,
        }
    }

    /// How many faults each update absorbs. The default is 0.
    #[must_use]
    pub fn fault_budget(mut self, faults: u32) -> Self {
        self.fault_budget = faults;
        self
    }

    /// As [`Handle::update`](crate::Handle::update).
    ///
    /// # Errors
    ///
    /// [`TimedOut`](AccessError::TimedOut), [`BudgetExhausted`](AccessError::BudgetExhausted) or
    /// [`Nested`](AccessError::Nested). The state is untouched.
    pub fn update<R>(
        &mut self,
        mut body: impl FnMut(&mut T) -> R,
        test: impl FnMut(&T, &T, &R) -> bool,
    ) -> Result<R, AccessError> {
        self.try_update(|state, _| Ok(body(state)), test)
            .map(section::accepted)
    }

    /// As [`Handle::update_untested`](crate::Handle::update_untested).
    ///
    /// # Errors
    ///
    /// As for [`update`](Self::update), but never for the budget.
    pub fn update_untested<R>(&mut self, body: impl FnMut(&mut T) -> R) -> Result<R, AccessError> {
        self.update(body, |_, _, _| true)
    }

    /// As [`Handle::try_update`](crate::Handle::try_update).
    ///
    /// # Errors
    ///
    /// As for [`update`](Self::update). The body's error comes back inside `Ok`.
    pub fn try_update<R, E>(
        &mut self,
        body: impl FnMut(&mut T, &Execution<'_>) -> Result<R, E>,
        test: impl FnMut(&T, &T, &R) -> bool,
    ) -> Result<Result<R, E>, AccessError> {
        self.access(prepared(
            Spare::Copied,
            self.updater.copier(),
            tested(body, test),
        ))
    }

    /// As [`Handle::replace`](crate::Handle::replace). **The body must overwrite all of the spare.**
    ///
    /// ```
    /// let path = left_rs::GlobalResource::new([0.0_f32; 3]);
    /// let mut planner = path.updater(std::time::Duration::from_secs(1))?;
    /// planner.replace(|_, path| *path = [1.0, 2.0, 3.0], |_, path, _| path.is_sorted())?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`update`](Self::update).
    pub fn replace<R>(
        &mut self,
        body: impl FnMut(&T, &mut T) -> R,
        test: impl FnMut(&T, &T, &R) -> bool,
    ) -> Result<R, AccessError> {
        self.access(replacing(body, test)).map(section::accepted)
    }

    fn access<R, E>(
        &mut self,
        execute: impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, AccessError> {
        let _section = InSection::enter()?;
        let parameters = Parameters {
            budget: &section::FaultBudget::new(self.fault_budget),
            tested: true,
            retry: section::Retry::InPlace,
            postpones: false,
            deadline: Some(sync::now().saturating_add(self.timeout)),
            scheduler: &Ordinary(0),
        };
        Ok(self.updater.access(parameters, execute)?)
    }

    /// This updater's counts so far.
    pub fn counters(&self) -> Counters {
        self.updater.counters().snapshot()
    }

    /// Something to read the counts with from another thread.
    pub fn monitor(&self) -> HandleMonitor {
        HandleMonitor(std::sync::Arc::clone(self.updater.counters()))
    }
}

impl<T> std::fmt::Debug for Updater<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Updater").finish_non_exhaustive()
    }
}
