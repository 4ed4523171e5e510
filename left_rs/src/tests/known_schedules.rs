//! Schedules with known commit times, played on real threads. Time is the test's own: an execution
//! ends `c` after the test saw it begin.

use super::lockstep::Act::{Fault, Pass};
use super::lockstep::Lockstep;
use super::support;

struct Play {
    threads: Lockstep,
    c: u64,
    now: u64,
    /// By actor: the faults still to come, and when its execution ends.
    faults: Vec<u32>,
    ends: Vec<Option<u64>>,
    commits: Vec<(usize, u64)>,
}

impl Play {
    fn new(threads: Lockstep, c: u64, faults: &[u32]) -> Self {
        let (faults, ends) = (faults.to_vec(), vec![None; faults.len()]);
        Self {
            threads,
            c,
            now: 0,
            faults,
            ends,
            commits: Vec::new(),
        }
    }

    fn observe(&mut self) {
        for who in self.threads.executing() {
            self.ends[who].get_or_insert(self.now + self.c);
        }
        let new = self.threads.log().into_iter().skip(self.commits.len());
        self.commits.extend(new.map(|who| (who, self.now)));
    }

    fn until(&mut self, time: u64) -> &mut Self {
        self.observe();
        let next = |ends: &[Option<u64>]| {
            ends.iter()
                .zip(0..)
                .filter_map(|(end, who)| end.zip(Some(who)))
                .min()
        };
        while let Some((end, who)) = next(&self.ends).filter(|&(end, _)| end <= time) {
            (self.now, self.ends[who]) = (end, None);
            let act = if self.faults[who] > 0 { Fault } else { Pass };
            self.faults[who] = self.faults[who].saturating_sub(1);
            self.threads.end(who, act);
            self.observe();
        }
        self.now = time;
        self
    }

    fn request(&mut self, who: usize) -> &mut Self {
        self.threads.request(who);
        self
    }

    fn finish(&mut self) -> &[(usize, u64)] {
        &self.until(10_000).commits
    }
}

#[test]
fn joining_late() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([2, 0]);
    let mut play = Play::new(threads, 2, &[1, 0]);
    play.until(1).request(a).until(2).request(b);
    assert_eq!(play.threads.executing(), [a]);
    assert_eq!(play.until(3).threads.executing(), [a, b]);
    assert_eq!(play.finish(), [(a, 5), (b, 7)]);
}

#[test]
fn a_neighbours_budget_unused() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([5, 0]);
    let mut play = Play::new(threads, 1, &[0, 0]);
    play.until(1).threads.request_together(&[a, b]);
    assert_eq!(play.finish(), [(a, 2), (b, 3)]);
}

#[test]
fn overtaking() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([5, 0]);
    let mut play = Play::new(threads, 1, &[5, 0]);
    play.until(1).threads.request_together(&[a, b]);
    assert_eq!(play.finish(), [(b, 2), (a, 7)]);
}

#[test]
fn two_waits_behind_one_request() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([3, 0]);
    let mut play = Play::new(threads, 100, &[3, 0]);
    play.request(a).until(1).request(b).until(201).request(b);
    assert_eq!(play.finish(), [(b, 200), (a, 400), (b, 500)]);
    assert_eq!(play.threads.counters(b).synchronisation_waits, 2);
}

#[test]
fn a_wait_inside_arrival_blocking() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let mut threads = Lockstep::new();
    let [a1, a2] = threads.add_in_place([1, 1]);
    let [low, high] = [10, 20].map(|p| threads.add(support::on(cores.cpus[0], p)));
    let mut play = Play::new(threads, 100, &[1, 1, 0, 0]);
    play.request(a1)
        .until(1)
        .request(low)
        .until(2)
        .threads
        .release(high);
    assert!(play.until(299).threads.is_held_at_gate(high));
    play.until(300).threads.pass_gate(high);
    play.until(301).request(a2).until(302).request(high);
    assert_eq!(
        play.finish(),
        [(a1, 200), (low, 300), (a2, 501), (high, 601)]
    );
}
