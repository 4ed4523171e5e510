//! Changes that make a failing set schedulable. Each is analysed before it is advised.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::path::Path;

use left_rs::analysis::{Protocol, Task, TaskSet};
use rayon::prelude::*;

use super::analysis::{Analysis, describe_headroom, is_overload};
use super::{Args, tuning};
use crate::commands::choice::Choice;
use crate::file::{Edit, TaskFile};

/// For a larger set the searches would take far longer than the analysis that was asked for.
const MAX_TASKS: usize = 200;
/// Moves are tried until this many bytes of edited files have been read.
const MOVE_BYTES: usize = 4 << 20;
/// The best of this many moves that work is advised.
const WORKING_MOVES: usize = 8;

struct Adviser<'a> {
    path: &'a Path,
    file: &'a TaskFile,
    analysis: &'a Analysis<'a>,
    protocol: Protocol,
}

pub(super) fn lines(args: &Args, file: &TaskFile, analysis: &Analysis) -> Vec<String> {
    let mut lines = Vec::new();
    if args.tune {
        lines.push("Tuning found no retry policies that make it schedulable.".to_owned());
    }
    if file.set.tasks().len() > MAX_TASKS {
        lines.push(format!(
            "No cure was looked for, since there are over {MAX_TASKS} tasks. `left-rs plan` searches for one."
        ));
        return lines;
    }
    let adviser = Adviser {
        path: &args.file,
        file,
        analysis,
        protocol: args.protocol,
    };
    let policies = (!args.tune).then(|| adviser.other_policies()).flatten();
    let mut cures = Vec::from_iter(
        [policies, adviser.deadline_order(), adviser.one_move()]
            .into_iter()
            .flatten(),
    );
    if cures.is_empty() {
        cures.extend(adviser.new_plan());
    }
    let introduction = match cures.len() {
        0 => "No other policies, priorities or cores that were tried make it schedulable.",
        1 => "This change was tried, and makes it schedulable:",
        _ => "Each of these changes was tried, and is enough to make it schedulable:",
    };
    lines.push(introduction.to_owned());
    for cure in cures {
        lines.push(format!("  {}", cure.title));
        lines.extend(cure.details.iter().map(|line| format!("    {line}")));
    }
    lines
}

struct Cure {
    title: String,
    details: Vec<String>,
}

impl Cure {
    fn new(change: &str, headroom: f64, details: impl IntoIterator<Item = String>) -> Self {
        let details = Vec::from_iter(details);
        let end = if details.is_empty() { '.' } else { ':' };
        let title = format!("{change}, for {}{end}", describe_headroom(Some(headroom)));
        Self { title, details }
    }
}

impl Adviser<'_> {
    /// The headroom of a set that is schedulable.
    fn headroom(&self, set: &TaskSet) -> Option<f64> {
        let fits = set.is_schedulable(self.protocol).ok()?;
        fits.then(|| set.headroom(self.protocol).ok().flatten())?
    }

    fn other_policies(&self) -> Option<Cure> {
        if self.protocol != Protocol::LeftRs {
            return None;
        }
        let tuned = self.file.set.tune().ok()??;
        let changes = tuning::changes(self.file, &tuned);
        let lines = changes.iter().map(ToString::to_string);
        Some(Cure::new(
            "Change retry policies",
            self.headroom(&tuned)?,
            lines,
        ))
    }

    fn deadline_order(&self) -> Option<Cure> {
        let ordered = self
            .file
            .builder
            .clone()
            .without_priorities()
            .build()
            .ok()?;
        let headroom = self.headroom(&ordered)?;
        let lines = ordered.cores().into_iter().filter_map(|core| {
            let order = by_urgency(&ordered, core);
            let given = |&index: &usize| self.file.set.tasks()[index].priority;
            if order.is_sorted_by(|a, b| given(a) > given(b)) {
                return None;
            }
            let names = order
                .iter()
                .map(|&index| format!("\"{}\"", ordered.tasks()[index].name));
            Some(format!(
                "core {core}, most urgent first: {}",
                Vec::from_iter(names).join(", ")
            ))
        });
        Some(Cure::new(
            "Put the priorities in deadline order",
            headroom,
            lines,
        ))
    }

    /// Moves one task off a core that has a miss, to another core that is in use.
    fn one_move(&self) -> Option<Cure> {
        let set = &self.file.set;
        let missing = self.analysis.tasks().filter(|(_, result)| result.misses);
        let failing: BTreeSet<usize> = missing.map(|(task, _)| task.core).collect();
        let mut targets = set.loads();
        targets.sort_by(|a, b| a.1.total_cmp(&b.1));
        let moves = targets.into_iter().flat_map(|(core, load)| {
            let failing = &failing;
            let may_move = move |(_, task): &(usize, &Task)| {
                failing.contains(&task.core)
                    && task.core != core
                    && !is_overload(load + set.utilization(task))
            };
            let tasks = set.tasks().iter().enumerate().filter(may_move);
            tasks.map(move |(index, _)| (index, core))
        });

        let (mut working, mut bytes) = (Vec::new(), 0);
        for (task, core) in moves {
            if bytes > MOVE_BYTES || working.len() == WORKING_MOVES {
                break;
            }
            let text = self.file.text.edited([Edit::Core(task, core)]);
            bytes += text.len();
            // The user of a local resource cannot leave the others.
            let Ok(moved) = TaskFile::parse(&self.file.source, text.as_bytes()) else {
                continue;
            };
            match moved.set.is_schedulable(self.protocol) {
                Ok(true) => working.push((self.headroom(&moved.set)?, task, moved.set)),
                Ok(false) => {}
                // The other moves would most likely run to the work limit too.
                Err(_) => break,
            }
        }
        let (headroom, task, moved) = working.into_iter().max_by(|a, b| a.0.total_cmp(&b.0))?;
        let Task { name, core, .. } = &moved.tasks()[task];
        let resources = set.resources().iter().zip(moved.resources());
        let kinds = resources
            .filter(|(old, new)| old.global != new.global)
            .map(|(_, new)| {
                let kind = if new.global { "global" } else { "local" };
                format!("resource \"{}\" is then {kind}", new.name)
            });
        Some(Cure::new(
            &format!("Move \"{name}\" to core {core}"),
            headroom,
            kinds,
        ))
    }

    /// The least drastic plan that works: on the same cores, with tasks moved, or with more cores.
    fn new_plan(&self) -> Option<Cure> {
        let (set, builder) = (&self.file.set, &self.file.builder);
        let mut in_place = Vec::new();
        // A ceiling is one of the file's priorities, so it pins them.
        if builder.clone().without_priorities().errors().is_empty() {
            in_place.push(Choice::Priorities);
        }
        if self.protocol == Protocol::LeftRs {
            in_place.push(Choice::Policies);
        }
        let moving = [&[Choice::Cores], &in_place[..]].concat();

        let (cores, loads) = (set.cores(), set.loads());
        let total: f64 = loads.iter().map(|&(_, load)| load).sum();
        let count = (total.ceil() as usize).clamp(cores.len(), set.tasks().len()) + 1;
        let unused = (0..).filter(|core| !cores.contains(core));
        let mut more: Vec<_> = cores.iter().copied().chain(unused).take(count).collect();
        more.sort_unstable();

        let mut attempts = Vec::new();
        if !in_place.is_empty() && !loads.iter().any(|&(_, load)| is_overload(load)) {
            attempts.push((
                "Plan anew, with every task on its core".to_owned(),
                &cores,
                &in_place,
            ));
        }
        if cores.len() > 1 && !is_overload(total / cores.len() as f64) {
            attempts.push(("Plan anew on the same cores".to_owned(), &cores, &moving));
        }
        attempts.push((format!("Plan anew on {count} cores"), &more, &moving));
        attempts
            .into_par_iter()
            .find_map_first(|(change, cores, free)| {
                let plan = Choice::free(builder, free)
                    .plan(self.protocol, cores)
                    .ok()?;
                let headroom = plan.headroom.filter(|_| plan.schedulable)?;
                Some(Cure::new(
                    &change,
                    headroom,
                    [self.plan_command(cores, free)],
                ))
            })
    }

    fn plan_command(&self, cores: &[usize], free: &[Choice]) -> String {
        let cores = Vec::from_iter(cores.iter().map(usize::to_string)).join(",");
        let free = Vec::from_iter(free.iter().map(Choice::to_string)).join(",");
        let path = shell_word(&self.path.to_string_lossy());
        let mut command = format!("left-rs plan {path} --cpus {cores} --free {free}");
        if self.protocol != Protocol::LeftRs {
            command += &format!(" --protocol {}", self.protocol);
        }
        command
    }
}

fn by_urgency(set: &TaskSet, core: usize) -> Vec<usize> {
    let tasks = set.tasks();
    let mut order = Vec::from_iter((0..tasks.len()).filter(|&index| tasks[index].core == core));
    order.sort_by_key(|&index| Reverse(tasks[index].priority));
    order
}

/// Quotes `text`, if a shell would not take it as it is.
fn shell_word(text: &str) -> String {
    match text
        .chars()
        .all(|c| c.is_alphanumeric() || "-_./".contains(c))
    {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
