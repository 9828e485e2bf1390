//! A frozen table whose records can be looked up and ticked off.
//!
//! The ticked records stand for a second collection that is much like the table, at the price of an index and a bit
//! for each record.

use super::arena::{Arena, Frozen, Handle};
use super::index::{Hash, Index};
use super::record::Record;

pub struct Checklist {
    arena: Arena,
    index: Index,
    ticks: Ticks,
}

/// A bit for each of an arena's ordinals.
struct Ticks(Vec<u64>);

impl Ticks {
    fn set(&mut self, ordinal: usize) {
        self.0[ordinal / 64] |= 1 << (ordinal % 64);
    }

    fn has(&self, ordinal: usize) -> bool {
        self.0[ordinal / 64] & 1 << (ordinal % 64) != 0
    }
}

impl Default for Checklist {
    fn default() -> Self {
        Self::new(Frozen::default())
    }
}

impl Checklist {
    pub fn new(frozen: Frozen) -> Self {
        let arena = Arena::reading(frozen);
        let index = Index::of(&arena).expect("a table holds no member twice");
        let ticks = Ticks(vec![0; arena.ordinals().div_ceil(64)]);
        Self { arena, index, ticks }
    }

    /// How many records there are, ticked or not.
    pub fn total(&self) -> usize {
        self.arena.contents().total()
    }

    fn find(&self, member: &[u8]) -> Option<Handle> {
        self.index.find(Hash::of(member), member, &self.arena)
    }

    /// Ticks a member's record, if there is one and `accepts` its value. Returns whether it did.
    pub fn tick_if(&mut self, member: &[u8], accepts: impl FnOnce(&[u8]) -> bool) -> bool {
        let Some(handle) = self.find(member).filter(|&handle| accepts(self.arena.record(handle).value)) else {
            return false;
        };
        self.ticks.set(self.arena.ordinal(handle));
        true
    }

    /// A ticked member's value.
    pub fn get(&self, member: &[u8]) -> Option<&[u8]> {
        let handle = self.find(member).filter(|&handle| self.ticks.has(self.arena.ordinal(handle)))?;
        Some(self.arena.record(handle).value)
    }

    /// Visits the ticked records, and lets go of the memory on the way.
    pub fn drain(self, mut visit: impl FnMut(Record)) {
        let Self { arena, index, ticks } = self;
        drop(index);
        arena.drain(|ordinal, record| {
            if ticks.has(ordinal) {
                visit(record);
            }
        });
    }
}
