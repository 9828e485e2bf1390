//! A large collection: an arena of records, a hash index over them and, if it is sorted, a tree.
//!
//! The index holds the handle of every record, and the tree that of every listed one. Both read members from the
//! arena, so a record leaves the arena last, and one that the arena is about to move is renamed in both first.

use super::arena::{Arena, Frozen, Handle};
use super::btree::{Spot, Tree};
use super::index::{Hash, Index};
use super::key::Keys;
use super::pack::Pack;
use super::record::{Outcome, Record, ScoreFn};

/// How many buckets a scan may visit for each record asked of it, when most of what they hold is hidden.
const SCAN_EFFORT: usize = 10;

/// A collection of any size, with operations in constant or logarithmic time.
pub struct Table {
    pub(super) arena: Arena,
    index: Index,
    order: Option<Order>,
}

struct Order {
    score: ScoreFn,
    tree: Tree,
}

/// A record that takes over the handle of one that is freed.
struct Filler {
    handle: Handle,
    hash: Hash,
    spot: Option<Spot>,
}

impl Table {
    pub fn from_pack(pack: &Pack, score: Option<ScoreFn>) -> Self {
        TableBuilder::from_pack(pack, score).finish().expect("a pack holds no member twice")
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
            (Outcome::Delete, Some(handle)) => self.delete(hash, handle),
            (_, Some(handle)) => self.replace(hash, handle, record, listed),
            (_, None) => self.insert(hash, record, listed),
        }
    }

    /// Lends the value of every record, which must keep its score.
    pub fn for_each_value(&mut self, change: impl FnMut(&mut [u8])) {
        self.arena.for_each_value(change);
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
        let to = self.sorted().filter(|_| listed).map(|(tree, keys)| {
            let key = keys.of(record);
            (tree.find(key, keys), key.score)
        });
        let handle = self.arena.push(record, listed);
        self.index.insert(hash, handle, &self.arena);
        self.link(to, handle);
    }

    fn replace(&mut self, hash: Hash, old: Handle, record: Record, listed: bool) {
        let in_place = self.arena.fits(old, record, listed);
        let (mut from, mut to) = (None, None);
        if let Some((tree, keys)) = self.sorted() {
            let old_key = self.arena.is_listed(old).then(|| keys.get(old));
            let new_key = listed.then(|| keys.of(record));
            if !in_place || old_key.map(|key| key.score) != new_key.map(|key| key.score) {
                from = old_key.map(|key| tree.find(key, keys));
                let find = |key| from.map_or_else(|| tree.find(key, keys), |from| tree.find_near(from, key, keys));
                to = new_key.map(|key| (find(key), key.score));
            }
        }
        if in_place {
            self.unlink(from, old);
            self.arena.overwrite(old, record);
            self.link(to, old);
        } else {
            let filler = self.find_filler(old);
            self.unlink(from, old);
            let new = self.arena.push_loose(record, listed);
            self.link(to, new);
            self.index.replace(hash, old, new);
            self.release(old, filler);
        }
    }

    fn delete(&mut self, hash: Hash, handle: Handle) {
        let (spot, filler) = (self.spot(handle), self.find_filler(handle));
        self.index.remove(hash, handle);
        self.unlink(spot, handle);
        self.release(handle, filler);
    }

    /// Finds the record that will move when this one is freed. That comes first, so that its cache misses overlap others.
    fn find_filler(&self, freed: Handle) -> Option<Filler> {
        let handle = Some(self.arena.filler(freed)).filter(|&filler| filler != freed)?;
        let hash = Hash::of(self.arena.member(handle));
        self.index.prefetch_bucket(hash);
        Some(Filler { handle, hash, spot: self.spot(handle) })
    }

    /// Frees a record that neither the index nor the tree refers to.
    fn release(&mut self, freed: Handle, found: Option<Filler>) {
        let is_current = |filler: &Filler| {
            let mut spot = filler.spot.into_iter().zip(&self.order);
            filler.handle == self.arena.filler(freed) && spot.all(|(spot, order)| order.tree.is_current(spot))
        };
        if let Some(Filler { handle, hash, spot }) = found.filter(is_current).or_else(|| self.find_filler(freed)) {
            if let (Some(spot), Some(order)) = (spot, &mut self.order) {
                order.tree.relabel(spot, handle, freed);
            }
            self.index.replace(hash, handle, freed);
        }
        self.arena.swap_remove(freed);
    }

    /// Where a record is in the tree, if it is there.
    fn spot(&self, handle: Handle) -> Option<Spot> {
        let (tree, keys) = self.sorted().filter(|_| self.arena.is_listed(handle))?;
        Some(tree.find(keys.get(handle), keys))
    }

    #[inline]
    fn link(&mut self, to: Option<(Spot, f64)>, handle: Handle) {
        if let (Some((spot, score)), Some(order)) = (to, &mut self.order) {
            order.tree.insert(spot, handle, score, Keys { arena: &self.arena, score: order.score });
        }
    }

    #[inline]
    fn unlink(&mut self, spot: Option<Spot>, handle: Handle) {
        if let (Some(spot), Some(Order { score, tree })) = (spot, &mut self.order) {
            tree.remove(spot, handle, Keys { arena: &self.arena, score: *score });
        }
    }

    #[inline]
    pub(super) fn sorted(&self) -> Option<(&Tree, Keys<'_>)> {
        self.order.as_ref().map(|order| (&order.tree, Keys { arena: &self.arena, score: order.score }))
    }

    #[inline]
    pub(super) fn find(&self, member: &[u8]) -> Option<Handle> {
        self.index.find(Hash::of(member), member, &self.arena)
    }

    pub(super) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let (tree, keys) = self.sorted()?;
        let handle = self.find(member).filter(|&handle| self.arena.is_listed(handle))?;
        let key = keys.get(handle);
        Some((tree.rank(key, handle, keys), key.score))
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

    pub(super) fn scan_any<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Record<'a>)) -> u64 {
        self.index.scan(cursor, |handle| self.arena.prefetch(handle));
        self.index.scan(cursor, |handle| visit(self.arena.record(handle)))
    }
}

/// Makes a [`Table`] of many records, faster than updates would, and in hardly more memory than the table takes.
pub struct TableBuilder {
    arena: Arena,
    score: Option<ScoreFn>,
}

impl TableBuilder {
    pub fn new(score: Option<ScoreFn>) -> Self {
        Self { arena: Arena::default(), score }
    }

    /// One that begins with a pack's records.
    pub fn from_pack(pack: &Pack, score: Option<ScoreFn>) -> Self {
        let (mut builder, listed) = (Self::new(score), pack.listed().len());
        pack.all().enumerate().for_each(|(position, record)| builder.push(record, position < listed));
        builder
    }

    pub fn push(&mut self, record: Record, listed: bool) {
        self.arena.push(record, listed);
    }

    /// How many records it has.
    pub fn total(&self) -> usize {
        self.arena.contents().total()
    }

    /// Gives `None` if a member came twice.
    pub fn finish(self) -> Option<Table> {
        let Self { arena, score } = self;
        // The tree comes first, so that sorting has the room that the index will take.
        let order = score.map(|score| {
            let listed = arena.handles().filter(|&handle| arena.is_listed(handle));
            let mut scores = Vec::with_capacity(arena.contents().listed_len());
            scores.extend(listed.map(|handle| (score(arena.record(handle).value), handle)));
            Order { score, tree: Tree::load(scores, Keys { arena: &arena, score }) }
        });
        let index = Index::of(&arena)?;
        Some(Table { arena, index, order })
    }
}
