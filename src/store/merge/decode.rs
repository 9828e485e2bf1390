//! Decoding a snapshot into an [`Image`]. It may come from a damaged file or a hostile peer.
//!
//! Two nodes mostly hold the same, so each part is compared with the store's as it is decoded, and what is equal is not
//! kept a second time: see [`super::rivals`] for small parts and [`super::amendment`] for large ones.

use super::amendment::{self, Amendment};
use super::cells::{Clocks, Sides, is_idle};
use super::image::{Image, Prepared};
use super::rivals::Name;
use crate::codec::{self, Malformed};
use crate::collections::{Checklist, View};
use crate::crdt::{Cell, Clock, OriginId, Stamp, Time};
use crate::store::entry::{Entry, Key, Kind, Large, Part, PartBuilder, Stored};
use crate::store::journal::{Checkpoint, Marked, Marker};
use crate::store::keyspace::{Access, DATABASES, Place};
use crate::store::snapshot::Item;
use crate::store::txn::Replica;

pub struct ImageBuilder<'s> {
    replica: &'s Replica,
    /// The store's number for each of the snapshot's origins.
    numbering: Vec<OriginId>,
    image: Image,
    part: Option<Incoming<'s>>,
    scratch: Vec<u8>,
}

/// The part that is being decoded.
struct Incoming<'s> {
    db: u8,
    key: Key,
    elements: PartBuilder<'s>,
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
    pub(in crate::store) fn new(replica: &'s Replica, checkpoint: &Checkpoint) -> Result<Self, Malformed> {
        let journal = replica.journal();
        let numbering =
            checkpoint.origins.iter().map(|origin| replica.intern(origin)).collect::<Result<Vec<_>, _>>()?;
        let renumber = |stamp: Stamp| {
            let origin = numbering.get(stamp.origin.index()).filter(|_| stamp.time < Time::END);
            Ok(Stamp { origin: *origin.ok_or(Malformed("a clock is impossible"))?, ..stamp })
        };
        let clock: Clock = checkpoint.clock.stamps().map(renumber).collect::<Result<_, _>>()?;
        if journal.has_begun() && clock.get(journal.writer().id) > journal.time_of(journal.writer().id) {
            return Err(Malformed("a snapshot claims writes that this node never made"));
        }
        let image = Image { clock, seen: journal.clock(), members: checkpoint.members.clone(), ..Image::default() };
        Ok(Self { replica, numbering, image, part: None, scratch: Vec::new() })
    }

    /// Takes the snapshot's next chunk.
    pub fn push(&mut self, mut chunk: &[u8]) -> Result<(), Malformed> {
        while !chunk.is_empty() {
            match codec::take(&mut chunk)? {
                Item::Part { db, .. } if db >= DATABASES => return Err(Malformed("a key is in an unknown database")),
                Item::Part { db, kind, key } => {
                    let kind = self.replica.schema().find_variant(kind)?;
                    self.finish_part()?;
                    let (held, earlier_markers) = (self.held(db, key, kind), self.image.markers.len());
                    let elements = PartBuilder::new(self.replica.schema(), kind);
                    self.part = Some(Incoming { db, key: key.into(), elements, held, earlier_markers });
                }
                Item::Element(member, cell) => self.push_element(member, cell)?,
            }
        }
        Ok(())
    }

    /// Whether the store has an entry for a key, and it passes `test`.
    fn has_entry(&self, place: Place, test: impl FnOnce(&Entry) -> bool) -> bool {
        self.replica.keyspace().visit(place.shard, Access::Read, |shard| shard.get(place).is_some_and(test))
    }

    fn held(&self, db: u8, key: &[u8], kind: Kind) -> Held {
        let place = self.replica.keyspace().place(db, key);
        // An empty node takes no locks for this.
        if self.replica.keyspace().keys_in(place.shard) == 0 {
            return Held::Nothing;
        }
        let mut frozen = None;
        let is_small = self.has_entry(place, |entry| {
            let Some(Stored { large, .. }) = entry.part_where(self.replica.schema(), |held| held == kind) else {
                return kind == Kind::LIFE && entry.has_records();
            };
            let shares_writes = |large: &&Large| !large.summary().is_unseen_by(&self.image.clock);
            frozen = large.filter(shares_writes).map(|large| large.table().freeze());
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
        let (kind, schema) = (part.elements.kind(), self.replica.schema());
        let cell = Cell::import(cell, &self.numbering, &self.image.clock, schema.origins())?;
        let has_fitting_writes =
            (kind.counts() || cell.runs.is_empty()) && (kind.may_expire() || cell.terms.is_empty());
        if !schema.admits(kind, member) || !has_fitting_writes {
            return Err(Malformed("an element does not fit its type"));
        }
        if let Held::Table(shared) = &mut part.held {
            self.scratch.clear();
            cell.encode(&mut self.scratch);
            let clocks = Clocks { mine: &self.image.seen, theirs: &self.image.clock };
            // The store's cell can stand for one that would not change it, and its markers are listed already.
            if shared.tick_if(member, |mine| is_idle(clocks, Sides { mine, theirs: &self.scratch }, schema.origins())) {
                return Ok(());
            }
            if part.elements.total() >= amendment::limit(self.replica, shared.total()) {
                part.elements.push_ticked(std::mem::take(shared.as_mut()));
                part.held = Held::Nothing;
            }
        }
        self.image
            .markers
            .extend(cell.markers().map(|last| Marker::new(part.db, &part.key, kind, Marked::One(member.into()), last)));
        part.elements.push(member, &cell);
        Ok(())
    }

    fn is_twin(&self, place: Place, part: &Part) -> bool {
        let (kind, theirs, schema) = (part.kind(), part.view(), self.replica.schema());
        let is_equal = |mine: View| {
            mine.total() == theirs.total()
                && mine.all().zip(theirs.all()).all(|(mine, beside)| {
                    // Both are nearly always in the same order.
                    mine == beside || theirs.get_any(mine.member).is_some_and(|cell| is_same_cell(mine.value, cell))
                })
        };
        part.summary().is_seen_by(&self.image.seen)
            && self.has_entry(place, |entry| entry.inspect(kind, schema, |mine| is_equal(mine.view)) == Some(true))
    }

    fn finish_part(&mut self) -> Result<(), Malformed> {
        const REPEATED: Malformed = Malformed("an element is listed twice");
        let Some(Incoming { db, key, elements, held, earlier_markers }) = self.part.take() else { return Ok(()) };
        let (place, kind) = (self.replica.keyspace().place(db, &key), elements.kind());
        let part = elements.finish().ok_or(REPEATED)?;
        let is_twin = matches!(held, Held::Pack) && self.is_twin(place, &part);
        let offer = self.image.shards.entry(place.shard).or_default();
        let is_new = match (held, part) {
            _ if is_twin => {
                self.image.markers.truncate(earlier_markers);
                offer.rivals.push(Name { kind: kind.number(), key: &key }, None);
                true
            }
            (Held::Pack, Part::Pack(_, pack)) => {
                offer.rivals.push(Name { kind: kind.code(), key: &key }, Some(pack));
                true
            }
            (Held::Table(shared), rest) => {
                if rest.view().all().any(|record| shared.get(record.member).is_some()) {
                    return Err(REPEATED);
                }
                let amendment = Prepared::Amendment(Box::new(Amendment::new(*shared)));
                offer.prepared.insert((key.clone(), kind), amendment).is_none()
                    && offer.add(key, rest, self.replica.schema())
            }
            (_, part) => {
                let is_amended = !offer.prepared.is_empty() && offer.prepared.contains_key(&(key.clone(), kind));
                !is_amended && offer.add(key, part, self.replica.schema())
            }
        };
        if is_new { Ok(()) } else { Err(Malformed("a key is listed twice")) }
    }

    pub fn finish(mut self) -> Result<Image, Malformed> {
        self.finish_part()?;
        Ok(self.image)
    }
}

/// Whether two packed cells hold the same, which they may do in different bytes.
fn is_same_cell(one: &[u8], other: &[u8]) -> bool {
    one == other || Cell::decode(one) == Cell::decode(other)
}
