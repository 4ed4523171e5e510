//! What a run measured.

use left_rs::analysis::{Protocol, TaskSet};

use super::collector::{TRACE_EVENTS, Window};
use super::event::Event;
use super::history;
use crate::distribution::Distribution;
use crate::output::timeline::{JobSpan, Timeline};

/// The most rounds that a task's requests saw under LEFT-RS.
#[derive(Clone, Copy, Debug)]
pub struct Rounds {
    /// Over all its global resources; zero if it has none.
    pub worst: u64,
    /// The largest of those resources' bounds.
    pub bound: u64,
    /// Whether each resource's own bound held.
    pub within_bound: bool,
}

/// One task's figures.
#[derive(Clone, Debug, Default)]
pub struct Measured {
    /// From release to end, for each job that ended.
    pub response: Distribution,
    /// From becoming ready until the thread ran.
    pub latency: Distribution,
    /// Jobs that ended late, and unfinished ones.
    pub deadline_misses: u64,
    /// Jobs that were past their deadline, and had not ended, when the run did.
    pub unfinished_jobs: u64,
    /// Updates of local and global resources that reported success.
    pub commits: u64,
    /// Reads of global resources.
    pub reads: u64,
    /// Those that found the state damaged.
    pub corrupt_reads: u64,
    /// Bits that the task's thread flipped, in its own copies and in replicas.
    pub faults_injected: u64,
    /// Failed tests that the protocol charged to the task's budget.
    pub faults_detected: u64,
    /// Damaged copies of its sections that were dropped as stale.
    pub faults_discarded: u64,
    /// Times that it left a queue for a more urgent job.
    pub yields: u64,
    /// Times that it was evicted.
    pub evictions: u64,
    /// Accesses that were evicted too often, and gave up.
    pub failed_accesses: u64,
    /// Stalls injected into its thread.
    pub stalls: u64,
    /// Executions of other tasks' sections, under MSRP-FT.
    pub replicas: u64,
    /// Events that found the task's ring full. Only timelines and explanations need them.
    pub dropped_events: u64,
    /// `None` for the baselines.
    pub rounds: Option<Rounds>,
}

/// The figures of a whole run.
pub struct Results<'a> {
    pub(super) set: &'a TaskSet,
    pub(super) protocol: Protocol,
    pub(super) windows: Vec<Option<Window>>,
    pub(super) trace: Vec<Event>,
    /// In the file's order.
    pub tasks: Vec<Measured>,
    /// Whether every thread was pinned and had a real-time priority.
    pub realtime: bool,
    /// Whether it was told to stop early.
    pub interrupted: bool,
    /// For how many nanoseconds jobs were released.
    pub duration: u64,
    /// Damaged states that were committed.
    pub corrupt_commits: u64,
    /// By how much the states' counts of updates differ from the tasks' own.
    pub lost_updates: u64,
}

impl Results<'_> {
    /// The sum of a figure over all tasks.
    pub fn total(&self, figure: fn(&Measured) -> u64) -> u64 {
        self.tasks.iter().map(figure).fold(0, u64::saturating_add)
    }

    /// Whether the three counts of faults, which come from different places, agree.
    pub fn faults_add_up(&self) -> bool {
        self.total(|task| task.faults_injected)
            == self.total(|task| task.faults_detected + task.faults_discarded)
    }

    /// Whether every update took effect once, and no fault did.
    pub fn state_is_right(&self) -> bool {
        let corrupt = self.corrupt_commits + self.total(|task| task.corrupt_reads);
        corrupt == 0 && self.lost_updates == 0 && self.faults_add_up()
    }

    /// What delayed a task's worst job past `bound`. Empty if the record shows nothing.
    pub fn explain(&self, task: usize, bound: u64) -> Vec<String> {
        let is_worst = |window: &&Window| window.job.response == self.tasks[task].response.max();
        let window = self.windows[task].as_ref().filter(is_worst);
        window.map_or(Vec::new(), |window| {
            history::explain(self.set, window, bound, self.realtime)
        })
    }

    fn worst_window(&self) -> Option<&Window> {
        let windows = self.windows.iter().flatten();
        windows.max_by(|a, b| a.job.share().total_cmp(&b.job.share()))
    }

    /// The recorded job that used the largest share of its deadline.
    pub fn worst_job(&self) -> Option<WorstJob> {
        self.worst_window().map(|window| WorstJob {
            job: window.job,
            timeline: history::timeline(
                self.set,
                self.protocol,
                &window.events,
                window.job.surroundings(),
                self.realtime,
            ),
            incomplete: window.cut,
        })
    }

    /// Whether the run had more events than a trace holds.
    pub fn trace_is_cut(&self) -> bool {
        self.trace.len() == TRACE_EVENTS
    }

    /// The start of the run, as far as it was kept, and the time around the worst job.
    pub fn trace(&self) -> Timeline {
        let mut events = self.trace.clone();
        events.extend(self.worst_window().iter().flat_map(|window| &window.events));
        events.sort_by_key(|event| (event.task, event.start, event.end));
        events.dedup();
        history::timeline(
            self.set,
            self.protocol,
            &events,
            0..=u64::MAX,
            self.realtime,
        )
    }
}

/// A job, with what all cores did around it.
pub struct WorstJob {
    /// Which job it is.
    pub job: JobSpan,
    /// From a little before it to a little after.
    pub timeline: Timeline,
    /// Whether there were too many events to keep.
    pub incomplete: bool,
}
