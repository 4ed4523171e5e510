//! Who is measured.

use std::time::Duration;

use anyhow::Result;
use left_rs::{GlobalResource, MAX_HANDLES, MAX_READERS};
use left_rs_harness::protocols::{Access, Checkpointing, LeftRs, MsrpFt, State};

use crate::locks::{CeilingMutex, InPlace, ParkingLot, PiMutex, RobustPiMutex, StdMutex};

/// An overrun limit that no pause of the machine reaches. Its length does not change its cost.
pub const LONG_LIMIT: Duration = Duration::from_secs(10);
const IDLE: usize = 32;

/// A way of updating shared state. All of them copy the state and test the copy, but for
/// [`PiMutexInPlace`](Self::PiMutexInPlace).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    /// This library, through its public API.
    LeftRs,
    /// The same with an overrun limit.
    WithLimit,
    /// The same with a reader.
    WithReader,
    /// The same with both, as in the README.
    WithReaderAndLimit,
    /// The same with 32 more handles and 32 readers, each used once and then idle.
    WithIdleUsers,
    /// With a reader and a limit, after as many others as fit were used once and dropped.
    AfterDroppedUsers,
    /// A FIFO spin lock with helping.
    MsrpFt,
    /// A FIFO spin lock.
    Checkpointing,
    /// A pthread mutex with `PTHREAD_PRIO_INHERIT`.
    PiMutex,
    /// The same, running the body on the state itself and no test.
    PiMutexInPlace,
    /// A PI mutex that is also robust and process-shared.
    RobustPiMutex,
    /// A pthread mutex with `PTHREAD_PRIO_PROTECT`.
    CeilingMutex,
    /// The mutex of the `parking_lot` crate.
    ParkingLot,
    /// The mutex of the standard library.
    StdMutex,
}

/// A measurement that can be made of any contender.
pub trait Workload {
    /// What is shared.
    type State: State;
    /// What is measured.
    type Output;

    /// The state at the start.
    fn initial(&self) -> Self::State;

    /// How many handles it takes.
    fn writers(&self) -> usize;

    /// The resource's overrun limit, where the contender has such a thing.
    fn overrun_limit(&self) -> Option<Duration> {
        None
    }

    /// Measures one contender, given the handles of a new resource.
    fn run<A: Access<Self::State>>(&self, handles: Vec<A>) -> Result<Self::Output>;
}

impl Contender {
    /// Its name in the output.
    pub fn name(self) -> &'static str {
        match self {
            Self::LeftRs => "left-rs",
            Self::WithLimit => "left-rs-with-limit",
            Self::WithReader => "left-rs-with-reader",
            Self::WithReaderAndLimit => "left-rs-with-reader-and-limit",
            Self::WithIdleUsers => "left-rs-with-idle-users",
            Self::AfterDroppedUsers => "left-rs-after-dropped-users",
            Self::MsrpFt => "msrp-ft",
            Self::Checkpointing => "checkpointing",
            Self::PiMutex => "pi-mutex",
            Self::PiMutexInPlace => "pi-mutex-in-place",
            Self::RobustPiMutex => "robust-pi-mutex",
            Self::CeilingMutex => "ceiling-mutex",
            Self::ParkingLot => "parking-lot",
            Self::StdMutex => "std-mutex",
        }
    }

    /// Makes the measurement.
    pub fn run<W: Workload>(self, workload: &W) -> Result<W::Output> {
        match self {
            Self::MsrpFt => rival::<MsrpFt<_>, _>(workload),
            Self::Checkpointing => rival::<Checkpointing<_>, _>(workload),
            Self::PiMutex => rival::<PiMutex<_>, _>(workload),
            Self::PiMutexInPlace => rival::<InPlace<_>, _>(workload),
            Self::RobustPiMutex => rival::<RobustPiMutex<_>, _>(workload),
            Self::CeilingMutex => rival::<CeilingMutex<_>, _>(workload),
            Self::ParkingLot => rival::<ParkingLot<_>, _>(workload),
            Self::StdMutex => rival::<StdMutex<_>, _>(workload),
            _ => self.left_rs(workload),
        }
    }

    /// Every configuration runs the same machine code, on a resource that is set up differently.
    fn left_rs<W: Workload>(self, workload: &W) -> Result<W::Output> {
        let limited = matches!(
            self,
            Self::WithLimit | Self::WithReaderAndLimit | Self::AfterDroppedUsers
        );
        let limit = workload.overrun_limit().or(limited.then_some(LONG_LIMIT));
        let resource = LeftRs::resource(workload.initial(), limit);
        let (others, readers) = match self {
            Self::WithReader | Self::WithReaderAndLimit => (0, 1),
            Self::WithIdleUsers => (IDLE, IDLE),
            Self::AfterDroppedUsers => (MAX_HANDLES - workload.writers(), MAX_READERS),
            _ => (0, 0),
        };
        let mut others = handles(&resource, others)?;
        others.iter_mut().for_each(|other| _ = other.state());
        let mut readers: Vec<_> = (0..readers)
            .map(|_| resource.reader())
            .collect::<Result<_, _>>()?;
        readers.iter_mut().for_each(|reader| reader.read(|_| ()));
        // Made last, so that they have the highest slots.
        let measured = handles(&resource, workload.writers())?;
        if self == Self::AfterDroppedUsers {
            others.clear();
            readers.drain(..MAX_READERS - 1);
        }
        workload.run(measured)
    }
}

/// So many handles to `resource`.
pub fn handles<T: State>(resource: &GlobalResource<T>, count: usize) -> Result<Vec<LeftRs<T>>> {
    (0..count).map(|_| Ok(resource.handle()?.into())).collect()
}

/// Measures a way of sharing that needs no setting up.
pub fn rival<A: Access<W::State>, W: Workload>(workload: &W) -> Result<W::Output> {
    workload.run(A::share(workload.initial(), workload.writers(), None)?)
}
