//! Resources in shared memory. Their users are threads of this process, which costs the same.

use anyhow::Result;
use left_rs::GlobalResource;

use crate::contender::{LONG_LIMIT, Workload, handles};
use crate::samples::Samples;
use crate::work::Small;

/// A shared resource with the default room. Its name is removed at once, so nothing is left behind.
pub fn resource() -> Result<GlobalResource<Small>> {
    let name = format!("compare.{}", std::process::id());
    let resource = GlobalResource::shared(&name)
        .overrun_limit(LONG_LIMIT)
        .open_or_create(Small::default())?;
    left_rs::remove_shared(&name)?;
    Ok(resource)
}

/// Measures a shared resource that also has a reader.
pub fn run(workload: &impl Workload<State = Small, Output = Samples>) -> Result<Samples> {
    let resource = resource()?;
    let mut reader = resource.reader()?;
    reader.read(|_| ());
    workload.run(handles(&resource, workload.writers())?)
}
