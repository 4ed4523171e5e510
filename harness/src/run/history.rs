//! From recorded events to a timeline, and to the reasons why a job was late.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::RangeInclusive;

use left_rs::analysis::{Protocol, TaskSet};

use super::collector::Window;
use super::event::{Event, Kind, SectionId};
use crate::output::timeline::{Activity, Mark, Moment, Span, Timeline, track_of};
use crate::time::{format_rounded, nanos};

/// A delay is named if it accounts for a twentieth of the excess.
const NOTABLE: u64 = 20;
/// A gap this short between other tasks' events is their overhead, and not a preempted task's turn.
const SWITCH_NANOS: u64 = 10_000;

/// The stretches in which each event had its core, as its index, a start and an end. Events nest
/// when one preempts another, so of those in progress the latest to start has the core.
fn stretches(events: &[Event], core_of: impl Fn(usize) -> usize) -> Vec<(usize, u64, u64)> {
    let mut stretches = Vec::<(usize, u64, u64)>::new();
    for core in BTreeSet::from_iter(events.iter().map(|event| core_of(event.task))) {
        let here =
            |&index: &usize| events[index].kind != Kind::Job && core_of(events[index].task) == core;
        let mut order: Vec<_> = (0..events.len()).filter(here).collect();
        order.sort_by_key(|&index| (events[index].start, Reverse(events[index].end)));
        let (mut open, mut now) = (Vec::<usize>::new(), 0);
        for next in order.into_iter().map(Some).chain([None]) {
            let until = next.map_or(u64::MAX, |index| events[index].start);
            while let Some(&top) = open.last() {
                let end = events[top].end.min(until);
                if now < end {
                    let is_other = |index: usize| events[index].task != events[top].task;
                    let is_switch = events[top].start < now
                        && events[top].end > until
                        && end - now < SWITCH_NANOS
                        && next.is_some_and(is_other)
                        && stretches.last().is_some_and(|&(last, ..)| is_other(last));
                    stretches.extend((!is_switch).then_some((top, now, end)));
                    now = end;
                }
                if events[top].end > until {
                    break;
                }
                open.pop();
            }
            now = until;
            open.extend(next);
        }
    }
    stretches
}

/// For each section that committed, the index of the execution that did: its last to pass, or under
/// MSRP-FT its first.
fn winners(events: &[Event], protocol: Protocol) -> HashMap<SectionId, usize> {
    let (mut winners, mut failed) = (HashMap::new(), HashSet::new());
    for (index, event) in events.iter().enumerate() {
        match event.kind {
            Kind::Execution {
                section,
                passed: true,
                ..
            } => {
                let winner = winners.entry(section).or_insert(index);
                if (event.end < events[*winner].end) == (protocol == Protocol::MsrpFt) {
                    *winner = index;
                }
            }
            Kind::Access {
                section,
                committed: false,
                ..
            } => {
                failed.insert(section);
            }
            _ => {}
        }
    }
    winners.retain(|section, _| !failed.contains(section));
    winners
}

pub fn timeline(
    set: &TaskSet,
    protocol: Protocol,
    events: &[Event],
    window: RangeInclusive<u64>,
    pinned: bool,
) -> Timeline {
    let mut timeline = Timeline::new(window, usize::MAX);
    timeline.pinned = pinned;
    let winners = winners(events, protocol);
    let classify = |index: usize| match events[index].kind {
        Kind::Job => (Activity::Work, None),
        Kind::Access { resource, .. } => (Activity::Waiting, Some(resource)),
        Kind::Execution {
            section,
            resource,
            passed,
            is_read,
            ..
        } => {
            let activity = match resource {
                _ if is_read => Activity::Read,
                _ if !passed => Activity::Faulted,
                None => Activity::Work,
                _ if winners.get(&section) != Some(&index) => Activity::Discarded,
                _ if section.owner != events[index].task => Activity::Helping,
                _ => Activity::Critical,
            };
            (activity, resource)
        }
    };
    for (index, start, end) in stretches(events, track_of(set, pinned)) {
        let (task, (activity, resource)) = (events[index].task, classify(index));
        timeline.span(Span {
            task,
            resource,
            activity,
            start,
            end,
        });
    }
    for (index, event) in events.iter().enumerate() {
        let (task, (activity, resource)) = (event.task, classify(index));
        let mut mark = |moment, time| {
            timeline.mark(Mark {
                task,
                resource,
                moment,
                time,
            })
        };
        match activity {
            Activity::Faulted => mark(Moment::Fault, event.end),
            Activity::Critical | Activity::Helping => mark(Moment::Commit, event.end),
            _ if event.kind == Kind::Job => {
                mark(Moment::Release, event.start);
                let deadline = event
                    .start
                    .saturating_add(nanos(set.tasks()[task].deadline));
                if event.end > deadline {
                    mark(Moment::DeadlineMiss, deadline);
                }
            }
            _ => {}
        }
    }
    timeline
}

/// What was seen during a job that the analysis does not allow for, the largest delay first.
pub fn explain(set: &TaskSet, window: &Window, bound: u64, pinned: bool) -> Vec<String> {
    let (job, events) = (window.job, &window.events);
    let core_of = track_of(set, pinned);
    let core = core_of(job.task);
    let is_here = |event: &Event| core_of(event.task) == core;
    let mut spent = vec![0; events.len()];
    let (mut first, mut busy) = (job.end(), 0);
    for (index, start, end) in stretches(events, core_of) {
        spent[index] += end - start;
        if is_here(&events[index]) && end > job.release && start < job.end() {
            first = first.min(start.max(job.release));
            busy += end.min(job.end()) - start.max(job.release);
        }
    }
    let mut causes = Vec::new();
    // With events missing, a busy core would look idle.
    if !window.cut {
        let (idle, runner) = match pinned {
            true => (
                format!("nothing ran on core {core}"),
                format!("core {core}"),
            ),
            false => ("its thread did not run".to_owned(), "its thread".to_owned()),
        };
        let late = first - job.release;
        let text = format!(
            "a late wake-up: {idle} for {} after the release",
            format_rounded(late)
        );
        let allowed = set.overheads().latency + set.tasks()[job.task].jitter;
        causes.push((late.saturating_sub(nanos(allowed)), text));
        let gaps = job.response.saturating_sub(late + busy);
        causes.push((
            gaps,
            format!(
                "{runner} spent {} outside any section",
                format_rounded(gaps)
            ),
        ));
    }
    let earlier = |event: &&Event| {
        event.kind == Kind::Job
            && event.task == job.task
            && event.start < job.release
            && event.end > job.release
    };
    if let Some(backlog) = events
        .iter()
        .filter(earlier)
        .map(|event| event.end - job.release)
        .max()
    {
        causes.push((
            backlog,
            format!(
                "the task's previous job ended {} after this release",
                format_rounded(backlog)
            ),
        ));
    }
    let overruns = events.iter().zip(spent).filter_map(|(event, spent)| {
        let Kind::Execution {
            resource,
            length,
            stalled,
            ..
        } = event.kind
        else {
            return None;
        };
        let resource = resource.map(|resource| &set.resources()[resource]);
        let matters = is_here(event) || resource.is_some_and(|resource| resource.global);
        (matters && event.end > job.release && event.start < job.end() && spent > length)
            .then_some((event.task, resource, length, spent, stalled))
    });
    let overruns: Vec<_> = overruns.collect();
    let total: u64 = overruns
        .iter()
        .map(|&(_, _, length, spent, _)| spent - length)
        .sum();
    if let Some(&(task, resource, length, spent, stalled)) = overruns
        .iter()
        .max_by_key(|&&(_, _, length, spent, _)| spent - length)
    {
        let what = resource.map_or("a segment".to_owned(), |resource| {
            format!("a section on \"{}\"", resource.name)
        });
        let text = format!(
            "executions ran longer than declared by {} in all, most of all {what} in \"{}\", which took {} for a declared {}{}",
            format_rounded(total),
            set.tasks()[task].name,
            format_rounded(spent),
            format_rounded(length),
            if stalled { " (an injected stall)" } else { "" }
        );
        causes.push((total, text));
    }
    causes.retain(|&(delay, _)| delay > job.response.saturating_sub(bound) / NOTABLE);
    causes.sort_by_key(|&(delay, _)| Reverse(delay));
    causes.into_iter().map(|(_, text)| text).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::file::TaskFile;
    use crate::output::timeline::JobSpan;
    use crate::output::trace::chrome_json;

    fn set() -> TaskSet {
        let task = |name| format!("[[task]]\nname='{name}'\ncore=0\nperiod='1us'\nwcet='100ns'\n");
        TaskFile::parse("", (task("high") + &task("low")).as_bytes())
            .unwrap()
            .set
    }

    fn work(task: usize, start: u64, end: u64) -> Event {
        let section = SectionId {
            owner: task,
            serial: start,
        };
        let kind = Kind::Execution {
            section,
            resource: None,
            length: 100,
            passed: true,
            stalled: false,
            is_read: false,
        };
        Event {
            task,
            start,
            end,
            kind,
        }
    }

    fn causes(events: &[Event], end: u64, pinned: bool) -> Vec<String> {
        let job = JobSpan::new(&set(), 1, 0, end);
        explain(
            &set(),
            &Window {
                job,
                events: events.to_vec(),
                cut: false,
                capacity: events.len(),
            },
            200,
            pinned,
        )
    }

    #[test]
    fn a_preemption_splits_the_span_that_it_interrupts() {
        let events = [work(0, 50, 150), work(1, 0, 200)];
        assert_eq!(
            stretches(&events, |_| 0),
            [(1, 0, 50), (0, 50, 150), (1, 150, 200)]
        );
    }

    #[test]
    fn a_preempted_task_does_not_get_the_short_gaps_between_others() {
        let events = [
            work(1, 0, 90_000),
            work(0, 10, 20),
            work(0, 30, 40),
            work(0, 50_000, 60_000),
        ];
        let mut own = stretches(&events, |_| 0);
        own.retain(|&(index, ..)| index == 0);
        assert_eq!(own, [(0, 0, 10), (0, 40, 50_000), (0, 60_000, 90_000)]);
    }

    #[test]
    fn a_late_wake_up_is_told_from_preemption_and_from_an_overrun() {
        assert_eq!(
            causes(&[work(0, 300, 400), work(1, 400, 500)], 500, true),
            ["a late wake-up: nothing ran on core 0 for 300ns after the release"]
        );
        let seen = causes(&[work(0, 50, 450), work(1, 0, 500)], 500, true);
        assert_eq!(seen.len(), 1, "{seen:?}");
        assert!(seen[0].ends_with("in \"high\", which took 400ns for a declared 100ns"));
    }

    #[test]
    fn unpinned_tasks_of_one_core_run_side_by_side_each_on_its_own_track() {
        let events = [work(0, 50, 150), work(1, 0, 200)];
        let timeline = timeline(&set(), Protocol::LeftRs, &events, 0..=200, false);
        let trace: Value = serde_json::from_str(&chrome_json(&set(), &timeline)).unwrap();
        let seen = trace["traceEvents"].as_array().unwrap().iter();
        let seen = seen.map(|it| json!([it["tid"], it["args"]["name"], it["dur"]]));
        assert_eq!(
            Value::from_iter(seen),
            json!([
                [1, "high", null],
                [2, "low", null],
                [1, null, 0.1],
                [2, null, 0.2]
            ])
        );
    }

    #[test]
    fn an_unpinned_job_is_explained_by_its_own_thread_and_not_by_the_files_core() {
        assert_eq!(
            causes(&[work(0, 0, 100), work(1, 400, 500)], 600, false),
            [
                "a late wake-up: its thread did not run for 400ns after the release",
                "its thread spent 100ns outside any section"
            ]
        );
    }
}
