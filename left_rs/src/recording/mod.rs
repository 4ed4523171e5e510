//! Observing a running program's tasks, and writing them down as a task set.

mod file;
mod observations;
mod spans;

use std::sync::{Arc, Mutex, PoisonError};

use crate::SetupError;
pub(crate) use observations::{Kind, Label, Observations, TaskParameters};
pub(crate) use spans::{Span, begin_job, end_job};

/// Observes running tasks, and writes the task-set file that describes them.
///
/// Give it to each task with [`TaskBuilder::record`](crate::TaskBuilder::record), run the program
/// under its heaviest load, and ask for the [`task_set`](Self::task_set). The resources that the
/// tasks use are found by themselves. Clones refer to the same recording.
///
/// ```
/// use std::time::Duration;
/// use left_rs::{GlobalResource, Recording, Task};
///
/// let recording = Recording::new();
/// let pose = GlobalResource::builder([0.0_f64; 3]).name("pose").build();
/// let mut writer = pose.handle()?;
///
/// let task = Task::builder("control").period(Duration::from_millis(1));
/// let mut task = task.record(&recording).prepare()?;
/// for _ in 0..10 {
///     writer.update_untested(&mut task.next_job()?, |pose| pose[0] += 0.1)?;
/// }
///
/// let file = recording.task_set(20)?;
/// assert!(file.contains("uses.pose = { count = 1,"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Real-time contract
///
/// A recorded job allocates nothing and takes no lock. It does read its thread's CPU time, which is
/// a system call that does not block: twice per job and per read, and four times per section that
/// runs once. Tasks that are not recorded make no such call. The methods here are not real-time safe.
#[derive(Clone, Default)]
pub struct Recording(Arc<Mutex<Vec<Arc<Observations>>>>);

impl Recording {
    /// A recording with no task yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// The text of a task-set file, for `left-rs analyze` and `left-rs plan`. The tasks may still
    /// be running.
    ///
    /// Each execution time is the largest that was observed, plus `margin_percent`. It is thread CPU
    /// time, without waiting and without the executions that were repeated. **An observation is not
    /// a worst case**: a path that no job took is not in it.
    ///
    /// What could not be observed, such as the work of a task that ran no job, is left out with a
    /// comment, so that the commands refuse the file until you have filled it in.
    ///
    /// # Errors
    ///
    /// [`SetupError::Invalid`] if no task was recorded, or one used more than 256 resources.
    pub fn task_set(&self, margin_percent: u32) -> Result<String, SetupError> {
        let tasks = self.tasks().clone();
        if tasks.is_empty() {
            let cure = "call .record(…) on the builder of each task";
            return Err(SetupError::invalid("the number of recorded tasks", 0, cure));
        }
        if let Some(task) = tasks.iter().find(|task| task.overflowed.get() > 0) {
            let cure = format!(
                "it used more than the {} resources that a recording follows for each task",
                observations::MAX_RESOURCES
            );
            let name = &task.parameters.name;
            return Err(SetupError::invalid("the recording of", name, cure));
        }
        Ok(file::write(&tasks, margin_percent))
    }

    pub(crate) fn add(&self, task: Arc<Observations>) {
        self.tasks().push(task);
    }

    fn tasks(&self) -> std::sync::MutexGuard<'_, Vec<Arc<Observations>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl std::fmt::Debug for Recording {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Recording").finish_non_exhaustive()
    }
}
