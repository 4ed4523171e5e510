//! Status codes and their messages. The values are frozen: add new ones at the end.

use std::ffi::{CStr, c_char};
use std::fmt::Display;

use left_rs::{AccessError, SetupError};
use nix::errno::Errno;

use crate::message::remember;

/// `LEFT_RS_OK`, or why a call did nothing. Later releases may add codes.
pub type Status = i32;

/// The call succeeded.
pub const LEFT_RS_OK: Status = 0;
/// The body declined; the state is untouched.
pub const LEFT_RS_DECLINED: Status = 1;
/// The acceptance test failed with no fault budget left; the state is untouched.
pub const LEFT_RS_BUDGET_EXHAUSTED: Status = 2;
/// The update's deadline or the task's gate limit passed first; the state is untouched.
pub const LEFT_RS_TIMED_OUT: Status = 3;
/// The update was evicted too often: shorten it or raise the overrun limit.
pub const LEFT_RS_EVICTED: Status = 4;
/// A required argument is null.
pub const LEFT_RS_NULL_ARGUMENT: Status = 5;
/// An argument or an option has a value that cannot work.
pub const LEFT_RS_INVALID_ARGUMENT: Status = 6;
/// The library was called from inside a callback: sections do not nest.
pub const LEFT_RS_NESTED: Status = 7;
/// Another thread is using this object: give each thread its own.
pub const LEFT_RS_BUSY: Status = 8;
/// The task has no open job: call left_rs_job_begin first.
pub const LEFT_RS_NO_JOB: Status = 9;
/// The task has an open job: call left_rs_job_end first.
pub const LEFT_RS_JOB_OPEN: Status = 10;
/// The task is not pinned to the local resource's CPU.
pub const LEFT_RS_WRONG_CPU: Status = 11;
/// The task's priority is above the local resource's ceiling.
pub const LEFT_RS_ABOVE_CEILING: Status = 12;
/// Real-time scheduling was refused: grant it, or choose to run best-effort.
pub const LEFT_RS_NOT_PERMITTED: Status = 13;
/// The CPU does not exist, is offline or is outside the cpuset.
pub const LEFT_RS_NO_SUCH_CPU: Status = 14;
/// Locked memory would pass RLIMIT_MEMLOCK.
pub const LEFT_RS_MEMORY_LOCK_LIMIT: Status = 15;
/// The resource has all the handles or readers that it can take.
pub const LEFT_RS_CAPACITY: Status = 16;
/// There is not enough memory for a state of this size.
pub const LEFT_RS_OUT_OF_MEMORY: Status = 17;
/// The system refused.
pub const LEFT_RS_SYSTEM: Status = 18;
/// left-rs panicked: it has a bug, or a shared resource's memory was overwritten.
pub const LEFT_RS_INTERNAL: Status = 19;
/// There is no shared resource of this name.
pub const LEFT_RS_NO_SUCH_RESOURCE: Status = 20;
/// What has this name is not the shared resource that was asked for. It is left alone.
pub const LEFT_RS_INCOMPATIBLE: Status = 21;
/// The shared resource belongs to another user.
pub const LEFT_RS_OTHER_OWNER: Status = 22;

fn message(status: Status) -> &'static CStr {
    match status {
        LEFT_RS_OK => c"success",
        LEFT_RS_DECLINED => c"the body declined; the state is untouched",
        LEFT_RS_BUDGET_EXHAUSTED => {
            c"the acceptance test failed with no fault budget left; the state is untouched"
        }
        LEFT_RS_TIMED_OUT => {
            c"the wait passed its time limit (the update's own, or the task's gate limit); the state is untouched"
        }
        LEFT_RS_EVICTED => {
            c"the update was evicted too often: shorten it or raise the overrun limit"
        }
        LEFT_RS_NULL_ARGUMENT => c"a required argument is null",
        LEFT_RS_INVALID_ARGUMENT => c"an argument or an option has a value that cannot work",
        LEFT_RS_NESTED => c"the library was called from inside a callback: sections do not nest",
        LEFT_RS_BUSY => c"another thread is using this object: give each thread its own",
        LEFT_RS_NO_JOB => c"the task has no open job: call left_rs_job_begin first",
        LEFT_RS_JOB_OPEN => c"the task has an open job: call left_rs_job_end first",
        LEFT_RS_WRONG_CPU => c"the task is not pinned to the local resource's CPU",
        LEFT_RS_ABOVE_CEILING => c"the task's priority is above the local resource's ceiling",
        LEFT_RS_NOT_PERMITTED => {
            c"real-time scheduling was refused: grant it, or choose to run best-effort"
        }
        LEFT_RS_NO_SUCH_CPU => c"the CPU does not exist, is offline or is outside the cpuset",
        LEFT_RS_MEMORY_LOCK_LIMIT => c"locked memory would pass RLIMIT_MEMLOCK",
        LEFT_RS_CAPACITY => c"the resource has all the handles or readers that it can take",
        LEFT_RS_OUT_OF_MEMORY => c"there is not enough memory for a state of this size",
        LEFT_RS_SYSTEM => c"the system refused",
        LEFT_RS_INTERNAL => c"left-rs has a bug, or a shared resource's memory was overwritten",
        LEFT_RS_NO_SUCH_RESOURCE => c"there is no shared resource of this name",
        LEFT_RS_INCOMPATIBLE => c"what has this name is not the shared resource that was asked for",
        LEFT_RS_OTHER_OWNER => c"the shared resource belongs to another user",
        _ => c"unknown status code",
    }
}

/// What a code means, as a string that is never freed. Real-time safe.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_status_message(status: Status) -> *const c_char {
    message(status).as_ptr()
}

/// A code and its detail. It owns no memory, so failing is real-time safe.
pub(crate) struct Failure {
    status: Status,
    detail: Detail,
}

enum Detail {
    /// What the code means.
    General,
    Text(&'static str),
    /// It is the thread's last error already.
    Remembered,
}

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

impl Failure {
    pub fn new(status: Status, detail: &'static str) -> Self {
        let detail = Detail::Text(detail);
        Self { status, detail }
    }

    pub fn invalid(detail: &'static str) -> Self {
        Self::new(LEFT_RS_INVALID_ARGUMENT, detail)
    }

    /// This replaces the thread's last error at once, so make one only to return it.
    pub fn formatted(status: Status, detail: impl Display) -> Self {
        remember(&detail);
        let detail = Detail::Remembered;
        Self { status, detail }
    }

    /// Makes this the thread's last error.
    #[cold]
    pub fn reported(self) -> Status {
        match self.detail {
            Detail::General => remember(&message(self.status).to_string_lossy()),
            Detail::Text(text) => remember(&text),
            Detail::Remembered => {}
        }
        self.status
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let detail = Detail::General;
        Self { status, detail }
    }
}

impl From<AccessError> for Failure {
    fn from(error: AccessError) -> Self {
        Self::from(match error {
            AccessError::BudgetExhausted => LEFT_RS_BUDGET_EXHAUSTED,
            AccessError::TimedOut => LEFT_RS_TIMED_OUT,
            AccessError::Evicted => LEFT_RS_EVICTED,
            AccessError::Nested => LEFT_RS_NESTED,
            AccessError::WrongCpu { .. } => LEFT_RS_WRONG_CPU,
            AccessError::AboveCeiling { .. } => LEFT_RS_ABOVE_CEILING,
            _ => LEFT_RS_SYSTEM,
        })
    }
}

impl From<SetupError> for Failure {
    fn from(error: SetupError) -> Self {
        let status = match error {
            _ if error.is_privilege() => LEFT_RS_NOT_PERMITTED,
            SetupError::PriorityOutOfRange { .. }
            | SetupError::Missing { .. }
            | SetupError::Invalid { .. } => LEFT_RS_INVALID_ARGUMENT,
            SetupError::NoSuchCpu { .. } => LEFT_RS_NO_SUCH_CPU,
            SetupError::MemoryLockLimit { .. } => LEFT_RS_MEMORY_LOCK_LIMIT,
            SetupError::Capacity { .. } => LEFT_RS_CAPACITY,
            SetupError::NoSuchResource { .. } => LEFT_RS_NO_SUCH_RESOURCE,
            SetupError::Incompatible { .. } => LEFT_RS_INCOMPATIBLE,
            SetupError::OtherOwner { .. } => LEFT_RS_OTHER_OWNER,
            _ => LEFT_RS_SYSTEM,
        };
        match &error {
            // Showing an `io::Error` allocates, and a job may repeat a refusal in every cycle.
            SetupError::Os { action, source, .. } if source.raw_os_error().is_some() => {
                let cause = Errno::from_raw(source.raw_os_error().unwrap_or_default());
                Self::formatted(status, format_args!("could not {action}: {}", cause.desc()))
            }
            _ => Self::formatted(status, error),
        }
    }
}
