//! A stream: an element for each entry, whose member is its id, and after those an element for each of its [`note`]s.
//!
//! Entries of one origin arrive in the order of their ids, but may arrive after another's higher ones. So each entry has
//! its writer's tag, and a [`Group`] keeps a cursor for each writer.

mod entry;
mod group;
mod id;
mod member;
mod note;

use std::ops::{Range, RangeInclusive};

pub use entry::Entry;
pub use group::{Beginning, Group};
pub use id::Id;
pub use note::{Consumer, Pending, Tally};

use self::note::{Note, Writer};
use super::STREAM;
use super::collection::Cells;
use super::sequence::{self, End, Sequence};
use crate::collections::{Record, Sorting, View};
use crate::crdt::carried::Carried;
use crate::crdt::cell::Assign;
use crate::crdt::{Cell, Origins, Stamp};
use crate::error::Result;
use crate::store::{DataType, Description, Event, Threshold, Txn};

/// A writer has paused if its ids are so far apart.
const PAUSE_MS: u64 = 1000;
/// A writer's note is kept for so long after its last entry, even if that has gone, so that it need not come and go.
const WRITER_KEPT_MS: u64 = 60_000;

pub struct Type;

impl DataType for Type {
    const NAME: &str = "stream";
    const SORTING: Sorting = Sorting::ByMember;
    const THRESHOLD: Option<Threshold> = Some(sequence::THRESHOLD);
    const MERGE_EVENT: Event = Event::Xadd;

    fn admits(member: &[u8]) -> bool {
        member::meaning(member).is_some()
    }

    fn value_len(cell: &[u8]) -> usize {
        sequence::value_len(cell)
    }

    fn winner(cell: &Cell, _: &Origins) -> Option<Stamp> {
        cell.assigns.last().filter(|assign| !note::is_merged(assign.payload)).map(|assign| assign.stamp)
    }

    fn copy(cell: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        note::merged(cell.assigns.iter().map(|assign| assign.payload))
    }

    fn describe(_: &[u8], assign: &Assign, _: &Origins) -> Description {
        let pairs = || Entry::read(Id::MIN, assign.payload).pairs().flat_map(|(field, value)| [field, value]);
        let text = note::describe(assign.payload).map(Vec::from);
        Description::assign(text.unwrap_or_else(|| pairs().collect::<Vec<_>>().join(&b' ')))
    }

    fn label(member: &[u8]) -> Option<Vec<u8>> {
        member::meaning(member).map(|meaning| meaning.label())
    }
}

/// A stream that exists.
#[derive(Clone, Copy)]
pub struct Stream<'a> {
    view: View<'a>,
    cells: Cells,
}

/// What XINFO tells of a stream, and what a group's lag follows from.
#[derive(Clone, Copy)]
pub struct Summary {
    pub length: usize,
    /// The lowest id of an entry, or else zero.
    pub first: Id,
    pub last: Id,
    pub added: u64,
    pub max_deleted: Id,
}

impl<'a> Stream<'a> {
    #[inline]
    fn note<N: Note<'a>>(self, member: &[u8]) -> Option<N> {
        self.view.get(member).map(|cell| self.note_in(cell))
    }

    #[inline]
    fn note_in<N: Note<'a>>(self, cell: &'a [u8]) -> N {
        N::read(sequence::payloads(cell, self.cells))
    }

    /// The records from a member on.
    #[inline]
    fn records_from(self, member: &[u8]) -> impl Iterator<Item = Record<'a>> + use<'a> {
        self.view.records(self.view.count_before(member)..usize::MAX, false)
    }

    #[inline]
    fn entry_in(self, record: Record<'a>) -> Option<Entry<'a>> {
        Some(Entry::read(member::read_id(record.member)?, sequence::newest_payload(record.value, self.cells)))
    }

    fn writers(self) -> impl Iterator<Item = (u32, Writer)> {
        self.records_from(member::WRITERS)
            .map_while(move |record| Some((member::read_tag(record.member)?, self.note_in(record.value))))
    }

    fn tally(self) -> Tally {
        self.note(member::TALLY).unwrap_or_default()
    }

    /// How many entries it has.
    #[inline]
    pub fn length(self) -> usize {
        self.view.count_before(member::TALLY)
    }

    /// How many of them have a lower id.
    pub fn count_before(self, id: Id) -> usize {
        self.view.count_before(&member::entry(id))
    }

    /// The highest id that it has had.
    #[inline]
    pub fn last_id(self) -> Id {
        let length = self.length();
        let id = |record: Record<'a>| match record.member {
            member::TALLY => Some(self.note_in::<Tally>(record.value).last),
            member => member::read_id(member),
        };
        self.view.records(length.saturating_sub(1)..length + 1, false).filter_map(id).max().unwrap_or_default()
    }

    pub fn summary(self) -> Summary {
        let (Tally { removed, max_deleted, .. }, length) = (self.tally(), self.length());
        let first = self.view.records(0..1, false).find_map(|record| member::read_id(record.member));
        let (first, last, added) = (first.unwrap_or_default(), self.last_id(), removed.saturating_add(length as u64));
        Summary { length, first, last, added, max_deleted }
    }

    pub fn entry(self, id: Id) -> Option<Entry<'a>> {
        self.view.get(&member::entry(id)).map(|cell| Entry::read(id, sequence::newest_payload(cell, self.cells)))
    }

    /// Up to `most` of the entries with these ids, from one end.
    pub fn entries(self, ids: RangeInclusive<Id>, from: End, most: usize) -> impl Iterator<Item = Entry<'a>> {
        let end = ids.end().next().map_or_else(|| self.length(), |after| self.count_before(after));
        let Range { start, end } = self.count_before(*ids.start())..end;
        let ranks = match from {
            End::Head => start..end.min(start.saturating_add(most)),
            End::Tail => start.max(end.saturating_sub(most))..end,
        };
        self.view.records(ranks, from == End::Tail).filter_map(move |record| self.entry_in(record))
    }
}

#[inline]
pub fn read<'t>(txn: &'t Txn, key: &[u8]) -> Result<Option<Stream<'t>>> {
    Ok(txn
        .view(key, STREAM)?
        .and_then(|contents| Some(Stream { view: contents.records()?, cells: Cells::of(contents) })))
}

/// The member of the entry with an id.
pub fn member_of(id: Id) -> Vec<u8> {
    member::entry(id).into_vec()
}

#[inline]
fn elements(key: &[u8]) -> Sequence<'_> {
    Sequence { key, kind: STREAM }
}

#[inline]
fn put<'n>(txn: &mut Txn, key: &[u8], member: &[u8], note: &impl Note<'n>, event: Event) -> Result<()> {
    elements(key).assign(txn, member, event, |payload| note.write(payload))
}

/// Adds an entry, whose id must be above the last.
#[inline]
pub fn add<'w>(txn: &mut Txn, key: &[u8], id: Id, words: impl Iterator<Item = &'w [u8]> + Clone) -> Result<()> {
    let (tag, elements) = (txn.tag(), elements(key));
    elements.assign(txn, &member::entry(id), Event::Xadd, |out| entry::write_payload(id, tag, words.clone(), out))?;
    elements.revise(txn, &member::writer(tag), Event::Xadd, &|payloads, out| {
        let Writer { top, pause } = Writer::read(payloads);
        let pause = match () {
            // XSETID has taken the last id back, and so all entries from there on had gone.
            () if id <= top => Default::default(),
            () if top == Id::MIN || id.ms - top.ms > PAUSE_MS => (top, id),
            () => pause,
        };
        Writer { top: id, pause }.write(out);
    })
}

/// Changes the tally of a stream, which it creates if need be. Its last id is up to date when `change` gets it.
pub fn revise_tally(txn: &mut Txn, key: &[u8], event: Event, change: impl FnOnce(&mut Tally)) -> Result<()> {
    let mut tally =
        read(txn, key)?.map_or_else(Tally::default, |stream| Tally { last: stream.last_id(), ..stream.tally() });
    change(&mut tally);
    put(txn, key, member::TALLY, &tally, event)
}

/// Removes the first `count` entries, which must exist. If they are many, an attempt must keep its undo.
pub fn trim(txn: &mut Txn, key: &[u8], count: usize) -> Result<()> {
    if count == 0 {
        return Ok(());
    }
    revise_tally(txn, key, Event::Xtrim, |tally| tally.removed = tally.removed.saturating_add(count as u64))?;
    elements(key).remove_ranks(txn, 0..count, Event::Xtrim)?;
    forget_writers(txn, key, Event::Xtrim)
}

/// Removes the entries with these ids, and returns how many there were.
pub fn delete(txn: &mut Txn, key: &[u8], mut ids: Vec<Id>) -> Result<usize> {
    let Some(stream) = read(txn, key)? else { return Ok(0) };
    ids.sort_unstable();
    ids.dedup();
    ids.retain(|&id| stream.entry(id).is_some());
    let Some(&highest) = ids.last() else { return Ok(0) };
    revise_tally(txn, key, Event::Xdel, |tally| {
        tally.removed = tally.removed.saturating_add(ids.len() as u64);
        tally.max_deleted = tally.max_deleted.max(highest);
    })?;
    for &id in &ids {
        elements(key).remove(txn, &member::entry(id), Event::Xdel)?;
    }
    forget_writers(txn, key, Event::Xdel)?;
    Ok(ids.len())
}

/// Removes the notes of other writers whose entries have all gone. One that writes meanwhile keeps its own.
fn forget_writers(txn: &mut Txn, key: &[u8], event: Event) -> Result<()> {
    let Some(stream) = read(txn, key)? else { return Ok(()) };
    let has_gone = |(tag, Writer { top, .. }): &(u32, Writer)| {
        *tag != txn.tag()
            && top.ms.abs_diff(txn.now_ms()) > WRITER_KEPT_MS
            && stream.entries(Id::MIN..=*top, End::Head, 1).next().is_none()
    };
    for (tag, _) in stream.writers().filter(has_gone).collect::<Vec<_>>() {
        elements(key).remove(txn, &member::writer(tag), event)?;
    }
    Ok(())
}
