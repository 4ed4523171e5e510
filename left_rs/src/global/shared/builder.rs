//! Opening a resource that several processes share.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::Duration;

use bytemuck::Pod;

use super::file::{Purpose, SharedFile};
use super::format::{Header, MAX_ALIGNMENT, MAX_SCHEMA, VERSIONS};
use crate::global::resource::{Backing, GlobalResource, zero_overrun_limit};
use crate::os::clock;
use crate::protocol::{Resource, Settings};
use crate::{MAX_HANDLES, MAX_READERS, SetupError};

/// A state of more bytes than this is copied in a way that cannot pass through the stack.
const LARGE: usize = 4096;

/// The name and settings of a resource between processes, from [`GlobalResource::shared`].
///
/// The limits, the room, the mode and the format belong to the resource, and count only if this call creates
/// it. Nothing here is real-time safe.
#[must_use = "a builder does nothing until it opens"]
pub struct SharedBuilder<T> {
    name: String,
    settings: Settings,
    writers: usize,
    readers: usize,
    schema: String,
    mode: u32,
    version: u32,
    purpose: Purpose,
    state: PhantomData<fn() -> T>,
}

impl<T: Pod + Send + Sync> GlobalResource<T> {
    /// Begins a resource that every process of this user can open by `name`. It has the same
    /// handles, readers, updaters and rules as any other.
    ///
    /// A process may be killed at any instruction. The state is then the last commit, and the
    /// others go on as soon as the kernel says that it is dead. The state stays until
    /// [`remove_shared`](crate::remove_shared) or a restart of the machine.
    ///
    /// A handle, reader or updater belongs to the process that made it. After a `fork`, the child
    /// must make its own.
    ///
    /// ```
    /// use std::time::Duration;
    /// use left_rs::GlobalResource;
    ///
    /// # let name = &format!("doc.pose.{}", std::process::id());
    /// let pose = GlobalResource::<[f64; 3]>::shared(name)
    ///     .overrun_limit(Duration::from_millis(1))
    ///     .open_or_create([0.0; 3])?;
    /// pose.updater(Duration::from_secs(1))?.update_untested(|pose| pose[0] = 1.5)?;
    ///
    /// // In another process:
    /// let same = GlobalResource::<[f64; 3]>::shared(name).open()?;
    /// assert_eq!(same.reader()?.read(|pose| pose[0]), 1.5);
    /// left_rs::remove_shared(name)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn shared(name: impl AsRef<str>) -> SharedBuilder<T> {
        SharedBuilder::new(name.as_ref())
    }
}

impl<T> SharedBuilder<T> {
    pub(crate) fn new(name: &str) -> Self {
        let settings = Settings {
            overrun_limit: Some(clock::nanos(Duration::from_millis(10))),
            ..Settings::default()
        };
        Self {
            name: name.to_owned(),
            settings,
            writers: 16,
            readers: 16,
            schema: String::new(),
            mode: 0o600,
            version: *VERSIONS.end(),
            purpose: Purpose::UseOwn,
            state: PhantomData,
        }
    }

    /// As [`GlobalResourceBuilder::overrun_limit`](crate::GlobalResourceBuilder::overrun_limit).
    /// A shared resource always has one. The default is 10 ms.
    pub fn overrun_limit(mut self, limit: Duration) -> Self {
        self.settings.overrun_limit = Some(clock::nanos(limit));
        self
    }

    /// As [`GlobalResourceBuilder::rejoin_limit`](crate::GlobalResourceBuilder::rejoin_limit).
    pub fn rejoin_limit(mut self, times: u32) -> Self {
        self.settings.rejoins = times;
        self
    }

    /// Room for so many handles and updaters, over all processes: 1 to [`MAX_HANDLES`]. The default
    /// is 16. Each takes two copies of the state, whether it is used or not.
    pub fn writers(mut self, writers: usize) -> Self {
        self.writers = writers;
        self
    }

    /// Room for so many readers, up to [`MAX_READERS`]. The default is 16. Each takes one copy.
    pub fn readers(mut self, readers: usize) -> Self {
        self.readers = readers;
        self
    }

    /// A tag of up to 128 bytes for the meaning of the state, such as `"Pose v2"`. Everyone who
    /// opens the resource must give the same. The default is the empty tag.
    pub fn schema(mut self, tag: impl AsRef<str>) -> Self {
        self.schema = tag.as_ref().to_owned();
        self
    }

    /// The file's permissions, whatever the umask. The default is `0o600`, which keeps other users
    /// out. Readers need the right to write too, and whoever has that can corrupt the state.
    pub fn mode(mut self, mode: u32) -> Self {
        self.mode = mode;
        self
    }

    /// The stored format to create: 2, the default, or 1. Either opens, whatever is given here.
    ///
    /// Give 1 while programs that know only that format must still share the resource. Its waiters
    /// then lend no priority, as they do not across PID namespaces.
    ///
    /// ```
    /// # let name = &format!("doc.format.{}", std::process::id());
    /// left_rs::GlobalResource::shared(name).format_version(1).open_or_create(0_u32)?;
    /// assert_eq!(left_rs::inspect_shared(name)?.format_version, 1);
    /// # left_rs::remove_shared(name)?;
    /// # Ok::<(), left_rs::SetupError>(())
    /// ```
    pub fn format_version(mut self, version: u32) -> Self {
        self.version = version;
        self
    }

    /// Whether to accept a resource that another user created. By default that is refused, since
    /// anyone can put a file under the name first.
    pub fn allow_other_owner(mut self, allow: bool) -> Self {
        self.purpose = if allow {
            Purpose::UseAnyones
        } else {
            Purpose::UseOwn
        };
        self
    }

    fn header(&self, state: Layout) -> Result<Header, SetupError> {
        let invalid = |setting, value: &dyn std::fmt::Debug, cure: String| {
            Err(SetupError::invalid(setting, value, cure))
        };
        if self.settings.overrun_limit == Some(0) {
            Err(zero_overrun_limit())
        } else if !(1..=MAX_HANDLES).contains(&self.writers) {
            invalid("writers", &self.writers, format!("give 1 to {MAX_HANDLES}"))
        } else if self.readers > MAX_READERS {
            invalid(
                "readers",
                &self.readers,
                format!("give at most {MAX_READERS}"),
            )
        } else if self.schema.len() > MAX_SCHEMA || self.schema.contains('\0') {
            invalid(
                "schema",
                &self.schema,
                format!("give at most {MAX_SCHEMA} bytes, none of them zero"),
            )
        } else if self.mode > 0o777 || self.mode & 0o600 != 0o600 {
            let cure = "give permissions that let the owner read and write, such as 0o660";
            invalid("mode", &format_args!("{:#o}", self.mode), cure.into())
        } else if !VERSIONS.contains(&self.version) {
            invalid("format version", &self.version, "give 1 or 2".into())
        } else if state.align() > MAX_ALIGNMENT {
            invalid(
                "alignment",
                &state.align(),
                format!("use a state that needs at most {MAX_ALIGNMENT}"),
            )
        } else {
            Ok(Header::new(
                self.version,
                state,
                &self.schema,
                self.settings,
                self.writers,
                self.readers,
            ))
        }
    }

    /// Opens the file, or creates it if there is an `initial` state.
    fn file(&self, state: Layout, initial: Option<&[u8]>) -> Result<SharedFile, SetupError> {
        let wanted = self.header(state)?;
        let file = loop {
            match (SharedFile::open(&self.name, self.purpose), initial) {
                (Err(SetupError::NoSuchResource { .. }), Some(initial)) => {
                    if let Some(made) = SharedFile::create(&self.name, wanted, self.mode, initial)?
                    {
                        break made;
                    }
                }
                (opened, _) => break opened?,
            }
        };
        match file.header.differences(&wanted) {
            None => Ok(file),
            Some(difference) => Err(SetupError::Incompatible {
                name: self.name.clone(),
                difference,
            }),
        }
    }
}

/// How a buffer's bytes become a `T`.
pub(crate) enum Embedding<'a, T> {
    /// They are one.
    Direct,
    /// A `T` of this process refers to them.
    #[cfg_attr(not(feature = "unstable-internals"), expect(dead_code))]
    Through(&'a dyn Fn(NonNull<u8>) -> T),
}

impl<T: Clone + Send + Sync> SharedBuilder<T> {
    /// # Safety
    /// Any bytes with the layout `state` must make a valid `T` by `embedding`, and `initial` must have
    /// that size.
    pub(crate) unsafe fn open_as(
        self,
        state: Layout,
        initial: Option<&[u8]>,
        embedding: Embedding<'_, T>,
        copy: Option<fn(&mut T, &T)>,
    ) -> Result<GlobalResource<T>, SetupError> {
        clock::prepare();
        let file = self.file(state, initial)?;
        let (control, mapping) = file.control(file.map()?);
        #[allow(unused_mut, reason = "only tests change them")]
        let mut settings = file.header.settings();
        #[cfg(test)]
        crate::tests::probe::adjust(&mut settings);
        let resource = Resource::new(control, settings, copy);
        for index in 0..file.header.buffers() {
            let (bytes, number) = file.buffer(&mapping, index);
            let value = match embedding {
                Embedding::Direct => bytes.cast(),
                Embedding::Through(view) => {
                    resource.buffers.allocate(index, Box::new(view(bytes)), 0)
                }
            };
            // SAFETY: the caller's contract, and the resource's control keeps the mapping.
            unsafe { resource.buffers.add(index, value, number) };
        }
        Ok(GlobalResource::on(
            Arc::new(resource),
            Backing::Shared(Box::new(file)),
            self.name,
        ))
    }
}

impl<T: Pod + Send + Sync> SharedBuilder<T> {
    /// Opens the resource, and creates it with the state `initial` if it does not exist. If several
    /// processes do that at once, one wins and all get that one.
    ///
    /// # Errors
    ///
    /// As for [`open`](Self::open), and [`SetupError::Os`] if `/dev/shm` has no room.
    pub fn open_or_create(self, initial: T) -> Result<GlobalResource<T>, SetupError> {
        self.open_pod(Some(bytemuck::bytes_of(&initial)))
    }

    /// Opens a resource that exists.
    ///
    /// # Errors
    ///
    /// [`SetupError::NoSuchResource`], [`SetupError::OtherOwner`], [`SetupError::Invalid`] for the
    /// name or a setting, or [`SetupError::Incompatible`], which says what differs. The file is left
    /// alone.
    pub fn open(self) -> Result<GlobalResource<T>, SetupError> {
        self.open_pod(None)
    }

    fn open_pod(self, initial: Option<&[u8]>) -> Result<GlobalResource<T>, SetupError> {
        let copy: fn(&mut T, &T) =
            |to, from| bytemuck::bytes_of_mut(to).copy_from_slice(bytemuck::bytes_of(from));
        let copy = (size_of::<T>() > LARGE).then_some(copy);
        // SAFETY: any bytes are a `Pod`.
        unsafe { self.open_as(Layout::new::<T>(), initial, Embedding::Direct, copy) }
    }
}

impl<T> std::fmt::Debug for SharedBuilder<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SharedBuilder")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
