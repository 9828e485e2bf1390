//! A snapshot, decoded and checked, ready to be merged. It may come from a damaged file or a hostile peer.

use std::collections::{BTreeMap, HashMap};

use super::capture::Item;
use super::entry::Entry;
use super::key::Key;
use super::keyspace::ShardId;
use super::markers::Marker;
use super::part::PartBuilder;
use super::premerge::Prepared;
use super::{Checkpoint, DATABASES, Kind, Store};
use crate::codec::{self, Malformed};
use crate::crdt::{Cell, Clock, Members, OriginId, Stamp, Time};

pub(super) type PreparedParts = BTreeMap<(Key, Kind), Prepared>;
pub(super) type Entries = HashMap<Key, Entry, ahash::RandomState>;

/// Its origins are numbered, and its keys sharded, as the store that it was built for does.
#[derive(Default)]
pub struct Image {
    pub(super) clock: Clock,
    pub(super) members: Members,
    pub(super) shards: BTreeMap<ShardId, Entries>,
    pub(super) markers: Vec<Marker>,
    pub(super) prepared: BTreeMap<ShardId, PreparedParts>,
}

pub struct ImageBuilder<'s> {
    store: &'s Store,
    /// The store's number for each of the snapshot's origins.
    numbering: Vec<OriginId>,
    image: Image,
    part: Option<(u8, Key, PartBuilder)>,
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
        let image = Image { clock, members: checkpoint.members.clone(), ..Image::default() };
        Ok(Self { store, numbering, image, part: None })
    }

    /// Takes the snapshot's next chunk.
    pub fn push(&mut self, mut chunk: &[u8]) -> Result<(), Malformed> {
        while !chunk.is_empty() {
            match codec::take(&mut chunk)? {
                Item::Part { db, .. } if db >= DATABASES => return Err(Malformed("a key is in an unknown database")),
                Item::Part { db, kind, key } => {
                    self.finish_part()?;
                    self.part = Some((db, key.into(), PartBuilder::new(kind)));
                }
                Item::Element(member, cell) => {
                    let (db, key, part) = self.part.as_mut().ok_or(Malformed("an element belongs to no key"))?;
                    let cell = Cell::import(cell, &self.numbering, &self.image.clock, &self.store.origins)?;
                    if !part.kind().admits(member, !cell.runs.is_empty()) {
                        return Err(Malformed("an element does not fit its type"));
                    }
                    self.image
                        .markers
                        .extend(cell.markers().map(|last| Marker::new(*db, key, part.kind(), Some(member), last)));
                    part.push(member, &cell, &self.store.thresholds);
                }
            }
        }
        Ok(())
    }

    fn finish_part(&mut self) -> Result<(), Malformed> {
        let Some((db, key, part)) = self.part.take() else { return Ok(()) };
        let part = part.finish().ok_or(Malformed("an element is listed twice"))?;
        let entries = self.image.shards.entry(self.store.keyspace.place(db, &key).shard).or_default();
        match entries.get_mut(&key) {
            None => drop(entries.insert(key, Entry::from(smallvec::smallvec![part]))),
            Some(entry) if entry.view(part.kind()).is_some() => return Err(Malformed("a key is listed twice")),
            Some(entry) => entry.with_part(part.kind(), |empty| *empty = part),
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Image, Malformed> {
        self.finish_part()?;
        Ok(self.image)
    }
}
