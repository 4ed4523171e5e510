//! The stored form of a shared resource: a header, the region, each writer's records, the
//! buffers, and an annex. Numbers are in the machine's byte order.
//!
//! Format 2 leaves room, so that later features need no new version: the header's tail, the unused
//! bytes of the region and of each buffer's trailer, and the annex. All start as zeroes, and a
//! release ignores what it does not know. A feature that every user must take part in sets a bit in
//! `required`.

use std::alloc::Layout;
use std::ops::RangeInclusive;

use bytemuck::{Pod, Zeroable};

use crate::preemption::POSTPONEMENT;
use crate::protocol::{Records, Region, Settings};
use crate::{MAX_HANDLES, MAX_READERS};

const MAGIC: [u8; 8] = *b"left-rs\0";
pub(super) const VERSIONS: RangeInclusive<u32> = 1..=2;
/// The bits of `Header::required` that this release knows.
const KNOWN_FEATURES: u64 = 0;
pub(super) const MAX_SCHEMA: usize = 128;
/// The smallest page of any machine, which is all that a mapping is sure to be aligned to.
pub(super) const MAX_ALIGNMENT: usize = 4096;
pub(super) const REGION_OFFSET: usize = 256;

/// Written once, before the file has a name. The magic and the version stay first in every format.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Header {
    magic: [u8; 8],
    pub version: u32,
    pub rejoins: u32,
    pub size: u64,
    pub alignment: u64,
    /// In nanoseconds.
    pub overrun_limit: u64,
    pub writers: u32,
    pub readers: u32,
    /// UTF-8, filled up with zeroes.
    schema: [u8; MAX_SCHEMA],
    /// One bit for each feature without which a process must not use the file. From here on, format
    /// 1 has only zeroes.
    required: u64,
    /// How many bytes follow the buffers.
    annex: u64,
    reserved: [u64; 8],
}

// SAFETY: it holds only integers.
unsafe impl Zeroable for Header {}
// SAFETY: as above, with no padding between them.
unsafe impl Pod for Header {}

// What both formats have stored.
const _: () = assert!(size_of::<Header>() == REGION_OFFSET && size_of::<Region>() == 36_992);
const _: () = assert!(size_of::<Records>() == 1152);

/// Where the parts of a file lie.
#[derive(Clone, Copy)]
pub(super) struct Offsets {
    records: usize,
    buffers: usize,
    stride: usize,
    /// Where in a buffer its trailer is, which begins with the number of its commit.
    number: usize,
    pub len: usize,
}

impl Offsets {
    pub fn records(self, writer: usize) -> usize {
        self.records + writer * size_of::<Records>()
    }

    pub fn state(self, buffer: u16) -> usize {
        self.buffers + usize::from(buffer) * self.stride
    }

    pub fn number(self, buffer: u16) -> usize {
        self.state(buffer) + self.number
    }
}

impl Header {
    /// `schema` fits.
    pub fn new(
        version: u32,
        state: Layout,
        schema: &str,
        settings: Settings,
        writers: usize,
        readers: usize,
    ) -> Self {
        let mut header = Self {
            magic: MAGIC,
            version,
            rejoins: settings.rejoins,
            size: state.size() as u64,
            alignment: state.align() as u64,
            overrun_limit: settings.overrun_limit.unwrap_or(0),
            writers: writers as u32,
            readers: readers as u32,
            ..Self::zeroed()
        };
        header.schema[..schema.len()].copy_from_slice(schema.as_bytes());
        header
    }

    /// Reads the `start` of a file of `len` bytes, or says why that is no resource.
    pub fn parse(start: &[u8], len: u64) -> Result<(Self, Offsets), String> {
        let mut header = Self::zeroed();
        let known = start.len().min(size_of::<Self>());
        bytemuck::bytes_of_mut(&mut header)[..known].copy_from_slice(&start[..known]);
        if header.magic != MAGIC {
            return Err(format!("its file of {len} bytes was not made by left-rs"));
        }
        if known < size_of::<Self>() {
            return Err(format!("its file is truncated, to {len} bytes"));
        }
        if !VERSIONS.contains(&header.version) {
            let (found, newest) = (header.version, VERSIONS.end());
            return Err(format!(
                "it has format version {found}, and this library reads up to {newest}"
            ));
        }
        if header.required & !KNOWN_FEATURES != 0 {
            return Err("it uses a feature of a later release of left-rs".into());
        }
        let offsets = header.offsets().ok_or("its header is corrupt")?;
        match offsets.len as u64 {
            whole if len < whole => {
                Err(format!("its file is truncated, to {len} bytes of {whole}"))
            }
            whole if len > whole => {
                Err(format!("its file has {len} bytes, and should have {whole}"))
            }
            _ => Ok((header, offsets)),
        }
    }

    /// `None` if no resource can have this header.
    pub fn offsets(&self) -> Option<Offsets> {
        let (writers, readers) = (self.writers as usize, self.readers as usize);
        let (size, alignment) = (self.size as usize, self.alignment as usize);
        let possible = (1..=MAX_HANDLES).contains(&writers)
            && readers <= MAX_READERS
            && self.overrun_limit > 0
            && alignment.is_power_of_two()
            && alignment <= MAX_ALIGNMENT;
        if !possible {
            return None;
        }
        // No two buffers share a pair of cache lines.
        let alignment = alignment.max(128);
        let records = REGION_OFFSET + size_of::<Region>();
        let buffers = (records + writers * size_of::<Records>()).next_multiple_of(alignment);
        let number = size.checked_next_multiple_of(8)?;
        // Format 2 has room for a time stamp and a checksum beside the number.
        let trailer = if self.version == 1 { 8 } else { 32 };
        let stride = number
            .checked_add(trailer)?
            .checked_next_multiple_of(alignment)?;
        let len = stride
            .checked_mul(self.buffers().into())?
            .checked_add(buffers)?
            .checked_add(self.annex as usize)?;
        (len <= isize::MAX as usize).then_some(Offsets {
            records,
            buffers,
            stride,
            number,
            len,
        })
    }

    pub fn buffers(&self) -> u16 {
        Region::buffers_for(self.writers as usize, self.readers as usize)
    }

    pub fn schema(&self) -> String {
        let len = self.schema.iter().position(|&byte| byte == 0);
        String::from_utf8_lossy(&self.schema[..len.unwrap_or(MAX_SCHEMA)]).into_owned()
    }

    pub fn settings(&self) -> Settings {
        Settings {
            overrun_limit: Some(self.overrun_limit),
            rejoins: self.rejoins,
            between_processes: true,
            is_format_1: self.version == 1,
            postponement: POSTPONEMENT,
            ..Settings::default()
        }
    }

    /// What keeps a process that expects `wanted` from using this resource.
    pub fn differences(&self, wanted: &Self) -> Option<String> {
        let tag = |header: &Self| format!("{:?}", header.schema());
        let bytes = |count: u64| format!("{count} bytes");
        let fields = [
            ("state's size", bytes(self.size), bytes(wanted.size)),
            (
                "state's alignment",
                bytes(self.alignment),
                bytes(wanted.alignment),
            ),
            ("schema tag", tag(self), tag(wanted)),
        ];
        let differ = fields.into_iter().filter(|(_, has, wants)| has != wants);
        let texts = differ.map(|(what, has, wants)| format!("its {what} is {has}, not {wants}"));
        texts.reduce(|all, next| format!("{all}; {next}"))
    }
}
