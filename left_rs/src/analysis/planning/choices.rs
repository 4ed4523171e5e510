//! What a plan may choose, and what the user has fixed.

use std::collections::HashSet;

use crate::analysis::builder::TaskSetBuilder;
use crate::analysis::error::{Error, ErrorKind};
use crate::analysis::model::{Protocol, ResourceKind, TaskSet};

/// Tasks that must share a core, because local resources link them. Most have one task.
pub(super) struct Cluster {
    pub tasks: Vec<usize>,
    /// The core that the user gave one of them.
    pub fixed: Option<usize>,
    pub utilization: f64,
    pub makes_requests: bool,
}

pub(super) struct Choices {
    pub protocol: Protocol,
    /// In ascending order.
    pub cores: Vec<usize>,
    pub clusters: Vec<Cluster>,
    /// For each task, an index into `clusters`.
    pub cluster_of: Vec<usize>,
    pub free_priorities: bool,
    /// For each task.
    pub free_policies: Vec<bool>,
}

impl Choices {
    pub fn new(
        described: &TaskSetBuilder,
        set: &TaskSet,
        protocol: Protocol,
        cores: &[usize],
    ) -> Result<Self, Error> {
        let (clusters, cluster_of) = clusters(described, set)?;
        let free = clusters.iter().filter(|it| it.fixed.is_none()).count();
        if free > 0 && cores.is_empty() {
            let message =
                "some tasks have no core, and there is none to choose from; give at least one";
            return Err(Error::new(ErrorKind::Count, message));
        }

        // More empty cores than tasks to place are of no use.
        let occupied: HashSet<_> = clusters.iter().filter_map(|it| it.fixed).collect();
        let mut cores = cores.to_vec();
        cores.sort_unstable();
        cores.dedup();
        let mut empty = 0;
        cores.retain(|core| {
            empty += usize::from(!occupied.contains(core));
            empty <= free || occupied.contains(core)
        });

        let policies = described
            .tasks
            .iter()
            .map(|task| task.retry.is_none() && protocol == Protocol::LeftRs);
        Ok(Self {
            protocol,
            cores,
            clusters,
            cluster_of,
            free_priorities: !described.has_priorities(),
            free_policies: policies.collect(),
        })
    }

    /// Puts the task, and those that must stay with it, on `core`, unless they are fixed.
    pub fn move_to(&self, set: &mut TaskSet, task: usize, core: usize) {
        let cluster = &self.clusters[self.cluster_of[task]];
        for &task in &cluster.tasks {
            set.tasks[task].core = cluster.fixed.unwrap_or(core);
        }
    }
}

fn clusters(
    described: &TaskSetBuilder,
    set: &TaskSet,
) -> Result<(Vec<Cluster>, Vec<usize>), Error> {
    let mut users = vec![Vec::new(); set.resources.len()];
    for (index, task) in set.tasks.iter().enumerate() {
        for usage in &task.uses {
            if let Some(ResourceKind::Local { .. }) = set.resources[usage.resource].kind {
                users[usage.resource].push(index);
            }
        }
    }

    let mut clusters = Vec::new();
    let mut cluster_of = vec![None; set.tasks.len()];
    for first in 0..set.tasks.len() {
        let (mut tasks, mut pending) = (Vec::new(), vec![first]);
        while let Some(task) = pending.pop() {
            if cluster_of[task].is_none() {
                cluster_of[task] = Some(clusters.len());
                tasks.push(task);
                for usage in &set.tasks[task].uses {
                    pending.append(&mut users[usage.resource]);
                }
            }
        }
        if !tasks.is_empty() {
            clusters.push(Cluster {
                fixed: fixed_core(described, &tasks)?,
                utilization: tasks
                    .iter()
                    .map(|&task| set.utilization(&set.tasks[task]))
                    .sum(),
                makes_requests: !set.tasks[first].uses.is_empty(),
                tasks,
            });
        }
    }
    Ok((clusters, cluster_of.into_iter().flatten().collect()))
}

fn fixed_core(described: &TaskSetBuilder, tasks: &[usize]) -> Result<Option<usize>, Error> {
    let mut fixed = tasks
        .iter()
        .filter_map(|&task| Some((task, described.tasks[task].core?)));
    let Some((first, core)) = fixed.next() else {
        return Ok(None);
    };
    let Some((other, other_core)) = fixed.find(|it| it.1 != core) else {
        return Ok(Some(core));
    };
    let message = format!(
        "it is on core {other_core}, but local resources link it to \"{}\" on core {core}; \
         put them on one core, or make one of those resources global",
        described.tasks[first].name
    );
    Err(Error::new(ErrorKind::Kind, message).in_task(other, &described.tasks[other].name))
}
