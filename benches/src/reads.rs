//! Reading 64 bytes while another core commits every 10 µs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use arc_swap::ArcSwap;
use crossbeam_utils::CachePadded;
use left_rs::{GlobalResource, Job};
use left_rs_harness::protocols::{Access, Lock, Locked};

use crate::machine::{self, Worker};
use crate::samples::Samples;
use crate::work::{Small, advance, has_advanced};

const COMMIT_PERIOD: Duration = Duration::from_micros(10);
const BATCH: u32 = 1024;

pub fn left_rs(cpus: &[usize], resource: &GlobalResource<Small>) -> Result<Samples> {
    let (mut reader, mut writer) = (resource.reader()?, resource.handle()?);
    let commit =
        move |job: &mut Job<'_>| Ok(writer.update(job, advance, |b, a, ()| has_advanced(b, a))?);
    measure(cpus, move |_| reader.read(|state| *state), commit)
}

pub fn arc_swap(cpus: &[usize]) -> Result<Samples> {
    let shared = &CachePadded::new(ArcSwap::from_pointee(Small::default()));
    let commit = |_: &mut Job<'_>| {
        let before = shared.load();
        let mut after = **before;
        advance(&mut after);
        anyhow::ensure!(has_advanced(&**before, &after));
        shared.store(Arc::new(after));
        Ok(())
    };
    measure(cpus, |_| **shared.load(), commit)
}

pub fn locked<L: Lock>(cpus: &[usize]) -> Result<Samples> {
    let mut handles = Locked::<L, _>::share(Small::default(), 2, None)?;
    let (reader, mut writer) = (handles.remove(0), handles.remove(0));
    measure(
        cpus,
        move |job| reader.in_place(job, |state| *state).expect("no gate"),
        move |job| Ok(writer.update(job, advance, has_advanced)?),
    )
}

fn measure(
    cpus: &[usize],
    mut read: impl FnMut(&Job<'_>) -> Small + Send,
    mut commit: impl FnMut(&mut Job<'_>) -> Result<()> + Send,
) -> Result<Samples> {
    // Relaxed: nothing is read through it.
    let stop = &CachePadded::new(AtomicBool::new(false));
    let reader = Worker::new(machine::real_time(cpus[0]), move |task| {
        let job = task.job()?;
        while read(&job)[0] == 0 && !stop.load(Relaxed) {}
        let (samples, _) = Samples::time_slice(BATCH, || _ = std::hint::black_box(read(&job)));
        stop.store(true, Relaxed);
        Ok(samples)
    });
    let writer = Worker::new(machine::real_time(cpus[1]), move |task| {
        let mut job = task.job()?;
        while !stop.load(Relaxed) {
            let began = Instant::now();
            commit(&mut job).inspect_err(|_| stop.store(true, Relaxed))?;
            while began.elapsed() < COMMIT_PERIOD {}
        }
        Ok(Samples::default())
    });
    Ok(machine::run(vec![reader, writer])?.into_iter().collect())
}
