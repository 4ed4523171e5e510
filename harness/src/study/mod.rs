//! The paper's schedulability study: how many random systems each analysis accepts.

pub mod chart;
mod generator;
mod sweep;

use std::time::Duration;

use anyhow::Result;
use left_rs::analysis::{Overheads, Protocol, TaskSet};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

pub use generator::{Parameters, generate};
pub use sweep::Sweep;

/// One way of deciding whether a system is schedulable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// LEFT-RS with the retry policies that tuning finds.
    Tuned,
    /// An analysis, with every task retrying in place.
    Plain(Protocol),
}

impl Method {
    /// Those that the study compares.
    pub const ALL: [Self; 6] = [
        Self::Tuned,
        Self::Plain(Protocol::LeftRs),
        Self::Plain(Protocol::LeftRsPublished),
        Self::Plain(Protocol::MsrpFtOverheadFree),
        Self::Plain(Protocol::MsrpFt),
        Self::Plain(Protocol::Checkpointing),
    ];

    /// Its name in results.
    pub fn name(self) -> String {
        match self {
            Self::Tuned => "left-rs-tuned".to_owned(),
            Self::Plain(protocol) => protocol.to_string(),
        }
    }

    /// As in an admission test, a system that cannot be decided is refused.
    fn accepts(self, set: &TaskSet) -> bool {
        match self {
            Self::Tuned => matches!(set.tune(), Ok(Some(_))),
            Self::Plain(protocol) => set.is_schedulable(protocol) == Ok(true),
        }
    }

    fn bit(self) -> u8 {
        1 << Self::ALL
            .iter()
            .take_while(|&&method| method != self)
            .count()
    }
}

/// The costs under which the systems are analysed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Platform {
    /// Given to every system.
    pub overheads: Overheads,
    /// The longest stretch between checkpoints. Without it, a fault repeats a task's whole wcet.
    pub max_segment: Option<Duration>,
}

/// The settings of a study.
#[derive(Clone, Copy, Debug)]
pub struct Study {
    /// Systems per point.
    pub systems: u32,
    /// Fixes every system.
    pub seed: u64,
    /// The costs.
    pub platform: Platform,
}

/// The verdicts at one value of one sweep.
#[derive(Clone, Debug, PartialEq)]
pub struct Point {
    /// The sweep.
    pub sweep: Sweep,
    /// The value of its parameter.
    pub value: f64,
    /// For each system, a bit for each method that accepts it.
    verdicts: Vec<u8>,
}

impl Study {
    /// Runs the sweeps in parallel, and calls `tick` after each system.
    pub fn run(&self, sweeps: &[Sweep], tick: impl Fn() + Sync) -> Result<Vec<Point>> {
        let mut points = Vec::new();
        for &sweep in sweeps {
            for (step, &value) in (0u64..).zip(sweep.values()) {
                let verdicts = (0..self.systems).into_par_iter().map(|system| {
                    // A stream for each system makes it independent of the threads and of the other points.
                    let mut random = ChaCha8Rng::seed_from_u64(self.seed);
                    random.set_stream((sweep as u64) << 48 | step << 32 | u64::from(system));
                    let set = generate(&sweep.parameters(value), &self.platform, &mut random)?;
                    tick();
                    Ok(Method::ALL
                        .into_iter()
                        .filter(|method| method.accepts(&set))
                        .map(Method::bit)
                        .sum())
                });
                points.push(Point {
                    sweep,
                    value,
                    verdicts: verdicts.collect::<Result<_>>()?,
                });
            }
        }
        Ok(points)
    }
}

impl Point {
    /// How many systems were drawn.
    pub fn systems(&self) -> usize {
        self.verdicts.len()
    }

    /// How many of them `method` schedules.
    pub fn schedulable(&self, method: Method) -> usize {
        self.count(method.bit(), 0)
    }

    /// How many of them `method` schedules and `rival` does not.
    pub fn only(&self, method: Method, rival: Method) -> usize {
        self.count(method.bit(), rival.bit())
    }

    fn count(&self, accepted: u8, refused: u8) -> usize {
        self.verdicts
            .iter()
            .filter(|&&verdict| verdict & (accepted | refused) == accepted)
            .count()
    }
}
