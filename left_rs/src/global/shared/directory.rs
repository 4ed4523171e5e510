//! Listing, inspecting and removing shared resources, without using them.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::file::{PREFIX, Purpose, SharedFile, path_of};
use crate::SetupError;
use crate::os::shm::{self, Mapping};
use crate::protocol::{Region, Role};

/// How often the commit number is read again because a commit came in between.
const LOOKS: usize = 100;

/// A shared resource as [`inspect_shared`] found it. If it is in use, each field is true of some
/// recent moment, but not all of the same.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SharedInfo {
    /// The version of the stored format.
    pub format_version: u32,
    /// The state's size in bytes.
    pub size: usize,
    /// The state's alignment in bytes.
    pub alignment: usize,
    /// The [schema tag](crate::SharedBuilder::schema).
    pub schema: String,
    /// The file's permissions.
    pub mode: u32,
    /// The id of the user who owns the file.
    pub owner: u32,
    /// The [overrun limit](crate::SharedBuilder::overrun_limit).
    pub overrun_limit: Duration,
    /// The [rejoin limit](crate::SharedBuilder::rejoin_limit).
    pub rejoin_limit: u32,
    /// How many handles and updaters there is room for.
    pub max_writers: usize,
    /// How many readers there is room for.
    pub max_readers: usize,
    /// The number of the latest commit.
    pub commit_number: u64,
    /// The writers' slots that have a request in the queue, head first.
    pub queue: Vec<usize>,
    /// The writers' slots that have been taken and not given back.
    pub writers: Vec<SlotInfo>,
    /// The same for the readers.
    pub readers: Vec<SlotInfo>,
    /// The buffers that are neither committed nor a writer's. At rest, and once every dead writer's
    /// slot has been taken again, this is `max_writers + max_readers`.
    pub free_buffers: usize,
}

/// One slot of a shared resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlotInfo {
    /// Its number among the writers' slots, or among the readers'.
    pub index: usize,
    /// The process that took it, by the id that it has in its own PID namespace.
    pub process_id: u32,
    /// Whether the kernel says that it is still held. A stopped process is alive. The slot of a
    /// dead one goes to the next process that asks.
    pub alive: bool,
}

/// Describes a [shared](crate::GlobalResource::shared) resource. It takes no slot, changes nothing
/// and delays nobody.
///
/// ```
/// # let name = &format!("doc.inspect.{}", std::process::id());
/// let gain = left_rs::GlobalResource::shared(name).open_or_create(1.0_f32)?;
/// let _reader = gain.reader()?;
/// assert!(left_rs::list_shared()?.contains(name));
///
/// let info = left_rs::inspect_shared(name)?;
/// assert_eq!((info.size, info.commit_number, info.readers.len()), (4, 0, 1));
/// # left_rs::remove_shared(name)?;
/// # Ok::<(), left_rs::SetupError>(())
/// ```
///
/// # Errors
///
/// As for [`SharedBuilder::open`](crate::SharedBuilder::open). Another user's resource can be
/// inspected if its mode allows reading.
pub fn inspect_shared(name: impl AsRef<str>) -> Result<SharedInfo, SetupError> {
    let shared = SharedFile::open(name.as_ref(), Purpose::Inspect)?;
    let failed = |error| SetupError::os("inspect the shared resource", error);
    let mapping = Mapping::private(&shared.file, shared.offsets.len).map_err(failed)?;
    let (control, mapping) = shared.control(mapping);
    let (header, region) = (&shared.header, control.region());
    let metadata = shared.file.metadata().map_err(failed)?;
    let commit_number =
        commit_number(&shared, &mapping, region).ok_or_else(|| SetupError::Incompatible {
            name: name.as_ref().to_owned(),
            difference: "it is corrupt".into(),
        })?;
    Ok(SharedInfo {
        format_version: header.version,
        size: header.size as usize,
        alignment: header.alignment as usize,
        schema: header.schema(),
        mode: metadata.mode() & 0o777,
        owner: metadata.uid(),
        overrun_limit: Duration::from_nanos(header.overrun_limit),
        rejoin_limit: header.rejoins,
        max_writers: shared.capacity(Role::Writer),
        max_readers: shared.capacity(Role::Reader),
        commit_number,
        queue: (control.snapshot().entries().iter())
            .map(|entry| entry.id().into())
            .collect(),
        writers: slots(&shared, region, Role::Writer).map_err(failed)?,
        readers: slots(&shared, region, Role::Reader).map_err(failed)?,
        free_buffers: region.pooled().count(),
    })
}

/// `None` if the committed buffer is not one that the file has.
fn commit_number(shared: &SharedFile, mapping: &Mapping, region: &Region) -> Option<u64> {
    let mut number = 0;
    for _ in 0..LOOKS {
        let buffer = Some(region.committed()).filter(|&buffer| buffer < shared.header.buffers())?;
        // SAFETY: it is an atomic inside the mapping. Relaxed: nothing is read through it.
        number = unsafe { shared.buffer(mapping, buffer).1.as_ref() }.load(Relaxed);
        if region.committed() == buffer {
            break;
        }
    }
    Some(number)
}

fn slots(shared: &SharedFile, region: &Region, role: Role) -> std::io::Result<Vec<SlotInfo>> {
    let taken = |index| Some((index, region.process(role.slot(index))?));
    let describe = |(index, process_id)| {
        let alive = shm::is_locked(&shared.file, role.slot(index))?;
        Ok(SlotInfo {
            index,
            process_id,
            alive,
        })
    };
    (0..shared.capacity(role))
        .filter_map(taken)
        .map(describe)
        .collect()
}

/// The names of all [shared](crate::GlobalResource::shared) resources, in order.
///
/// # Errors
///
/// [`SetupError::Os`] if `/dev/shm` cannot be read.
pub fn list_shared() -> Result<Vec<String>, SetupError> {
    let failed = |error| SetupError::os("list /dev/shm", error);
    let mut names = Vec::new();
    for entry in std::fs::read_dir(shm::DIRECTORY).map_err(failed)? {
        let file = entry.map_err(failed)?.file_name();
        let name = file.to_str().and_then(|file| file.strip_prefix(PREFIX));
        names.extend(name.filter(|name| path_of(name).is_ok()).map(str::to_owned));
    }
    names.sort_unstable();
    Ok(names)
}

/// Removes the name of a [shared](crate::GlobalResource::shared) resource. Those who have it open
/// keep it, and its memory is freed when the last of them has gone. The name can be used again at
/// once, for a resource that has nothing to do with the old one.
///
/// # Errors
///
/// [`SetupError::NoSuchResource`], or [`SetupError::Os`] if it is another user's.
pub fn remove_shared(name: impl AsRef<str>) -> Result<(), SetupError> {
    let name = name.as_ref();
    std::fs::remove_file(path_of(name)?).map_err(|error| match error.kind() {
        ErrorKind::NotFound => SetupError::NoSuchResource {
            name: name.to_owned(),
        },
        _ => SetupError::os("remove the shared resource", error),
    })
}
