//! `left-rs analyze`.

mod advice;
mod analysis;
mod json;
mod picture;
mod tuning;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use left_rs::analysis::Protocol;

pub(super) use analysis::Analysis;
pub(super) use json::AnalysisJson;

use super::outputs::Outputs;
use super::{Outcome, protocol_parser};
use crate::file::TaskFile;
use crate::output::{self, Page};

pub(super) const PROTOCOLS: [Protocol; 5] = [
    Protocol::LeftRs,
    Protocol::LeftRsPublished,
    Protocol::MsrpFt,
    Protocol::MsrpFtOverheadFree,
    Protocol::Checkpointing,
];

#[derive(clap::Args)]
pub(super) struct Args {
    /// The task-set file, or - for standard input
    file: PathBuf,
    /// The analysis to apply
    #[arg(long, default_value = "left-rs", value_parser = protocol_parser(&PROTOCOLS))]
    protocol: Protocol,
    /// Search for retry policies that make the set schedulable, and print the lines to change
    #[arg(long)]
    tune: bool,
    /// Write an HTML page that draws each task's bound against its deadline
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    analysis: AnalysisJson<'a>,
    changes: &'a [tuning::Change<'a>],
}

pub(super) fn run(args: &Args) -> Result<Outcome> {
    ensure!(
        !args.tune || args.protocol == Protocol::LeftRs,
        "--tune chooses retry policies, which {} does not have; leave out --protocol",
        args.protocol
    );
    let mut file = TaskFile::read(&args.file)?;
    file.set = file.set.for_protocol(args.protocol).into_owned();
    let mut outputs = Outputs::check(&args.file, &[("--report", &args.report)], args.json)?;
    let tuned = match args.tune {
        true => file.set.tune().with_context(|| file.source.clone())?,
        false => None,
    };
    let set = tuned.as_ref().unwrap_or(&file.set);
    let analysis = Analysis::new(set, args.protocol).with_context(|| file.source.clone())?;
    let (passed, changes) = (analysis.report.schedulable, tuning::changes(&file, set));

    let mut summary = analysis.summary();
    if !changes.is_empty() {
        summary.push("These figures hold once these lines are changed:".to_owned());
        summary.extend(changes.iter().map(|change| format!("  {change}")));
    } else if passed && args.tune {
        summary.push("No retry policy needs to change.".to_owned());
    } else if !passed && (!args.json || args.report.is_some()) {
        summary.extend(advice::lines(args, &file, &analysis));
    }
    outputs.write(&args.report, || page(&file, &analysis, &summary))?;

    if args.json {
        let json = Json {
            analysis: AnalysisJson::new(&analysis),
            changes: &changes,
        };
        return Ok(Outcome::json(&json, passed));
    }
    let tables = [analysis.bounds(), analysis.parts(), analysis.loads()];
    let text = tables.map(|table| table.text() + "\n").concat() + &output::lines(&summary);
    Ok(outputs.finish(Outcome { text, passed }))
}

fn page(file: &TaskFile, analysis: &Analysis, summary: &[String]) -> String {
    let mut page = Page::new(&format!("Analysis of {}", file.source));
    for line in summary {
        let text = line.trim_start();
        match line.len() - text.len() {
            0 => page.paragraph(text),
            indent => page.figure(&format!(
                "<p style='margin:.2em 0 .2em {indent}em'>{}</p>",
                output::escape::markup(text)
            )),
        }
    }
    page.heading("Bounds against deadlines");
    page.paragraph(
        "Each bar is a task's bound, as a share of that task's deadline. For a task that can miss, \
         it is all that can be demanded before the deadline. Point at a part for its time and source.",
    );
    page.figure(&picture::svg(analysis));
    for (title, table) in [
        ("Bounds", analysis.bounds()),
        ("Their parts", analysis.parts()),
        ("Loads", analysis.loads()),
    ] {
        page.heading(title);
        page.table(&table);
    }
    page.finish()
}
