//! A large array that is copied page by page.

mod stamps;

use std::fmt;
use std::ops::{Deref, Index, IndexMut, Range, RangeBounds};
use std::slice::SliceIndex;

use stamps::Stamps;

const PAGE_BYTES: usize = 512;

/// A fixed-length array whose `clone_from` copies only the pages that differ.
///
/// Every execution of a section starts with a copy of the state. For a map or a point cloud of
/// which an update changes little, `Paged` makes that copy as small as the recent changes. It works
/// in global, local and checkpointed sections. Read it as a slice, and write through indexing or
/// [`slice_mut`](Self::slice_mut). A page is as many elements as fit in 512 bytes, and at least one.
///
/// ```
/// use left_rs::{GlobalResource, Paged, Task};
///
/// let map = GlobalResource::new(Paged::from(vec![0_u8; 1 << 20]));
/// let (mut writer, mut task) = (map.handle()?, Task::builder("mapper").prepare()?);
///
/// writer.update(
///     &mut task.job()?,
///     |map| map.slice_mut(4000..4064).fill(100),
///     |before, after, _| after.written_since(before).flatten().all(|i| after[i] <= 100),
/// )?;
/// assert_eq!(map.reader()?.read(|map| map[4000]), 100);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # As a field
///
/// **A derived `Clone` copies a `Paged` field whole, and allocates**, because it does not pass
/// `clone_from` on to the fields. Use [`copy_with`](crate::GlobalResourceBuilder::copy_with):
///
/// ```
/// # use left_rs::{GlobalResource, Paged};
/// #[derive(Clone)]
/// struct World { cells: Paged<u8>, scans: u64 }
///
/// let world = GlobalResource::builder(World { cells: vec![0; 1 << 20].into(), scans: 0 })
///     .copy_with(|to, from| {
///         to.cells.clone_from(&from.cells);
///         to.scans = from.scans;
///     })
///     .build();
/// ```
///
/// # Real-time contract
///
/// Making one and `clone` allocate. Reading, writing and `clone_from` between arrays of one length
/// allocate nothing, make no system call and touch nothing that other arrays share.
///
/// `clone_from` costs in proportion to the pages written on either side since the two were equal.
/// **A spare copy that is far behind costs a whole copy**, and a section's length in the analysis
/// must allow for that.
///
/// # What it cannot see
///
/// A page counts as changed only when it is borrowed mutably. So a bit that flips in an unwritten
/// page is not repaired by the next copy, and a change through `&E`, as to an atomic or a `Cell`,
/// is neither copied nor rolled back.
pub struct Paged<E> {
    elements: Box<[E]>,
    stamps: Stamps,
}

impl<E> Paged<E> {
    /// Elements in a page. Those that take no room share one.
    const PAGE: usize = match size_of::<E>() {
        0 => usize::MAX,
        size if size >= PAGE_BYTES => 1,
        size => PAGE_BYTES / size,
    };

    /// The elements in `range`, for writing. All their pages count as written, so ask for no more
    /// than you need. In a loop this is cheaper than indexing each element. Real-time safe.
    ///
    /// ```
    /// let mut row = left_rs::Paged::from(vec![0; 5]);
    /// row.slice_mut(1..3).copy_from_slice(&[7, 8]);
    /// row[4] = 9;
    /// assert_eq!(*row, [0, 7, 8, 0, 9]);
    /// ```
    ///
    /// # Panics
    ///
    /// If the range is out of bounds, as for a slice.
    #[inline]
    #[track_caller]
    pub fn slice_mut(&mut self, range: impl RangeBounds<usize>) -> &mut [E] {
        &mut self[(range.start_bound().cloned(), range.end_bound().cloned())]
    }

    /// The ranges in which this array may differ from `earlier`. In an acceptance test,
    /// `after.written_since(before)` is what this execution wrote, widened to whole pages.
    ///
    /// The ranges ascend and do not touch. Against an array of another length, or one that this was
    /// not copied from, all of it may differ. Real-time safe; it reads no elements.
    ///
    /// ```
    /// let before = left_rs::Paged::from(vec![0_u64; 1000]); // 64 elements in a page
    /// let mut after = before.clone();
    /// after[70] = 1;
    /// after[999] = 1;
    /// assert!(after.written_since(&before).eq([64..128, 960..1000]));
    /// ```
    pub fn written_since(&self, earlier: &Self) -> impl Iterator<Item = Range<usize>> {
        let (length, mut next) = (self.len(), 0);
        let pages = length.div_ceil(Self::PAGE);
        std::iter::from_fn(move || {
            let run = match next < pages {
                false => return None,
                true if length != earlier.len() => 0..pages,
                true => self.stamps.next_difference(&earlier.stamps, next)?,
            };
            next = run.end;
            Some(Self::elements_of(run, length))
        })
    }

    #[inline]
    fn elements_of(pages: Range<usize>, length: usize) -> Range<usize> {
        pages.start * Self::PAGE..length.min(pages.end * Self::PAGE)
    }
}

impl<E: Clone> Clone for Paged<E> {
    fn clone(&self) -> Self {
        Self {
            elements: self.elements.clone(),
            stamps: self.stamps.duplicate(),
        }
    }

    /// Copies the pages that may differ. An array of another length is replaced, which allocates.
    #[inline]
    fn clone_from(&mut self, source: &Self) {
        if self.len() != source.len() {
            return *self = source.clone();
        }
        self.stamps.copy_from(&source.stamps, |pages| {
            let range = Self::elements_of(pages, source.len());
            self.elements[range.clone()].clone_from_slice(&source.elements[range]);
        });
    }
}

impl<E> From<Vec<E>> for Paged<E> {
    fn from(elements: Vec<E>) -> Self {
        Self {
            stamps: Stamps::new(elements.len().div_ceil(Self::PAGE)),
            elements: elements.into(),
        }
    }
}

impl<E> From<Paged<E>> for Vec<E> {
    fn from(paged: Paged<E>) -> Self {
        paged.elements.into()
    }
}

impl<E> FromIterator<E> for Paged<E> {
    fn from_iter<I: IntoIterator<Item = E>>(elements: I) -> Self {
        Vec::from_iter(elements).into()
    }
}

impl<E> Deref for Paged<E> {
    type Target = [E];

    #[inline]
    fn deref(&self) -> &[E] {
        &self.elements
    }
}

impl<E> AsRef<[E]> for Paged<E> {
    fn as_ref(&self) -> &[E] {
        self
    }
}

impl<'a, E> IntoIterator for &'a Paged<E> {
    type Item = &'a E;
    type IntoIter = std::slice::Iter<'a, E>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<E, I: SliceIndex<[E]>> Index<I> for Paged<E> {
    type Output = I::Output;

    #[inline]
    fn index(&self, index: I) -> &I::Output {
        &self.elements[index]
    }
}

impl<E, I: SliceIndex<[E]>> IndexMut<I> for Paged<E> {
    #[inline]
    fn index_mut(&mut self, index: I) -> &mut I::Output {
        let base = self.elements.as_ptr().addr();
        let part = &mut self.elements[index];
        // An index of any kind gives a part of the array, whose address tells which pages it is in.
        if let Some(last) = size_of_val(part).checked_sub(1) {
            let first = std::ptr::from_ref(part).addr() - base;
            let page = Self::PAGE * size_of::<E>();
            self.stamps.renew(first / page..=(first + last) / page);
        }
        part
    }
}

/// Compares every element, so that it also sees what the pages' stamps cannot.
impl<E: PartialEq> PartialEq for Paged<E> {
    fn eq(&self, other: &Self) -> bool {
        self.elements == other.elements
    }
}

impl<E: Eq> Eq for Paged<E> {}

impl<E: fmt::Debug> fmt::Debug for Paged<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.elements.fmt(f)
    }
}
