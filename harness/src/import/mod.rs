//! From an Amalthea model (Eclipse APP4MC) to a task-set file.

mod activity;
mod hardware;
mod labels;
mod model;
mod remarks;
mod survey;
mod tasks;
mod units;
mod xml;

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use left_rs::internals::notation::writer;

pub use xml::{MAX_MEBIBYTES, Source};

use crate::file::{self, UnplacedFile};
use hardware::Hardware;
use model::Model;
use remarks::Remarks;

/// What one access to a label takes. A model does not say.
#[derive(Clone, Copy, Debug)]
pub struct LabelCost {
    /// Whatever the label's size.
    pub fixed: Duration,
    /// For each 1,024 bytes, in proportion.
    pub per_kibibyte: Duration,
}

/// A converted model.
#[derive(Clone, Debug)]
pub struct Imported {
    /// The task-set file.
    pub text: String,
    /// What the model has and the file does not, each with its first line in the model.
    pub omissions: Vec<String>,
}

/// Converts the model that these files form together. Without a `cost`, labels are left out.
pub fn import(sources: &[Source], cost: Option<LabelCost>) -> Result<Imported> {
    let documents = Result::<Vec<_>>::from_iter(sources.iter().map(Source::parse))?;
    let roots = sources.iter().zip(&documents);
    let model = Model::new(roots.map(|(source, document)| source.root(document)))?;
    let names = Vec::from_iter(sources.iter().map(|source| &*source.name)).join(", ");

    let mut remarks = Remarks::default();
    let hardware = Hardware::read(&model, &mut remarks)?;
    let mut tasks = tasks::read(&model, &hardware, &mut remarks)?;
    let resources = labels::share(&model, &mut tasks, cost, &mut remarks)?;
    let tasks = tasks::finish(tasks, &mut remarks);
    survey::note_the_rest(&model, &mut remarks);
    let omissions = remarks.omissions();
    ensure!(
        !tasks.is_empty(),
        "{names}: the model has no periodic task with work to do; if it is split over several files, \
         name them all{}",
        String::from_iter(omissions.iter().map(|omission| format!(". {omission}")))
    );

    let mut comments = vec![format!("Imported from {names} by `left-rs import`.")];
    for (title, items) in [
        ("Cores, in the model's order:", hardware.cores()),
        ("Assumptions:", remarks.assumptions()),
        ("Not carried over:", omissions.clone()),
    ] {
        if !items.is_empty() {
            comments.extend([String::new(), title.to_owned()]);
            comments.extend(items.iter().map(|item| format!("- {item}")));
        }
    }
    let text = writer::file(&comments, tasks.into_iter().chain(resources));
    let unfit = format!("{names}: the model does not fit a task-set file");
    let limit = file::MAX_MEBIBYTES;
    ensure!(
        text.len() as u64 <= limit << 20,
        "{unfit}, whose limit is {limit} MiB; try --no-labels"
    );
    if let Err(error) = UnplacedFile::parse("output", text.as_bytes()) {
        bail!(
            "{unfit}: {}",
            error.to_string().lines().next().unwrap_or_default()
        );
    }
    Ok(Imported { text, omissions })
}
