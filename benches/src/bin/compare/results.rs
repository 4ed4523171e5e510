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
    /// The median of each slice.
    #[serde(skip)]
    medians: Vec<f64>,
}

impl Figures {
    /// The median, over the turns, of our time divided by the rival's in the same turn. A machine
    /// can run at half speed for seconds on end, and the two overall medians may then each come
    /// from a different speed.
    pub fn ratio_to(&self, rival: &Self) -> f64 {
        let turns = self.medians.iter().zip(&rival.medians);
        let mut ratios: Vec<_> = turns.map(|(ours, theirs)| ours / theirs).collect();
        ratios.sort_by(f64::total_cmp);
        ratios[ratios.len() / 2]
    }
}

impl From<Vec<Samples>> for Figures {
    fn from(slices: Vec<Samples>) -> Self {
        let medians = slices.iter().map(Samples::median).collect();
        let samples = Samples::from_iter(slices);
        let [p50_ns, p99_ns, max_ns] = samples
            .quantiles([0.5, 0.99, 1.0])
            .map(|time| (time * 100.0).round() / 100.0);
        Self {
            p50_ns,
            p99_ns,
            max_ns,
            least_share: samples.least_share,
            medians,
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
    let figures = slices.into_iter().map(Figures::from);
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
