//! Reading 64 bytes while another core commits every 10 µs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use arc_swap::ArcSwap;
use crossbeam_utils::CachePadded;
use left_rs::{GlobalResource, Job};
use left_rs_harness::protocols::Access;

use crate::contender::{Small, advance, has_advanced};
use crate::locks::{Lock, Locked, PiMutex};
use crate::machine::{self, Worker};
use crate::samples::Samples;
use crate::throughput::SLICE;

const COMMIT_PERIOD: Duration = Duration::from_micros(10);
const BATCH: u32 = 1024;

/// Measures one slice, on two of these CPUs.
pub type Measure = fn(&[usize]) -> Result<Samples>;

/// The contenders that can read.
pub const READERS: [(&str, Measure); 4] = [
    ("left-rs", left_rs),
    ("arc-swap", arc_swap),
    ("pi-mutex", |cpus| {
        locked(cpus, PiMutex::share(Small::default(), 2, None)?)
    }),
    ("parking-lot", |cpus| {
        locked(
            cpus,
            crate::locks::ParkingLot::share(Small::default(), 2, None)?,
        )
    }),
];

fn left_rs(cpus: &[usize]) -> Result<Samples> {
    let resource = GlobalResource::new(Small::default());
    let (mut reader, mut writer) = (resource.reader()?, resource.handle()?);
    let commit =
        move |job: &mut Job<'_>| Ok(writer.update(job, advance, |b, a, ()| has_advanced(b, a))?);
    measure(cpus, move || reader.read(|state| *state), commit)
}

fn arc_swap(cpus: &[usize]) -> Result<Samples> {
    let shared = &CachePadded::new(ArcSwap::from_pointee(Small::default()));
    let commit = |_: &mut Job<'_>| {
        let before = shared.load();
        let mut after = **before;
        advance(&mut after);
        anyhow::ensure!(has_advanced(&**before, &after));
        shared.store(Arc::new(after));
        Ok(())
    };
    measure(cpus, || **shared.load(), commit)
}

fn locked<L: Lock>(cpus: &[usize], mut handles: Vec<Locked<L, Small>>) -> Result<Samples> {
    let (reader, mut writer) = (handles.remove(0), handles.remove(0));
    measure(
        cpus,
        move || reader.read(|state| *state),
        move |job| Ok(writer.update(job, advance, has_advanced)?),
    )
}

fn measure(
    cpus: &[usize],
    mut read: impl FnMut() -> Small + Send,
    mut commit: impl FnMut(&mut Job<'_>) -> Result<()> + Send,
) -> Result<Samples> {
    // Relaxed: nothing is read through it.
    let stop = &CachePadded::new(AtomicBool::new(false));
    let reader = Worker::new(0, move |_| {
        let mut samples = Samples::with_room(10_000);
        while read()[0] == 0 && !stop.load(Relaxed) {}
        let end = Instant::now() + SLICE;
        samples.time_batches(
            BATCH,
            |samples| samples.wants_more(end),
            || _ = std::hint::black_box(read()),
        );
        stop.store(true, Relaxed);
        Ok(samples)
    });
    let writer = Worker::new(0, move |task| {
        let mut job = task.job()?;
        while !stop.load(Relaxed) {
            let began = Instant::now();
            commit(&mut job).inspect_err(|_| stop.store(true, Relaxed))?;
            while began.elapsed() < COMMIT_PERIOD {}
        }
        Ok(Samples::default())
    });
    Ok(machine::run(cpus, vec![reader, writer])?
        .into_iter()
        .collect())
}
