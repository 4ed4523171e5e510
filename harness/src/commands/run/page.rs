//! A run's HTML report.

use left_rs::preflight;

use super::View;
use crate::commands::doctor;
use crate::output::{Page, histograms};

impl View<'_> {
    pub(super) fn page(&self) -> String {
        let mut page = Page::new(&format!("Run of {}", self.file.source));
        self.summary().iter().for_each(|line| page.paragraph(line));
        page.table(&self.table());
        page.heading("Latencies and responses");
        page.paragraph(
            "Latency includes the wait for more urgent jobs. Times and \
             heights are logarithmic. Point at a bar for its number of jobs.",
        );
        let rows = self.rows().map(|(task, measured, bound)| histograms::Row {
            task,
            latency: &measured.latency,
            response: &measured.response,
            bound,
        });
        page.figure(&histograms::svg(
            &rows.collect::<Vec<_>>(),
            self.args.protocol,
        ));
        if let Some(worst) = self.results.worst_job() {
            page.worst_job(&self.file.set, &worst.job, &worst.timeline);
            if worst.incomplete {
                page.paragraph("There were too many events to keep, so the picture has gaps.");
            }
        }
        page.heading("The machine");
        page.table(&doctor::table(&preflight::checks()));
        page.finish()
    }
}
