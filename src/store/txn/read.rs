//! What a command can read of its locked keys. An expired key reads as absent, and another type as an error.

use super::Txn;
use super::op::Element;
use crate::crdt::Cell;
use crate::error::{Error, Result};
use crate::store::entry::{Contents, Entry, Kind, Large, LiveWrite, Unfolded};
use crate::store::keyspace::{Census, DATABASES, Place, Walk};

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

    /// Whether the key has data whose deadline has passed.
    pub fn looks_expired(&self, key: &[u8]) -> bool {
        let status = self.status(self.place(key));
        status.kind.is_some() && status.is_expired(self.now_ms())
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
        let found = self.shown(self.place(key));
        if found.is_none() {
            self.has_missed.set(true);
        }
        found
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
            Some(shown) if shown.kind == family => Ok(shown.entry.contents(family)),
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

    /// The databases that have keys.
    pub fn censuses(&self) -> impl Iterator<Item = (u8, Census)> + use<'_, 's> {
        (0..DATABASES).map(|db| (db, self.census(db))).filter(|(_, census)| census.keys > 0)
    }
}
