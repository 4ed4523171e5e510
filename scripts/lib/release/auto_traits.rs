//! Prints the auto traits of the first release's public types, one on each line.

use std::marker::PhantomData;
use std::panic::{RefUnwindSafe, UnwindSafe};

use left_rs::*;

/// An inherent constant, where its bound holds, hides the one of a trait.
macro_rules! implements {
    ($type:ty, $trait:ident) => {{
        struct Probe<T>(PhantomData<T>);
        trait Otherwise {
            const HOLDS: bool = false;
        }
        impl<T> Otherwise for Probe<T> {}
        impl<T: $trait> Probe<T> {
            const HOLDS: bool = true;
        }
        if Probe::<$type>::HOLDS {
            println!("{} is {}", stringify!($type).replace([' ', '\n'], ""), stringify!($trait));
        }
    }};
}

macro_rules! describe {
    ($($type:ty),+ $(,)?) => {$(
        implements!($type, Send);
        implements!($type, Sync);
        implements!($type, Unpin);
        implements!($type, UnwindSafe);
        implements!($type, RefUnwindSafe);
    )+};
}

#[allow(dead_code, reason = "each probe uses one of its two constants")]
fn main() {
    describe! {
        AccessError, AdoptedTask, Checkpointed<u8>, Counters, End, Execution<'static>, Finished<u8>,
        GlobalResource<u8>, GlobalResourceBuilder<u8>, Handle<u8>, HandleMonitor, Job<'static>,
        LocalResource<u8>, LocalResourceBuilder<u8>, Reader<u8>, Report, SetupError, Stalled,
        Task<u8>, TaskBuilder, TaskMonitor, Trigger, Until<'static, u8>, Updater<u8>,
        analysis::Error, analysis::Report, analysis::Task, analysis::TaskBuilder, analysis::TaskSet,
        analysis::TaskSetBuilder, preflight::Check,
    }
}
