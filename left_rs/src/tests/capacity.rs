//! How many handles, readers and buffers a resource has.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crate::protocol::SlotSet;
use crate::{GlobalResource, LocalResource, MAX_HANDLES, MAX_READERS, SetupError, Task};

#[test]
fn capacities_are_errors_at_set_up_and_dropped_handles_are_used_again() {
    static LIVE: AtomicUsize = AtomicUsize::new(0);
    #[derive(Clone)]
    struct Counted;
    impl Drop for Counted {
        fn drop(&mut self) {
            LIVE.fetch_sub(1, SeqCst);
        }
    }
    let factory = || {
        LIVE.fetch_add(1, SeqCst);
        Box::new(Counted)
    };
    let resource = GlobalResource::from_factory(factory)
        .copy_with(|_, _| ())
        .overrun_limit(Duration::MAX)
        .build();
    for _ in 0..2 {
        let handles: Vec<_> = (0..MAX_HANDLES)
            .map(|_| resource.handle().unwrap())
            .collect();
        let _readers: Vec<_> = (0..MAX_READERS)
            .map(|_| resource.reader().unwrap())
            .collect();
        for error in [
            resource.handle().err(),
            resource.updater(Duration::MAX).err(),
            resource.reader().err(),
        ] {
            assert!(
                matches!(error, Some(SetupError::Capacity { limit: 256, .. })),
                "{error:?}"
            );
        }
        assert_eq!(LIVE.load(SeqCst), 2 * MAX_HANDLES + MAX_READERS + 1);
        let slots = resource.resource.watched() as usize;
        assert_eq!(slots, MAX_READERS, "no two readers share a slot");
        let spares: std::collections::HashSet<_> =
            handles.iter().map(crate::Handle::spare).collect();
        assert_eq!(spares.len(), MAX_HANDLES, "nor do two handles");
    }
    drop(resource);
    assert_eq!(LIVE.load(SeqCst), 0);
}

#[test]
fn a_set_of_slots_is_empty_only_when_every_word_is() {
    let set = SlotSet::<4>::new();
    assert!(set.is_empty());
    for (count, slot) in (1..).zip([5, 69, 133, 197]) {
        set.insert(slot);
        assert_eq!((set.is_empty(), set.len()), (false, count));
    }
}

#[test]
fn writers_look_only_at_the_hazards_of_those_who_read_outside_the_queue() {
    let resource = GlobalResource::new(0);
    let _handle = resource.handle().unwrap();
    let others = (
        resource.reader().unwrap(),
        resource.updater(Duration::MAX).unwrap(),
    );
    assert_eq!(resource.resource.watched(), 2);
    drop(others);
    assert_eq!(resource.resource.watched(), 0);
}

#[test]
fn a_slots_next_owner_gets_the_spare_that_the_last_one_ended_with() {
    let resource = GlobalResource::new(0);
    let mut task = Task::builder("writer").prepare().unwrap();
    for _ in 0..3 {
        let mut handle = resource.handle().unwrap();
        let buffers = resource.resource.account_for([handle.spare()].into_iter());
        assert_eq!(buffers, [0, 1, 2]);
        handle
            .update_untested(&mut task.job().unwrap(), |n| *n += 1)
            .unwrap();
    }
}

#[test]
fn a_clone_that_panics_while_a_slot_is_made_leaves_nothing_to_look_at() {
    struct Fragile;
    impl Clone for Fragile {
        fn clone(&self) -> Self {
            panic!("no copy")
        }
    }
    let resource = GlobalResource::new(Fragile);
    assert!(catch_unwind(AssertUnwindSafe(|| resource.handle())).is_err());
    assert!(catch_unwind(AssertUnwindSafe(|| resource.reader())).is_err());
    assert_eq!(resource.resource.watched(), 0);
}

#[test]
fn a_job_looks_only_at_the_local_resources_that_are_held() {
    // No other test has a resource on this CPU.
    let (cpu, core) = (1000, crate::preemption::core::Core::of(1000));
    let local = || LocalResource::builder(0).cpu(cpu).ceiling(50).build();
    let locals: Vec<_> = (0..1000).map(|_| local().unwrap()).collect();
    assert!(core.is_clear());
    let holders = |_: &u32| [50, 51].map(|priority| core.local_holders(priority).count());
    assert_eq!(locals[999].inspect(holders), Ok([1, 0]));
    assert!(core.is_clear());
}

#[test]
fn a_handle_is_watched_from_the_start_only_where_an_evictor_may_not_ask_for_that() {
    for (format, watched) in [(1, 1), (2, 0)] {
        let name = super::support::Name::new("watched");
        let builder = GlobalResource::shared(&name.0).format_version(format);
        let resource = builder.open_or_create(0_u8).unwrap();
        let _handle = resource.handle().unwrap();
        assert_eq!(resource.resource.watched(), watched);
    }
}
