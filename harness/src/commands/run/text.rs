//! A run's table and summary, for people.

use super::View;
use crate::commands::schedule;
use crate::output::{Table, TimeColumn};
use crate::run::Measured;
use crate::time::{self, nanos};

impl View<'_> {
    pub(super) fn table(&self) -> Table {
        let mut table = Table::new([
            "task", "core", "jobs", "misses", "wake p99", "wake max", "p50", "p99", "max", "bound",
            "deadline", "rounds",
        ]);
        let latencies = self.rows().map(|(_, measured, _)| measured.latency.max());
        let responses = self
            .rows()
            .flat_map(|(task, measured, _)| [measured.response.max(), nanos(task.deadline)]);
        let (wake, column) = (
            TimeColumn::fitting(latencies),
            TimeColumn::fitting(responses),
        );
        for (task, measured, bound) in self.rows() {
            let Measured {
                response, latency, ..
            } = measured;
            let time = |text: String| {
                if response.count() > 0 {
                    text
                } else {
                    "-".to_owned()
                }
            };
            let rounds = measured.rounds.filter(|rounds| rounds.bound > 0);
            table.row([
                task.name.clone(),
                task.core.to_string(),
                response.count().to_string(),
                measured.deadline_misses.to_string(),
                time(wake.up(latency.quantile(0.99))),
                time(wake.up(latency.max())),
                time(column.up(response.quantile(0.5))),
                time(column.up(response.quantile(0.99))),
                time(column.up(response.max())),
                bound.map_or("-".to_owned(), |bound| column.up(bound)),
                column.down(nanos(task.deadline)),
                rounds.map_or("-".to_owned(), |rounds| {
                    format!("{}/{}", rounds.worst, rounds.bound)
                }),
            ]);
        }
        table
    }

    pub(super) fn summary(&self) -> Vec<String> {
        let results = &self.results;
        let mut lines = vec![
            format!(
                "{} in {} under {}.",
                schedule::verdict(results.total(|task| task.deadline_misses)),
                time::format(results.duration),
                self.args.protocol
            ),
            format!(
                "Faults: {} injected {} {} detected + {} discarded with a stale copy.",
                results.total(|task| task.faults_injected),
                if results.faults_add_up() {
                    "="
                } else {
                    "is NOT"
                },
                results.total(|task| task.faults_detected),
                results.total(|task| task.faults_discarded)
            ),
            format!(
                "Commits: {}. Corrupt commits: {}. Lost updates: {}.",
                results.total(|task| task.commits),
                results.corrupt_commits,
                results.lost_updates
            ),
        ];
        let reads = results.total(|task| task.reads);
        if reads > 0 {
            let corrupt = results.total(|task| task.corrupt_reads);
            lines.push(format!("Reads: {reads}. Corrupt reads: {corrupt}."));
        }
        let yields = results.total(|task| task.yields);
        lines.extend((yields > 0).then(|| format!("Yields to a more urgent job: {yields}.")));
        let (stalls, evictions) = (
            results.total(|task| task.stalls),
            results.total(|task| task.evictions),
        );
        if stalls + evictions > 0 {
            lines.push(format!(
                "Stalls: {stalls}. Evictions: {evictions}. Accesses given up: {}. The bounds assume none of these.",
                results.total(|task| task.failed_accesses)
            ));
        }
        if self.rounds_within_bound() == Some(true) {
            lines.push("No request saw more rounds than its bound.".to_owned());
        }
        [lines, self.notes.clone()].concat()
    }
}
