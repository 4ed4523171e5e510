//! The study against its reference. The benchmark makes the same comparison at full size.

mod reference;

use std::time::Duration;

use left_rs::analysis::Protocol;
use left_rs_harness::study::{Method, Platform, Point, Study, Sweep};

fn run(sweeps: &[Sweep], systems: u32, platform: Platform) -> Vec<Point> {
    Study {
        systems,
        seed: 0,
        platform,
    }
    .run(sweeps, || {})
    .unwrap()
}

fn check(point: &Point) {
    let place = (point.sweep, point.value);
    for method in Method::ALL {
        let deviation = reference::deviation(point, method);
        assert!(
            deviation < reference::TOLERANCE,
            "{place:?}, {method:?}: {deviation:.1} standard errors"
        );
    }
    assert!(reference::shortfall(point) < 2.0, "{place:?}");
    assert_eq!(
        point.only(Method::Plain(Protocol::LeftRs), Method::Tuned),
        0
    );
}

#[test]
fn every_sweep_matches_the_reference() {
    let points = run(&Sweep::PAPER, 60, Platform::default());
    assert_eq!(points.len(), 47);
    points.iter().for_each(check);
}

#[test]
fn tuning_schedules_twice_as_many_as_the_published_analysis() {
    let point = &run(&[Sweep::Default], 5_000, Platform::default())[0];
    check(point);
    assert!(
        point.schedulable(Method::Tuned)
            >= 2 * point.schedulable(Method::Plain(Protocol::LeftRsPublished))
    );
}

#[test]
fn overheads_cost_systems_and_checkpoints_save_some() {
    let count = |platform| {
        run(&[Sweep::Default], 100, platform)[0].schedulable(Method::Plain(Protocol::LeftRs))
    };
    let mut slow = Platform::default();
    slow.overheads.latency = Duration::from_micros(500);
    let checkpointed = Platform {
        max_segment: Some(Duration::from_micros(10)),
        ..Platform::default()
    };
    let plain = count(Platform::default());
    assert!(count(slow) < plain && plain < count(checkpointed));
}
