//! A bitmap: an element for each page of [`flips`](super::flips), whose member is its number. A blank page needs none,
//! unless it is the last.

use std::ops::Range;

use super::flips::{BYTES, Flips};
use crate::collections::{Record, Sorting, View};
use crate::crdt::carried::Carried;
use crate::crdt::cell::Assign;
use crate::crdt::{Cell, Origins, Stamp};
use crate::error::{Error, Result};
use crate::store::{Contents, DataType, Description, Event, Intent, Kind, Reach, Threshold, Txn};
use crate::types::collection::Cells;
use crate::types::{BITMAP, STRING, sequence};

/// As in Redis, a bit's offset has 32 bits.
pub const MAX_BYTES: usize = 1 << 29;

pub struct Type;

impl DataType for Type {
    const NAME: &str = "bitmap";
    const FAMILY: Option<Kind> = Some(STRING);
    const SORTING: Sorting = Sorting::ByMemberIndexed;
    const THRESHOLD: Option<Threshold> = Some(Threshold { entries: 32, value: usize::MAX, integers: 0 });
    const MERGE_EVENT: Event = Event::SetBit;

    fn admits(member: &[u8]) -> bool {
        start_of(member).is_some()
    }

    fn winner(_: &Cell, _: &Origins) -> Option<Stamp> {
        None
    }

    fn copy(cell: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        let page = flips(cell);
        Some(first_payload(&page.bits()[..page.len()]))
    }

    fn describe(_: &[u8], assign: &Assign, _: &Origins) -> Description {
        let page = Flips::read([assign.payload].into_iter());
        Description::assign(
            page.bits()[..page.len()].iter().flat_map(|byte| format!("{byte:02x}").into_bytes()).collect(),
        )
    }

    fn label(member: &[u8]) -> Option<Vec<u8>> {
        start_of(member).map(|start| format!("bits from {}", start * 8).into())
    }
}

/// That of the page which holds a byte.
#[inline]
pub fn member(offset: usize) -> [u8; 4] {
    ((offset / BYTES) as u32).to_be_bytes()
}

#[inline]
fn start_of(member: &[u8]) -> Option<usize> {
    Some(u32::from_be_bytes(member.try_into().ok()?) as usize * BYTES).filter(|&start| start < MAX_BYTES)
}

#[inline]
fn flips(cell: &Cell) -> Flips {
    Flips::read(cell.assigns.iter().map(|assign| assign.payload))
}

/// That of a page which had no bits before.
fn first_payload(bytes: &[u8]) -> Vec<u8> {
    let (mut page, mut payload) = (Flips::default(), Vec::new());
    page.set(0, bytes);
    page.write(&mut payload);
    payload
}

/// A bitmap that exists.
#[derive(Clone, Copy)]
pub struct Bitmap<'a> {
    view: View<'a>,
    cells: Cells,
}

impl<'a> Bitmap<'a> {
    #[inline]
    pub(in crate::types) fn new(contents: Contents<'a>) -> Option<Self> {
        Some(Self { view: contents.records()?, cells: Cells::of(contents) })
    }

    /// Where a page begins, and what it holds.
    #[inline]
    fn page(self, record: Record) -> Option<(usize, Flips)> {
        Some((start_of(record.member)?, Flips::read(sequence::payloads(record.value, self.cells))))
    }

    /// In bytes.
    pub fn size(self) -> usize {
        let last = self.view.records(self.view.len().saturating_sub(1)..usize::MAX, false).next();
        last.and_then(|record| self.page(record)).map_or(0, |(start, page)| start + page.len())
    }

    /// The byte at an offset, or zero.
    #[inline]
    pub fn byte(self, offset: usize) -> u8 {
        let cell = self.view.get(&member(offset));
        cell.map_or(0, |cell| Flips::read(sequence::payloads(cell, self.cells)).bits()[offset % BYTES])
    }

    /// Shows `visit` the pieces of a span that have a page, each with its offset, for as long as that returns true.
    pub fn for_each_piece(self, span: Range<usize>, mut visit: impl FnMut(usize, &[u8]) -> bool) {
        let first = self.view.count_before(&member(span.start.min(MAX_BYTES)));
        let records = self.view.records(first..first + span.len() / BYTES + 2, false);
        let pages = records.filter_map(|record| self.page(record)).take_while(|&(start, _)| start < span.end);
        for (start, page) in pages {
            let piece = span.start.saturating_sub(start)..BYTES.min(span.end - start);
            if !visit(start + piece.start, page.bits().get(piece).unwrap_or_default()) {
                return;
            }
        }
    }
}

/// Makes a bitmap of a key that is a string with this value.
pub(in crate::types) fn convert(txn: &mut Txn, key: &[u8], value: &[u8]) -> Result<()> {
    super::check_version(txn)?;
    if value.len() > MAX_BYTES {
        return Err(Error::err("the string is longer than the 512 MB that a bitmap can be"));
    }
    let last = value.len().saturating_sub(1) / BYTES;
    let pages =
        (0..=last).map(|number| (number * BYTES, &value[number * BYTES..value.len().min((number + 1) * BYTES)]));
    let needed = pages.filter(|&(start, bytes)| start == last * BYTES || bytes.iter().any(|&byte| byte != 0));
    super::convert(txn, key, BITMAP, needed.map(|(start, bytes)| (member(start), first_payload(bytes))))
}

/// Lets `change` see the page that holds a byte, and writes that if it returns true. The key must be a bitmap, or absent.
#[inline]
fn edit(
    txn: &mut Txn,
    key: &[u8],
    offset: usize,
    event: Event,
    mut change: impl FnMut(&mut Flips) -> bool,
) -> Result<()> {
    super::check_version(txn)?;
    txn.edit(txn.element(key, BITMAP, &member(offset)), event, Reach::Element, |cell, payload| {
        let mut page = flips(cell);
        let is_changed = change(&mut page);
        is_changed.then(|| page.write(payload));
        Ok(is_changed.then_some(Intent::Assign))
    })
}

/// Sets the bits of `mask` in one byte, and returns what that was.
#[inline]
pub(in crate::types) fn set_bits(txn: &mut Txn, key: &[u8], offset: usize, mask: u8) -> Result<u8> {
    let mut old = 0;
    edit(txn, key, offset, Event::SetBit, |page| {
        old = page.bits()[offset % BYTES];
        old & mask != mask && page.set(offset % BYTES, &[old | mask])
    })?;
    Ok(old)
}

/// Writes bytes at an offset, as flips of the bits that differ.
pub(in crate::types) fn write(
    txn: &mut Txn,
    key: &[u8],
    mut offset: usize,
    mut bytes: &[u8],
    event: Event,
) -> Result<()> {
    while let Some(piece) = bytes.split_off(..bytes.len().min(BYTES - offset % BYTES)).filter(|piece| !piece.is_empty())
    {
        edit(txn, key, offset, event, |page| page.set(offset % BYTES, piece))?;
        offset += piece.len();
    }
    Ok(())
}
