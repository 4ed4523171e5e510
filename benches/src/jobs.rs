//! A whole job: its start, one update of 64 bytes, and its end.

use anyhow::{Result, ensure};
use left_rs::{GlobalResource, LocalResource, TaskBuilder};

use crate::machine::{self, PRIORITY};
use crate::samples::Samples;
use crate::work::{Small, advance, has_advanced};

/// How many jobs share one reading of the clock.
pub const BATCH: u32 = 512;
const LOCAL_RESOURCES: usize = 1000;

/// One slice of jobs of `task`, back to back.
pub fn whole_jobs(task: TaskBuilder) -> Result<Samples> {
    let resource = GlobalResource::new(Small::default());
    let mut handle = resource.handle()?;
    let (samples, jobs) = machine::run_one(task.fault_budget(3), |task| {
        Ok(Samples::time_slice(BATCH, || {
            let mut job = task.job().expect("the task is attached");
            handle
                .update(&mut job, advance, |b, a, ()| has_advanced(b, a))
                .expect("nothing faults");
        }))
    })?;
    let updates = resource.reader()?.read(|state| state[0]);
    ensure!(updates == jobs, "an update was lost");
    Ok(samples)
}

/// A thousand local resources of `cpu`, each used once.
pub fn local_resources(cpu: usize) -> Result<Vec<LocalResource<u64>>> {
    let build = |_| LocalResource::builder(0).cpu(cpu).ceiling(PRIORITY).build();
    let resources: Vec<_> = (0..LOCAL_RESOURCES).map(build).collect::<Result<_, _>>()?;
    machine::run_one(machine::real_time(cpu), |task| {
        let mut job = task.job()?;
        for resource in &resources {
            resource.update_untested(&mut job, |count| *count += 1)?;
        }
        Ok(())
    })?;
    Ok(resources)
}
