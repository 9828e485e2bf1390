//! A snapshot, decoded and checked, ready to be merged. It may come from a damaged file or a hostile peer.
//!
//! Two nodes mostly hold the same, so each part is compared with the store's as it is decoded, and what is equal is not
//! kept a second time: see [`super::rivals`] for small parts and [`super::patch`] for large ones.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering;

use super::capture::Item;
use super::entry::Entry;
use super::key::Key;
use super::keyspace::{Place, ShardId};
use super::markers::Marker;
use super::merge::{Clocks, Target, is_idle, is_same_cell};
use super::part::{Part, PartBuilder};
use super::patch::Patch;
use super::premerge::Prepared;
use super::rivals::{Name, Rivals};
use super::{Access, Checkpoint, DATABASES, Kind, Store};
use crate::codec::{self, Malformed};
use crate::collections::{Checklist, View};
use crate::crdt::{Cell, Clock, Members, OriginId, Stamp, Time};

/// A snapshot's keys for one shard.
#[derive(Default)]
pub(super) struct Offer {
    pub entries: HashMap<Key, Entry, ahash::RandomState>,
    pub rivals: Rivals,
    /// What completes those of the parts in `entries` that meet a large one.
    pub prepared: BTreeMap<(Key, Kind), Prepared>,
}

impl Offer {
    /// Returns false, and drops the part, if the key has one of that kind already.
    pub fn add(&mut self, key: Key, part: Part) -> bool {
        match self.entries.get_mut(&key) {
            None => drop(self.entries.insert(key, Entry::from(smallvec::smallvec![part]))),
            Some(entry) if entry.view(part.kind()).is_some_and(|held| held.total() > 0) => return false,
            Some(entry) => entry.with_part(part.kind(), |empty| *empty = part),
        }
        true
    }
}

/// Its origins are numbered, and its keys sharded, as the store that it was built for does.
#[derive(Default)]
pub struct Image {
    pub(super) clock: Clock,
    /// The store's own clock, from before the decoding.
    pub(super) seen: Clock,
    pub(super) members: Members,
    pub(super) shards: BTreeMap<ShardId, Offer>,
    pub(super) markers: Vec<Marker>,
}

pub struct ImageBuilder<'s> {
    store: &'s Store,
    /// The store's number for each of the snapshot's origins.
    numbering: Vec<OriginId>,
    image: Image,
    part: Option<Incoming>,
    scratch: Vec<u8>,
}

/// The part that is being decoded.
struct Incoming {
    db: u8,
    key: Key,
    elements: PartBuilder,
    held: Held,
    /// How many markers the image had before it.
    earlier_markers: usize,
}

/// What the store has in the place of an incoming part.
enum Held {
    /// Or nothing that is worth comparing.
    Nothing,
    Pack,
    /// The cells that are ticked here are left out of the incoming part.
    Table(Box<Checklist>),
}

impl<'s> ImageBuilder<'s> {
    pub fn new(store: &'s Store, checkpoint: &Checkpoint) -> Result<Self, Malformed> {
        let numbering = checkpoint.origins.iter().map(|origin| store.intern(origin)).collect::<Result<Vec<_>, _>>()?;
        let renumber = |stamp: Stamp| {
            let origin = numbering.get(stamp.origin.index()).filter(|_| stamp.time < Time::END);
            Ok(Stamp { origin: *origin.ok_or(Malformed("a clock is impossible"))?, ..stamp })
        };
        let clock: Clock = checkpoint.clock.stamps().map(renumber).collect::<Result<_, _>>()?;
        if store.writer.get().is_some_and(|me| clock.get(me.id) > store.time_of(me.id)) {
            return Err(Malformed("a snapshot claims writes that this node never made"));
        }
        let image = Image { clock, seen: store.clock(), members: checkpoint.members.clone(), ..Image::default() };
        Ok(Self { store, numbering, image, part: None, scratch: Vec::new() })
    }

    /// Takes the snapshot's next chunk.
    pub fn push(&mut self, mut chunk: &[u8]) -> Result<(), Malformed> {
        while !chunk.is_empty() {
            match codec::take(&mut chunk)? {
                Item::Part { db, .. } if db >= DATABASES => return Err(Malformed("a key is in an unknown database")),
                Item::Part { db, kind, key } => {
                    self.finish_part()?;
                    let (held, earlier_markers) = (self.held(db, key, kind), self.image.markers.len());
                    let elements = PartBuilder::new(kind);
                    self.part = Some(Incoming { db, key: key.into(), elements, held, earlier_markers });
                }
                Item::Element(member, cell) => self.push_element(member, cell)?,
            }
        }
        Ok(())
    }

    /// Whether the store has an entry for a key, and it passes `test`.
    fn has_entry(&self, place: Place, test: impl FnOnce(&Entry) -> bool) -> bool {
        let _gate = self.store.gate.read();
        self.store.lock_shard(place.shard, Access::Read).get(place).is_some_and(test)
    }

    fn held(&self, db: u8, key: &[u8], kind: Kind) -> Held {
        let place = self.store.keyspace.place(db, key);
        // An empty node takes no locks for this.
        if self.store.keyspace.side(place.shard).keys.load(Ordering::Relaxed) == 0 {
            return Held::Nothing;
        }
        let mut frozen = None;
        let is_small = self.has_entry(place, |entry| {
            let Some((_, _, large)) = entry.parts().find(|(held, ..)| *held == kind) else {
                return kind == Kind::Expiry && entry.has_records();
            };
            frozen =
                large.filter(|large| !large.summary.is_unseen_by(&self.image.clock)).map(|large| large.table.freeze());
            large.is_none()
        });
        match frozen {
            // The list is made only now, with no lock held.
            Some(frozen) => Held::Table(Box::new(Checklist::new(frozen))),
            None if is_small => Held::Pack,
            None => Held::Nothing,
        }
    }

    fn push_element(&mut self, member: &[u8], cell: &[u8]) -> Result<(), Malformed> {
        let part = self.part.as_mut().ok_or(Malformed("an element belongs to no key"))?;
        let (kind, thresholds) = (part.elements.kind(), &self.store.thresholds);
        let cell = Cell::import(cell, &self.numbering, &self.image.clock, &self.store.origins)?;
        if !kind.admits(member, !cell.runs.is_empty()) {
            return Err(Malformed("an element does not fit its type"));
        }
        if let Held::Table(shared) = &mut part.held {
            self.scratch.clear();
            cell.encode(&mut self.scratch);
            let target = Target { store: self.store, db: part.db, key: &part.key, kind };
            let clocks = Clocks { mine: &self.image.seen, theirs: &self.image.clock };
            // The store's cell can stand for one that would not change it, and its markers are listed already.
            if shared.tick_if(member, |mine| is_idle(target, clocks, (mine, &self.scratch))) {
                return Ok(());
            }
            if part.elements.total() >= self.store.patch_limit(shared.total()) {
                part.elements.push_ticked(std::mem::take(shared.as_mut()), thresholds);
                part.held = Held::Nothing;
            }
        }
        self.image.markers.extend(cell.markers().map(|last| Marker::new(part.db, &part.key, kind, Some(member), last)));
        part.elements.push(member, &cell, thresholds);
        Ok(())
    }

    fn is_twin(&self, place: Place, part: &Part) -> bool {
        let (kind, theirs) = part.view();
        let is_equal = |mine: View| {
            mine.total() == theirs.total()
                && mine.all().zip(theirs.all()).all(|(mine, beside)| {
                    // Both are nearly always in the same order.
                    mine == beside || theirs.get_any(mine.member).is_some_and(|cell| is_same_cell(mine.value, cell))
                })
        };
        part.summary().is_seen_by(&self.image.seen)
            && self.has_entry(place, |entry| entry.inspect(kind, |mine, _| is_equal(mine)) == Some(true))
    }

    fn finish_part(&mut self) -> Result<(), Malformed> {
        const REPEATED: Malformed = Malformed("an element is listed twice");
        let Some(Incoming { db, key, elements, held, earlier_markers }) = self.part.take() else { return Ok(()) };
        let (place, kind) = (self.store.keyspace.place(db, &key), elements.kind());
        let part = elements.finish().ok_or(REPEATED)?;
        let is_twin = matches!(held, Held::Pack) && self.is_twin(place, &part);
        let offer = self.image.shards.entry(place.shard).or_default();
        let is_new = match (held, part) {
            _ if is_twin => {
                self.image.markers.truncate(earlier_markers);
                offer.rivals.push(Name { kind, key: &key }, None);
                true
            }
            (Held::Pack, Part::Pack(pack)) => {
                offer.rivals.push(Name { kind, key: &key }, Some(pack));
                true
            }
            (Held::Table(shared), rest) => {
                if rest.view().1.all().any(|record| shared.get(record.member).is_some()) {
                    return Err(REPEATED);
                }
                let patch = Prepared::Patch(Box::new(Patch::new(*shared)));
                offer.prepared.insert((key.clone(), kind), patch).is_none() && offer.add(key, rest)
            }
            (_, part) => {
                let is_patched = !offer.prepared.is_empty() && offer.prepared.contains_key(&(key.clone(), kind));
                !is_patched && offer.add(key, part)
            }
        };
        if is_new { Ok(()) } else { Err(Malformed("a key is listed twice")) }
    }

    pub fn finish(mut self) -> Result<Image, Malformed> {
        self.finish_part()?;
        Ok(self.image)
    }
}
