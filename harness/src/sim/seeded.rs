//! The scenario that a seed stands for.
//!
//! Long responses need requests to collide, which uniform choices seldom arrange. So each seed
//! first draws a style (how tightly releases bunch, whether lengths vary), and each job draws its
//! own (where its requests sit, where its faults fall). Nothing here looks at a bound.

use left_rs::analysis::{Task, TaskSet, Usage};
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
    lengths_vary: bool,
}

#[derive(Default)]
struct Job {
    requests: Vec<Usage>,
    /// Normal work before the next request, and after it.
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

    fn release(&mut self, period: u64, previous: Option<u64>) -> Option<u64> {
        let earliest = previous.map_or(Some(0), |previous| previous.checked_add(period))?;
        let Some(style) = self.style else {
            return Some(earliest);
        };
        match earliest.checked_next_multiple_of(style.regroup) {
            Some(together) if together - earliest < period => {
                let offset = self.random.random_range(0..style.spread.min(self.duration));
                let aligned =
                    (offset - offset % style.grid).saturating_add(self.random.random_range(0..3));
                together.checked_add(aligned.min(self.duration - 1))
            }
            _ => Some(earliest),
        }
    }

    /// Moves some of the job's remaining work ahead of its next request.
    fn draw_gap(&mut self, task: usize) {
        let job = &mut self.jobs[task];
        let even = job.work / (1 + count(&job.requests));
        job.gap = if job.requests.is_empty() {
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

    fn is_longest(&self, task: &Task, section: Section) -> bool {
        let access = self.set.overheads().access;
        let critical = |resource: usize| nanos(self.set.resources()[resource].length + access);
        let length = match section {
            Section::Normal(length) => length,
            Section::Critical(resource) => critical(resource),
        };
        length >= nanos(task.segment)
            && task
                .uses
                .iter()
                .all(|usage| length >= critical(usage.resource))
    }
}

impl Scenario for Seeded<'_> {
    fn next_job(&mut self, index: usize, previous_release: Option<u64>) -> Option<u64> {
        let task = &self.set.tasks()[index];
        let release = self
            .release(nanos(task.period), previous_release)
            .filter(|&time| time < self.duration)?;
        let work = self.length(nanos(task.wcet));
        let (job, random) = (&mut self.jobs[index], &mut self.random);
        job.work = work;
        job.requests.clone_from(&task.uses);
        let later = random.random_range(0..=count(&task.uses));
        job.spared = pick(random, &[0, 0, later]);
        job.normal_fault_chance = pick(random, &[0.0, 0.0, 0.0, 0.3, 1.0]);
        job.critical_fault_chance = pick(random, &[0.0, 0.5, 0.8, 1.0, 1.0, 1.0]);
        self.draw_gap(index);
        Some(release)
    }

    fn next_section(&mut self, task: usize) -> Option<Section> {
        let job = &mut self.jobs[task];
        if job.gap > 0 {
            let length = job.gap.min(nanos(self.set.tasks()[task].segment));
            job.gap -= length;
            return Some(Section::Normal(length));
        }
        if job.requests.is_empty() {
            return None;
        }
        let choice = self
            .style
            .map_or(0, |_| self.random.random_range(0..job.requests.len()));
        let resource = job.requests[choice].resource;
        job.requests[choice].requests -= 1;
        if job.requests[choice].requests == 0 {
            job.requests.remove(choice);
        }
        self.draw_gap(task);
        Some(Section::Critical(resource))
    }

    fn faults(&mut self, task: usize, section: Section) -> bool {
        if self.style.is_none() {
            return self.is_longest(&self.set.tasks()[task], section);
        }
        let job = &mut self.jobs[task];
        if job.spared > 0 {
            job.spared -= 1;
            return false;
        }
        self.random.random_bool(match section {
            Section::Normal(_) => job.normal_fault_chance,
            Section::Critical(_) => job.critical_fault_chance,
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
        let longest = |time: fn(&Task) -> std::time::Duration| {
            set.tasks().iter().map(time).max().map_or(0, nanos)
        };
        let (period, wcet) = (longest(|task| task.period), longest(|task| task.wcet));
        let section = set
            .resources()
            .choose(random)
            .map_or(wcet, |it| nanos(it.length + set.overheads().access));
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
            regroup: period.saturating_add(spread).saturating_add(2),
            lengths_vary: random.random_bool(0.25),
        }
    }
}

fn count(requests: &[Usage]) -> u64 {
    requests.iter().map(|usage| u64::from(usage.requests)).sum()
}

fn pick<T: Copy>(random: &mut ChaCha8Rng, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())]
}
