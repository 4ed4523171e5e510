//! `left-rs plan`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IsTerminal, Write};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{Context, Result};
use left_rs::analysis::{Protocol, ResourceKind, TaskSet};

use super::analyze::{Analysis, AnalysisJson, PROTOCOLS};
use super::choice::Choice;
use super::{Outcome, caveat, protocol_parser};
use crate::file::{Edit, MAX_CORE, TaskFile, UnplacedFile};
use crate::output;

const PROGRESS_STEPS: u64 = 100;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("places").args(["cores", "cpus"]).required(true))]
pub(super) struct Args {
    /// The task-set file, in which any task may lack a core; or - for standard input
    file: PathBuf,
    /// Choose among cores 0 to N - 1
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_CORE as i64 + 1))]
    cores: Option<u32>,
    /// Choose among these cores, such as 2,3,6-9
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_cpus)]
    cpus: Vec<RangeInclusive<usize>>,
    /// Choose these anew even where the file gives them
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    free: Vec<Choice>,
    /// The analysis to plan for
    #[arg(long, default_value = "left-rs", value_parser = protocol_parser(&PROTOCOLS))]
    protocol: Protocol,
    /// Print one JSON object, with the analysis of the plan and the planned file
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    analysis: AnalysisJson<'a>,
    file: &'a str,
}

pub(super) fn run(args: &Args) -> Result<Outcome> {
    let file = UnplacedFile::read(&args.file)?;
    let cores = args.cores();
    let progress = output::progress(PROGRESS_STEPS);
    let show = |done: f64| progress.set_position((done * PROGRESS_STEPS as f64) as u64);
    let plan = Choice::free(&file.builder, &args.free)
        .plan_with_progress(args.protocol, &cores, show)
        .with_context(|| match args.free.contains(&Choice::Priorities) {
            true => format!("{}, without its priorities", file.source),
            false => file.source.clone(),
        })?;
    progress.finish_and_clear();

    let mut placement = Vec::from_iter(plan.set.tasks().iter().map(|task| task.core));
    if args.free.contains(&Choice::Cores) {
        if let Ok(before) = file.builder.build() {
            renumber_cores(&mut placement, &before, &cores);
        }
    }
    // The verdict is on the text that the user gets.
    let text = file
        .text
        .edited(edits(&plan.set, &placement, args.protocol));
    let planned = TaskFile::parse(&file.source, text.as_bytes())?;
    let set = planned.set.for_protocol(args.protocol);
    let analysis = Analysis::new(&set, args.protocol).context(file.source)?;
    let passed = analysis.report.schedulable;
    if args.json {
        let json = Json {
            analysis: AnalysisJson::new(&analysis),
            file: &text,
        };
        return Ok(Outcome::json(&json, passed));
    }
    explain(&analysis);
    Ok(Outcome { text, passed })
}

impl Args {
    fn cores(&self) -> Vec<usize> {
        let mut chosen = vec![false; MAX_CORE + 1];
        chosen[..self.cores.unwrap_or(0) as usize].fill(true);
        for range in &self.cpus {
            chosen[range.clone()].fill(true);
        }
        (0..=MAX_CORE).filter(|&core| chosen[core]).collect()
    }
}

/// Reads `3` or `6-9`.
fn parse_cpus(text: &str) -> Result<RangeInclusive<usize>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match [first, last].map(|number| number.trim().parse::<usize>()) {
        [Ok(_), Ok(last)] if last > MAX_CORE => Err(format!("the highest core is {MAX_CORE}")),
        [Ok(first), Ok(last)] if first <= last => Ok(first..=last),
        [Ok(first), Ok(last)] => Err(format!("the range is backwards; write {last}-{first}")),
        _ => Err("write numbers and ranges with commas between them, as in 2,3,6-9".to_owned()),
    }
}

/// The cores are all alike to the analysis. Numbers them so that many tasks stay where they were.
fn renumber_cores(placement: &mut [usize], before: &TaskSet, offered: &[usize]) {
    let mut staying = BTreeMap::new();
    for (&planned, task) in placement.iter().zip(before.tasks()) {
        *staying.entry((planned, task.core)).or_insert(0_usize) += 1;
    }
    let mut pairs = Vec::from_iter(staying);
    pairs.sort_by_key(|&(_, tasks)| Reverse(tasks));
    let mut unused = BTreeSet::from_iter(offered.iter().copied());
    let mut numbers = BTreeMap::new();
    for ((planned, old), _) in pairs {
        if !numbers.contains_key(&planned) && unused.remove(&old) {
            numbers.insert(planned, old);
        }
    }
    for core in placement {
        let next = || {
            unused
                .pop_first()
                .expect("a plan uses only the cores offered")
        };
        *core = *numbers.entry(*core).or_insert_with(next);
    }
}

fn edits(set: &TaskSet, placement: &[usize], protocol: Protocol) -> Vec<Edit> {
    let mut edits = Vec::new();
    for (index, task) in set.tasks().iter().enumerate() {
        edits.extend([
            Edit::Core(index, placement[index]),
            Edit::Priority(index, task.priority),
        ]);
        edits.extend((protocol == Protocol::LeftRs).then_some(Edit::Retry(index, task.retry)));
    }
    for (index, resource) in set.resources().iter().enumerate() {
        if let Some(ResourceKind::Local { .. }) = resource.kind {
            edits.push(Edit::Local(index));
        }
    }
    edits
}

/// Standard output is the file, so this goes to standard error. Success is quiet in a script.
fn explain(analysis: &Analysis) {
    let mut lines = Vec::new();
    if !analysis.report.schedulable {
        lines.push("No schedulable plan was found. The one printed came closest.".to_owned());
        lines.push(analysis.verdict());
        lines.extend(analysis.reasons());
    } else if io::stderr().is_terminal() {
        lines.push(analysis.verdict());
        lines.extend(caveat(analysis.protocol).map(str::to_owned));
    }
    // If standard error is closed, the exit status still has the verdict.
    let _ = io::stderr().write_all(output::lines(&lines).as_bytes());
    if analysis.report.schedulable {
        analysis
            .warnings()
            .iter()
            .for_each(|text| output::warn(text));
    }
}
