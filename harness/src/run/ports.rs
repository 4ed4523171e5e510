//! The resources of a run, and each task's way to them.

use std::time::Duration;

use anyhow::Result;
use left_rs::analysis::Usage;
use left_rs::{LocalResource, Reader};

use super::Plan;
use super::block::Block;
use crate::protocols::{Access, Checkpointing, LeftRs, MsrpFt};
use crate::time::nanos;

pub enum Target<A> {
    Global(A),
    Reader(Reader<Block>),
    Local(LocalResource<Block>),
}

/// A task's requests to one resource, or its reads of one.
pub struct Port<A> {
    pub target: Target<A>,
    pub resource: usize,
    pub is_read: bool,
    pub count: u32,
    pub length: u64,
    /// The task's own count, to check the state against.
    pub commits: u64,
}

/// A protocol that can run a task set.
pub trait Runnable: Access<Block> {
    /// Makes a global resource, with a target for each writer and then for each reader. A
    /// baseline's readers take the lock, as its writers do.
    fn targets(
        initial: Block,
        writers: usize,
        readers: usize,
        overrun_limit: Option<Duration>,
    ) -> Result<Vec<Target<Self>>> {
        let handles = Self::share(initial, writers + readers, overrun_limit)?;
        Ok(handles.into_iter().map(Target::Global).collect())
    }
}

impl Runnable for MsrpFt<Block> {}

impl Runnable for Checkpointing<Block> {}

impl Runnable for LeftRs<Block> {
    fn targets(
        initial: Block,
        writers: usize,
        readers: usize,
        overrun_limit: Option<Duration>,
    ) -> Result<Vec<Target<Self>>> {
        let resource = Self::resource(initial, overrun_limit);
        let writers = (0..writers).map(|_| Ok(Target::Global(resource.handle()?.into())));
        let readers = (0..readers).map(|_| Ok(Target::Reader(resource.reader()?)));
        writers.chain(readers).collect()
    }
}

impl Plan<'_> {
    /// Makes the resources, and returns each task's ports: its reads, and then its requests.
    pub(super) fn ports<A: Runnable>(&self) -> Result<Vec<Vec<Port<A>>>> {
        let set = &self.file.set;
        let (mut for_requests, mut for_reads) = (Vec::new(), Vec::new());
        for resource in 0..set.resources().len() {
            let mut targets = self.targets(resource)?;
            for_reads.push(targets.split_off(self.users[resource].writers.len()));
            for_requests.push(targets);
        }
        let mut port = |(usage, is_read): (&Usage, bool)| {
            let targets = if is_read {
                &mut for_reads
            } else {
                &mut for_requests
            };
            Port {
                target: targets[usage.resource].pop().expect("each user has one"),
                resource: usage.resource,
                is_read,
                count: usage.requests,
                length: nanos(usage.length),
                commits: 0,
            }
        };
        let ports = set.tasks().iter().map(|task| {
            let reads = task.reads.iter().map(|usage| (usage, true));
            let requests = task.uses.iter().map(|usage| (usage, false));
            reads.chain(requests).map(&mut port).collect()
        });
        Ok(ports.collect())
    }

    fn targets<A: Runnable>(&self, resource: usize) -> Result<Vec<Target<A>>> {
        let (set, users) = (&self.file.set, &self.users[resource]);
        if users.count() == 0 {
            return Ok(Vec::new());
        }
        let initial = Block::new(self.size(resource));
        if set.resources()[resource].global {
            let limit = self.file.resource_options[resource].overrun_limit;
            return A::targets(initial, users.writers.len(), users.readers, limit);
        }
        // Best-effort tasks have neither a CPU nor a priority to check against these.
        let (cpu, ceiling) = match self.ceiling(resource) {
            Some(ceiling) => (set.tasks()[users.writers[0]].core, ceiling),
            None => (0, 1),
        };
        let builder = LocalResource::builder(initial);
        let local = builder.cpu(cpu).ceiling(ceiling).build()?;
        Ok(Vec::from_iter(
            users.writers.iter().map(|_| Target::Local(local.clone())),
        ))
    }
}
