//! Every scenario, and who takes part in it.

use std::time::{Duration, Instant};

use anyhow::Result;
use left_rs::{GlobalResource, MAX_HANDLES, Paged, Retry};

use crate::best_effort::Oversubscribed;
use crate::cold::Cold;
use crate::contender::Contender::{self, *};
use crate::contender::{LONG_LIMIT, Workload};
use crate::locks;
use crate::neighbour::{Encounters, Neighbour};
use crate::preemption::Preemption;
use crate::processes::{self, Kind};
use crate::replacing::Way;
use crate::samples::Samples;
use crate::scattered::Scattered;
use crate::throughput::{FlatOut, TakingTurns};
use crate::work::{Large, Small};
use crate::{c_interface, gate, jobs, machine, reads, replacing, shared};

/// A contender's name, and how to measure one slice of it.
pub type Entry<'a> = (&'static str, Box<dyn Fn() -> Result<Samples> + 'a>);

/// One situation, in which several contenders are measured.
pub struct Scenario {
    /// Its name in the output.
    pub name: &'static str,
    /// The fewest CPUs on which it means something.
    pub cpus: usize,
    /// How long `compare` gives it.
    pub seconds: u64,
    /// Whether its operations run back to back, as criterion expects.
    pub back_to_back: bool,
    /// Makes what it needs beforehand, or says why it must be left out.
    pub prepare: fn() -> Result<()>,
    /// Its contenders on these CPUs.
    pub entries: fn(&[usize]) -> Vec<Entry<'_>>,
}

const PROTOCOLS_AND_LOCKS: &[Contender] = &[
    LeftRs,
    WithLimit,
    WithReaderAndLimit,
    MsrpFt,
    Checkpointing,
    PiMutex,
    CeilingMutex,
    ParkingLot,
];

/// All of them, in the order in which they run.
pub const SCENARIOS: &[Scenario] = &[
    back_to_back("uncontended", 1, 4, |cpus| {
        let more = [WithReader, WithIdleUsers, AfterDroppedUsers, PiMutexInPlace];
        let all = [PROTOCOLS_AND_LOCKS, &more].concat();
        entries(&all, small(&cpus[..1], 3, 512))
    }),
    back_to_back("taking-turns", 1, 2, |cpus| {
        entries(&[WithReaderAndLimit, PiMutex], TakingTurns(cpus[0]))
    }),
    staged("cold", 1, 2, |cpus| {
        entries(&[WithReaderAndLimit, PiMutex], Cold(cpus[0]))
    }),
    Scenario {
        prepare: || c_interface::library().map(drop),
        ..back_to_back("c-interface", 1, 2, |cpus| {
            vec![
                entry("left-rs-from-c", || c_interface::updates(cpus[0])),
                one_locked_update(cpus),
            ]
        })
    },
    back_to_back("replace", 1, 2, |cpus| {
        let ways = [
            ("left-rs-replace", Way::Replace),
            ("left-rs", Way::Update),
            ("plain-copy", Way::PlainCopy),
        ];
        ways.map(|(name, way)| entry(name, move || replacing::run(cpus[0], way)))
            .into()
    }),
    back_to_back("job", 1, 2, |cpus| {
        vec![
            entry("left-rs", || jobs::whole_jobs(machine::real_time(cpus[0]))),
            entry("left-rs-untimed", || {
                jobs::whole_jobs(machine::real_time(cpus[0]).time_jobs(false))
            }),
            one_locked_update(cpus),
        ]
    }),
    back_to_back("large", 1, 2, |cpus| {
        let workload = FlatOut::<Large> {
            initial: [0; 8192],
            cpus: &cpus[..1],
            budget: 3,
            batch: 4,
        };
        entries(&[PROTOCOLS_AND_LOCKS, &[PiMutexInPlace]].concat(), workload)
    }),
    back_to_back("paged", 1, 2, |cpus| scattered(cpus[0])),
    back_to_back("contended", 2, 4, |cpus| {
        contended(small(&cpus[..2], 0, 256))
    }),
    back_to_back("contended-budget", 2, 4, |cpus| {
        contended(small(&cpus[..2], 3, 256))
    }),
    back_to_back("contended-all-cores", 3, 4, |cpus| {
        contended(small(&cpus[..cpus.len().min(MAX_HANDLES)], 0, 64))
    }),
    staged("faulty-neighbour", 2, 3, |cpus| {
        victims(Neighbour::faulty(cpus, 5, Retry::InPlace))
    }),
    staged("one-fault", 2, 2, |cpus| {
        victims(Neighbour::faulty(cpus, 1, Retry::InPlace))
    }),
    staged("faulty-task", 2, 2, |cpus| {
        let neighbour = Neighbour::faulty(cpus, 5, Retry::InPlace);
        encounters(neighbour, |times| times.neighbour)
    }),
    staged("stalled-neighbour", 2, 6, |cpus| {
        victims(Neighbour {
            stall: Duration::from_millis(20),
            overrun_limit: Some(Duration::from_micros(100)),
            encounters: 1,
            ..Neighbour::faulty(cpus, 0, Retry::InPlace)
        })
    }),
    back_to_back("read", 2, 2, |cpus| {
        vec![
            entry("left-rs", || {
                reads::left_rs(cpus, &GlobalResource::new(Small::default()))
            }),
            entry("arc-swap", || reads::arc_swap(cpus)),
            entry("pi-mutex", || reads::locked::<locks::Pi>(cpus)),
            entry("parking-lot", || {
                reads::locked::<locks::ParkingLotLock>(cpus)
            }),
        ]
    }),
    back_to_back("shared", 1, 2, |cpus| {
        shared_updates(small(&cpus[..1], 3, 512))
    }),
    back_to_back("shared-contended", 2, 2, |cpus| {
        shared_updates(small(&cpus[..2], 3, 256))
    }),
    back_to_back("shared-read", 2, 2, |cpus| {
        vec![
            entry("left-rs-shared", || {
                reads::left_rs(cpus, &shared::resource()?)
            }),
            entry(WithReaderAndLimit.name(), || {
                let builder = GlobalResource::builder(Small::default());
                reads::left_rs(cpus, &builder.overrun_limit(LONG_LIMIT).build())
            }),
            entry(RobustPiMutex.name(), || {
                reads::locked::<locks::RobustPi>(cpus)
            }),
        ]
    }),
    staged("best-effort-8", 1, 3, |_| oversubscribed(8)),
    staged("best-effort-64", 1, 6, |_| oversubscribed(64)),
    staged("preempted-member", 1, 1, |cpus| {
        preempted(cpus[0], Duration::ZERO)
    }),
    staged("preempted-member-busy-cpu", 1, 1, |cpus| {
        preempted(cpus[0], Duration::from_millis(50))
    }),
    staged("gate-interruption", 1, 1, |cpus| {
        vec![entry("left-rs", || gate::interruptions(cpus[0]))]
    }),
    staged("processes-crossed", 2, 3, |cpus| {
        between_processes(|kind| processes::crossed(kind, [cpus[0], cpus[1]]))
    }),
    staged("processes-preempted", 1, 3, |cpus| {
        between_processes(|kind| processes::preempted(kind, cpus[0]))
    }),
    // On one CPU every thread counts as pinned, and the gate would keep them out of the queue.
    staged("processes-killed", 2, 2, |cpus| killed(cpus[0])),
    staged("running-holder", 2, 1, |cpus| {
        let cpus = [cpus[0], cpus[1]];
        let mut all = between_processes(move |kind| processes::holder_in_peer(kind, cpus));
        let alone = move || processes::holder_in_thread(Kind::LeftRs, cpus);
        all.insert(1, entry("left-rs-one-process", alone));
        all
    }),
    // Last, so that a cost which outlived the resources would show here and spoil nothing else.
    back_to_back("job-local-resources", 1, 2, |cpus| {
        let jobs = || jobs::whole_jobs(machine::real_time(cpus[0]).time_jobs(false));
        vec![
            entry("left-rs-with-idle-resources", move || {
                let _idle = jobs::local_resources(cpus[0])?;
                jobs()
            }),
            entry("left-rs-after-dropped-resources", move || {
                drop(jobs::local_resources(cpus[0])?);
                jobs()
            }),
            one_locked_update(cpus),
        ]
    }),
];

const fn back_to_back(
    name: &'static str,
    cpus: usize,
    seconds: u64,
    entries: fn(&[usize]) -> Vec<Entry<'_>>,
) -> Scenario {
    Scenario {
        name,
        cpus,
        seconds,
        back_to_back: true,
        prepare: || Ok(()),
        entries,
    }
}

/// A scenario that has to arrange each of its samples.
const fn staged(
    name: &'static str,
    cpus: usize,
    seconds: u64,
    entries: fn(&[usize]) -> Vec<Entry<'_>>,
) -> Scenario {
    Scenario {
        back_to_back: false,
        ..back_to_back(name, cpus, seconds, entries)
    }
}

fn entry<'a>(name: &'static str, slice: impl Fn() -> Result<Samples> + 'a) -> Entry<'a> {
    (name, Box::new(slice))
}

fn entries<'a>(
    contenders: &[Contender],
    workload: impl Workload<Output = Samples> + Clone + 'a,
) -> Vec<Entry<'a>> {
    let each = |&contender: &Contender| {
        let workload = workload.clone();
        entry(contender.name(), move || contender.run(&workload))
    };
    contenders.iter().map(each).collect()
}

fn small(cpus: &[usize], budget: u32, batch: u32) -> FlatOut<'_, Small> {
    FlatOut {
        initial: Small::default(),
        cpus,
        budget,
        batch,
    }
}

/// What a whole job is set against: a mutex needs no job.
fn one_locked_update(cpus: &[usize]) -> Entry<'_> {
    entries(&[PiMutex], small(&cpus[..1], 3, jobs::BATCH)).remove(0)
}

fn scattered(cpu: usize) -> Vec<Entry<'static>> {
    let plain = move |batch| Scattered {
        cpu,
        state: Vec::from,
        borrow_all: false,
        batch,
    };
    let paged = move |borrow_all, batch| Scattered {
        cpu,
        state: Paged::from,
        borrow_all,
        batch,
    };
    vec![
        entry("left-rs", move || LeftRs.run(&plain(4))),
        entry("left-rs-paged", move || LeftRs.run(&paged(false, 64))),
        entry("left-rs-paged-with-reader-and-limit", move || {
            WithReaderAndLimit.run(&paged(false, 64))
        }),
        entry("left-rs-paged-all-written", move || {
            LeftRs.run(&paged(true, 4))
        }),
        entry(PiMutexInPlace.name(), move || {
            PiMutexInPlace.run(&plain(512))
        }),
    ]
}

fn contended(workload: FlatOut<'_, Small>) -> Vec<Entry<'_>> {
    entries(&[PROTOCOLS_AND_LOCKS, &[PiMutexInPlace]].concat(), workload)
}

fn shared_updates(workload: FlatOut<'_, Small>) -> Vec<Entry<'_>> {
    let mut all = entries(&[WithReaderAndLimit, RobustPiMutex], workload.clone());
    all.insert(0, entry("left-rs-shared", move || shared::run(&workload)));
    all
}

fn victims(neighbour: Neighbour<'_>) -> Vec<Entry<'_>> {
    encounters(neighbour, |times| times.victim)
}

fn encounters(neighbour: Neighbour<'_>, side: fn(Encounters) -> Samples) -> Vec<Entry<'_>> {
    let each = |&contender: &Contender| {
        entry(contender.name(), move || {
            contender.run(&neighbour).map(side)
        })
    };
    PROTOCOLS_AND_LOCKS.iter().map(each).collect()
}

fn oversubscribed(threads: usize) -> Vec<Entry<'static>> {
    let with = move |budget| Oversubscribed { threads, budget };
    vec![
        entry("left-rs", move || LeftRs.run(&with(0))),
        entry("left-rs-with-budget", move || LeftRs.run(&with(3))),
        entry(StdMutex.name(), move || StdMutex.run(&with(0))),
    ]
}

fn preempted(cpu: usize, unrelated_work: Duration) -> Vec<Entry<'static>> {
    let workload = Preemption {
        cpu,
        unrelated_work,
    };
    entries(&[LeftRs, WithReaderAndLimit, PiMutex], workload)
}

fn between_processes<'a>(slice: impl Fn(Kind) -> Result<Samples> + Copy + 'a) -> Vec<Entry<'a>> {
    vec![
        entry(LeftRs.name(), move || slice(Kind::LeftRs)),
        entry(RobustPiMutex.name(), move || slice(Kind::Mutex)),
    ]
}

fn killed(cpu: usize) -> Vec<Entry<'static>> {
    let with = |name, kind, queued| entry(name, move || processes::killed(kind, cpu, queued));
    vec![
        with("left-rs-1-queued", Kind::LeftRs, 1),
        with("robust-pi-mutex-1-queued", Kind::Mutex, 1),
        with("left-rs-15-queued", Kind::LeftRs, 15),
        with("robust-pi-mutex-15-queued", Kind::Mutex, 15),
        with("left-rs-150-queued", Kind::LeftRs, 150),
        with("robust-pi-mutex-150-queued", Kind::Mutex, 150),
    ]
}

/// Gives each of `contenders` a slice in turn until `time` has passed, so that noise falls on all
/// alike. Returns each one's slices.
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
