//! Resources in shared memory. Their users are threads of this process, which costs the same.

use anyhow::Result;
use left_rs::GlobalResource;
use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use nix::sys::signal::{SigSet, SigmaskHow};

use crate::contender::{LONG_LIMIT, Workload, handles};
use crate::samples::Samples;
use crate::work::Small;

/// The name of a shared resource. Ctrl-C and its like are held back until this has removed it, so
/// make it on the only thread, and drop it soon.
pub struct Name {
    text: String,
    earlier_mask: SigSet,
}

impl Name {
    pub fn new() -> Result<Self> {
        let endings = SigSet::from_iter([SIGHUP, SIGINT, SIGQUIT, SIGTERM]);
        Ok(Self {
            text: format!("compare.{}", std::process::id()),
            earlier_mask: endings.thread_swap_mask(SigmaskHow::SIG_BLOCK)?,
        })
    }
}

impl AsRef<str> for Name {
    fn as_ref(&self) -> &str {
        &self.text
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        // The resource may never have been made.
        let _ = left_rs::remove_shared(&self.text);
        let _ = self.earlier_mask.thread_set_mask();
    }
}

/// A shared resource with the default room. Its name is removed at once, so nothing is left behind.
pub fn resource() -> Result<GlobalResource<Small>> {
    let name = Name::new()?;
    let builder = GlobalResource::shared(&name).overrun_limit(LONG_LIMIT);
    Ok(builder.open_or_create(Small::default())?)
}

/// Measures a shared resource that also has a reader.
pub fn run(workload: &impl Workload<State = Small, Output = Samples>) -> Result<Samples> {
    let resource = resource()?;
    let mut reader = resource.reader()?;
    reader.read(|_| ());
    workload.run(handles(&resource, workload.writers())?)
}
