//! A large collection: an arena of records, a hash index over them and, if it is sorted, a tree.
//!
//! The index holds the handle of every record, and the tree that of every listed one. Both read members from the
//! arena, so a record leaves the arena last, and one that the arena is about to move is renamed in both first.

use super::arena::{Arena, Frozen, Handle};
use super::btree::Tree;
use super::index::{Hash, Index};
use super::node::{Entry, Key};
use super::pack::Pack;
use super::record::{Outcome, Record, ScoreFn};

/// How many buckets a scan may visit for each record asked of it, when most of what they hold is hidden.
const SCAN_EFFORT: usize = 10;

/// A collection of any size, with operations in constant or logarithmic time.
pub struct Table {
    pub(super) arena: Arena,
    index: Index,
    pub(super) order: Option<Order>,
}

pub(super) struct Order {
    score: ScoreFn,
    pub(super) tree: Tree,
}

impl Table {
    pub fn new(score: Option<ScoreFn>) -> Self {
        Self {
            arena: Arena::default(),
            index: Index::new(),
            order: score.map(|score| Order { score, tree: Tree::new() }),
        }
    }

    pub fn from_pack(pack: &Pack, score: Option<ScoreFn>) -> Self {
        let mut builder = TableBuilder::new(score);
        let listed = pack.listed().len();
        for (position, record) in pack.all().enumerate() {
            builder.push(record.member, record.value, position < listed);
        }
        builder.finish()
    }

    /// Whether there is no record at all, listed or hidden.
    pub fn is_empty(&self) -> bool {
        self.arena.contents().total() == 0
    }

    /// Shows `f` the member's value, listed or hidden, with the cleared `scratch`, and carries out what it decides.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        scratch: &mut Vec<u8>,
        f: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
    ) {
        let hash = Hash::of(member);
        let old = self.index.find(hash, member, &self.arena);
        scratch.clear();
        let outcome = f(old.map(|handle| self.arena.record(handle).value), scratch);
        let (record, listed) = (Record { member, value: scratch }, outcome == Outcome::Listed);
        match (outcome, old) {
            (Outcome::Keep, _) | (Outcome::Delete, None) => {}
            (Outcome::Delete, Some(handle)) => self.delete(hash, member, handle),
            (_, Some(handle)) => self.replace(hash, handle, record, listed),
            (_, None) => self.insert(hash, record, listed),
        }
    }

    /// The records as they are now. It takes time in proportion to the number of pages, and copies none of them.
    pub fn freeze(&self) -> Frozen {
        self.arena.contents().clone()
    }

    /// Starts loading the member's bucket of the index.
    #[inline]
    pub fn prefetch(&self, member: &[u8]) {
        self.index.prefetch_bucket(Hash::of(member));
    }

    /// Starts loading the member's record. It reads the bucket, so it should come a while after [`Self::prefetch`].
    #[inline]
    pub fn prefetch_record(&self, member: &[u8]) {
        self.index.prefetch_record(Hash::of(member), &self.arena);
    }

    fn insert(&mut self, hash: Hash, record: Record, listed: bool) {
        let handle = self.arena.push(record, listed);
        self.index.insert(hash, handle, &self.arena);
        if let Some(Order { score, tree }) = self.order.as_mut().filter(|_| listed) {
            tree.insert(Key { score: score(record.value), member: record.member }, handle, &self.arena);
        }
    }

    fn replace(&mut self, hash: Hash, old: Handle, record: Record, listed: bool) {
        let old_score = self.score(old);
        let new = if self.arena.overwrite(old, record, listed) { old } else { self.arena.push(record, listed) };
        if let Some(Order { score, tree }) = &mut self.order {
            let (member, arena) = (record.member, &self.arena);
            match (old_score, listed.then(|| score(record.value))) {
                // Bits are compared because the tree hands its scores out, and -0 is not to read as 0.
                (Some(before), Some(score)) if before.to_bits() != score.to_bits() => {
                    tree.reorder(member, Entry { score: before, handle: old }, Entry { score, handle: new }, arena);
                }
                (Some(_), Some(score)) if new != old => tree.relabel(Key { score, member }, old, new, arena),
                (Some(score), None) => tree.remove(Key { score, member }, old, arena),
                (None, Some(score)) => tree.insert(Key { score, member }, new, arena),
                _ => {}
            }
        }
        if new != old {
            self.index.replace(hash, old, new);
            self.release(old);
        }
    }

    fn delete(&mut self, hash: Hash, member: &[u8], handle: Handle) {
        if let (Some(score), Some(order)) = (self.score(handle), &mut self.order) {
            order.tree.remove(Key { score, member }, handle, &self.arena);
        }
        self.index.remove(hash, handle);
        self.release(handle);
    }

    /// Frees a record that neither the index nor the tree refers to.
    fn release(&mut self, handle: Handle) {
        let filler = self.arena.filler(handle);
        if filler != handle {
            let member = self.arena.member(filler);
            let hash = Hash::of(member);
            self.index.prefetch_bucket(hash);
            if let (Some(score), Some(order)) = (self.score(filler), &mut self.order) {
                order.tree.relabel(Key { score, member }, filler, handle, &self.arena);
            }
            self.index.replace(hash, filler, handle);
        }
        self.arena.swap_remove(handle);
    }

    /// The score of a record that is in the tree.
    #[inline]
    fn score(&self, handle: Handle) -> Option<f64> {
        let order = self.order.as_ref().filter(|_| self.arena.is_listed(handle))?;
        Some((order.score)(self.arena.record(handle).value))
    }

    #[inline]
    pub(super) fn find(&self, member: &[u8]) -> Option<Handle> {
        self.index.find(Hash::of(member), member, &self.arena)
    }

    pub(super) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let handle = self.find(member)?;
        let score = self.score(handle)?;
        Some((self.order.as_ref()?.tree.rank(Key { score, member }, handle, &self.arena), score))
    }

    pub(super) fn bytes(&self) -> usize {
        self.arena.bytes() + self.index.bytes() + self.order.as_ref().map_or(0, |order| order.tree.bytes())
    }

    pub(super) fn scan<'a>(&'a self, mut cursor: u64, count: usize, mut visit: impl FnMut(Record<'a>)) -> u64 {
        let mut visited = 0;
        for _ in 0..count.max(1).saturating_mul(SCAN_EFFORT) {
            cursor = self.index.scan(cursor, |handle| {
                if self.arena.is_listed(handle) {
                    visit(self.arena.record(handle));
                    visited += 1;
                }
            });
            if cursor == 0 || visited >= count {
                break;
            }
        }
        cursor
    }
}

/// Makes a [`Table`] of many records, faster than updates would.
pub struct TableBuilder {
    /// Unsorted until `finish`.
    table: Table,
    score: Option<ScoreFn>,
    entries: Vec<Entry>,
}

impl TableBuilder {
    pub fn new(score: Option<ScoreFn>) -> Self {
        Self { table: Table::new(None), score, entries: Vec::new() }
    }

    /// Adds a record. If the member is already there it adds nothing and returns false.
    pub fn push(&mut self, member: &[u8], value: &[u8], listed: bool) -> bool {
        let Table { arena, index, .. } = &mut self.table;
        let hash = Hash::of(member);
        if index.find(hash, member, arena).is_some() {
            return false;
        }
        let handle = arena.push(Record { member, value }, listed);
        index.insert(hash, handle, arena);
        if let Some(score) = self.score.filter(|_| listed) {
            self.entries.push(Entry { score: score(value), handle });
        }
        true
    }

    pub fn finish(self) -> Table {
        let order = self.score.map(|score| Order { score, tree: Tree::load(self.entries, &self.table.arena) });
        Table { order, ..self.table }
    }
}
