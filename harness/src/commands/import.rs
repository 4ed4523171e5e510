//! `left-rs import`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::Outcome;
use crate::import::{self, LabelCost, Source};
use crate::{output, time};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The model (.amxmi), all its files if it is split, or - for standard input
    #[arg(required = true)]
    model: Vec<PathBuf>,
    /// The time of one access to a shared label, whatever its size
    #[arg(long, value_name = "TIME", default_value = "100ns", value_parser = time::parse)]
    label_cost: Duration,
    /// The time that each KiB of the label adds to it
    #[arg(long, value_name = "TIME", default_value = "100ns", value_parser = time::parse)]
    label_cost_per_kib: Duration,
    /// Leave the labels out, so that the tasks share nothing
    #[arg(long, conflicts_with_all = ["label_cost", "label_cost_per_kib"])]
    no_labels: bool,
    /// Print one JSON object, with the file as a string
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct ImportJson<'a> {
    file: &'a str,
    not_carried_over: &'a [String],
}

pub(super) fn run(args: &Args) -> Result<Outcome> {
    let cost = LabelCost {
        fixed: args.label_cost,
        per_kibibyte: args.label_cost_per_kib,
    };
    let sources = Source::read_all(args.model.iter().map(PathBuf::as_path))?;
    let imported = import::import(&sources, (!args.no_labels).then_some(cost))?;
    for omission in &imported.omissions {
        output::warn(&format!("not carried over: {omission}"));
    }
    if args.json {
        let json = ImportJson {
            file: &imported.text,
            not_carried_over: &imported.omissions,
        };
        return Ok(Outcome::json(&json, true));
    }
    Ok(Outcome {
        text: imported.text,
        passed: true,
    })
}
