//! One node of the counted B+ tree: searching it, and moving entries within it and between siblings.
//!
//! A node holds sorted entries, as an array of scores beside an array of handles. An inner node also has a [`Branch`],
//! and its entry `i` is a copy of the first entry under child `i`. Unused scores are infinite, so that a search need
//! not look at the length.

use std::ops::Range;

use super::arena::{Arena, Handle};
use super::prefetch::prefetch_all;

/// A search takes two steps: seven pivots pick one of eight groups of seven entries.
pub const CAPACITY: usize = STRIDE * STRIDE - 1;
const STRIDE: usize = 8;

#[derive(Clone, Copy)]
pub struct Entry {
    pub score: f64,
    pub handle: Handle,
}

/// What the tree is ordered by.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub score: f64,
    pub member: &'a [u8],
}

#[repr(C, align(64))]
pub struct Node {
    pub scores: [f64; CAPACITY],
    pub branch: Option<Box<Branch>>,
    pub handles: [Handle; CAPACITY],
    len: u32,
}

const _: () = assert!(size_of::<Node>() == 768);

#[repr(C, align(64))]
pub struct Branch {
    /// How many records are under each child.
    pub counts: [u32; CAPACITY],
    children: [Option<Box<Node>>; CAPACITY],
}

impl Branch {
    #[inline(always)]
    pub fn child(&self, at: usize) -> &Node {
        self.children[at].as_deref().expect("an inner entry has a child")
    }

    #[inline(always)]
    pub fn child_mut(&mut self, at: usize) -> &mut Node {
        self.children[at].as_deref_mut().expect("an inner entry has a child")
    }

    /// How many records are under the children before `at`.
    #[inline]
    pub fn count_before(&self, at: usize) -> usize {
        self.counts[..at].iter().sum::<u32>() as usize
    }
}

impl Node {
    pub fn leaf() -> Box<Self> {
        Box::new(Self {
            scores: [f64::INFINITY; CAPACITY],
            branch: None,
            handles: [Handle::default(); CAPACITY],
            len: 0,
        })
    }

    pub fn inner() -> Box<Self> {
        let mut node = Self::leaf();
        node.branch = Some(Box::new(Branch { counts: [0; CAPACITY], children: [const { None }; CAPACITY] }));
        node
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.branch.as_ref().map_or(0, |_| size_of::<Branch>())
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// How many records are in or under this node.
    pub fn count(&self) -> usize {
        self.branch.as_ref().map_or(self.len(), |branch| branch.count_before(self.len()))
    }

    #[inline(always)]
    pub fn branch(&self) -> &Branch {
        self.branch.as_deref().expect("nodes above the leaves have a branch")
    }

    #[inline(always)]
    pub fn branch_mut(&mut self) -> &mut Branch {
        self.branch.as_deref_mut().expect("nodes above the leaves have a branch")
    }

    /// How many leading scores pass `test`, which may include unused ones. No branch depends on a score.
    #[inline(always)]
    pub fn count_scores(&self, test: impl Fn(f64) -> bool) -> usize {
        let passes = |at: usize| usize::from(test(self.scores[at]));
        let start = STRIDE * (1..STRIDE).map(|group| passes(group * STRIDE - 1)).sum::<usize>();
        start + (0..STRIDE - 1).map(|offset| passes(start + offset)).sum::<usize>()
    }

    /// How many entries are at or before `key`.
    #[inline(always)]
    pub fn count_up_to(&self, key: Key, arena: &Arena) -> usize {
        let below = self.count_scores(|score| score < key.score);
        if self.scores.get(below) != Some(&key.score) {
            return below;
        }
        let ties = below..self.count_scores(|score| score <= key.score).min(self.len());
        self.partition_members(ties, arena, |member| member <= key.member)
    }

    /// The first entry in `range` whose member is not `before`.
    ///
    /// Each member is a cache miss. So this fetches all the pivots at once, and then all of one group.
    pub fn partition_members(
        &self,
        range: Range<usize>,
        arena: &Arena,
        mut before: impl FnMut(&[u8]) -> bool,
    ) -> usize {
        let handles = &self.handles[range.clone()];
        let mut search = |first: usize, step: usize, count: usize| {
            (0..count).for_each(|i| arena.prefetch(handles[first + i * step]));
            let (mut low, mut high) = (0, count);
            while low < high {
                let middle = (low + high) / 2;
                if before(arena.member(handles[first + middle * step])) {
                    low = middle + 1;
                } else {
                    high = middle;
                }
            }
            low
        };
        let start = STRIDE * search(STRIDE - 1, STRIDE, handles.len() / STRIDE);
        range.start + start + search(start, 1, (handles.len() - start).min(STRIDE - 1))
    }

    /// Where `handle` is in this node, which must hold it. This needs neither scores nor members.
    #[inline]
    pub fn position(&self, handle: Handle) -> usize {
        prefetch_all(&self.handles);
        self.handles.iter().position(|&other| other == handle).expect("every listed record is in the tree")
    }

    #[inline]
    pub fn insert(&mut self, at: usize, entry: Entry) {
        self.open(at, 1);
        self.scores[at] = entry.score;
        self.handles[at] = entry.handle;
    }

    pub fn insert_child(&mut self, at: usize, child: Box<Node>) {
        self.open(at, 1);
        self.branch_mut().children[at] = Some(child);
        self.recount(at);
    }

    pub fn remove_child(&mut self, at: usize) -> Box<Node> {
        let child = self.branch_mut().children[at].take().expect("an inner entry has a child");
        self.close(at, 1);
        child
    }

    /// Makes a gap of `count` entries at `at`.
    #[inline]
    fn open(&mut self, at: usize, count: usize) {
        let len = self.len();
        self.scores.copy_within(at..len, at + count);
        self.handles.copy_within(at..len, at + count);
        if let Some(branch) = &mut self.branch {
            branch.counts.copy_within(at..len, at + count);
            branch.children[at..len + count].rotate_right(count);
        }
        self.len += count as u32;
    }

    /// Removes `count` entries at `at`, whose children are already gone.
    #[inline]
    pub fn close(&mut self, at: usize, count: usize) {
        let len = self.len();
        self.scores.copy_within(at + count..len, at);
        self.scores[len - count..len].fill(f64::INFINITY);
        self.handles.copy_within(at + count..len, at);
        if let Some(branch) = &mut self.branch {
            branch.counts.copy_within(at + count..len, at);
            branch.children[at..len].rotate_left(count);
        }
        self.len -= count as u32;
    }

    /// Moves the entries at `range` of `source`, a node of the same level, to `at`.
    pub fn take_from(&mut self, at: usize, source: &mut Node, range: Range<usize>) {
        let target = at..at + range.len();
        self.open(at, range.len());
        self.scores[target.clone()].copy_from_slice(&source.scores[range.clone()]);
        self.handles[target.clone()].copy_from_slice(&source.handles[range.clone()]);
        if let (Some(ours), Some(theirs)) = (&mut self.branch, &mut source.branch) {
            ours.counts[target.clone()].copy_from_slice(&theirs.counts[range.clone()]);
            ours.children[target].swap_with_slice(&mut theirs.children[range.clone()]);
        }
        source.close(range.start, range.len());
    }

    /// Gives the children at `left` and `left + 1` equal shares of their entries.
    pub fn even_out(&mut self, left: usize) {
        if let [Some(first), Some(second)] = &mut self.branch_mut().children[left..left + 2] {
            prefetch_all::<Node>(first);
            prefetch_all::<Node>(second);
            let (len, share) = (first.len(), (first.len() + second.len()) / 2);
            if len > share {
                second.take_from(0, first, share..len);
            } else {
                first.take_from(len, second, 0..share - len);
            }
        }
        self.recount(left);
        self.recount(left + 1);
    }

    /// Copies the first entry of the child at `at`.
    #[inline]
    pub fn rekey(&mut self, at: usize) {
        let child = self.branch().child(at);
        (self.scores[at], self.handles[at]) = (child.scores[0], child.handles[0]);
    }

    /// Brings all that this node knows of the child at `at` up to date.
    pub fn recount(&mut self, at: usize) {
        self.rekey(at);
        let branch = self.branch_mut();
        branch.counts[at] = branch.child(at).count() as u32;
    }
}
