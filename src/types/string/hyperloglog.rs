//! Reading any string as a HyperLogLog, and raising its registers.

use super::paged::hyperloglog::{PAGE, absorb_pages, page_of, pages, payload_of, register, write_page};
use super::paged::sketch::{self, Sketch};
use super::{paged, text};
use crate::error::{Error, Result};
use crate::store::{Event, Intent, Reach, Txn};
use crate::types::{HYPERLOGLOG, STRING};

/// Raises a sketch's registers to those of a key, which may be any string that holds one. Returns whether it exists.
pub fn absorb_key(sketch: &mut Sketch, txn: &Txn, key: &[u8]) -> Result<bool> {
    let Some(shown) = txn.of_family(key, STRING)? else { return Ok(false) };
    match shown.view().filter(|_| shown.kind == HYPERLOGLOG) {
        Some(contents) => absorb_pages(sketch, contents),
        None => sketch.absorb_string(&text::read(txn, key)?.unwrap_or_default())?,
    }
    Ok(true)
}

/// Makes a key of this kind, unless it is. Returns whether it has created it.
pub fn prepare(txn: &mut Txn, key: &[u8]) -> Result<bool> {
    paged::check_version(txn)?;
    match txn.of_family(key, STRING)?.map(|shown| shown.kind) {
        Some(kind) if kind == HYPERLOGLOG => Ok(false),
        Some(_) => {
            let mut sketch = Sketch::default();
            absorb_key(&mut sketch, txn, key)?;
            let pages = pages(&sketch).map(|(member, page)| (member, payload_of(page)));
            paged::convert(txn, key, HYPERLOGLOG, pages).map(|()| false)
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
    paged::check_version(txn)?;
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
