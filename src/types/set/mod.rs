//! A set: an element for each member.
//!
//! In a plain set an assign has no payload, and an add wins. The [`ruled`] kinds have other rules, and commands take them
//! all for sets.

mod counted;
mod grow_only;
mod last_write;
mod member;
mod observed;
mod reading;
mod rule;
pub mod ruled;
mod tag;
pub mod tagged;
mod two_phase;
mod unique;

use std::cmp::Reverse;

pub use counted::Counted;
pub use grow_only::GrowOnly;
pub use last_write::LastWrite;
pub use member::{Edit, Ruled, States};
pub use observed::Observed;
pub use reading::{Item, Set};
pub use two_phase::TwoPhase;
pub use unique::Unique;

use super::SET;
use crate::collections::Record;
use crate::crdt::carried::Carried;
use crate::crdt::{Cell, Origins, Time};
use crate::error::{Error, Result};
use crate::json::Primitive;
use crate::store::{DataType, Event, Intent, Reach, Threshold, Txn};

pub struct Type;

impl DataType for Type {
    const NAME: &str = "set";
    const THRESHOLD: Option<Threshold> = Some(Threshold { entries: 128, value: 64, integers: 512 });
    const MERGE_EVENT: Event = Event::Sadd;
    const EXPIRED_EVENT: Event = Event::Sexpired;

    fn copy(_: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        Some(Vec::new())
    }
}

/// A set that has a kind exists even while it is empty, but then reads as absent here.
#[inline]
pub fn read<'t>(txn: &'t Txn, key: &[u8]) -> Result<Option<Set<'t>>> {
    Ok(txn.view(key, SET)?.map(Set))
}

/// Adds a member, and returns whether it was absent.
#[inline]
pub fn add(txn: &mut Txn, key: &[u8], member: &[u8], event: Event) -> Result<bool> {
    let mut is_new = false;
    let added = txn.edit(txn.element(key, SET, member), event, Reach::Element, |cell, _| {
        is_new = !cell.is_live();
        Ok(Some(if is_new { Intent::Assign } else { Intent::Reassign }))
    });
    match added {
        Err(Error::WrongType) => ruled::edit(txn, key, member, Edit::Add, event),
        added => added.map(|()| is_new),
    }
}

/// Removes a member, and returns whether it was there.
#[inline]
pub fn remove(txn: &mut Txn, key: &[u8], member: &[u8], event: Event) -> Result<bool> {
    match txn.remove(txn.element(key, SET, member), event) {
        Err(Error::WrongType) => ruled::edit(txn, key, member, Edit::Remove, event),
        removed => removed,
    }
}

/// A member, ordered by when it was added.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Dated<'a> {
    /// A time, and a step within it.
    added: (Primitive, u64),
    written: Time,
    member: &'a [u8],
}

/// A page of a set's members, most recently added first: by their own times if their kind has any.
pub fn newest(txn: &Txn, key: &[u8], offset: usize, count: usize) -> Result<Vec<Vec<u8>>> {
    let Some(shown) = txn.shown(txn.place(key)) else { return Ok(Vec::new()) };
    if shown.kind.family() != SET {
        return Err(Error::WrongType);
    }
    let (rule, part) = (ruled::rule(shown.kind), shown.unfold());
    let dated = part.iter().flat_map(|part| part.view().listed()).map(|Record { member, value }| {
        let cell = Cell::decode(value);
        let written = cell.assigns.last().map(|assign| assign.stamp.time).unwrap_or_default();
        let added = rule.and_then(|rule| rule.added_at(&cell)).unwrap_or((written.millis().into(), written.step()));
        Reverse(Dated { added, written, member })
    });
    let (mut dated, end): (Vec<_>, _) = (dated.collect(), offset.saturating_add(count));
    if end < dated.len() {
        dated.select_nth_unstable(end);
        dated.truncate(end);
    }
    dated.sort_unstable();
    Ok(dated.into_iter().skip(offset).map(|Reverse(dated)| dated.member.to_vec()).collect())
}
