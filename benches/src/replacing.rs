//! Putting a whole new value in place of a state of 1 MiB, as a sensor does.

use std::hint::black_box;

use anyhow::{Result, ensure};
use left_rs::GlobalResource;

use crate::contender::LONG_LIMIT;
use crate::machine;
use crate::samples::Samples;

const WORDS: usize = 1 << 17;
const BATCH: u32 = 4;

/// How the new value gets there.
#[derive(Clone, Copy)]
pub enum Way {
    Replace,
    Update,
    /// Into one buffer that nobody shares.
    PlainCopy,
}

/// One slice on `cpu`.
pub fn run(cpu: usize, way: Way) -> Result<Samples> {
    let resource = GlobalResource::builder(vec![0_u64; WORDS]).overrun_limit(LONG_LIMIT);
    let resource = resource.build();
    let (mut handle, mut reader) = (resource.handle()?, resource.reader()?);
    let (mut new, mut plain) = (vec![1; WORDS], vec![1; WORDS]);
    let (samples, runs) = machine::run_one(machine::real_time(cpu), |task| {
        let mut job = task.job()?;
        new[0] = 0;
        Ok(Samples::time_slice(BATCH, || {
            new[0] += 1;
            let fill = |state: &mut Vec<u64>| state.copy_from_slice(black_box(&new));
            let test = |before: &Vec<u64>, after: &Vec<u64>, _: &()| after[0] == before[0] + 1;
            match way {
                Way::Replace => handle.replace(&mut job, |_, after| fill(after), test),
                Way::Update => handle.update(&mut job, fill, test),
                Way::PlainCopy => return fill(black_box(&mut plain)),
            }
            .expect("nothing faults");
        }))
    })?;
    let last = match way {
        Way::PlainCopy => plain[0],
        _ => reader.read(|state| state[0]),
    };
    ensure!(last == runs, "an update was lost");
    Ok(samples)
}
