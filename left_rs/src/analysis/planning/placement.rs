//! Placements to start from.
//!
//! A request waits for one request of every other core that uses its resource, and blocks every
//! task on its own core. So the tasks that make requests go on few cores, and the others elsewhere.

use super::choices::{Choices, Cluster};
use crate::analysis::model::TaskSet;

/// How to spread the tasks that are free to move.
#[derive(Clone, Copy)]
pub(super) struct Placement {
    /// How many cores take the tasks that make requests.
    sharing_cores: usize,
    /// Whether the other tasks stay off those cores.
    apart: bool,
}

impl Placement {
    /// Every placement worth a try, beginning with the even spread.
    pub fn all(choices: &Choices) -> Vec<Self> {
        let cores = choices.cores.len();
        let free = choices.clusters.iter().filter(|it| it.fixed.is_none());
        let sharers = free.filter(|it| it.makes_requests).count();
        let mut all = vec![Self {
            sharing_cores: cores,
            apart: false,
        }];
        for sharing_cores in 1..cores.min(sharers + 1) {
            all.extend([true, false].map(|apart| Self {
                sharing_cores,
                apart,
            }));
        }
        all
    }

    /// Worst fit, by decreasing utilisation.
    pub fn apply(self, set: &mut TaskSet, choices: &Choices) {
        // Each core with its load, and whether a fixed task makes requests there.
        let mut cores: Vec<_> = choices
            .cores
            .iter()
            .map(|&core| (core, 0.0, false))
            .collect();
        let mut free: Vec<&Cluster> = Vec::new();
        for cluster in &choices.clusters {
            let Some(core) = cluster.fixed else {
                free.push(cluster);
                continue;
            };
            choices.move_to(set, cluster.tasks[0], core);
            if let Ok(position) = choices.cores.binary_search(&core) {
                cores[position].1 += cluster.utilization;
                cores[position].2 |= cluster.makes_requests;
            }
        }
        cores.sort_by(|a, b| b.2.cmp(&a.2).then(a.1.total_cmp(&b.1)));
        free.sort_by(|a, b| {
            b.makes_requests
                .cmp(&a.makes_requests)
                .then(b.utilization.total_cmp(&a.utilization))
        });

        for cluster in free {
            let allowed = match (cluster.makes_requests, self.apart) {
                (true, _) => &mut cores[..self.sharing_cores],
                (false, true) => &mut cores[self.sharing_cores..],
                (false, false) => &mut cores[..],
            };
            if let Some((core, load, _)) = allowed.iter_mut().min_by(|a, b| a.1.total_cmp(&b.1)) {
                *load += cluster.utilization;
                choices.move_to(set, cluster.tasks[0], *core);
            }
        }
        set.classify_resources();
    }
}
