//! Building a global resource, and handing out the rights to use it.

use std::sync::Arc;
use std::time::Duration;

use super::stalls::{self, Stalled};
use super::{Handle, Reader, Updater};
use crate::os::clock;
use crate::preemption::POSTPONEMENT;
use crate::protocol::{
    Factory, Heap, Lease, RawReader, RawUpdater, Resource, Role, Settings, Writer,
};
use crate::recording::{Kind, Label};
use crate::{MAX_HANDLES, MAX_READERS, SetupError};

/// State that tasks on several cores update, under the LEFT-RS protocol.
///
/// Each task updates it through a [`Handle`] of its own. Any thread reads it through a [`Reader`],
/// and an ordinary thread updates it through an [`Updater`]. Make these beforehand: that is where
/// all allocation happens. They keep the state alive, and clones of the resource refer to the same
/// state.
///
/// The resource holds two copies of `T` for each handle or updater, one for each reader, and one
/// more. Those of a dropped handle serve the next. Nothing on this type is real-time safe.
///
/// ```
/// use std::time::Duration;
/// use left_rs::GlobalResource;
///
/// let pose = GlobalResource::builder([0.0_f64; 3])
///     .overrun_limit(Duration::from_micros(500))
///     .build();
/// let writer = pose.handle()?; // move this into a task
/// let mut viewer = pose.reader()?;
/// assert_eq!(viewer.read(|pose| pose[0]), 0.0);
/// # Ok::<(), left_rs::SetupError>(())
/// ```
pub struct GlobalResource<T> {
    pub(crate) resource: Arc<Resource<T>>,
    backing: Arc<Backing<T>>,
    label: Arc<Label>,
}

/// Where a resource lives, which decides how a slot is taken.
pub(super) enum Backing<T> {
    Heap(Heap<T>),
    Shared(Box<super::shared::SharedFile>),
}

pub(super) fn zero_overrun_limit() -> SetupError {
    let cure = "give several times the longest execution, or leave it out";
    SetupError::invalid("overrun limit", Duration::ZERO, cure)
}

/// The settings of a [`GlobalResource`].
#[must_use = "a builder does nothing until it builds"]
pub struct GlobalResourceBuilder<T> {
    initial: Box<T>,
    factory: Option<Factory<T>>,
    copy: Option<fn(&mut T, &T)>,
    pub(crate) settings: Settings,
    name: String,
}

impl<T: Clone + Send + Sync> GlobalResourceBuilder<T> {
    fn new(initial: Box<T>, factory: Option<Factory<T>>) -> Self {
        Self {
            initial,
            factory,
            copy: None,
            settings: Settings {
                postponement: POSTPONEMENT,
                ..Settings::default()
            },
            name: String::new(),
        }
    }

    /// Lets a waiter evict a request that has held it up for this long, so that a stalled task
    /// cannot stop the other cores. By default there is no limit, and waiters wait as for a lock.
    ///
    /// Give several times the longest execution. An evicted execution never commits; its access
    /// [joins again](Self::rejoin_limit). A waiter that has gone to
    /// [sleep](crate::TaskBuilder::spin_limit) can take a quarter of the limit longer to act. The
    /// analysis assumes that nobody is evicted.
    pub fn overrun_limit(mut self, limit: Duration) -> Self {
        self.settings.overrun_limit = Some(clock::nanos(limit));
        self
    }

    /// How often an evicted access joins again before it fails with
    /// [`AccessError::Evicted`](crate::AccessError::Evicted). The default is 3.
    pub fn rejoin_limit(mut self, times: u32) -> Self {
        self.settings.rejoins = times;
        self
    }

    /// Copies with `copy(to, from)` in place of `Clone::clone_from`. It must overwrite all of `to`,
    /// which holds an old or a faulty state.
    ///
    /// `#[derive(Clone)]` does not pass `clone_from` on to the fields: it builds a whole new value.
    /// So **a derived struct with a `Vec` allocates and frees at every execution**, and a large one
    /// may pass through the stack. Copy field by field instead, or with `|to, from| *to = *from` if
    /// the type is `Copy`. Arrays need no help. A collection that grows needs its capacity
    /// reserved by [`from_factory`](GlobalResource::from_factory). And overwriting an `Arc` in the
    /// state frees what it points to, if that was the last reference.
    ///
    /// ```
    /// # use left_rs::GlobalResource;
    /// #[derive(Clone)]
    /// struct Path { points: Vec<[f32; 2]>, next: usize }
    ///
    /// let path = GlobalResource::from_factory(|| {
    ///     Box::new(Path { points: Vec::with_capacity(1000), next: 0 })
    /// })
    /// .copy_with(|to, from| {
    ///     to.points.clone_from(&from.points); // reuses the capacity
    ///     to.next = from.next;
    /// })
    /// .build();
    /// ```
    pub fn copy_with(mut self, copy: fn(&mut T, &T)) -> Self {
        self.copy = Some(copy);
        self
    }

    /// What a [`Recording`](crate::Recording) calls the resource. By default it gets a number.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Makes the resource.
    pub fn build(self) -> GlobalResource<T> {
        clock::prepare();
        let heap = Heap::new(self.initial, self.factory, self.copy, self.settings);
        GlobalResource::on(Arc::clone(&heap.resource), Backing::Heap(heap), self.name)
    }
}

impl<T: Clone + Send + Sync> GlobalResource<T> {
    pub(super) fn on(resource: Arc<Resource<T>>, backing: Backing<T>, name: String) -> Self {
        let kind = Kind::Global {
            overrun_limit: resource.settings.overrun_limit,
            shared: matches!(backing, Backing::Shared(_)),
        };
        Self {
            resource,
            backing: Arc::new(backing),
            label: Arc::new(Label { name, kind }),
        }
    }

    fn lease(&self, role: Role) -> Result<Lease<T>, SetupError> {
        let (what, most) = match role {
            Role::Writer => ("handles and updaters", MAX_HANDLES),
            Role::Reader => ("readers", MAX_READERS),
        };
        let (lease, limit) = match &*self.backing {
            Backing::Heap(heap) => (heap.lease(role), most),
            Backing::Shared(file) => {
                // SAFETY: the resource was made from this file.
                let lease = unsafe { file.lease(&self.resource, role) };
                (lease?, file.capacity(role))
            }
        };
        lease.ok_or(SetupError::Capacity { what, limit })
    }

    /// A resource that starts as `value`, with no overrun limit.
    pub fn new(value: T) -> Self {
        Self::builder(value).build()
    }

    /// Begins a resource that starts as `value`. Its other buffers are clones of the state.
    pub fn builder(value: T) -> GlobalResourceBuilder<T> {
        GlobalResourceBuilder::new(Box::new(value), None)
    }

    /// Begins a resource whose buffers all come from `factory`; the first is the initial state.
    ///
    /// Use it for a state too large for a stack, and for collections, whose spare capacity a clone
    /// would lose. It usually goes with [`copy_with`](GlobalResourceBuilder::copy_with).
    pub fn from_factory(
        factory: impl Fn() -> Box<T> + Send + Sync + 'static,
    ) -> GlobalResourceBuilder<T> {
        GlobalResourceBuilder::new(factory(), Some(Box::new(factory)))
    }

    /// The right to update, for one task.
    ///
    /// # Errors
    ///
    /// [`SetupError::Capacity`] past [`MAX_HANDLES`] handles and updaters together, and
    /// [`SetupError::Invalid`] if the resource was built with an overrun limit of zero.
    pub fn handle(&self) -> Result<Handle<T>, SetupError> {
        if self.resource.settings.overrun_limit == Some(0) {
            return Err(zero_overrun_limit());
        }
        let writer = Writer::new(self.lease(Role::Writer)?);
        Ok(Handle::new(writer, &self.label))
    }

    /// The right to update, for one ordinary thread. Each update gives up after `timeout`.
    ///
    /// # Errors
    ///
    /// [`SetupError::Capacity`] past [`MAX_HANDLES`] handles and updaters together.
    pub fn updater(&self, timeout: Duration) -> Result<Updater<T>, SetupError> {
        Ok(Updater::new(
            RawUpdater::new(self.lease(Role::Writer)?),
            timeout,
        ))
    }

    /// The right to read, for one thread of any kind.
    ///
    /// # Errors
    ///
    /// [`SetupError::Capacity`] past [`MAX_READERS`].
    pub fn reader(&self) -> Result<Reader<T>, SetupError> {
        let reader = RawReader::new(self.lease(Role::Reader)?);
        Ok(Reader(reader, Arc::clone(&self.label)))
    }

    /// Watches the resource for `period`, and returns the threads that spent all of it in one
    /// update for any reason but waiting their turn. The caller sleeps meanwhile, and delays nobody.
    /// Of a [shared](Self::shared) resource, it sees the threads of this process.
    pub fn stalled(&self, period: Duration) -> Vec<Stalled> {
        stalls::stalled(&self.resource.control, period)
    }
}

impl<T> Clone for GlobalResource<T> {
    fn clone(&self) -> Self {
        Self {
            resource: Arc::clone(&self.resource),
            backing: Arc::clone(&self.backing),
            label: Arc::clone(&self.label),
        }
    }
}

impl<T: Clone + Send + Sync + Default> Default for GlobalResource<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> std::fmt::Debug for GlobalResource<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("GlobalResource").finish_non_exhaustive()
    }
}

impl<T> std::fmt::Debug for GlobalResourceBuilder<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("GlobalResourceBuilder")
            .finish_non_exhaustive()
    }
}
