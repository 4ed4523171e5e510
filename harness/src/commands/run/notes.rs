//! Remarks on a run: why a job was late, and what limits the figures.

use super::View;
use crate::commands::caveat;
use crate::time::{self, format_rounded, nanos};

impl View<'_> {
    pub(super) fn task_notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        for (index, (task, measured, bound)) in self.rows().enumerate() {
            let (name, worst) = (&task.name, measured.response.max());
            let (what, limit) =
                bound.map_or(("deadline", nanos(task.deadline)), |bound| ("bound", bound));
            if worst > limit {
                let mut seen = self.results.explain(index, limit).join("; ");
                if seen.is_empty() {
                    seen += "no late wake-up or long section that explains it";
                }
                notes.push(format!(
                    "\"{name}\" exceeded its {what} of {} by {}. Seen in that job: {seen}.",
                    time::format(limit),
                    format_rounded(worst - limit)
                ));
            }
            if measured.unfinished_jobs > 0 {
                notes.push(format!(
                    "\"{name}\" had overdue jobs unfinished at the end, which count as misses: {}.",
                    measured.unfinished_jobs
                ));
            }
            if measured.rounds.is_some_and(|rounds| !rounds.within_bound) {
                notes.push(format!(
                    "A request of \"{name}\" saw more rounds than its bound."
                ));
            }
        }
        notes
    }

    pub(super) fn run_notes(&self) -> Vec<String> {
        let results = &self.results;
        let mut pairs = self.file.set.tasks().iter().zip(self.priorities);
        let ranked = pairs.any(|(task, &priority)| task.priority != i64::from(priority));
        let dropped = results.total(|task| task.dropped_events) > 0;
        let notes = [
            (results.interrupted, "The run was interrupted."),
            (
                !results.realtime,
                "This was a best-effort run, unpinned and without priorities, so the time bounds do not apply.",
            ),
            (
                ranked,
                "Priorities outside 1 to 99 were replaced by their ranks on the core.",
            ),
            (
                dropped,
                "Events came faster than they were collected, so timelines and explanations have gaps. The figures are complete.",
            ),
            (
                results.trace_is_cut(),
                "The trace holds only the start of the run and the time around the worst job.",
            ),
        ];
        let notes = notes.into_iter().filter(|note| note.0).map(|note| note.1);
        notes
            .chain(caveat(self.args.protocol))
            .map(str::to_owned)
            .collect()
    }
}
