//! What a command can read of its locked keys. An expired key reads as absent, and another type as an error.

use std::time::Duration;

use smallvec::SmallVec;

use super::Txn;
use super::op::Element;
use crate::crdt::Cell;
use crate::error::{Error, Result};
use crate::store::entry::{Contents, Entry, Kind, Large, LiveWrite, Unfolded};
use crate::store::keyspace::{Access, Candidate, Census, DATABASES, Place, Policy, ShardId, Waiting, Walk};

/// The most keys of one shard that are looked at for some that may be evicted.
const MOST_DRAWN: usize = 64;

/// A key that users can see.
#[derive(Clone, Copy)]
pub struct Shown<'a> {
    pub(super) entry: &'a Entry,
    pub kind: Kind,
}

impl<'a> Shown<'a> {
    /// Its elements. A kind that is declared may have none.
    #[inline]
    pub fn view(self) -> Option<Contents<'a>> {
        self.entry.contents(self.kind)
    }

    /// The same with their packed cells.
    pub fn unfold(self) -> Option<Unfolded<'a>> {
        self.view().map(Contents::unfold)
    }
}

impl<'s> Txn<'s> {
    #[inline]
    pub(super) fn entry(&self, place: Place) -> Option<&Entry> {
        self.locked.get(place.shard).get(place)
    }

    /// Whether the key has data or elements whose deadline has passed.
    pub fn looks_expired(&self, key: &[u8]) -> bool {
        let status = self.status(self.place(key));
        let has_lapsed = self.entry(self.place(key)).is_some_and(|entry| entry.times().chore_ms < self.now_ms());
        has_lapsed || (status.kind.is_some() && status.is_expired(self.now_ms()))
    }

    pub(in crate::store) fn may_expire(&self, place: Place) -> bool {
        self.status(place).deadline.is_some()
    }

    /// The variant that a key is declared to be, if users see it.
    #[inline]
    pub fn variant(&self, place: Place) -> Option<Kind> {
        self.entry(place)?.contents(Kind::DECLARATION)?;
        self.shown(place).map(|shown| shown.kind).filter(|kind| kind.is_variant())
    }

    /// A kind, or the variant of it that a key declares, expired or not.
    pub(super) fn ordered(&self, place: Place, kind: Kind) -> Kind {
        self.status(place).kind.filter(|&shown| shown == kind).unwrap_or(kind)
    }

    /// The key's part of this kind, if that is a table.
    #[inline]
    pub(super) fn large(&self, place: Place, kind: Kind) -> Option<&Large> {
        self.entry(place)?.form().right()?.iter().find(|part| part.kind() == kind)?.borrowed().large
    }

    /// Whether the key has more elements than a command should go through.
    pub(in crate::store) fn is_large(&self, place: Place) -> bool {
        let mut parts = self.entry(place).into_iter().flat_map(|entry| entry.parts(self.schema()));
        parts.any(|part| self.keyspace().is_large(part.large))
    }

    /// The key, if users can see it. Looking does not count as a miss.
    #[inline]
    pub fn shown(&self, place: Place) -> Option<Shown<'_>> {
        let entry = self.entry(place)?;
        Some(Shown { entry, kind: entry.status(self.schema()).shown(self.now_ms())? })
    }

    /// Whether the key exists. It is an error if it does, and is not of this kind.
    pub fn exists_as(&self, place: Place, kind: Kind) -> Result<bool> {
        self.shown(place).map_or(Ok(false), |shown| if shown.kind == kind { Ok(true) } else { Err(Error::WrongType) })
    }

    /// An element's cell, which is empty if users do not see the key as that kind. A compact one is unfolded in `room`.
    pub fn cell<'a>(&'a self, element: Element, room: &'a mut Vec<u8>) -> Cell<'a> {
        let shown = self.shown(element.place).filter(|shown| shown.kind == element.kind);
        Cell::decode(shown.and_then(|shown| shown.view()?.cell(element.member, room)).unwrap_or_default())
    }

    #[inline]
    fn find(&self, key: &[u8]) -> Option<Shown<'_>> {
        let place = self.place(key);
        let found = self.shown(place);
        match found {
            Some(shown) if self.is_new_use(place) => self.keyspace().meter().touch(shown.entry.usage()),
            Some(_) => {}
            None => self.has_missed.set(true),
        }
        found
    }

    /// Whether a look at a key counts as a use, which it does once for each command.
    #[inline(always)]
    pub(super) fn is_new_use(&self, place: Place) -> bool {
        self.counts_uses && self.last_used.replace(place.hash) != place.hash
    }

    /// A key of this family, whatever its kind.
    #[inline]
    pub fn of_family(&self, key: &[u8], family: Kind) -> Result<Option<Shown<'_>>> {
        match self.find(key) {
            Some(shown) if shown.kind != family && shown.kind.family() != family => Err(Error::WrongType),
            found => Ok(found),
        }
    }

    /// Whether the node counts how often its keys are used, and so does not know when.
    pub fn counts_frequency(&self) -> bool {
        self.keyspace().meter().counts()
    }

    /// How long ago a key was used, if it exists.
    pub fn idle_time(&self, key: &[u8]) -> Option<Duration> {
        Some(self.keyspace().meter().idle(self.find(key)?.entry.usage()))
    }

    pub fn frequency(&self, key: &[u8]) -> Option<u8> {
        Some(self.keyspace().meter().frequency(self.find(key)?.entry.usage()))
    }

    /// Some keys of a shard that may be evicted, unless that is in use. It is locked in place of all others.
    pub(in crate::store) fn sample(
        &mut self,
        id: ShardId,
        policy: Policy,
        most: usize,
        random: &mut fastrand::Rng,
    ) -> Option<SmallVec<[Candidate; 4]>> {
        self.locked.replace(self.replica.keyspace(), [id], Access::Read, Waiting::Briefly).ok()?;
        let mut candidates = SmallVec::<[Candidate; 4]>::new();
        // Exclusive keys may be most of a shard.
        let drawn = if self.has_rules() { MOST_DRAWN } else { most };
        self.locked.get(id).sample(policy, drawn, random, |candidate| {
            if !self.is_ruled(&candidate.key) {
                candidates.push(candidate);
            }
            candidates.len() < most
        });
        Some(candidates)
    }

    /// Whether the command has looked for a key that is absent.
    #[inline]
    pub fn has_missed(&self) -> bool {
        self.has_missed.get()
    }

    /// The elements of a key of this family. One that is declared and empty reads as absent.
    #[inline]
    pub fn view(&self, key: &[u8], family: Kind) -> Result<Option<Contents<'_>>> {
        match self.find(key) {
            Some(shown) if shown.kind.code() == family.code() => Ok(shown.entry.contents(family)),
            Some(shown) if shown.kind.family() == family => Ok(shown.view().filter(|view| !view.is_empty())),
            Some(_) => Err(Error::WrongType),
            None => Ok(None),
        }
    }

    /// The key's family, if it exists.
    #[inline]
    pub fn kind(&self, key: &[u8]) -> Option<Kind> {
        self.find(key).map(|shown| shown.kind.family())
    }

    /// When the key expires, in milliseconds since 1970, if it exists and has an expiry.
    pub fn deadline(&self, key: &[u8]) -> Option<u64> {
        let status = self.status(self.place(key));
        status.shown(self.now_ms()).and(status.deadline)
    }

    /// About how many bytes the key takes, if it exists.
    pub fn memory(&self, key: &[u8]) -> Option<usize> {
        let entry = self.shown(self.place(key))?.entry;
        let slot = size_of::<Entry>() + key.len();
        Some(slot + entry.parts(self.schema()).map(|part| part.view.bytes()).sum::<usize>())
    }

    /// Visits the live writes of a key, or of one member of it, until `visit` returns false.
    pub fn explain(&self, key: &[u8], member: Option<&[u8]>, visit: impl FnMut(LiveWrite) -> bool) {
        if let Some(entry) = self.entry(self.place(key)) {
            entry.explain(self.schema(), self.now_ms(), member, visit);
        }
    }

    /// The selected database, for a command that names no key.
    pub fn walk(&self) -> Walk<'_, 's> {
        Walk::new(self.keyspace(), &self.locked, self.db, self.now_ms())
    }

    pub fn census(&self, db: u8) -> Census {
        Walk::new(self.keyspace(), &self.locked, db, self.now_ms()).census()
    }

    /// How many keys have a field or member that will expire.
    pub fn count_with_terms(&self, db: u8) -> usize {
        self.keyspace().shards_of(db).map(|id| self.keyspace().timetable(id).lock().expiring()).sum()
    }

    /// The databases that have keys.
    pub fn censuses(&self) -> impl Iterator<Item = (u8, Census)> + use<'_, 's> {
        (0..DATABASES).map(|db| (db, self.census(db))).filter(|(_, census)| census.keys > 0)
    }
}
