//! A HyperLogLog: an element for each page of 64 registers, whose member is its number. The greater register wins.
//!
//! A payload is the registers as a [`sketch`] packs them, or while few are set a place and a value for each of those.

use super::sketch::{self, MAX_VALUE, Sketch};
use crate::crdt::carried::Carried;
use crate::crdt::cell::Assign;
use crate::crdt::{Cell, Origins, Stamp};
use crate::store::{Contents, DataType, Description, Event, Kind, Threshold};
use crate::types::collection::Cells;
use crate::types::{STRING, sequence};

pub(in crate::types::string) const PAGE: usize = 64;
const PACKED_BYTES: usize = PAGE * 6 / 8;
/// A page with more registers that are set is packed. Each change of size moves a record.
const SPARSE_REGISTERS: usize = 8;

pub(in crate::types::string) type Page = [u8; PAGE];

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
pub(in crate::types::string) fn register(payload: &[u8], place: usize) -> u8 {
    if payload.len() == PACKED_BYTES {
        return sketch::unpack(&payload.as_chunks().0[place / 4])[place % 4];
    }
    payload.as_chunks().0.iter().find(|[held, _]| usize::from(*held) == place).map_or(0, |[_, value]| value & MAX_VALUE)
}

pub(in crate::types::string) fn page_of(cell: &Cell) -> Page {
    let mut page = [0; PAGE];
    cell.assigns.iter().for_each(|assign| absorb(&mut page, assign.payload));
    page
}

pub(in crate::types::string) fn write_page(page: &Page, out: &mut Vec<u8>) {
    let set = (0..).zip(*page).filter(|&(_, value)| value != 0);
    if set.clone().count() > SPARSE_REGISTERS {
        sketch::pack(page, out);
    } else {
        out.extend(set.flat_map(<[u8; 2]>::from));
    }
}

pub(in crate::types::string) fn payload_of(page: &Page) -> Vec<u8> {
    let mut payload = Vec::new();
    write_page(page, &mut payload);
    payload
}

/// The pages that are not blank, and the first.
pub(in crate::types::string) fn pages(sketch: &Sketch) -> impl Iterator<Item = ([u8; 1], &Page)> {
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
