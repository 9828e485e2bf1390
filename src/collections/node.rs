//! One node of the counted B+ tree: searching it, and moving entries within it and between siblings.
//!
//! A node stores once a *prefix* that all its keys share. An entry is a handle and a *head*: the four bytes of its key
//! that follow the prefix. So a search compares small numbers that lie side by side, whether the keys differ in their
//! scores or only in their members, and it reads records only among equal heads. The prefix shortens when a key does
//! not share it, which needs no record, and lengthens when that would tell equal heads apart.
//!
//! An inner node also has a [`Branch`], and its entry `i` stands for the first record under child `i`. Unused heads are
//! the largest number and unused handles name no record, so that a search need not look at the length.

use std::cmp::Ordering;
use std::ops::Range;

use super::arena::{Arena, Handle};
use super::key::{KEY_BYTES, KeyBytes, Keys};
use super::prefetch::prefetch_all;

pub const CAPACITY: usize = 56;
const HEAD_BYTES: usize = size_of::<u32>();
const MAX_PREFIX: usize = KEY_BYTES - HEAD_BYTES;
/// A search tries every eighth entry, and then those between two of them.
const STRIDE: usize = 8;

#[repr(C, align(64))]
pub struct Node {
    branch: Option<Box<Branch>>,
    len: u8,
    prefix_len: u8,
    prefix: KeyBytes,
    heads: [u32; CAPACITY],
    pub handles: [Handle; CAPACITY],
}

const _: () = assert!(size_of::<Node>() == 512);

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

    /// How many records are under the children before `at`. Masking all the counts vectorises without a branch.
    #[inline]
    pub fn count_before(&self, at: usize) -> usize {
        static MASKS: [[u32; CAPACITY]; 2] = [[u32::MAX; CAPACITY], [0; CAPACITY]];
        let masks = &MASKS.as_flattened()[CAPACITY - at..][..CAPACITY];
        self.counts.iter().zip(masks).map(|(count, mask)| count & mask).sum::<u32>() as usize
    }
}

#[inline(always)]
fn head(key: &KeyBytes, prefix_len: usize) -> u32 {
    u32::from_be_bytes(*key[prefix_len.min(MAX_PREFIX)..].first_chunk().expect("a head follows the longest prefix"))
}

pub fn common_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// Makes heads fit a prefix that has lost the bytes `dropped` from its end.
fn prepend(dropped: &[u8], heads: &mut [u32]) {
    let lead = u32::from_be_bytes(std::array::from_fn(|i| dropped.get(i).copied().unwrap_or(0)));
    heads.iter_mut().for_each(|head| *head = lead | head.unbounded_shr(8 * dropped.len() as u32));
}

impl Node {
    /// A leaf of records that are in order.
    pub fn leaf(handles: impl Iterator<Item = Handle>, keys: Keys) -> Box<Self> {
        let mut node = Self::empty(false);
        for handle in handles {
            node.handles[node.len()] = handle;
            node.len += 1;
        }
        node.read_heads(keys);
        node
    }

    pub fn empty(is_inner: bool) -> Box<Self> {
        Box::new(Self {
            branch: is_inner.then(|| Box::new(Branch { counts: [0; CAPACITY], children: [const { None }; CAPACITY] })),
            len: 0,
            prefix_len: 0,
            prefix: [0; KEY_BYTES],
            heads: [u32::MAX; CAPACITY],
            handles: [Handle::NONE; CAPACITY],
        })
    }

    pub fn is_inner(&self) -> bool {
        self.branch.is_some()
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + if self.is_inner() { size_of::<Branch>() } else { 0 }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len.into()
    }

    #[inline(always)]
    fn prefix(&self) -> &[u8] {
        &self.prefix[..self.prefix_len.into()]
    }

    #[inline(always)]
    pub fn branch(&self) -> &Branch {
        self.branch.as_deref().expect("nodes above the leaves have a branch")
    }

    #[inline(always)]
    pub fn branch_mut(&mut self) -> &mut Branch {
        self.branch.as_deref_mut().expect("nodes above the leaves have a branch")
    }

    /// Starts loading what the way through an inner node reads.
    #[inline(always)]
    pub fn prefetch_inner(&self) {
        prefetch_all(&self.heads);
        prefetch_all(self.branch());
    }

    #[inline(always)]
    pub fn prefetch_handles(&self) {
        prefetch_all(&self.handles);
    }

    /// Whether entries with equal heads have equal scores.
    #[inline(always)]
    pub fn heads_end_scores(&self) -> bool {
        usize::from(self.prefix_len) + HEAD_BYTES >= size_of::<f64>()
    }

    /// How many entries come before `key`. Those whose heads do not tell are put to `before`.
    #[inline(always)]
    pub fn search(&self, key: &KeyBytes, arena: &Arena, before: impl FnMut(Handle) -> bool) -> usize {
        let ties = self.ties(key);
        if ties.is_empty() { ties.start } else { self.partition(ties, arena, before) }
    }

    /// The entries that prefix and heads cannot tell from `key`.
    #[inline(always)]
    pub fn ties(&self, key: &KeyBytes) -> Range<usize> {
        match self.compare_to_prefix(key) {
            Ordering::Less => return 0..0,
            Ordering::Greater => return self.len()..self.len(),
            Ordering::Equal => {}
        }
        let head = head(key, self.prefix_len.into());
        let below = self.count_heads(|other| other < head);
        if self.heads.get(below) != Some(&head) {
            return below..below;
        }
        below..self.count_heads(|other| other <= head).min(self.len())
    }

    /// Compares a word at a time, since a call to `memcmp` costs more than the few words of most prefixes.
    #[inline(always)]
    fn compare_to_prefix(&self, key: &KeyBytes) -> Ordering {
        let len = usize::from(self.prefix_len);
        let word = |bytes: &KeyBytes| u64::from_be_bytes(*bytes.first_chunk().expect("a key opens with its score"));
        // Unless all scores are equal, the prefix is a part of the score.
        if len < size_of::<u64>() {
            let mask = !(u64::MAX >> (8 * len));
            return (word(key) & mask).cmp(&(word(&self.prefix) & mask));
        }
        let (len, mut at) = (len.min(MAX_PREFIX), 0);
        while at + HEAD_BYTES <= len && head(key, at) == head(&self.prefix, at) {
            at += HEAD_BYTES;
        }
        let mask = !u32::MAX.unbounded_shr(8 * (len - at) as u32);
        (head(key, at) & mask).cmp(&(head(&self.prefix, at) & mask))
    }

    /// How many leading heads pass `test`, which may include unused ones. No branch depends on a head.
    #[inline(always)]
    fn count_heads(&self, test: impl Fn(u32) -> bool) -> usize {
        let passes = |at: usize| usize::from(test(self.heads[at]));
        let start = STRIDE * (1..CAPACITY / STRIDE).map(|group| passes(group * STRIDE - 1)).sum::<usize>();
        start + (0..STRIDE).map(|offset| passes(start + offset)).sum::<usize>()
    }

    /// The first entry in `range` that is not `before`.
    ///
    /// Each record is a cache miss. So this fetches all the pivots at once, and then all between two of them.
    pub fn partition(&self, range: Range<usize>, arena: &Arena, mut before: impl FnMut(Handle) -> bool) -> usize {
        let handles = &self.handles[range.clone()];
        let mut search = |first: usize, step: usize, count: usize| {
            (0..count).for_each(|i| arena.prefetch(handles[first + i * step]));
            let (mut low, mut high) = (0, count);
            while low < high {
                let middle = (low + high) / 2;
                if before(handles[first + middle * step]) {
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

    /// Where `handle` is in this node, which must hold it. This needs no key, and vectorises without a branch.
    #[inline]
    pub fn position(&self, handle: Handle) -> usize {
        debug_assert!(self.handles[..self.len()].contains(&handle));
        (0..).zip(&self.handles).map(|(at, &other)| if other == handle { at } else { 0 }).sum::<u32>() as usize
    }

    #[inline]
    pub fn insert(&mut self, at: usize, key: &KeyBytes, handle: Handle, keys: Keys) {
        self.open(at, 1);
        self.set(at, key, handle, keys);
    }

    #[inline]
    fn set(&mut self, at: usize, key: &KeyBytes, handle: Handle, keys: Keys) {
        if self.compare_to_prefix(key).is_ne() {
            self.shorten_prefix(common_len(self.prefix(), key));
        }
        self.heads[at] = head(key, self.prefix_len.into());
        self.handles[at] = handle;
        self.sharpen(keys);
    }

    fn shorten_prefix(&mut self, len: usize) {
        prepend(&self.prefix[len..self.prefix_len.into()], &mut self.heads[..self.len.into()]);
        self.prefix_len = len as u8;
    }

    /// Lengthens the prefix if some heads are equal and all begin with the same byte.
    #[inline]
    fn sharpen(&mut self, keys: Keys) {
        if let heads @ [first, .., last] = &self.heads[..self.len()]
            && (first ^ last).leading_zeros() >= u8::BITS
            && usize::from(self.prefix_len) < MAX_PREFIX
            && heads.iter().zip(&heads[1..]).fold(false, |tied, (a, b)| tied | (a == b))
        {
            self.read_heads(keys);
        }
    }

    /// Works out the longest prefix, and the heads, from the records.
    fn read_heads(&mut self, keys: Keys) {
        let handles = &self.handles[..self.len.into()];
        let (Some(&first), Some(&last)) = (handles.first(), handles.last()) else { return };
        handles.iter().for_each(|&handle| keys.arena.prefetch(handle));
        self.prefix = keys.get(first).bytes();
        let len = common_len(&self.prefix[..MAX_PREFIX], &keys.get(last).bytes());
        self.prefix_len = len as u8;
        for (slot, &handle) in self.heads.iter_mut().zip(handles) {
            *slot = head(&keys.get(handle).bytes(), len);
        }
    }

    pub fn insert_child(&mut self, at: usize, child: Box<Node>, keys: Keys) {
        self.open(at, 1);
        self.branch_mut().children[at] = Some(child);
        self.recount(at);
        self.rekey(at, keys);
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
        self.heads.copy_within(at..len, at + count);
        self.handles.copy_within(at..len, at + count);
        if let Some(branch) = &mut self.branch {
            branch.counts.copy_within(at..len, at + count);
            branch.children[at..len + count].rotate_right(count);
        }
        self.len += count as u8;
    }

    /// Removes `count` entries at `at`, whose children are already gone.
    #[inline]
    pub fn close(&mut self, at: usize, count: usize) {
        let len = self.len();
        self.heads.copy_within(at + count..len, at);
        self.heads[len - count..len].fill(u32::MAX);
        self.handles.copy_within(at + count..len, at);
        self.handles[len - count..len].fill(Handle::NONE);
        if let Some(branch) = &mut self.branch {
            branch.counts.copy_within(at + count..len, at);
            branch.children[at..len].rotate_left(count);
        }
        self.len -= count as u8;
    }

    /// Moves the entries at `range` of `source`, a node of the same level, to `at`.
    pub fn take_from(&mut self, at: usize, source: &mut Node, range: Range<usize>, keys: Keys) {
        if self.len == 0 {
            (self.prefix, self.prefix_len) = (source.prefix, source.prefix_len);
        }
        let common = common_len(self.prefix(), source.prefix());
        self.shorten_prefix(common);
        let target = at..at + range.len();
        self.open(at, range.len());
        self.heads[target.clone()].copy_from_slice(&source.heads[range.clone()]);
        prepend(&source.prefix()[common..], &mut self.heads[target.clone()]);
        self.handles[target.clone()].copy_from_slice(&source.handles[range.clone()]);
        if let (Some(ours), Some(theirs)) = (&mut self.branch, &mut source.branch) {
            ours.counts[target.clone()].copy_from_slice(&theirs.counts[range.clone()]);
            ours.children[target].swap_with_slice(&mut theirs.children[range.clone()]);
        }
        source.close(range.start, range.len());
        self.sharpen(keys);
        source.sharpen(keys);
    }

    /// Gives the children at `left` and `left + 1` equal shares of their entries. The first keeps its first entry.
    pub fn even_out(&mut self, left: usize, keys: Keys) {
        if let [Some(first), Some(second)] = &mut self.branch_mut().children[left..left + 2] {
            prefetch_all::<Node>(first);
            prefetch_all::<Node>(second);
            let (len, share) = (first.len(), (first.len() + second.len()) / 2);
            if len > share {
                second.take_from(0, first, share..len, keys);
            } else {
                first.take_from(len, second, 0..share - len, keys);
            }
        }
        self.recount(left);
        self.recount(left + 1);
        self.rekey(left + 1, keys);
    }

    /// Catches up with a new first entry of the child at `at`.
    pub fn rekey(&mut self, at: usize, keys: Keys) {
        let first = self.branch().child(at).handles[0];
        self.set(at, &keys.get(first).bytes(), first, keys);
    }

    /// Catches up with the number of records under the child at `at`.
    pub fn recount(&mut self, at: usize) {
        let branch = self.branch_mut();
        let child = branch.child(at);
        branch.counts[at] = child.branch.as_ref().map_or(child.len(), |below| below.count_before(child.len())) as u32;
    }
}
