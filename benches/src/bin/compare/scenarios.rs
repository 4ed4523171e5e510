//! The scenarios. Contenders take turns in short slices, so that noise falls on all alike.

use std::time::{Duration, Instant};

use anyhow::Result;
use left_rs::Retry;
use left_rs_benches::contender::{Contender, Large, Small, Workload};
use left_rs_benches::gate;
use left_rs_benches::neighbour::Neighbour;
use left_rs_benches::reads::READERS;
use left_rs_benches::samples::Samples;
use left_rs_benches::throughput::FlatOut;

pub const NAMES: [&str; 9] = [
    "uncontended",
    "large",
    "contended",
    "contended-budget",
    "contended-all-cores",
    "faulty-neighbour",
    "stalled-neighbour",
    "read",
    "gate-interruption",
];
const TIME_FOR_EACH: Duration = Duration::from_millis(3500);

/// Each contender's samples.
pub type Standings = Vec<(&'static str, Samples)>;
pub type Results = Vec<(&'static str, Standings)>;

/// Gives each of `contenders` a slice in turn, until `time` has passed.
pub fn interleave<C, S>(
    contenders: &[C],
    time: Duration,
    slice: impl Fn(&C) -> Result<S>,
) -> Result<Vec<Vec<S>>> {
    let began = Instant::now();
    let mut slices: Vec<_> = contenders.iter().map(|_| Vec::new()).collect();
    loop {
        for (contender, slices) in contenders.iter().zip(&mut slices) {
            slices.push(slice(contender)?);
        }
        if began.elapsed() >= time {
            return Ok(slices);
        }
    }
}

fn standings(
    names: impl IntoIterator<Item = &'static str>,
    slices: Vec<Vec<Samples>>,
) -> Standings {
    names
        .into_iter()
        .zip(slices.into_iter().map(Samples::from_iter))
        .collect()
}

fn everyone<W: Workload>(
    time: Duration,
    workload: &W,
    pick: fn(W::Output) -> Samples,
) -> Result<Standings> {
    let slices = interleave(&Contender::ALL, time, |contender| {
        contender.run(workload).map(pick)
    })?;
    Ok(standings(Contender::ALL.map(Contender::name), slices))
}

pub fn faulty_neighbour(cpus: &[usize], faults: u32, retry: Retry) -> Neighbour<'_> {
    Neighbour {
        cpus,
        faults,
        retry,
        stall: Duration::ZERO,
        overrun_limit: None,
        encounters: 30,
    }
}

/// `None` if the machine has too few CPUs for it.
fn scenario(name: &str, cpus: &[usize], time: Duration) -> Option<Result<Standings>> {
    let small = |cores, budget, batch| {
        let workload = FlatOut {
            initial: Small::default(),
            cpus: &cpus[..cores],
            budget,
            batch,
        };
        everyone(time, &workload, |samples| samples)
    };
    Some(match name {
        "uncontended" => small(1, 3, 512),
        "large" => {
            let initial: Large = [0; 8192];
            everyone(
                time,
                &FlatOut {
                    initial,
                    cpus: &cpus[..1],
                    budget: 3,
                    batch: 4,
                },
                |samples| samples,
            )
        }
        "gate-interruption" => interleave(&[()], time / 4, |()| gate::interruptions(cpus))
            .map(|slices| standings(["left-rs"], slices)),
        _ if cpus.len() < 2 => return None,
        "contended" => small(2, 0, 256),
        "contended-budget" => small(2, 3, 256),
        "contended-all-cores" if cpus.len() == 2 => return None,
        "contended-all-cores" => small(cpus.len().min(left_rs::MAX_HANDLES), 0, 64),
        "faulty-neighbour" => everyone(time, &faulty_neighbour(cpus, 5, Retry::InPlace), |both| {
            both.victim
        }),
        "stalled-neighbour" => {
            let stalled = Neighbour {
                stall: Duration::from_millis(20),
                overrun_limit: Some(Duration::from_micros(100)),
                encounters: 1,
                ..faulty_neighbour(cpus, 0, Retry::InPlace)
            };
            everyone(time * 2, &stalled, |both| both.victim)
        }
        _ => interleave(&READERS, time / 2, |(_, measure)| measure(cpus))
            .map(|slices| standings(READERS.map(|(name, _)| name), slices)),
    })
}

pub fn run(cpus: &[usize], only: &[String], quick: bool) -> Result<Results> {
    if cpus.len() < 2 {
        eprintln!("There is one CPU, so the scenarios that need two are left out.");
    }
    let time = if quick { Duration::ZERO } else { TIME_FOR_EACH };
    let wanted = NAMES
        .into_iter()
        .filter(|name| only.is_empty() || only.iter().any(|n| n == name));
    wanted
        .filter_map(|name| Some(scenario(name, cpus, time)?.map(|standings| (name, standings))))
        .collect()
}
