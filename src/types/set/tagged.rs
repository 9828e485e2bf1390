//! The tagged document: an or-set whose tags say which device made them, and when.

use std::collections::BTreeMap;

use super::member::{Gathered, Member, States};
use super::observed::{ADDED, Observed, REMOVED};
use super::rule::Rule;
use super::tag::Tag;
use crate::crdt::device::DeviceTime;
use crate::crdt::{Cell, Origins};
use crate::error::Result;
use crate::json::{Json, Node, Primitive, not_text};

const LISTS: [(&str, u8); 2] = [("elements", ADDED), ("tombstones", REMOVED)];

pub fn read(root: &Node, now_ms: u64) -> Result<States> {
    let mut gathered = Gathered::default();
    for (name, list) in LISTS {
        let Some(members) = root.optional(name)? else { continue };
        for (member, tags) in members.fields()? {
            let mut state = Observed::default();
            for tag in tags.items()? {
                state.mark(Tag::read_object(&tag, now_ms)?, list);
            }
            gathered.add(Primitive::Text(member.clone()), state);
        }
    }
    Ok(gathered.finish())
}

/// The document of an or-set's members and their packed cells.
pub fn write<'a>(members: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Result<Json> {
    document(members, |cell| {
        // An object's names are strings, so here a number shares its tags with the string that spells it.
        let mut state = Observed::default();
        Member::<Observed>::of(cell).states_mut().for_each(|part| state.merge(std::mem::take(part)));
        state
    })
}

/// The document of a plain set, whose live adds are its tags. It keeps no tombstones.
pub fn write_plain<'a>(members: impl Iterator<Item = (&'a [u8], &'a [u8])>, origins: &Origins) -> Result<Json> {
    document(members, |cell| {
        let mut state = Observed::default();
        cell.assigns.iter().for_each(|add| state.mark(Tag::Timed(DeviceTime::of(add.stamp, origins), 0), ADDED));
        state
    })
}

fn document<'a>(
    members: impl Iterator<Item = (&'a [u8], &'a [u8])>,
    state: impl Fn(&Cell) -> Observed,
) -> Result<Json> {
    let mut states = BTreeMap::new();
    for (member, cell) in members {
        states.insert(str::from_utf8(member).map_err(|_| not_text("the member", member))?, state(&Cell::decode(cell)));
    }
    Ok(Json::object(LISTS.map(|(name, list)| {
        let listed = states.iter().filter(|(_, state)| state.tags(list).next().is_some());
        let fields = listed.map(|(&member, state)| (member.into(), Json::array(state.tags(list).map(Tag::to_object))));
        (name, Json::Object(fields.collect()))
    })))
}
