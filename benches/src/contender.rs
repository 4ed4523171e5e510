//! Who is measured, and the work that all of them do.

use anyhow::Result;
use left_rs_harness::protocols::{Access, Checkpointing, LeftRs, MsrpFt, State};

use crate::locks::{CeilingMutex, ParkingLot, PiMutex};
use crate::watched::Watched;

/// A way of updating shared state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    /// This library, through its public API.
    LeftRs,
    /// The same with an overrun limit.
    LeftRsWithLimit,
    /// A FIFO spin lock with helping.
    MsrpFt,
    /// A FIFO spin lock.
    Checkpointing,
    /// A pthread mutex with `PTHREAD_PRIO_INHERIT`.
    PiMutex,
    /// A pthread mutex with `PTHREAD_PRIO_PROTECT`.
    CeilingMutex,
    /// The mutex of the `parking_lot` crate.
    ParkingLot,
}

/// A measurement that can be made of any contender.
pub trait Workload {
    /// What is shared.
    type State: State;
    /// What is measured.
    type Output;

    /// Measures one contender, on a new resource.
    fn run<A: Access<Self::State>>(&self) -> Result<Self::Output>;
}

impl Contender {
    /// All of them.
    pub const ALL: [Self; 7] = [
        Self::LeftRs,
        Self::LeftRsWithLimit,
        Self::MsrpFt,
        Self::Checkpointing,
        Self::PiMutex,
        Self::CeilingMutex,
        Self::ParkingLot,
    ];

    /// Its name in the output.
    pub fn name(self) -> &'static str {
        match self {
            Self::LeftRs => "left-rs",
            Self::LeftRsWithLimit => "left-rs-with-limit",
            Self::MsrpFt => "msrp-ft",
            Self::Checkpointing => "checkpointing",
            Self::PiMutex => "pi-mutex",
            Self::CeilingMutex => "ceiling-mutex",
            Self::ParkingLot => "parking-lot",
        }
    }

    /// Makes the measurement.
    pub fn run<W: Workload>(self, workload: &W) -> Result<W::Output> {
        match self {
            Self::LeftRs => workload.run::<LeftRs<_>>(),
            Self::LeftRsWithLimit => workload.run::<Watched<_>>(),
            Self::MsrpFt => workload.run::<MsrpFt<_>>(),
            Self::Checkpointing => workload.run::<Checkpointing<_>>(),
            Self::PiMutex => workload.run::<PiMutex<_>>(),
            Self::CeilingMutex => workload.run::<CeilingMutex<_>>(),
            Self::ParkingLot => workload.run::<ParkingLot<_>>(),
        }
    }
}

/// A state of 64 bytes.
pub type Small = [u64; 8];

/// A state of 64 KiB.
pub type Large = [u64; 8192];

/// The body of every update: it adds one to each of the first eight words.
#[inline]
pub fn advance(state: &mut impl AsMut<[u64]>) {
    state
        .as_mut()
        .iter_mut()
        .take(8)
        .for_each(|word| *word += 1);
}

/// The test of every update. It must read the copy, as it would have to to find a fault.
#[inline]
pub fn has_advanced<T: AsRef<[u64]>>(before: &T, after: &T) -> bool {
    let pairs = before
        .as_ref()
        .iter()
        .zip(std::hint::black_box(after).as_ref())
        .take(8);
    pairs.fold(0, |wrong, (before, after)| wrong | (after ^ (before + 1))) == 0
}
