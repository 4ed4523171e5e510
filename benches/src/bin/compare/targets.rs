//! What left-rs aims for, as ratios within one run.

use left_rs_harness::output::Table;
use serde::Serialize;

use crate::results::Results;

/// A scenario, one of ours, a rival, and the most that our time may be of the rival's.
#[rustfmt::skip]
const TIMES: &[(&str, &str, &str, f64)] = &[
    ("uncontended", "left-rs", "pi-mutex", 1.0),
    ("uncontended", "left-rs-with-limit", "pi-mutex", 1.2),
    ("uncontended", "left-rs-with-reader", "pi-mutex", 1.2),
    ("uncontended", "left-rs-with-reader-and-limit", "pi-mutex", 1.2),
    ("uncontended", "left-rs-with-idle-users", "pi-mutex", 2.0),
    ("uncontended", "left-rs-after-dropped-users", "left-rs-with-reader-and-limit", 1.1),
    ("uncontended", "left-rs", "ceiling-mutex", 0.02),
    ("uncontended", "left-rs", "msrp-ft", 1.1),
    ("job", "left-rs", "pi-mutex", 3.7),
    ("job", "left-rs-untimed", "pi-mutex", 1.8),
    ("job-local-resources", "left-rs-with-idle-resources", "pi-mutex", 3.7),
    ("job-local-resources", "left-rs-after-dropped-resources", "pi-mutex", 3.7),
    ("large", "left-rs", "pi-mutex", 1.1),
    ("paged", "left-rs-paged", "left-rs", 0.02),
    ("contended", "left-rs", "checkpointing", 1.25),
    ("contended", "left-rs", "msrp-ft", 1.0),
    ("contended-budget", "left-rs", "msrp-ft", 1.0),
    ("faulty-neighbour", "left-rs", "msrp-ft", 0.55),
    ("faulty-neighbour", "left-rs", "checkpointing", 0.33),
    ("stalled-neighbour", "left-rs", "pi-mutex", 0.01),
    ("read", "left-rs", "arc-swap", 1.0),
    ("shared", "left-rs-shared", "left-rs-with-reader-and-limit", 1.1),
    ("shared-read", "left-rs-shared", "left-rs-with-reader-and-limit", 1.1),
    ("best-effort-8", "left-rs", "std-mutex", 10.0),
    ("best-effort-8", "left-rs-with-budget", "std-mutex", 10.0),
    ("best-effort-64", "left-rs", "std-mutex", 10.0),
    ("best-effort-64", "left-rs-with-budget", "std-mutex", 10.0),
    ("preempted-member", "left-rs", "pi-mutex", 1.25),
    ("preempted-member-busy-cpu", "left-rs", "pi-mutex", 1.25),
    ("preempted-member-busy-cpu", "left-rs-with-reader-and-limit", "pi-mutex", 1.25),
];

/// A thread that gets less than this part of an equal share counts as starved.
const LEAST_SHARE: f64 = 0.1;

/// How one target came out.
#[derive(Serialize)]
pub struct Verdict {
    scenario: &'static str,
    contender: &'static str,
    against: &'static str,
    ratio: f64,
    #[serde(flatten)]
    target: Target,
    met: bool,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Target {
    AtMost(f64),
    AtLeast(f64),
}

/// The targets of the scenarios that have run.
pub fn judge(results: &Results) -> Vec<Verdict> {
    let times = TIMES
        .iter()
        .filter_map(|&(scenario, contender, against, most)| {
            let figures = results.get(scenario)?;
            let ratio = figures.get(contender)?.ratio_to(figures.get(against)?);
            Some(Verdict {
                scenario,
                contender,
                against,
                ratio,
                target: Target::AtMost(most),
                met: ratio <= most,
            })
        });
    let shares = TIMES.iter().filter_map(|&(scenario, contender, ..)| {
        let ratio = results.get(scenario)?.get(contender)?.least_share?;
        Some(Verdict {
            scenario,
            contender,
            against: "equal-share",
            ratio,
            target: Target::AtLeast(LEAST_SHARE),
            met: ratio >= LEAST_SHARE,
        })
    });
    times.chain(shares).collect()
}

pub fn table(verdicts: &[Verdict]) -> String {
    let mut table = Table::new(["scenario", "contender", "against", "ratio", "target", ""]).prose();
    for verdict in verdicts {
        let target = match verdict.target {
            Target::AtMost(most) => format!("≤ {most}"),
            Target::AtLeast(least) => format!("≥ {least}"),
        };
        table.row([
            verdict.scenario,
            verdict.contender,
            verdict.against,
            &format!("{:.3}", verdict.ratio),
            &target,
            if verdict.met { "met" } else { "MISSED" },
        ]);
    }
    table.text()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use left_rs_benches::samples::Samples;
    use left_rs_benches::scenarios::SCENARIOS;

    use super::*;
    use crate::results::{Figures, Named};

    #[test]
    fn every_target_names_contenders_that_its_scenario_measures() {
        let figures = || {
            let mut samples = Samples::default();
            samples.add(Duration::from_nanos(1), 1);
            Figures::from(vec![samples])
        };
        let results = SCENARIOS.iter().map(|scenario| {
            let entries = (scenario.entries)(&[0, 1, 2]).into_iter();
            let contenders = entries.map(|(name, _)| (name, figures()));
            (scenario.name, Named(contenders.collect()))
        });
        assert_eq!(judge(&Named(results.collect())).len(), TIMES.len());
    }
}
