//! A self-contained HTML page, with no script and nothing to fetch.

use left_rs::analysis::TaskSet;

use super::timeline::{JobSpan, Timeline};
use super::{Table, escape, gantt};
use crate::time;

const STYLE: &str = "\
body{font:15px/1.5 system-ui,sans-serif;color:#1c1c1c;background:#fff;max-width:1100px;margin:2em auto;padding:0 1em}
h1{font-size:1.5em}h2{font-size:1.15em;margin-top:1.6em}h1,p{overflow-wrap:anywhere}
.wide{overflow-x:auto}svg{min-width:800px;display:block}
table{border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.25em .9em;text-align:right;border-bottom:1px solid #ddd}
.prose th,.prose td{text-align:left;vertical-align:top}.prose td:first-child{white-space:nowrap}
th:first-child,td:first-child{text-align:left;padding-left:0}";

/// A page under construction. Its methods take plain text and escape it.
pub struct Page {
    html: String,
}

impl Page {
    /// Starts a page.
    pub fn new(title: &str) -> Self {
        let title = escape::markup(title);
        let html = format!(
            "<!doctype html>\n<html lang='en'>\n<meta charset='utf-8'>\n\
             <meta name='viewport' content='width=device-width,initial-scale=1'>\n\
             <title>{title}</title>\n<style>{STYLE}</style>\n<h1>{title}</h1>\n"
        );
        Self { html }
    }

    /// Starts a section.
    pub fn heading(&mut self, text: &str) {
        self.html += &format!("<h2>{}</h2>\n", escape::markup(text));
    }

    /// Adds a paragraph.
    pub fn paragraph(&mut self, text: &str) {
        self.html += &format!("<p>{}</p>\n", escape::markup(text));
    }

    /// Adds a table.
    pub fn table(&mut self, table: &Table) {
        self.figure(&table.html());
    }

    /// Adds a section with a picture of `job`, and of what all cores did around it.
    pub fn worst_job(&mut self, set: &TaskSet, job: &JobSpan, timeline: &Timeline) {
        let (task, core) = (&set.tasks()[job.task], timeline.core_of(set, job.task));
        self.heading("The worst job");
        self.paragraph(&format!(
            "The job that used the largest share of its deadline is one of \"{}\"{}, released {} into \
             the run. Times below count from that release. Point at a bar or a mark for its resource and times.",
            task.name,
            core.map_or(String::new(), |core| format!(" on core {core}")),
            time::format(job.release),
        ));
        self.figure(&gantt::svg(set, job, timeline));
        if let Some(cut) = timeline.cut_at {
            self.paragraph(&format!(
                "There is too much to draw, so the rows end after {}.",
                time::format(cut.saturating_sub(job.release))
            ));
        }
    }

    /// Adds markup, such as a chart. The caller has escaped any user's text in it.
    pub fn figure(&mut self, markup: &str) {
        self.html += &format!("<div class='wide'>{markup}</div>\n");
    }

    /// The whole document.
    pub fn finish(self) -> String {
        self.html + "</html>\n"
    }
}
