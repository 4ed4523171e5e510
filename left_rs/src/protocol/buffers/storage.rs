//! Where this process has a resource's buffers. The region names them by index only.

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::{Mutex, PoisonError};
// Not `sync`'s: these belong to one process, and each is set once, before its index is in use.
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering};

use crate::protocol::queue::BufferIndex;
use crate::protocol::region::BUFFER_INDICES;
use crate::sync::{self, UnsafeCell};

/// A box that others may point into.
pub(crate) struct Allocation<A>(NonNull<A>, PhantomData<A>);

// SAFETY: it owns its value, as a box does.
unsafe impl<A: Send> Send for Allocation<A> {}
// SAFETY: as above.
unsafe impl<A: Sync> Sync for Allocation<A> {}

impl<A> Allocation<A> {
    pub fn new(value: Box<A>) -> Self {
        Self(Box::leak(value).into(), PhantomData)
    }

    pub fn address(&self) -> NonNull<A> {
        self.0
    }
}

impl<A> Drop for Allocation<A> {
    fn drop(&mut self) {
        // SAFETY: it came from a box, and those who point into it go no later.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

/// A table of addresses that grows while others read it.
pub(crate) struct Addresses<A, const N: usize>([AtomicPtr<A>; N]);

impl<A, const N: usize> Addresses<A, N> {
    pub fn new() -> Self {
        Self([const { AtomicPtr::new(std::ptr::null_mut()) }; N])
    }

    pub fn set(&self, index: usize, address: NonNull<A>) {
        // Release: what lies at the address is made before anyone finds it.
        self.0[index].store(address.as_ptr(), Ordering::Release);
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<NonNull<A>> {
        // Acquire: pairs with `set`.
        NonNull::new(self.0.get(index)?.load(Ordering::Acquire))
    }
}

/// One copy of the state, and the number of the commit that made it.
struct Buffer<'a, T> {
    value: &'a UnsafeCell<T>,
    /// Ordered like the value. It is atomic only so that an onlooker with no slot may read it.
    number: &'a AtomicU64,
}

/// A buffer on the heap, on cache lines of its own.
#[repr(C, align(64))]
struct Version<T> {
    value: UnsafeCell<T>,
    number: AtomicU64,
}

impl<T> Version<T> {
    /// Moves `value` from heap to heap: it may be larger than the stack.
    fn boxed(value: Box<T>, number: u64) -> Box<Self> {
        let mut version = Box::<Self>::new_uninit();
        let (to, from) = (version.as_mut_ptr(), Box::into_raw(sync::into_cell(value)));
        // SAFETY: both pointers come from live, distinct boxes. Both fields are written before
        // `assume_init`, and the old box is freed without dropping the value that moved out.
        unsafe {
            (&raw mut (*to).value).copy_from_nonoverlapping(from, 1);
            (&raw mut (*to).number).write(AtomicU64::new(number));
            drop(Box::from_raw(from.cast::<MaybeUninit<UnsafeCell<T>>>()));
            version.assume_init()
        }
    }
}

/// The two buffers of one execution.
pub(crate) struct Pair<'a, T> {
    pub source: BufferIndex,
    pub spare: BufferIndex,
    buffers: [Buffer<'a, T>; 2],
}

impl<T> Pair<'_, T> {
    /// Numbers the spare as the next commit, and runs `f` on the source and the spare.
    ///
    /// # Safety
    /// The source must be safe to `read`, or be the committed buffer of a round that cannot be won
    /// until the caller, who cannot be evicted, gives its verdict. The spare must be the caller's,
    /// and nobody may still be reading it.
    #[inline(always)]
    pub unsafe fn open<R>(&self, f: impl FnOnce(&T, &mut T) -> R) -> R {
        if self.source == self.spare {
            corrupt();
        }
        let [source, spare] = &self.buffers;
        // Relaxed, both: the control word orders them.
        let number = source.number.load(Ordering::Relaxed).wrapping_add(1);
        spare.number.store(number, Ordering::Relaxed);
        source.value.with(
            #[inline(always)]
            |before| {
                spare.value.with_mut(
                    #[inline(always)]
                    // SAFETY: by the contract, nobody writes the source or refers to the spare.
                    |after| unsafe { f(&*before, &mut *after) },
                )
            },
        )
    }
}

pub(crate) struct Buffers<T> {
    values: Addresses<UnsafeCell<T>, BUFFER_INDICES>,
    numbers: Addresses<AtomicU64, BUFFER_INDICES>,
    allocated: Mutex<Vec<Allocation<Version<T>>>>,
}

// SAFETY: threads share `&T` of committed buffers, and write and drop values that others made.
// The contracts of `read` and `Pair::open` keep a write apart from every other access.
unsafe impl<T: Send + Sync> Sync for Buffers<T> {}

impl<T> Buffers<T> {
    pub(crate) fn new() -> Self {
        Self {
            values: Addresses::new(),
            numbers: Addresses::new(),
            allocated: Mutex::default(),
        }
    }

    /// Makes `value` buffer `index`, and returns where it now lies.
    pub fn allocate(
        &self,
        index: BufferIndex,
        value: Box<T>,
        number: u64,
    ) -> NonNull<UnsafeCell<T>> {
        let version = Allocation::new(Version::boxed(value, number));
        // SAFETY: it is kept below for as long as `self` lives.
        let Version { value, number } = unsafe { version.address().as_ref() };
        let mut allocated = self
            .allocated
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        allocated.push(version);
        // SAFETY: as above, and nobody else knows of it.
        unsafe { self.add(index, value.into(), number.into()) };
        value.into()
    }

    /// # Safety
    /// Both must stay valid for as long as `self` is used, and be used through the protocol alone.
    pub unsafe fn add(
        &self,
        index: BufferIndex,
        value: NonNull<UnsafeCell<T>>,
        number: NonNull<AtomicU64>,
    ) {
        self.numbers.set(index.into(), number);
        self.values.set(index.into(), value);
    }

    #[inline(always)]
    fn get(&self, index: BufferIndex) -> Buffer<'_, T> {
        let index = usize::from(index) % BUFFER_INDICES;
        let Some(value) = self.values.get(index) else {
            corrupt()
        };
        let number = self.numbers.get(index);
        // SAFETY: the contract of `add`, which sets the number's address before the value's.
        let (value, number) = unsafe { (value.as_ref(), number.unwrap_unchecked().as_ref()) };
        Buffer { value, number }
    }

    /// Looks up a source and a spare.
    #[inline(always)]
    pub(crate) fn pair(&self, source: BufferIndex, spare: BufferIndex) -> Pair<'_, T> {
        Pair {
            source,
            spare,
            buffers: [self.get(source), self.get(spare)],
        }
    }

    /// Runs `f` on a state and the number of its commit.
    ///
    /// # Safety
    /// `buffer` must have been committed while the caller's hazard slot named it, and writers must
    /// be watching that slot.
    #[inline]
    pub(crate) unsafe fn read<R>(&self, buffer: BufferIndex, f: impl FnOnce(&T, u64) -> R) -> R {
        let Buffer { value, number } = self.get(buffer);
        // Relaxed: the control word orders it.
        let number = number.load(Ordering::Relaxed);
        // SAFETY: by the contract, no writer takes this buffer for its spare.
        value.with(|value| f(unsafe { &*value }, number))
    }
}

/// The region says what no run of the protocol can have written there.
#[cold]
pub(crate) fn corrupt() -> ! {
    panic!("the shared resource is corrupt: remove it, and create it again")
}
