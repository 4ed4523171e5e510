//! The models. Each gives its threads and its preemption bound, and most what some run must show.
//! Every run of every model goes through all of `checks`. The quick ones come first.

use crate::checks::Sight::*;
use crate::role::Act::{Decline, Fault, Panic, Pass, Poll};
use crate::role::{newcomer, ordinary, passing_reader, reader, task};
use crate::scenario::scenario;
use crate::step::Step;

#[test]
fn two_final_requests_twice_each() {
    scenario(&[task(0, &[]).times(2), task(0, &[]).times(2)]).check(6, &[]);
}

#[test]
fn three_final_requests() {
    scenario(&[task(0, &[]); 3]).check(4, &[LongQueue]);
}

#[test]
fn overtaking() {
    scenario(&[task(3, &[Fault, Fault]), task(0, &[])]).check(6, &[Overtake, FullBound]);
}

#[test]
fn a_stale_member_and_the_winner_coming_back() {
    scenario(&[task(2, &[Fault]).times(2), task(1, &[Poll])]).check(6, &[StaleRun]);
}

#[test]
fn requeueing() {
    scenario(&[task(2, &[Fault, Fault]).requeueing(), task(2, &[Fault])])
        .check(6, &[SecondRequest]);
}

#[test]
fn declining_also_on_a_stale_copy() {
    scenario(&[task(2, &[Fault]), task(1, &[Decline])]).check(6, &[Declined, StaleDecline]);
}

#[test]
fn declining_among_three() {
    scenario(&[task(0, &[]), task(1, &[Decline]), task(1, &[Decline])]).check(3, &[Declined]);
}

#[test]
fn a_time_out_in_any_wait() {
    for wait in 0..3 {
        let expected = if wait < 2 { &[TimedOut][..] } else { &[] };
        scenario(&[task(2, &[Fault, Fault]), task(1, &[]).timing_out_at(wait)]).check(6, expected);
    }
}

#[test]
fn a_time_out_in_a_long_queue() {
    scenario(&[task(0, &[]), task(0, &[]).timing_out_at(0), task(0, &[])])
        .check(3, &[TimedOut, LongQueue]);
}

#[test]
fn a_winner_that_stops_waiting_for_a_stale_member() {
    let winner = task(2, &[Fault]).times(2).timing_out_at(0);
    scenario(&[winner, task(0, &[])]).check(4, &[SpareTraded]);
}

#[test]
fn a_panicking_member() {
    scenario(&[task(2, &[Fault, Panic]).times(2), task(0, &[])]).check(6, &[Panicked]);
    scenario(&[task(2, &[Fault]), task(1, &[Panic, Pass])]).check(6, &[Panicked]);
}

#[test]
fn sleeping_waiters_are_woken() {
    scenario(&[task(2, &[Fault]).sleeping(), task(1, &[]).sleeping()]).check(4, &[Sleep]);
}

#[test]
fn sleeping_waiters_in_a_long_queue_are_woken() {
    scenario(&[
        task(0, &[]),
        task(0, &[]).sleeping(),
        task(0, &[]).sleeping(),
    ])
    .check(2, &[Sleep]);
}

#[test]
fn a_loan_is_repaid_however_the_borrower_ends_its_execution() {
    let lender = task(0, &[]).sleeping().lending();
    for script in [&[Pass], &[Decline], &[Panic], &[Fault]] {
        scenario(&[task(1, script), lender]).check(3, &[Lent, Repaid]);
    }
}

#[test]
fn a_loan_is_repaid_before_the_borrower_waits_for_its_lender() {
    let member = task(2, &[Fault]).sleeping().lending();
    scenario(&[
        task(2, &[Fault]).sleeping().lending(),
        task(2, &[Fault, Fault]),
    ])
    .check(3, &[Lent, Repaid]);
    scenario(&[member, member]).check(2, &[Lent, Repaid]);
}

#[test]
fn two_lenders_are_both_repaid() {
    let lender = task(0, &[]).sleeping().lending();
    scenario(&[task(0, &[]), lender, lender]).check(2, &[Lent, Repaid, LongQueue]);
}

#[test]
fn a_joiner_that_was_enqueued_by_another_shows_its_thread() {
    let roles = [task(0, &[]), task(0, &[]).times(2).sleeping().lending()];
    scenario(&roles)
        .announcing_after(0)
        .check(2, &[Lent, EnqueuedByAnother]);
}

#[test]
fn a_loan_is_recalled_at_an_eviction_a_time_out_and_a_yield() {
    let lender = task(0, &[]).lending();
    for (lender, expected) in [
        (lender.evicting_at(0), EvictedAnother),
        (lender.timing_out_at(0), TimedOut),
        (lender.evicting_at(0).yielding_at(1), Yielded),
    ] {
        scenario(&[task(1, &[Fault]), lender]).check(3, &[Lent, expected]);
    }
}

#[test]
fn a_lender_learns_of_the_holders_death_with_no_limit_running_out() {
    for step in [Step::Joined, Step::Commit, Step::Repaying] {
        let holder = task(0, &[]).dying_at(step).staying_dead();
        let expected = if step == Step::Repaying {
            Repaid
        } else {
            EvictedAnother
        };
        scenario(&[holder, task(0, &[]).sleeping().lending()]).check(3, &[Lent, expected]);
    }
}

#[test]
fn postponing_keeps_the_queue_short() {
    scenario(&[task(0, &[]).postponing(); 3]).check(2, &[Postponed]);
}

#[test]
fn a_task_that_postpones_evicts_from_outside_the_queue() {
    let roles = [
        task(0, &[]),
        task(0, &[]),
        task(0, &[]).postponing().evicting_at(0),
    ];
    scenario(&roles).check(2, &[Postponed, EvictedAnother]);
}

#[test]
fn yielding_against_the_opening_and_close_of_a_round_and_a_commit() {
    for look in 0..2 {
        let roles = [task(2, &[Fault]).times(2), task(0, &[]).yielding_at(look)];
        let expected = if look == 0 { Yielded } else { YieldedStale };
        scenario(&roles).check(4, &[expected, SecondRequest]);
    }
}

#[test]
fn yielding_costs_those_behind_no_round() {
    let roles = [task(0, &[]), task(0, &[]).yielding_at(0), task(0, &[])];
    scenario(&roles).check(2, &[Yielded, LongQueue]);
}

#[test]
fn yielding_against_an_eviction() {
    let roles = [
        task(1, &[Fault]).evicting_at(0),
        task(0, &[]).yielding_at(1),
    ];
    scenario(&roles).check(3, &[Yielded]);
    let evictor = task(0, &[]).evicting_at(0);
    let roles = [task(0, &[]), task(0, &[]).yielding_at(0), evictor];
    scenario(&roles)
        .without_rejoining()
        .check(1, &[Yielded, Evicted]);
}

#[test]
fn reclaiming_a_dead_members_slot_against_commits() {
    for step in [Step::Journalling, Step::Commit, Step::Swapped] {
        let (preemptions, expected) = match step {
            Step::Swapped => (2, SpareTraded),
            _ => (1, Died),
        };
        let roles = [task(0, &[]).dying_at(step), task(0, &[]).times(2)];
        scenario(&roles).check(preemptions, &[expected]);
    }
}

#[test]
fn reclaiming_against_a_read() {
    for step in [
        Step::Swapped,
        Step::Trading,
        Step::SpareReturned,
        Step::SpareClaimed,
        Step::Traded,
    ] {
        let roles = [task(0, &[]).times(2).dying_at(step), reader()];
        let expected = if step == Step::Swapped {
            SpareTraded
        } else {
            Died
        };
        scenario(&roles).check(2, &[expected]);
    }
    scenario(&[task(0, &[]).times(2), reader().dying_at(Step::HazardSet)]).check(2, &[Died]);
}

#[test]
fn reclaiming_against_a_second_reclaimer() {
    for step in [Step::Commit, Step::Swapped] {
        let dies_twice = task(0, &[]).dying_at(step).dying_at(Step::Traded);
        scenario(&[dies_twice, newcomer()]).check(1, &[Died]);
    }
}

#[test]
fn reclaiming_against_a_helper_that_has_seen_the_announcement() {
    let roles = [task(0, &[]).dying_at(Step::Announced), task(0, &[])];
    scenario(&roles).announcing_after(0).check(2, &[Died]);
}

#[test]
fn a_reader_against_commits_and_buffer_reuse() {
    scenario(&[task(0, &[]).times(3), reader().times(2)]).check(2, &[SpareTraded, ReadRetried]);
}

#[test]
fn a_reader_against_two_writers_that_share_the_pool() {
    scenario(&[task(0, &[]).times(2), task(0, &[]).times(2), reader()]).check(1, &[SpareTraded]);
}

#[test]
fn a_reader_that_comes_and_goes() {
    scenario(&[task(0, &[]).times(3), passing_reader()]).check(3, &[SpareTraded]);
}

#[test]
fn eviction_against_the_evicted_member_coming_back() {
    let roles = [
        task(0, &[]).evicting_at(0),
        task(0, &[]).times(2).evicting_at(0),
    ];
    scenario(&roles).check(4, &[SecondRequest, StaleRun]);
}

#[test]
fn eviction_against_another_evictor() {
    let evictor = task(0, &[]).evicting_at(0);
    scenario(&[task(0, &[]), evictor, evictor]).check(2, &[SecondRequest]);
}

#[test]
fn a_joiner_that_asks_for_help() {
    scenario(&[task(0, &[]).times(2), task(0, &[])])
        .announcing_after(0)
        .check(2, &[EnqueuedByAnother]);
}

#[test]
fn eviction_against_commit() {
    for wait in 0..2 {
        let roles = [task(2, &[Fault]), task(0, &[]).times(2).evicting_at(wait)];
        scenario(&roles)
            .without_rejoining()
            .check(4, &[Evicted, SpareTraded]);
    }
}

#[test]
fn an_ordinary_thread_beside_a_task() {
    scenario(&[task(0, &[]).times(2), ordinary(1, &[Fault]).times(2)])
        .check(2, &[StaleRun, SpareTraded]);
}

#[test]
fn an_ordinary_thread_beside_two_tasks() {
    scenario(&[task(0, &[]), task(0, &[]), ordinary(0, &[])]).check(2, &[StaleRun]);
}

#[test]
fn eviction_of_a_joiner_that_was_enqueued_by_another() {
    let roles = [task(0, &[]), task(0, &[]).times(2).evicting_at(0)];
    scenario(&roles)
        .announcing_after(0)
        .without_rejoining()
        .check(2, &[Evicted, EnqueuedByAnother]);
}

#[test]
fn budget_exhaustion() {
    scenario(&[task(2, &[Fault]), task(1, &[Fault, Fault])]).check(6, &[Exhausted]);
    scenario(&[task(0, &[]), task(1, &[Fault, Fault]), task(0, &[Fault])]).check(2, &[Exhausted]);
}

#[test]
fn three_joiners_that_ask_for_help() {
    scenario(&[task(0, &[]); 3])
        .announcing_after(1)
        .check(2, &[Announcement, EnqueuedByAnother]);
}

#[test]
fn three_members_that_fault() {
    scenario(&[task(2, &[Fault, Fault]), task(2, &[Fault]), task(1, &[])])
        .check(2, &[Overtake, StaleRun, LongQueue, FullBound]);
}

#[test]
fn joining_while_a_round_closes() {
    scenario(&[task(2, &[Fault]).times(2), task(1, &[]).times(2)]).check(5, &[StaleRun, FullBound]);
    scenario(&[task(2, &[Fault]), task(1, &[]), task(0, &[])]).check(2, &[StaleRun, LongQueue]);
}
