//! Dividing a recorded job's CPU time into its own work, its reads and its sections.
//!
//! The job is kept in a thread-local, since a read is not given one.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use super::observations::{Label, Observations};
use crate::os::clock;

thread_local! {
    /// It has no destructor, which would allocate as it is registered.
    static JOB: RefCell<Option<ManuallyDrop<OpenJob>>> = const { RefCell::new(None) };
}

struct OpenJob {
    task: Arc<Observations>,
    /// The thread's CPU time that is neither own work nor a read: all from before the job, critical
    /// sections with their waits, and executions that were repeated.
    excluded: u64,
    read_time: u64,
    /// When the last section ended, by `work`.
    checkpoint: u64,
    /// Of the current section.
    longest_execution: u64,
    /// Whatever a body does, reads included, is a part of its execution.
    execution_began: Option<u64>,
}

impl OpenJob {
    /// The job's own work and reads so far.
    fn work(&self) -> u64 {
        clock::cpu_time().saturating_sub(self.excluded)
    }

    fn end_execution(&mut self) {
        if let Some(began) = self.execution_began.take() {
            let length = self.work().saturating_sub(began);
            self.longest_execution = length.max(self.longest_execution);
        }
    }

    fn end_segment(&mut self, time: u64) {
        let length = time.saturating_sub(self.checkpoint);
        self.task.segment.raise_to(length);
        self.checkpoint = time;
    }
}

/// `release` is `None` if that is now. A job that is still open on this thread is not counted.
#[cold]
pub(crate) fn begin_job(task: &Arc<Observations>, release: Option<u64>) {
    task.add_release(release.unwrap_or_else(clock::now));
    let job = OpenJob {
        task: Arc::clone(task),
        excluded: clock::cpu_time(),
        read_time: 0,
        checkpoint: 0,
        longest_execution: 0,
        execution_began: None,
    };
    let abandoned = JOB.replace(Some(ManuallyDrop::new(job)));
    drop(abandoned.map(ManuallyDrop::into_inner));
}

/// `gap` is the time from this job's release to the next, if that is known already.
#[cold]
pub(crate) fn end_job(task: &Arc<Observations>, gap: Option<u64>) {
    let job = JOB.with_borrow_mut(|job| job.take_if(|job| Arc::ptr_eq(&job.task, task)));
    let Some(mut job) = job.map(ManuallyDrop::into_inner) else {
        return;
    };
    let work = job.work();
    job.end_segment(work);
    task.wcet.raise_to(work.saturating_sub(job.read_time));
    gap.inspect(|&gap| task.add_gap(gap));
    task.jobs.add(1);
}

#[derive(Clone, Copy, PartialEq)]
enum Activity {
    Update,
    LockedRead,
    OwnSection,
    Read,
}

/// A section, with its waits and all its executions, or a read. It ends when it is dropped, and is
/// empty unless a recorded job is open.
pub(crate) struct Span(Option<Beginning>);

#[derive(Clone, Copy)]
struct Beginning {
    activity: Activity,
    /// An index into the task's table.
    resource: Option<usize>,
    work: u64,
    read_time: u64,
}

impl Span {
    /// An update of a global or a local resource.
    #[inline]
    pub fn update(resource: &Arc<Label>) -> Self {
        Self::of(Activity::Update, Some(resource))
    }

    /// A read of a local resource, which is a critical section with one execution.
    #[inline]
    pub fn locked_read(resource: &Arc<Label>) -> Self {
        Self::of(Activity::LockedRead, Some(resource))
    }

    /// A section on checkpointed state.
    #[inline]
    pub fn own_section() -> Self {
        Self::of(Activity::OwnSection, None)
    }

    /// A read of a global resource.
    #[inline]
    pub fn read(resource: &Arc<Label>) -> Self {
        Self::of(Activity::Read, Some(resource))
    }

    #[inline]
    fn of(activity: Activity, resource: Option<&Arc<Label>>) -> Self {
        if JOB.with_borrow(Option::is_none) {
            return Self(None);
        }
        Self(begin(activity, resource))
    }

    #[inline]
    pub fn executions(&self) -> Executions {
        Executions(self.0.is_some())
    }
}

impl Drop for Span {
    #[inline]
    fn drop(&mut self) {
        if let Some(beginning) = self.0 {
            end(beginning);
        }
    }
}

/// Marks each copy, body and test of one section.
#[derive(Clone, Copy)]
pub(crate) struct Executions(bool);

impl Executions {
    #[inline]
    pub fn begin(self) {
        if self.0 {
            with_job(|job| job.execution_began = Some(job.work()));
        }
    }

    #[inline]
    pub fn end(self) {
        if self.0 {
            with_job(OpenJob::end_execution);
        }
    }

    #[inline]
    pub fn run<R>(self, execute: impl FnOnce() -> R) -> R {
        self.begin();
        let result = execute();
        self.end();
        result
    }
}

#[cold]
#[inline(never)]
fn with_job<R>(f: impl FnOnce(&mut OpenJob) -> R) -> Option<R> {
    JOB.with_borrow_mut(|job| job.as_deref_mut().map(f))
}

#[cold]
fn begin(activity: Activity, resource: Option<&Arc<Label>>) -> Option<Beginning> {
    with_job(|job| {
        if job.execution_began.is_some() {
            return None;
        }
        let work = job.work();
        if activity != Activity::Read {
            job.end_segment(work);
            job.longest_execution = 0;
        }
        Some(Beginning {
            activity,
            resource: resource.and_then(|label| job.task.index_of(label)),
            work,
            read_time: job.read_time,
        })
    })?
}

#[cold]
fn end(began: Beginning) {
    with_job(|job| {
        // One that panicked has not ended yet.
        job.end_execution();
        let (time, longest) = (job.work().saturating_sub(began.work), job.longest_execution);
        let usage = began.resource.map(|index| job.task.usage(index));
        match began.activity {
            Activity::Read => {
                let nested = job.read_time.saturating_sub(began.read_time);
                let length = time.saturating_sub(nested);
                usage.inspect(|usage| usage.reads.add(length));
                job.read_time += length;
            }
            Activity::Update => {
                usage.inspect(|usage| usage.requests.add(longest));
                job.excluded += time;
            }
            Activity::LockedRead => {
                usage.inspect(|usage| usage.reads.add(longest));
                job.excluded += time;
            }
            Activity::OwnSection => {
                job.excluded += time.saturating_sub(longest);
                job.end_segment(began.work + longest);
            }
        }
    });
}
