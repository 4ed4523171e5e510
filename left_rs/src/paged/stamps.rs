//! A tree of version stamps over an array's pages, which finds where two arrays may differ.
//!
//! One rule makes it right for any two trees with the same number of pages: **if a node has the
//! same stamp in both, the pages below it hold the same contents.** So a node gets a stamp that no
//! tree has ever held before anything below it changes, and takes another tree's stamp only once
//! everything below it has been copied from there.

use std::ops::{Range, RangeInclusive};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A node's children fill two cache lines.
const FAN_OUT: usize = 8;
const ROOT: usize = 0;

/// The number of the tree that made it in the upper half, and that tree's count in the lower. So
/// making one touches nothing shared, and neither half can run out.
type Stamp = u128;

/// The first stamp of a new tree.
fn first_stamp() -> Stamp {
    static TREES: AtomicU64 = AtomicU64::new(0);
    // Relaxed: the number only has to be unique.
    Stamp::from(TREES.fetch_add(1, Relaxed)) << 64
}

pub(super) struct Stamps {
    /// Level by level from the root, as in a heap. The leaves are the pages.
    nodes: Box<[Stamp]>,
    first_leaf: usize,
    /// The last stamp that this tree made. It is never copied to another.
    latest: Stamp,
}

impl Stamps {
    /// For contents that no other tree knows.
    pub fn new(pages: usize) -> Self {
        let (mut first_leaf, mut width) = (0, 1);
        while width < pages {
            first_leaf += width;
            width *= FAN_OUT;
        }
        let latest = first_stamp();
        Self {
            nodes: vec![latest; first_leaf + pages.max(1)].into(),
            first_leaf,
            latest,
        }
    }

    /// For a whole copy of the contents.
    pub fn duplicate(&self) -> Self {
        Self {
            nodes: self.nodes.clone(),
            first_leaf: self.first_leaf,
            latest: first_stamp(),
        }
    }

    /// Call this before `pages` change. Each call takes a new stamp, since another tree may have
    /// copied the last one meanwhile.
    #[inline]
    pub fn renew(&mut self, pages: RangeInclusive<usize>) {
        self.latest += 1;
        let (mut first, mut last) = (
            self.first_leaf + pages.start(),
            self.first_leaf + pages.end(),
        );
        while first != ROOT {
            self.nodes[first..=last].fill(self.latest);
            (first, last) = (parent(first), parent(last));
        }
        self.nodes[ROOT] = self.latest;
    }

    /// Calls `copy` for runs of pages that may differ from `source`'s, and takes its stamps.
    /// `copy` may panic.
    #[inline]
    pub fn copy_from(&mut self, source: &Self, mut copy: impl FnMut(Range<usize>)) {
        self.latest += 1;
        self.copy_nodes(source, ROOT..ROOT + 1, &mut copy);
    }

    fn copy_nodes(
        &mut self,
        source: &Self,
        mut siblings: Range<usize>,
        copy: &mut impl FnMut(Range<usize>),
    ) {
        while let Some(run) = self.differing_run(source, siblings.clone()) {
            // What a panic leaves half copied is equal to nothing.
            self.nodes[run.clone()].fill(self.latest);
            if run.start >= self.first_leaf {
                copy(run.start - self.first_leaf..run.end - self.first_leaf);
            } else {
                self.copy_nodes(source, self.children(run.clone()), copy);
            }
            self.nodes[run.clone()].copy_from_slice(&source.nodes[run.clone()]);
            siblings.start = run.end;
        }
    }

    /// The first run of pages, at `from` or later, that may differ from `other`'s.
    pub fn next_difference(&self, other: &Self, from: usize) -> Option<Range<usize>> {
        let mut node = self.first_leaf + from;
        if node >= self.nodes.len() {
            return None;
        }
        loop {
            if self.nodes.get(node) == other.nodes.get(node) {
                // On to the next subtree on the right.
                while node % FAN_OUT == 0 {
                    node = (node != ROOT).then(|| parent(node))?;
                }
                node += 1;
            } else if node < self.first_leaf {
                node = node * FAN_OUT + 1;
            } else {
                let run = self.differing_run(other, node..self.nodes.len())?;
                return Some(run.start - self.first_leaf..run.end - self.first_leaf);
            }
        }
    }

    /// The first run of nodes among `nodes` whose stamps are not `other`'s.
    #[inline]
    fn differing_run(&self, other: &Self, nodes: Range<usize>) -> Option<Range<usize>> {
        let mut pairs = self.nodes[nodes.clone()]
            .iter()
            .zip(&other.nodes[nodes.clone()]);
        let start = nodes.start + pairs.position(|(ours, theirs)| ours != theirs)?;
        Some(start..start + 1 + pairs.take_while(|(ours, theirs)| ours != theirs).count())
    }

    /// The last level ends with the last page, so some nodes have few children or none.
    #[inline]
    fn children(&self, nodes: Range<usize>) -> Range<usize> {
        let first_child = |node: usize| (node * FAN_OUT + 1).min(self.nodes.len());
        first_child(nodes.start)..first_child(nodes.end)
    }
}

#[inline]
fn parent(node: usize) -> usize {
    (node - 1) / FAN_OUT
}
