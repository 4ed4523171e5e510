//! What left-rs aims for, as ratios within one run.

use std::time::Duration;

use left_rs_benches::processes::OVERRUN_LIMIT;
use left_rs_harness::output::Table;
use left_rs_harness::time;
use serde::Serialize;

use crate::results::Results;

/// A scenario, one of ours, a rival, and the most that our time may be of the rival's.
#[rustfmt::skip]
const TIMES: &[(&str, &str, &str, f64)] = &[
    ("uncontended", "left-rs", "pi-mutex", 1.0),
    ("uncontended", "left-rs-with-limit", "pi-mutex", 1.0),
    ("uncontended", "left-rs-with-reader", "pi-mutex", 1.0),
    ("uncontended", "left-rs-with-reader-and-limit", "pi-mutex", 1.0),
    ("uncontended", "left-rs-with-idle-users", "pi-mutex", 1.6),
    ("uncontended", "left-rs-after-dropped-users", "left-rs-with-reader-and-limit", 1.1),
    ("uncontended", "left-rs", "ceiling-mutex", 0.02),
    ("uncontended", "left-rs", "msrp-ft", 1.1),
    ("taking-turns", "left-rs-with-reader-and-limit", "pi-mutex", 1.05),
    ("c-interface", "left-rs-from-c", "pi-mutex", 2.1),
    ("replace", "left-rs-replace", "plain-copy", 1.1),
    ("job", "left-rs-untimed", "pi-mutex", 1.3),
    ("job-local-resources", "left-rs-with-idle-resources", "pi-mutex", 1.3),
    ("job-local-resources", "left-rs-after-dropped-resources", "pi-mutex", 1.3),
    ("large", "left-rs", "pi-mutex", 1.1),
    ("paged", "left-rs-paged", "left-rs", 0.02),
    ("contended", "left-rs", "checkpointing", 1.25),
    ("contended", "left-rs", "msrp-ft", 1.0),
    ("contended", "left-rs-with-limit", "msrp-ft", 1.1),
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

/// The same for the 99th percentile, and a time that is short enough whatever the rival's is.
#[rustfmt::skip]
const TAILS: &[(&str, &str, &str, f64, Option<Duration>)] = &[
    ("processes-crossed", "left-rs", "robust-pi-mutex", 3.0, None),
    ("processes-preempted", "left-rs", "robust-pi-mutex", 3.0, Some(Duration::from_micros(200))),
    ("processes-killed", "left-rs-1-queued", LIMIT, 1.0, None),
    ("processes-killed", "left-rs-15-queued", LIMIT, 1.0, None),
    ("processes-killed", "left-rs-150-queued", LIMIT, 1.0, None),
];

/// In place of a rival: the resource's overrun limit. To wait it out takes longer than it.
const LIMIT: &str = "overrun-limit";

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
    #[serde(flatten)]
    tail: Option<Tail>,
}

/// What a target for the 99th percentile adds.
#[derive(Clone, Copy, Serialize)]
struct Tail {
    p99_ns: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    or_at_most_ns: Option<u64>,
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
                tail: None,
            })
        });
    let tails = TAILS
        .iter()
        .filter_map(|&(scenario, contender, against, most, allowance)| {
            // Over the whole run, since one slice has too few samples for a tail.
            let p99 = |name| Some(results.get(scenario)?.get(name)?.p99_ns);
            let rival = match against {
                LIMIT => time::nanos(OVERRUN_LIMIT) as f64,
                rival => p99(rival)?,
            };
            let (p99_ns, or_at_most_ns) = (p99(contender)?, allowance.map(time::nanos));
            let ratio = p99_ns / rival;
            Some(Verdict {
                scenario,
                contender,
                against,
                ratio,
                target: Target::AtMost(most),
                met: ratio <= most || or_at_most_ns.is_some_and(|most| p99_ns <= most as f64),
                tail: Some(Tail {
                    p99_ns,
                    or_at_most_ns,
                }),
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
            tail: None,
        })
    });
    times.chain(tails).chain(shares).collect()
}

pub fn table(verdicts: &[Verdict]) -> String {
    let mut table = Table::new(["scenario", "contender", "against", "ratio", "target", ""]).prose();
    for verdict in verdicts {
        let mut target = match verdict.target {
            Target::AtMost(most) => format!("≤ {most}"),
            Target::AtLeast(least) => format!("≥ {least}"),
        };
        if let Some(tail) = verdict.tail {
            target += " at p99";
            if let Some(most) = tail.or_at_most_ns {
                target += &format!(", or {}", time::format(most));
            }
        }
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
    use left_rs_benches::samples::Samples;
    use left_rs_benches::scenarios::SCENARIOS;

    use super::*;
    use crate::results::{Figures, Named};

    /// Most samples take a microsecond, and the slowest tenth so many.
    fn figures(tail: u64) -> Figures {
        let mut samples = Samples::default();
        for micros in [1; 9].into_iter().chain([tail]) {
            samples.add(Duration::from_micros(micros), 1);
        }
        Figures::from(vec![samples])
    }

    #[test]
    fn a_tail_is_judged_by_its_ratio_its_allowance_or_the_limit() {
        let met = |scenario, contender, ours, theirs| {
            let both = vec![
                (contender, figures(ours)),
                ("robust-pi-mutex", figures(theirs)),
            ];
            judge(&Named(vec![(scenario, Named(both))]))[0].met
        };
        assert!(met("processes-crossed", "left-rs", 290, 100));
        assert!(!met("processes-crossed", "left-rs", 190, 10));
        assert!(met("processes-preempted", "left-rs", 190, 10));
        assert!(!met("processes-preempted", "left-rs", 210, 10));
        assert!(met("processes-killed", "left-rs-1-queued", 9_900, 1));
        assert!(!met("processes-killed", "left-rs-1-queued", 10_001, 1));
    }

    #[test]
    fn every_target_names_contenders_that_its_scenario_measures() {
        let results = SCENARIOS.iter().map(|scenario| {
            let entries = (scenario.entries)(&[0, 1, 2]).into_iter();
            let contenders = entries.map(|(name, _)| (name, figures(1)));
            (scenario.name, Named(contenders.collect()))
        });
        assert_eq!(
            judge(&Named(results.collect())).len(),
            TIMES.len() + TAILS.len()
        );
    }
}
