//! What lists and streams share: elements that are kept in the order of their members, and only assigned and removed.

use std::ops::Range;

use either::Either::{Left, Right};
use smallvec::SmallVec;

use super::collection::Cells;
use crate::crdt::short::{self, Value};
use crate::crdt::{Cell, packed};
use crate::error::Result;
use crate::store::{Event, Intent, Kind, Reach, Threshold, Txn};

pub const THRESHOLD: Threshold = Threshold { entries: 32, value: 2048, integers: 0 };

/// A member that is kept past a write.
pub type Member = SmallVec<[u8; 48]>;

/// Appends an element's new payload, given those that it has.
pub type Revision<'a> = dyn Fn(&mut dyn Iterator<Item = &[u8]>, &mut Vec<u8>) + 'a;

/// Where a walk begins, or an element goes or comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Head,
    Tail,
}

#[inline]
pub fn value_len(cell: &[u8]) -> usize {
    packed::sole_assign(cell).map_or(0, |assign| assign.payload.len())
}

/// The payload of a stored cell's one assign, or else its packed cell.
#[inline(always)]
fn sole_payload(cell: &[u8], cells: Cells) -> std::result::Result<&[u8], &[u8]> {
    match if cells == Cells::Short { short::value(cell) } else { Value::Whole(cell) } {
        Value::Payload(payload) => Ok(payload),
        Value::Whole(cell) => packed::sole_assign(cell).map(|assign| assign.payload).ok_or(cell),
        // Only a kind with scores or increments has these.
        Value::Word(_) | Value::Total(_) => Ok(&[]),
    }
}

/// The payloads of a stored cell's assigns, oldest first.
#[inline]
pub fn payloads(cell: &[u8], cells: Cells) -> impl Iterator<Item = &[u8]> {
    match sole_payload(cell, cells) {
        Ok(payload) => Left(std::iter::once(payload)),
        Err(cell) => Right(Cell::skim(cell).assigns.into_iter().map(|assign| assign.payload)),
    }
}

#[inline(always)]
pub fn newest_payload(cell: &[u8], cells: Cells) -> &[u8] {
    sole_payload(cell, cells).unwrap_or_else(|_| payloads(cell, cells).last().unwrap_or_default())
}

/// The elements of one kind in one key, to be written.
#[derive(Clone, Copy)]
pub struct Sequence<'k> {
    pub key: &'k [u8],
    pub kind: Kind,
}

impl Sequence<'_> {
    /// Assigns the payload that `write` appends.
    #[inline]
    pub fn assign(self, txn: &mut Txn, member: &[u8], event: Event, write: impl Fn(&mut Vec<u8>)) -> Result<()> {
        self.revise(txn, member, event, &|_, payload| write(payload))
    }

    /// The same, where `write` also gets the payloads that the element has, oldest first.
    pub fn revise(self, txn: &mut Txn, member: &[u8], event: Event, write: &Revision) -> Result<()> {
        txn.check_version("lists and streams")?;
        txn.edit(txn.element(self.key, self.kind, member), event, Reach::Element, |cell, payload| {
            write(&mut cell.assigns.iter().map(|assign| assign.payload), payload);
            Ok(Some(Intent::Assign))
        })
    }

    /// Returns whether it was there.
    pub fn remove(self, txn: &mut Txn, member: &[u8], event: Event) -> Result<bool> {
        txn.remove(txn.element(self.key, self.kind, member), event)
    }

    /// Removes the elements with these ranks, which must exist. If they are many, that may set the attempt back.
    pub fn remove_ranks(self, txn: &mut Txn, ranks: Range<usize>, event: Event) -> Result<()> {
        let Some(view) = txn.view(self.key, self.kind)?.and_then(|contents| contents.records()) else { return Ok(()) };
        if ranks.len() == view.len() && ranks.len() > 1 {
            // Deleting the key erases the same writes, without listing each to the peers.
            txn.delete(self.key, event);
        } else if !txn.trim(self.key, self.kind, ranks.clone(), event) {
            let view = txn.view(self.key, self.kind)?.and_then(|contents| contents.records());
            let records = view.into_iter().flat_map(|view| view.records(ranks.clone(), false));
            for member in records.map(|record| Member::from_slice(record.member)).collect::<SmallVec<[_; 2]>>() {
                self.remove(txn, &member, event)?;
            }
        }
        Ok(())
    }
}
