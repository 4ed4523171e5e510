//! The scenario that a seed stands for.
//!
//! Long responses need requests to collide, which uniform choices seldom arrange. So each seed
//! first draws a style (how tightly releases bunch, whether lengths vary), and each job draws its
//! own (where its requests sit, where its faults fall). Nothing here looks at a bound.

use std::time::Duration;

use left_rs::analysis::{Task, TaskSet};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Scenario, Section};
use crate::time::nanos;

/// The seed of the plain run: all tasks start together and stay periodic, everything takes its
/// full length, and each job spends its budget on its longest section.
const PLAIN_SEED: u64 = 0;

pub(super) struct Seeded<'a> {
    set: &'a TaskSet,
    duration: u64,
    random: ChaCha8Rng,
    /// Absent in the plain run.
    style: Option<Style>,
    jobs: Vec<Job>,
}

#[derive(Clone, Copy)]
struct Style {
    /// Offsets are below this.
    spread: u64,
    /// Offsets fall on or just after multiples of this, where rounds tend to open.
    grid: u64,
    /// At each multiple of this, the tasks release together again.
    regroup: u64,
    longest_jitter: u64,
    lengths_vary: bool,
}

#[derive(Default)]
struct Job {
    jitter: u64,
    /// The updates and reads still to make, each with its count.
    accesses: Vec<(Section, u32)>,
    /// Normal work before the next access, and after it.
    gap: u64,
    work: u64,
    /// Executions to let pass before the first fault.
    spared: u64,
    normal_fault_chance: f64,
    critical_fault_chance: f64,
}

impl<'a> Seeded<'a> {
    pub fn new(set: &'a TaskSet, seed: u64, duration: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let style = (seed != PLAIN_SEED).then(|| Style::draw(set, &mut random));
        Self {
            set,
            duration,
            random,
            style,
            jobs: set.tasks().iter().map(|_| Job::default()).collect(),
        }
    }

    /// The job's release and its jitter.
    fn release(&mut self, task: &Task, previous: Option<u64>) -> Option<(u64, u64)> {
        let (period, jitter) = (nanos(task.period), nanos(task.jitter));
        let earliest = previous.map_or(Some(0), |previous| previous.checked_add(period))?;
        let Some(style) = self.style else {
            return Some((earliest, jitter));
        };
        match earliest.checked_next_multiple_of(style.regroup) {
            // The jobs become ready together, each as late as it may.
            Some(together) if together - earliest < period => {
                let offset = self.random.random_range(0..style.spread.min(self.duration));
                let aligned = (offset - offset % style.grid)
                    .saturating_add(self.random.random_range(0..3))
                    .saturating_add(style.longest_jitter - jitter);
                Some((
                    together.checked_add(aligned.min(self.duration - 1))?,
                    jitter,
                ))
            }
            _ if jitter == 0 => Some((earliest, 0)),
            // A punctual job follows a late one most closely.
            _ => {
                let any = self.random.random_range(0..=jitter);
                Some((earliest, pick(&mut self.random, &[0, 0, any, jitter])))
            }
        }
    }

    /// Moves some of the job's remaining work ahead of its next access.
    fn draw_gap(&mut self, task: usize) {
        let job = &mut self.jobs[task];
        let even = job.work / (1 + count(&job.accesses));
        job.gap = if job.accesses.is_empty() {
            job.work
        } else if self.style.is_none() {
            // Whole segments, so that a fault can repeat the longest one.
            let segment = nanos(self.set.tasks()[task].segment).max(1);
            even.max(1)
                .div_ceil(segment)
                .saturating_mul(segment)
                .min(job.work)
        } else {
            let any = self.random.random_range(0..=job.work);
            pick(&mut self.random, &[0, job.work.min(1), even, any, job.work])
        };
        job.work -= job.gap;
    }

    /// Whether no other section of the task takes longer to repeat.
    fn is_longest(&self, index: usize, section: Section) -> bool {
        let (task, length) = (&self.set.tasks()[index], section.longest(self.set, index));
        let requests = task.uses.iter().map(|usage| self.set.request_length(usage));
        // A segment may be longer than all the work, since it may contain reads.
        length >= nanos(requests.fold(task.segment.min(task.wcet), Duration::max))
    }
}

impl Scenario for Seeded<'_> {
    fn next_job(&mut self, index: usize, previous_release: Option<u64>) -> Option<u64> {
        let task = &self.set.tasks()[index];
        let (release, jitter) = self
            .release(task, previous_release)
            .filter(|&(time, _)| time < self.duration)?;
        let work = self.length(nanos(task.wcet));
        let (job, random) = (&mut self.jobs[index], &mut self.random);
        (job.work, job.jitter) = (work, jitter);
        let updates = task
            .uses
            .iter()
            .map(|it| (Section::Critical(it.resource), it.requests));
        let reads = task
            .reads
            .iter()
            .map(|it| (Section::Read(it.resource), it.requests));
        job.accesses.extend(updates.chain(reads));
        let later = random.random_range(0..=count(&job.accesses));
        job.spared = pick(random, &[0, 0, later]);
        job.normal_fault_chance = pick(random, &[0.0, 0.0, 0.0, 0.3, 1.0]);
        job.critical_fault_chance = pick(random, &[0.0, 0.5, 0.8, 1.0, 1.0, 1.0]);
        self.draw_gap(index);
        Some(release)
    }

    fn jitter(&mut self, task: usize) -> u64 {
        self.jobs[task].jitter
    }

    fn next_section(&mut self, task: usize) -> Option<Section> {
        let job = &mut self.jobs[task];
        if job.gap > 0 {
            let length = job.gap.min(nanos(self.set.tasks()[task].segment));
            job.gap -= length;
            return Some(Section::Normal(length));
        }
        if job.accesses.is_empty() {
            return None;
        }
        let choice = self
            .style
            .map_or(0, |_| self.random.random_range(0..job.accesses.len()));
        let (section, left) = job.accesses[choice];
        job.accesses[choice].1 -= 1;
        if left == 1 {
            job.accesses.remove(choice);
        }
        self.draw_gap(task);
        Some(section)
    }

    fn faults(&mut self, task: usize, section: Section) -> bool {
        if self.style.is_none() {
            return self.is_longest(task, section);
        }
        let job = &mut self.jobs[task];
        if job.spared > 0 {
            job.spared -= 1;
            return false;
        }
        self.random.random_bool(match section {
            Section::Normal(_) => job.normal_fault_chance,
            _ => job.critical_fault_chance,
        })
    }

    fn length(&mut self, longest: u64) -> u64 {
        if longest > 0
            && self.style.is_some_and(|style| style.lengths_vary)
            && self.random.random_bool(0.4)
        {
            return self.random.random_range(1..=longest);
        }
        longest
    }
}

impl Style {
    fn draw(set: &TaskSet, random: &mut ChaCha8Rng) -> Self {
        let longest =
            |time: fn(&Task) -> Duration| set.tasks().iter().map(time).max().map_or(0, nanos);
        let (period, wcet) = (longest(|task| task.period), longest(|task| task.wcet));
        let longest_jitter = longest(|task| task.jitter);
        let requests: Vec<_> = set.tasks().iter().flat_map(|task| &task.uses).collect();
        let section = requests
            .choose(random)
            .map_or(wcet.max(1), |usage| nanos(set.request_length(usage)));
        let spreads = [1, 2, 4, 8].map(|rounds| section.saturating_mul(rounds));
        let bunched = pick(random, &spreads);
        let spread = pick(
            random,
            &[
                bunched,
                bunched,
                bunched,
                bunched,
                bunched.saturating_add(wcet),
                period,
            ],
        );
        Self {
            spread,
            grid: pick(random, &[1, section]),
            regroup: [period, spread, longest_jitter]
                .into_iter()
                .fold(2, u64::saturating_add),
            longest_jitter,
            lengths_vary: random.random_bool(0.25),
        }
    }
}

fn count(accesses: &[(Section, u32)]) -> u64 {
    accesses.iter().map(|&(_, count)| u64::from(count)).sum()
}

fn pick<T: Copy>(random: &mut ChaCha8Rng, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())]
}
