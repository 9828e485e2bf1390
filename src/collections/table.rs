//! A large collection: an arena of records, a hash index over them and, if it is sorted, a tree.
//!
//! The index holds the handle of every record, and the tree that of every listed one. Both read members from the
//! arena, so a record leaves the arena last, and one that the arena is about to move is renamed in both first.
//!
//! A *sequence* is sorted by its members alone. Its tree can find a member, so it has no index until it hides a record.

use super::arena::{Arena, Frozen, Handle};
use super::btree::{Spot, Tree};
use super::index::{Hash, Index};
use super::key::Keys;
use super::pack::Pack;
use super::record::{Outcome, Ranking, Record, ScoreFn, TieFn, no_score};

/// How many buckets a scan may visit for each record asked of it, when most of what they hold is hidden.
const SCAN_EFFORT: usize = 10;
/// How many records of a sequence one step of a pass visits.
const PASS_STEP: usize = 16;

/// How a collection's listed records are ordered.
#[derive(Clone, Copy)]
pub enum Sorting {
    None,
    ByScore(ScoreFn),
    ByScoreAndTie(ScoreFn, TieFn),
    ByMember,
    /// With an index from the start, for members that are used at random.
    ByMemberIndexed,
}

impl Sorting {
    #[inline]
    pub const fn ranking(self) -> Option<Ranking> {
        match self {
            Self::None => None,
            Self::ByScore(score) => Some(Ranking { score, tie: None }),
            Self::ByScoreAndTie(score, tie) => Some(Ranking { score, tie: Some(tie) }),
            Self::ByMember | Self::ByMemberIndexed => Some(Ranking { score: no_score, tie: None }),
        }
    }
}

/// How far a pass over all of a collection's records has come.
#[derive(PartialEq, Eq)]
pub enum Bookmark {
    Start,
    Bucket(u64),
    /// The next member of a sequence is no lower.
    Member(Box<[u8]>),
    End,
}

/// A collection of any size, with operations in constant or logarithmic time.
pub struct Table {
    pub(super) arena: Arena,
    index: Option<Index>,
    order: Option<Order>,
}

struct Order {
    ranking: Ranking,
    tree: Tree,
}

/// A record that takes over the handle of one that is freed.
struct Filler {
    handle: Handle,
    hash: Option<Hash>,
    spot: Option<Spot>,
}

impl Table {
    pub fn from_pack(pack: &Pack, sorting: Sorting) -> Self {
        TableBuilder::from_pack(pack, sorting).finish().expect("a pack holds no member twice")
    }

    /// Shows `f` the member's value, listed or hidden, with the cleared `scratch`, and carries out what it decides.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        scratch: &mut Vec<u8>,
        f: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
    ) {
        let (hash, spot, old) = match (&self.index, self.sorted()) {
            (Some(index), _) => {
                let hash = Hash::of(member);
                (Some(hash), None, index.find(hash, member, &self.arena))
            }
            (None, sorted) => {
                let (spot, old) = sorted.map(|(tree, keys)| tree.locate(member, keys)).unzip();
                (None, spot, old.flatten())
            }
        };
        scratch.clear();
        let outcome = f(old.map(|handle| self.arena.record(handle).value), scratch);
        let (record, listed) = (Record { member, value: scratch }, outcome == Outcome::Listed);
        let hash = hash.or_else(|| (outcome == Outcome::Hidden).then(|| self.add_index(member)));
        match (outcome, old) {
            (Outcome::Keep, _) | (Outcome::Delete, None) => {}
            (Outcome::Delete, Some(handle)) => self.delete(hash, spot, handle),
            (_, Some(handle)) => self.replace(hash, handle, record, listed),
            (_, None) => self.insert(hash, spot, record, listed),
        }
    }

    /// Gives a sequence an index, and returns a member's hash.
    #[cold]
    fn add_index(&mut self, member: &[u8]) -> Hash {
        self.index = Some(Index::of(&self.arena).expect("a table holds no member twice"));
        Hash::of(member)
    }

    /// Lends the value of every record, which must keep its place in the order.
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
        self.index.iter().for_each(|index| index.prefetch_bucket(Hash::of(member)));
    }

    /// Starts loading the member's record. It reads the bucket, so it should come a while after [`Self::prefetch`].
    #[inline]
    pub fn prefetch_record(&self, member: &[u8]) {
        self.index.iter().for_each(|index| index.prefetch_record(Hash::of(member), &self.arena));
    }

    fn insert(&mut self, hash: Option<Hash>, spot: Option<Spot>, record: Record, listed: bool) {
        let to = self.sorted().filter(|_| listed).map(|(tree, keys)| {
            let key = keys.of(record);
            (spot.unwrap_or_else(|| tree.find(key, keys)), key.score)
        });
        let handle = self.arena.push(record, listed);
        if let Some((index, hash)) = self.index.as_mut().zip(hash) {
            index.insert(hash, handle, &self.arena);
        }
        self.link(to, handle);
    }

    fn replace(&mut self, hash: Option<Hash>, old: Handle, record: Record, listed: bool) {
        let in_place = self.arena.fits(old, record, listed);
        let (mut from, mut to) = (None, None);
        if let Some((tree, keys)) = self.sorted() {
            let old_key = self.arena.is_listed(old).then(|| keys.get(old));
            let new_key = listed.then(|| keys.of(record));
            if !in_place || old_key.map(|key| (key.score, key.tie)) != new_key.map(|key| (key.score, key.tie)) {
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
            self.reindex(hash, old, new);
            self.release(old, filler);
        }
    }

    #[inline]
    fn reindex(&mut self, hash: Option<Hash>, old: Handle, new: Handle) {
        if let Some((index, hash)) = self.index.as_mut().zip(hash) {
            index.replace(hash, old, new);
        }
    }

    fn delete(&mut self, hash: Option<Hash>, spot: Option<Spot>, handle: Handle) {
        let (spot, filler) = (spot.or_else(|| self.spot(handle)), self.find_filler(handle));
        if let Some((index, hash)) = self.index.as_mut().zip(hash) {
            index.remove(hash, handle);
        }
        self.unlink(spot, handle);
        self.release(handle, filler);
    }

    /// Finds the record that will move when this one is freed. That comes first, so that its cache misses overlap others.
    fn find_filler(&self, freed: Handle) -> Option<Filler> {
        let handle = Some(self.arena.filler(freed)).filter(|&filler| filler != freed)?;
        let hash = self.index.as_ref().map(|index| {
            let hash = Hash::of(self.arena.member(handle));
            index.prefetch_bucket(hash);
            hash
        });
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
            self.reindex(hash, handle, freed);
        }
        self.arena.swap_remove(freed);
    }

    /// Where a record is in the tree, if it is there.
    fn spot(&self, handle: Handle) -> Option<Spot> {
        let (tree, keys) = self.sorted().filter(|_| self.arena.is_listed(handle))?;
        Some(match self.index {
            Some(_) => tree.find(keys.get(handle), keys),
            None => tree.locate(self.arena.member(handle), keys).0,
        })
    }

    #[inline]
    fn link(&mut self, to: Option<(Spot, f64)>, handle: Handle) {
        if let (Some((spot, score)), Some(order)) = (to, &mut self.order) {
            order.tree.insert(spot, handle, score, Keys { arena: &self.arena, ranking: order.ranking });
        }
    }

    #[inline]
    fn unlink(&mut self, spot: Option<Spot>, handle: Handle) {
        if let (Some(spot), Some(Order { ranking, tree })) = (spot, &mut self.order) {
            tree.remove(spot, handle, Keys { arena: &self.arena, ranking: *ranking });
        }
    }

    #[inline]
    pub(super) fn sorted(&self) -> Option<(&Tree, Keys<'_>)> {
        self.order.as_ref().map(|order| (&order.tree, Keys { arena: &self.arena, ranking: order.ranking }))
    }

    #[inline]
    pub(super) fn find(&self, member: &[u8]) -> Option<Handle> {
        match &self.index {
            Some(index) => index.find(Hash::of(member), member, &self.arena),
            None => self.sorted().and_then(|(tree, keys)| tree.locate(member, keys).1),
        }
    }

    pub(super) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let (tree, keys) = self.sorted()?;
        let handle = self.find(member).filter(|&handle| self.arena.is_listed(handle))?;
        let key = keys.get(handle);
        Some((tree.rank(key, handle, keys), key.score))
    }

    pub(super) fn bytes(&self) -> usize {
        self.arena.bytes()
            + self.index.as_ref().map_or(0, Index::bytes)
            + self.order.as_ref().map_or(0, |order| order.tree.bytes())
    }

    pub(super) fn scan<'a>(&'a self, mut cursor: u64, count: usize, mut visit: impl FnMut(Record<'a>)) -> u64 {
        let Some(index) = &self.index else {
            self.arena.contents().listed().for_each(visit);
            return 0;
        };
        let mut visited = 0;
        for _ in 0..count.max(1).saturating_mul(SCAN_EFFORT) {
            cursor = index.scan(cursor, |handle| {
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

    pub(super) fn pass<'a>(&'a self, from: &Bookmark, mut visit: impl FnMut(Record<'a>)) -> Bookmark {
        let Some(index) = &self.index else { return self.pass_sequence(from, visit) };
        // A sequence that has got its index meanwhile begins again.
        let cursor = if let Bookmark::Bucket(cursor) = from { *cursor } else { 0 };
        index.scan(cursor, |handle| self.arena.prefetch(handle));
        match index.scan(cursor, |handle| visit(self.arena.record(handle))) {
            0 => Bookmark::End,
            cursor => Bookmark::Bucket(cursor),
        }
    }

    fn pass_sequence<'a>(&'a self, from: &Bookmark, visit: impl FnMut(Record<'a>)) -> Bookmark {
        let Some((tree, keys)) = self.sorted() else { return Bookmark::End };
        let start = if let Bookmark::Member(next) = from { tree.count_before(next, keys) } else { 0 };
        let mut records = tree.walk(start..self.arena.contents().listed_len().min(start + PASS_STEP + 1), false, keys);
        records.by_ref().take(PASS_STEP).for_each(visit);
        records.next().map_or(Bookmark::End, |next| Bookmark::Member(next.member.into()))
    }
}

/// Makes a [`Table`] of many records, faster than updates would, and in hardly more memory than the table takes.
pub struct TableBuilder {
    arena: Arena,
    sorting: Sorting,
}

impl TableBuilder {
    pub fn new(sorting: Sorting) -> Self {
        Self { arena: Arena::default(), sorting }
    }

    /// One that begins with a pack's records.
    pub fn from_pack(pack: &Pack, sorting: Sorting) -> Self {
        let (mut builder, listed) = (Self::new(sorting), pack.listed().len());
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
        let Self { arena, sorting } = self;
        // The tree comes first, so that sorting has the room that the index will take.
        let order = sorting.ranking().map(|ranking| {
            let listed = arena.handles().filter(|&handle| arena.is_listed(handle));
            let mut scores = Vec::with_capacity(arena.contents().listed_len());
            scores.extend(listed.map(|handle| ((ranking.score)(arena.record(handle).value), handle)));
            Order { ranking, tree: Tree::load(scores, Keys { arena: &arena, ranking }) }
        });
        let (total, mut table) = (arena.contents().total(), Table { arena, index: None, order });
        if let (Sorting::ByMember, Some((tree, keys))) = (sorting, table.sorted())
            && table.arena.contents().listed_len() == total
        {
            let mut previous = None;
            let mut members = tree.walk(0..total, false, keys).map(|record| record.member);
            let is_distinct = members.all(|member| previous.replace(member) != Some(member));
            return is_distinct.then_some(table);
        }
        table.index = Some(Index::of(&table.arena)?);
        Some(table)
    }
}
