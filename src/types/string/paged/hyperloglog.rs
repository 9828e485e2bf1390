//! A HyperLogLog: an element for each page of 64 registers, whose member is its number. The greater register wins.
//!
//! A payload is the registers as a [`sketch`] packs them, or while few are set a place and a value for each of those.

use super::sketch::{self, MAX_VALUE, Sketch};
use crate::crdt::carried::Carried;
use crate::crdt::cell::Assign;
use crate::crdt::{Cell, Origins, Stamp};
use crate::error::{Error, Result};
use crate::store::{Contents, DataType, Description, Event, Intent, Kind, Reach, Threshold, Txn};
use crate::types::collection::Cells;
use crate::types::{HYPERLOGLOG, STRING, sequence, string};

const PAGE: usize = 64;
const PACKED_BYTES: usize = PAGE * 6 / 8;
/// A page with more registers that are set is packed. Each change of size moves a record.
const SPARSE_REGISTERS: usize = 8;

type Page = [u8; PAGE];

pub struct Type;

impl DataType for Type {
    const NAME: &str = "hyperloglog";
    const FAMILY: Option<Kind> = Some(STRING);
    const THRESHOLD: Option<Threshold> = Some(Threshold { entries: 128, value: usize::MAX, integers: 0 });
    const MERGE_EVENT: Event = Event::PfAdd;

    fn admits(member: &[u8]) -> bool {
        member.len() == 1
    }

    fn winner(_: &Cell, _: &Origins) -> Option<Stamp> {
        None
    }

    fn copy(cell: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        Some(payload_of(&page_of(cell)))
    }

    fn describe(_: &[u8], assign: &Assign, _: &Origins) -> Description {
        let mut page = [0; PAGE];
        absorb(&mut page, assign.payload);
        Description::assign(page.map(|value| value.to_string()).join(" ").into())
    }

    fn label(member: &[u8]) -> Option<Vec<u8>> {
        member.first().map(|&number| format!("registers from {}", usize::from(number) * PAGE).into())
    }
}

/// Raises a page's registers to those of a payload. Any bytes read as some page.
#[inline]
fn absorb(page: &mut Page, payload: &[u8]) {
    if payload.len() == PACKED_BYTES {
        for (held, three) in page.as_chunks_mut::<4>().0.iter_mut().zip(payload.as_chunks().0) {
            held.iter_mut().zip(sketch::unpack(three)).for_each(|(held, value)| *held = value.max(*held));
        }
    } else {
        for &[place, value] in payload.as_chunks().0 {
            let held = &mut page[usize::from(place) % PAGE];
            *held = (value & MAX_VALUE).max(*held);
        }
    }
}

/// One register of a payload.
#[inline]
fn register(payload: &[u8], place: usize) -> u8 {
    if payload.len() == PACKED_BYTES {
        return sketch::unpack(&payload.as_chunks().0[place / 4])[place % 4];
    }
    payload.as_chunks().0.iter().find(|[held, _]| usize::from(*held) == place).map_or(0, |[_, value]| value & MAX_VALUE)
}

fn page_of(cell: &Cell) -> Page {
    let mut page = [0; PAGE];
    cell.assigns.iter().for_each(|assign| absorb(&mut page, assign.payload));
    page
}

fn write_page(page: &Page, out: &mut Vec<u8>) {
    let set = (0..).zip(*page).filter(|&(_, value)| value != 0);
    if set.clone().count() > SPARSE_REGISTERS {
        sketch::pack(page, out);
    } else {
        out.extend(set.flat_map(<[u8; 2]>::from));
    }
}

fn payload_of(page: &Page) -> Vec<u8> {
    let mut payload = Vec::new();
    write_page(page, &mut payload);
    payload
}

/// The pages that are not blank, and the first.
fn pages(sketch: &Sketch) -> impl Iterator<Item = ([u8; 1], &Page)> {
    let all = (0..=u8::MAX).zip(sketch.0.as_chunks().0);
    all.filter(|&(number, page)| number == 0 || *page != [0; PAGE]).map(|(number, page)| ([number], page))
}

/// Raises a sketch's registers to those of a part.
pub(in crate::types) fn absorb_pages(sketch: &mut Sketch, contents: Contents) {
    for record in contents.records().into_iter().flat_map(|view| view.listed()) {
        let &[number] = record.member else { continue };
        let page = &mut sketch.0.as_chunks_mut().0[usize::from(number)];
        sequence::payloads(record.value, Cells::of(contents)).for_each(|payload| absorb(page, payload));
    }
}

/// Raises a sketch's registers to those of a key, which may be any string that holds one. Returns whether it exists.
pub fn absorb_key(sketch: &mut Sketch, txn: &Txn, key: &[u8]) -> Result<bool> {
    let Some(shown) = txn.of_family(key, STRING)? else { return Ok(false) };
    match shown.view().filter(|_| shown.kind == HYPERLOGLOG) {
        Some(contents) => absorb_pages(sketch, contents),
        None => sketch.absorb_string(&string::read(txn, key)?.unwrap_or_default())?,
    }
    Ok(true)
}

/// Makes a key of this kind, unless it is. Returns whether it has created it.
pub fn prepare(txn: &mut Txn, key: &[u8]) -> Result<bool> {
    super::check_version(txn)?;
    match txn.of_family(key, STRING)?.map(|shown| shown.kind) {
        Some(kind) if kind == HYPERLOGLOG => Ok(false),
        Some(_) => {
            let mut sketch = Sketch::default();
            absorb_key(&mut sketch, txn, key)?;
            let pages = pages(&sketch).map(|(member, page)| (member, payload_of(page)));
            super::convert(txn, key, HYPERLOGLOG, pages).map(|()| false)
        }
        None => {
            let first = txn.element(key, HYPERLOGLOG, &[0]);
            txn.edit(first, Event::PfAdd, Reach::Element, |_, _| Ok(Some(Intent::Assign))).map(|()| true)
        }
    }
}

/// Returns whether a register has changed.
#[inline]
pub fn add(txn: &mut Txn, key: &[u8], element: &[u8]) -> Result<bool> {
    super::check_version(txn)?;
    let (index, value) = sketch::place(element);
    match raise(txn, key, index, value) {
        Err(Error::WrongType) => prepare(txn, key).and_then(|_| raise(txn, key, index, value)),
        raised => raised,
    }
}

#[inline]
fn raise(txn: &mut Txn, key: &[u8], index: usize, value: u8) -> Result<bool> {
    let mut is_raised = false;
    txn.edit(txn.element(key, HYPERLOGLOG, &[(index / PAGE) as u8]), Event::PfAdd, Reach::Element, |cell, payload| {
        is_raised = cell.assigns.iter().all(|assign| register(assign.payload, index % PAGE) < value);
        if is_raised {
            let mut page = page_of(cell);
            page[index % PAGE] = value;
            write_page(&page, payload);
        }
        Ok(is_raised.then_some(Intent::Assign))
    })?;
    Ok(is_raised)
}

/// Raises a key's registers to those of a sketch.
pub fn unite(txn: &mut Txn, key: &[u8], sketch: &Sketch) -> Result<()> {
    prepare(txn, key)?;
    for (member, theirs) in pages(sketch) {
        txn.edit(txn.element(key, HYPERLOGLOG, &member), Event::PfAdd, Reach::Element, |cell, payload| {
            let held = page_of(cell);
            let page = std::array::from_fn(|place| held[place].max(theirs[place]));
            write_page(&page, payload);
            // The first is written in any case, as the command always counts as a change.
            Ok((page != held || member == [0]).then_some(Intent::Assign))
        })?;
    }
    Ok(())
}
