//! A part: a key's elements of one kind, packed while they are few and in a table once they are many.
//!
//! Each element is a record whose value is its packed cell. One that users do not see, such as a marker, is hidden.

use std::sync::atomic::{AtomicUsize, Ordering};

use smallvec::SmallVec;

use super::key::Key;
use super::op::{Seen, covers};
use crate::collections::{Checklist, Outcome, Pack, Record, Table, TableBuilder, View};
use crate::crdt::{Cell, Clock, Kind, OriginId, Stamp, Time, packed};
use crate::tally;

/// The most entries, and the longest member or value, of a packed collection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Threshold {
    pub entries: usize,
    pub value: usize,
}

/// Redis's encoding thresholds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packing {
    pub zset: Threshold,
    pub hash: Threshold,
    pub set: Threshold,
    /// Changes only what OBJECT ENCODING says.
    pub intset_entries: usize,
}

pub struct Thresholds([AtomicUsize; 7]);

impl Default for Thresholds {
    fn default() -> Self {
        Self([128, 64, 512, 64, 128, 64, 512].map(AtomicUsize::new))
    }
}

impl Thresholds {
    /// A pack is searched and copied whole, so no setting lets it grow past this.
    const MAX_PACK_BYTES: usize = 64 << 10;

    pub fn set(&self, Packing { zset, hash, set, intset_entries }: Packing) {
        let values = [zset.entries, zset.value, hash.entries, hash.value, set.entries, set.value, intset_entries];
        self.0.iter().zip(values).for_each(|(held, value)| held.store(value, Ordering::Relaxed));
    }

    pub fn get(&self) -> Packing {
        Packing {
            zset: self.at(0),
            hash: self.at(2),
            set: self.at(4),
            intset_entries: self.0[6].load(Ordering::Relaxed),
        }
    }

    #[inline]
    fn at(&self, index: usize) -> Threshold {
        Threshold { entries: self.0[index].load(Ordering::Relaxed), value: self.0[index + 1].load(Ordering::Relaxed) }
    }

    /// Whether a pack has become too large, now that it holds `member` with `cell`.
    #[inline]
    pub fn is_outgrown(&self, pack: &Pack, member: &[u8], cell: &[u8]) -> bool {
        let (threshold, value) = match Kind::from_tag(pack.tag()) {
            Kind::String | Kind::Expiry | Kind::Declaration => return false,
            Kind::Zset => (self.at(0), 0),
            Kind::Hash => (self.at(2), packed::sole_assign(cell).map_or(0, |assign| assign.payload.len())),
            _ => (self.at(4), 0),
        };
        let view = View::Pack(pack, None);
        view.total() > threshold.entries
            || member.len().max(value) > threshold.value
            || view.bytes() > Self::MAX_PACK_BYTES
    }
}

pub enum Part {
    Pack(Pack),
    Table(Box<Large>),
}

pub struct Large {
    kind: Kind,
    pub table: Table,
    pub summary: Summary,
    /// Kept only while a state merge is being prepared.
    pub changes: Option<Changes>,
}

/// Members with their new cells, oldest first. An empty cell is gone.
pub type Changes = Vec<(Key, Key)>;

/// Bounds on the times of all writes that a part has ever held, sorted by origin. With them, a DEL or a merge can often
/// take or leave a large part without reading it.
#[derive(Clone, Default)]
pub struct Summary(SmallVec<[Span; 2]>);

#[derive(Clone, Copy)]
struct Span {
    origin: OriginId,
    oldest: Time,
    newest: Time,
    has_runs: bool,
}

impl Summary {
    fn of(view: View) -> Self {
        let mut summary = Self::default();
        view.all().for_each(|record| summary.include(record.value, &[]));
        summary
    }

    #[inline]
    fn include(&mut self, cell: &[u8], included: &[u8]) {
        packed::for_each_write(cell, included, &mut |Stamp { origin, time: newest }, start| {
            let (oldest, has_runs) = (start.unwrap_or(newest), start.is_some());
            match self.0.binary_search_by_key(&origin, |span| span.origin) {
                Ok(index) => {
                    let span = &mut self.0[index];
                    (span.oldest, span.newest) = (span.oldest.min(oldest), span.newest.max(newest));
                    span.has_runs |= has_runs;
                }
                Err(index) => self.0.insert(index, Span { origin, oldest, newest, has_runs }),
            }
        });
    }

    /// Whether a node with this clock has seen none of the writes.
    pub fn is_unseen_by(&self, clock: &Clock) -> bool {
        self.0.iter().all(|span| clock.get(span.origin) < span.oldest)
    }

    /// Whether it has seen all of them.
    pub fn is_seen_by(&self, clock: &Clock) -> bool {
        self.0.iter().all(|span| span.newest <= clock.get(span.origin))
    }

    pub fn has_runs_of_others(&self, origin: OriginId) -> bool {
        self.0.iter().any(|span| span.has_runs && span.origin != origin)
    }

    /// What a sweep by `origin` must name to erase every assign.
    pub fn seen_as(&self, origin: OriginId) -> Seen {
        let others = self.0.iter().filter(|span| span.origin != origin);
        others.map(|span| Stamp { origin: span.origin, time: span.newest }).collect()
    }

    /// Whether such a sweep leaves nothing at all.
    pub fn is_swept_by(&self, origin: OriginId, seen: &[Stamp]) -> bool {
        !self.has_runs_of_others(origin) && self.seen_as(origin).iter().all(|&stamp| covers(seen, stamp))
    }
}

/// The summary of a part's writes.
pub fn summary_of(view: View, large: Option<&Large>) -> Summary {
    large.map_or_else(|| Summary::of(view), |large| large.summary.clone())
}

#[inline]
pub fn view_of(pack: &Pack) -> (Kind, View<'_>) {
    let kind = Kind::from_tag(pack.tag());
    (kind, View::Pack(pack, kind.score()))
}

/// Writes a changed cell to `out`, and says what becomes of its record.
#[inline]
pub fn store_cell(kind: Kind, cell: &Cell, out: &mut Vec<u8>) -> Outcome {
    if cell.is_empty() {
        return Outcome::Delete;
    }
    cell.encode(out);
    if kind.lists(cell) { Outcome::Listed } else { Outcome::Hidden }
}

impl Large {
    pub fn from_pack(pack: &Pack) -> Box<Self> {
        let (kind, view) = view_of(pack);
        Box::new(Self { kind, table: Table::from_pack(pack, kind.score()), summary: Summary::of(view), changes: None })
    }
}

impl Part {
    pub fn new(kind: Kind) -> Self {
        Self::Pack(Pack::new(kind as u8))
    }

    #[inline]
    pub fn view(&self) -> (Kind, View<'_>) {
        match self {
            Self::Pack(pack) => view_of(pack),
            Self::Table(large) => (large.kind, View::Table(&large.table)),
        }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        self.view().0
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.view().1.total() == 0
    }

    pub fn large(&self) -> Option<&Large> {
        match self {
            Self::Pack(_) => None,
            Self::Table(large) => Some(large),
        }
    }

    pub fn summary(&self) -> Summary {
        summary_of(self.view().1, self.large())
    }

    /// Changes one record. `change` gets its cell, and writes the new one to its second argument.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        thresholds: &Thresholds,
        scratch: &mut Vec<u8>,
        change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
    ) {
        match self {
            Self::Pack(pack) => {
                if update_pack(pack, member, thresholds, scratch, change) {
                    *self = Self::Table(Large::from_pack(pack));
                }
            }
            Self::Table(large) => large.table.update(member, scratch, |old, out| {
                let outcome = change(old, out);
                large.summary.include(out, old.unwrap_or_default());
                if let Some(changes) = large.changes.as_mut().filter(|_| outcome != Outcome::Keep) {
                    tally::for_transit(|| changes.push((member.into(), out[..].into())));
                }
                outcome
            }),
        }
    }
}

/// As [`Part::update`]. Returns whether the pack must now become a table.
#[inline]
pub fn update_pack(
    pack: &mut Pack,
    member: &[u8],
    thresholds: &Thresholds,
    scratch: &mut Vec<u8>,
    change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
) -> bool {
    let mut is_stored = false;
    pack.update(Kind::from_tag(pack.tag()).score(), member, scratch, |old, out| {
        let outcome = change(old, out);
        is_stored = matches!(outcome, Outcome::Listed | Outcome::Hidden);
        outcome
    });
    is_stored && thresholds.is_outgrown(pack, member, scratch)
}

/// Builds a part from its elements, in any order.
pub struct PartBuilder {
    pack: Pack,
    large: Option<(TableBuilder, Summary)>,
    scratch: Vec<u8>,
    has_repeats: bool,
}

impl PartBuilder {
    pub fn new(kind: Kind) -> Self {
        Self { pack: Pack::new(kind as u8), large: None, scratch: Vec::new(), has_repeats: false }
    }

    pub fn kind(&self) -> Kind {
        Kind::from_tag(self.pack.tag())
    }

    pub fn push(&mut self, member: &[u8], cell: &Cell, thresholds: &Thresholds) {
        let kind = self.kind();
        if cell.is_empty() {
            return;
        }
        if let Some((table, summary)) = &mut self.large {
            self.scratch.clear();
            cell.encode(&mut self.scratch);
            summary.include(&self.scratch, &[]);
            return table.push(Record { member, value: &self.scratch }, kind.lists(cell));
        }
        let is_outgrown = update_pack(&mut self.pack, member, thresholds, &mut self.scratch, |old, out| {
            self.has_repeats |= old.is_some();
            store_cell(kind, cell, out)
        });
        if is_outgrown {
            self.large = Some((TableBuilder::from_pack(&self.pack, kind.score()), Summary::of(view_of(&self.pack).1)));
        }
    }

    /// Takes the records that are ticked.
    pub fn push_ticked(&mut self, list: Checklist, thresholds: &Thresholds) {
        list.drain(|record| self.push(record.member, &Cell::decode(record.value), thresholds));
    }

    /// How many elements it has.
    pub fn total(&self) -> usize {
        self.large.as_ref().map_or_else(|| view_of(&self.pack).1.total(), |(table, _)| table.total())
    }

    /// Gives `None` if a member came twice.
    pub fn finish(self) -> Option<Part> {
        let kind = self.kind();
        match self.large {
            _ if self.has_repeats => None,
            Some((table, summary)) => {
                Some(Part::Table(Box::new(Large { kind, table: table.finish()?, summary, changes: None })))
            }
            None => Some(Part::Pack(self.pack)),
        }
    }
}
