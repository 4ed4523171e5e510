//! The figures of one run.

use std::time::Duration;

use anyhow::{Context, Result};
use left_rs_benches::samples::Samples;
use left_rs_benches::scenarios::{Scenario, interleave};
use left_rs_harness::output::Table;
use serde::{Serialize, Serializer};

/// One contender in one scenario.
#[derive(Serialize)]
pub struct Figures {
    pub p50_ns: f64,
    pub p99_ns: f64,
    pub max_ns: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub least_share: Option<f64>,
}

impl From<Samples> for Figures {
    fn from(samples: Samples) -> Self {
        let [p50_ns, p99_ns, max_ns] =
            [50, 99, 100].map(|percent| (samples.percentile(percent) * 100.0).round() / 100.0);
        Self {
            p50_ns,
            p99_ns,
            max_ns,
            least_share: samples.least_share,
        }
    }
}

/// Values by name, in the order in which they were measured.
pub struct Named<T>(pub Vec<(&'static str, T)>);

impl<T> Named<T> {
    pub fn get(&self, name: &str) -> Option<&T> {
        let found = self.0.iter().find(|(key, _)| *key == name);
        found.map(|(_, value)| value)
    }
}

impl<T: Serialize> Serialize for Named<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

/// By scenario, and then by contender.
pub type Results = Named<Named<Figures>>;

pub fn measure(scenario: &Scenario, cpus: &[usize], time: Duration) -> Result<Named<Figures>> {
    let entries = (scenario.entries)(cpus);
    let slices = interleave(&entries, time, |(name, slice)| {
        slice().with_context(|| format!("{name} in {}", scenario.name))
    })?;
    let figures = slices.into_iter().map(|s| Samples::from_iter(s).into());
    let names = entries.iter().map(|(name, _)| *name);
    Ok(Named(names.zip(figures).collect()))
}

pub fn tables(results: &Results) -> String {
    let one = |(scenario, Named(contenders)): &(&str, Named<Figures>)| {
        let shares = contenders.iter().any(|(_, f)| f.least_share.is_some());
        let header = [*scenario, "p50 (ns)", "p99 (ns)", "max (ns)"];
        let mut table = Table::new(header.into_iter().chain(shares.then_some("least share")));
        for (name, figures) in contenders {
            let times = [figures.p50_ns, figures.p99_ns, figures.max_ns].map(|t| format!("{t:.1}"));
            let share = figures.least_share.map(|share| format!("{share:.3}"));
            table.row([name.to_string()].into_iter().chain(times).chain(share));
        }
        table.text() + "\n"
    };
    results.0.iter().map(one).collect()
}
