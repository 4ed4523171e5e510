//! The file of a shared resource: finding it, making it, mapping it and taking its slots.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::format::{Header, Offsets, REGION_OFFSET};
use crate::SetupError;
use crate::os::shm::{self, ByteLock, Mapping};
use crate::os::thread;
use crate::protocol::queue::Id;
use crate::protocol::{Control, Lease, Memory, Records, Region, Reservation, Resource, Role};
use crate::step::Step;
use crate::sync::probe;

/// Keeps our files apart from the others in the directory.
pub(super) const PREFIX: &str = "left-rs.";
const MAX_NAME: usize = 200;

pub(super) fn path_of(name: &str) -> Result<PathBuf, SetupError> {
    let is_path = name.contains('/') || [".", ".."].contains(&name);
    if name.is_empty() || name.len() > MAX_NAME || is_path || name.contains(char::is_control) {
        let cure =
            format!("give 1 to {MAX_NAME} bytes that are no path, with no control character");
        return Err(SetupError::invalid("name", name, cure));
    }
    Ok(Path::new(shm::DIRECTORY).join(format!("{PREFIX}{name}")))
}

/// A file whose header has been checked.
pub(crate) struct SharedFile {
    pub(super) file: Arc<File>,
    path: PathBuf,
    pub(super) header: Header,
    pub(super) offsets: Offsets,
}

/// What a caller of `SharedFile::open` means to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Inspect,
    UseOwn,
    UseAnyones,
}

impl SharedFile {
    pub(super) fn open(name: &str, purpose: Purpose) -> Result<Self, SetupError> {
        let (path, name) = (path_of(name)?, || name.to_owned());
        let incompatible = |difference| SetupError::Incompatible {
            name: name(),
            difference,
        };
        let not_a_file =
            || incompatible("it is a link, a directory or a device, not a file".into());
        let failed = |error| SetupError::os("open the shared resource", error);
        let file = shm::open(&path, purpose != Purpose::Inspect).map_err(|error| {
            match path.symlink_metadata() {
                _ if error.kind() == ErrorKind::NotFound => {
                    SetupError::NoSuchResource { name: name() }
                }
                Ok(found) if !found.is_file() => not_a_file(),
                Ok(found)
                    if error.kind() == ErrorKind::PermissionDenied
                        && found.uid() != shm::user_id() =>
                {
                    SetupError::OtherOwner {
                        name: name(),
                        owner: found.uid(),
                    }
                }
                _ => failed(error),
            }
        })?;
        probe(Step::Opening);
        let found = file.metadata().map_err(failed)?;
        if !found.is_file() {
            return Err(not_a_file());
        }
        if purpose == Purpose::UseOwn && found.uid() != shm::user_id() {
            return Err(SetupError::OtherOwner {
                name: name(),
                owner: found.uid(),
            });
        }
        let mut start = Vec::new();
        (&file)
            .take(REGION_OFFSET as u64)
            .read_to_end(&mut start)
            .map_err(failed)?;
        let (header, offsets) = Header::parse(&start, found.len()).map_err(incompatible)?;
        Ok(Self {
            file: Arc::new(file),
            path,
            header,
            offsets,
        })
    }

    /// Makes the file whole, and then names it. `None` if another has taken the name first.
    pub(super) fn create(
        name: &str,
        header: Header,
        mode: u32,
        initial: &[u8],
    ) -> Result<Option<Self>, SetupError> {
        let too_large = || SetupError::invalid("state size", header.size, "share a smaller state");
        let (path, offsets) = (path_of(name)?, header.offsets().ok_or_else(too_large)?);
        let failed = |error| SetupError::os("create the shared resource in /dev/shm", error);
        let file = shm::create_unnamed(mode).map_err(failed)?;
        probe(Step::Opening);
        let made = Self {
            file: Arc::new(file),
            path,
            header,
            offsets,
        };
        made.fill(initial).map_err(failed)?;
        probe(Step::Opening);
        match shm::link(&made.file, &made.path) {
            Ok(()) => Ok(Some(made)),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
            Err(error) => Err(SetupError::os(
                "name the shared resource, through /proc",
                error,
            )),
        }
    }

    fn fill(&self, initial: &[u8]) -> io::Result<()> {
        shm::reserve(&self.file, self.offsets.len)?;
        self.file
            .write_all_at(bytemuck::bytes_of(&self.header), 0)?;
        probe(Step::Opening);
        self.file
            .write_all_at(initial, self.offsets.state(0) as u64)?;
        let (control, _) = self.control(Mapping::shared(&self.file, self.offsets.len)?);
        // Buffer 0 is committed, then come the writers' spares, and the rest are the pool.
        let writers = self.header.writers as u16;
        (0..writers).for_each(|id| control.region().claim_spare(id as u8, 1 + id));
        (1 + writers..self.header.buffers()).for_each(|buffer| control.region().give(buffer));
        Ok(())
    }

    /// `mapping` is of this whole file.
    pub(super) fn control(&self, mapping: Mapping) -> (Control, Arc<Mapping>) {
        let mapping = Arc::new(mapping);
        let region = mapping.at(REGION_OFFSET, size_of::<Region>()).cast();
        let memory = Arc::new(MappedFile {
            file: Arc::clone(&self.file),
            _mapping: Arc::clone(&mapping),
        });
        // SAFETY: the region and the records are all atomics, so any bytes will do. They are
        // aligned, and inside the mapping, which the control keeps.
        unsafe {
            let control = Control::new(region, memory, true);
            for id in 0..self.header.writers as usize {
                let records = mapping.at(self.offsets.records(id), size_of::<Records>());
                control.add_records(id as u8, records.cast());
            }
            (control, mapping)
        }
    }

    /// Where a buffer's state and number are.
    pub(super) fn buffer(
        &self,
        mapping: &Mapping,
        index: u16,
    ) -> (NonNull<u8>, NonNull<AtomicU64>) {
        let state = mapping.at(self.offsets.state(index), self.header.size as usize);
        (state, mapping.at(self.offsets.number(index), 8).cast())
    }

    pub(super) fn map(&self) -> Result<Mapping, SetupError> {
        // A copy of the file may have holes.
        let reserved = shm::reserve(&self.file, self.offsets.len);
        let mapping = reserved.and_then(|()| Mapping::shared(&self.file, self.offsets.len));
        probe(Step::Opening);
        mapping.map_err(|error| SetupError::os("map the shared resource", error))
    }

    pub fn capacity(&self, role: Role) -> usize {
        match role {
            Role::Writer => self.header.writers as usize,
            Role::Reader => self.header.readers as usize,
        }
    }

    /// The lowest slot that no living process has, unless there is none.
    ///
    /// # Safety
    /// `resource` must be this file's.
    pub unsafe fn lease<T>(
        &self,
        resource: &Arc<Resource<T>>,
        role: Role,
    ) -> Result<Option<Lease<T>>, SetupError> {
        let slots = (0..self.capacity(role)).map(|nth| role.slot(nth));
        let lock = ByteLock::first_free(&self.file, &self.path, slots)
            .map_err(|error| SetupError::os("lock a slot of the shared resource", error))?;
        probe(Step::Reclaiming);
        // SAFETY: the lock is on the slot's byte, and the file has every slot's buffers.
        Ok(lock.map(|lock| unsafe { Lease::new(Arc::clone(resource), lock.byte, Box::new(lock)) }))
    }
}

struct MappedFile {
    file: Arc<File>,
    _mapping: Arc<Mapping>,
}

impl Memory for MappedFile {
    fn namespace(&self) -> u32 {
        thread::namespace()
    }

    fn is_dead(&self, writer: Id) -> bool {
        shm::is_locked(&self.file, Role::Writer.slot(writer.into())).is_ok_and(|locked| !locked)
    }
}

impl Reservation for ByteLock {
    fn is_ours(&self) -> bool {
        !self.is_inherited()
    }
}
