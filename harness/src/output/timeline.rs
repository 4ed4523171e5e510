//! What each core did and when, in a form that the trace and the picture share.

use std::ops::RangeInclusive;

use left_rs::analysis::TaskSet;

use crate::time::nanos;

/// What a task does with its core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// Normal work that passes its test.
    Work,
    /// A critical section that commits.
    Critical,
    /// A read of a resource.
    Read,
    /// An execution that fails its test.
    Faulted,
    /// An execution on a copy that another commit makes stale.
    Discarded,
    /// A replica that commits for the holder, under MSRP-FT.
    Helping,
    /// Spinning in a queue.
    Waiting,
}

/// Something that happens at an instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// A job is released.
    Release,
    /// An acceptance test fails.
    Fault,
    /// A new state is published.
    Commit,
    /// A waiting request leaves the queue, for a more urgent job.
    Yield,
    /// A deadline passes with its job unfinished.
    DeadlineMiss,
}

impl Activity {
    /// Its name in traces and legends.
    pub fn label(self) -> &'static str {
        match self {
            Self::Work => "work",
            Self::Critical => "critical section",
            Self::Read => "read",
            Self::Faulted => "faulted",
            Self::Discarded => "stale copy",
            Self::Helping => "helping",
            Self::Waiting => "waiting",
        }
    }
}

impl Moment {
    /// Its name in traces and legends.
    pub fn label(self) -> &'static str {
        match self {
            Self::Release => "release",
            Self::Fault => "fault",
            Self::Commit => "commit",
            Self::Yield => "yield",
            Self::DeadlineMiss => "deadline miss",
        }
    }
}

/// A stretch of one activity. Times are nanoseconds from the start of the run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// An index into the task set, which also gives the core.
    pub task: usize,
    /// The resource's index, inside an access.
    pub resource: Option<usize>,
    /// What the task does.
    pub activity: Activity,
    /// When it starts.
    pub start: u64,
    /// When it ends.
    pub end: u64,
}

/// One instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    /// An index into the task set, which also gives the core.
    pub task: usize,
    /// The resource's index, inside an access.
    pub resource: Option<usize>,
    /// What happens.
    pub moment: Moment,
    /// When.
    pub time: u64,
}

/// Maps a task to its track, on which one task runs at a time. That is its core. Nobody knows where
/// an unpinned thread ran, so it has a track of its own.
pub fn track_of(set: &TaskSet, pinned: bool) -> impl Fn(usize) -> usize + Copy {
    move |task| if pinned { set.tasks()[task].core } else { task }
}

/// The spans and marks that touch a window, up to a fixed number of them.
#[derive(Clone, Debug)]
pub struct Timeline {
    /// In the order of recording.
    pub spans: Vec<Span>,
    /// In the order of recording.
    pub marks: Vec<Mark>,
    /// The times of interest.
    pub window: RangeInclusive<u64>,
    /// If it filled up, the time from which something is missing.
    pub cut_at: Option<u64>,
    /// Whether each task ran on the core that the task set gives it.
    pub pinned: bool,
    capacity: usize,
}

impl Timeline {
    /// An empty timeline.
    pub fn new(window: RangeInclusive<u64>, capacity: usize) -> Self {
        Self {
            spans: Vec::new(),
            marks: Vec::new(),
            window,
            cut_at: None,
            pinned: true,
            capacity,
        }
    }

    /// The core that a task ran on, if that is known.
    pub fn core_of(&self, set: &TaskSet, task: usize) -> Option<usize> {
        self.pinned.then(|| set.tasks()[task].core)
    }

    /// Records a span, unless it is empty.
    pub fn span(&mut self, span: Span) {
        if span.start < span.end && self.admits(span.start, span.end) {
            self.spans.push(span);
        }
    }

    /// Records a mark.
    pub fn mark(&mut self, mark: Mark) {
        if self.admits(mark.time, mark.time) {
            self.marks.push(mark);
        }
    }

    fn admits(&mut self, start: u64, end: u64) -> bool {
        if end < *self.window.start() || start > *self.window.end() {
            return false;
        }
        let full = self.spans.len() + self.marks.len() >= self.capacity;
        if full {
            self.cut_at = Some(self.cut_at.map_or(start, |cut| cut.min(start)));
        }
        !full
    }
}

/// One job. Times are nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobSpan {
    /// An index into the task set.
    pub task: usize,
    /// From the start of the run.
    pub release: u64,
    /// From the release to the end.
    pub response: u64,
    /// From the release.
    pub deadline: u64,
}

impl JobSpan {
    /// A job of the task with this index.
    pub fn new(set: &TaskSet, task: usize, release: u64, response: u64) -> Self {
        Self {
            task,
            release,
            response,
            deadline: nanos(set.tasks()[task].deadline),
        }
    }

    /// From the start of the run.
    pub fn end(&self) -> u64 {
        self.release.saturating_add(self.response)
    }

    /// How much of its deadline it used. The worst job is the one with the largest share.
    pub fn share(&self) -> f64 {
        self.response as f64 / self.deadline as f64
    }

    /// The time to draw: the job, its deadline unless that would make the job too small, and a margin.
    pub fn surroundings(&self) -> RangeInclusive<u64> {
        let length = if self.deadline / 3 <= self.response {
            self.response.max(self.deadline)
        } else {
            self.response
        };
        let margin = length / 12;
        let end = self.release.saturating_add(length).saturating_add(margin);
        self.release.saturating_sub(margin)..=end
    }
}

/// As in `control: waiting (pose)`.
pub(super) fn describe(set: &TaskSet, task: usize, label: &str, resource: Option<usize>) -> String {
    let resource = resource.map(|resource| format!(" ({})", set.resources()[resource].name));
    format!(
        "{}: {label}{}",
        set.tasks()[task].name,
        resource.unwrap_or_default()
    )
}
