//! How many handles, readers and buffers a resource has.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crate::{GlobalResource, MAX_HANDLES, MAX_READERS, SetupError};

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
        .build();
    for _ in 0..2 {
        let _handles: Vec<_> = (0..MAX_HANDLES)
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
    }
    drop(resource);
    assert_eq!(LIVE.load(SeqCst), 0);
}

#[test]
fn writers_look_at_the_pins_only_while_a_reader_or_an_updater_exists() {
    let resource = GlobalResource::new(0);
    let _handle = resource.handle().unwrap();
    let outsiders = (
        resource.reader().unwrap(),
        resource.updater(Duration::MAX).unwrap(),
    );
    assert_eq!(resource.shared.watchers(), 2);
    drop(outsiders);
    assert_eq!(resource.shared.watchers(), 0);
}

#[test]
fn the_lock_of_a_local_resource_that_has_gone_is_used_again() {
    // No other test has a resource on this CPU.
    let core = crate::task::gate::Core::of(1000);
    let first = core.claim_ceiling(1);
    assert!(!std::ptr::eq(first, core.claim_ceiling(1)));
    first.release();
    assert!(std::ptr::eq(first, core.claim_ceiling(2)));
}
