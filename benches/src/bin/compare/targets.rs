//! What left-rs aims for, as ratios of medians within one run.

use left_rs_harness::output::Table;

use crate::scenarios::Results;

/// A scenario, a rival, and the most that left-rs may take for each unit that the rival takes.
const TARGETS: [(&str, &str, f64); 11] = [
    ("uncontended", "pi-mutex", 1.5),
    ("uncontended", "ceiling-mutex", 0.02),
    ("uncontended", "msrp-ft", 1.0),
    ("large", "pi-mutex", 1.1),
    ("contended", "checkpointing", 1.25),
    ("contended", "msrp-ft", 1.0),
    ("contended-budget", "msrp-ft", 1.0),
    ("faulty-neighbour", "msrp-ft", 0.55),
    ("faulty-neighbour", "checkpointing", 0.33),
    ("stalled-neighbour", "pi-mutex", 0.01),
    ("read", "arc-swap", 1.0),
];

pub fn table(results: &Results) -> String {
    let median = |scenario, contender| {
        let (_, standings) = results.iter().find(|(name, _)| *name == scenario)?;
        Some(
            standings
                .iter()
                .find(|(name, _)| *name == contender)?
                .1
                .percentile(50),
        )
    };
    let mut table = Table::new(["left-rs, p50", "against", "ratio", "target", ""]);
    for (scenario, rival, target) in TARGETS {
        if let Some((ours, theirs)) = median(scenario, "left-rs").zip(median(scenario, rival)) {
            let ratio = ours / theirs;
            let verdict = if ratio <= target { "met" } else { "MISSED" };
            table.row([
                scenario,
                rival,
                &format!("{ratio:.3}"),
                &target.to_string(),
                verdict,
            ]);
        }
    }
    table.text()
}
