//! `or-set`: each add makes a new tag, and a remove lists the tags that it saw. A member is present while one of its
//! tags is not removed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::member::Member;
use super::rule::{Forbidden, Now, Rule};
use super::tag::Tag;
use crate::crdt::Cell;
use crate::crdt::device::DeviceTime;
use crate::crdt::packed::{Input, put_number};
use crate::error;
use crate::json::{Json, Node, Primitive, Text};

/// The lists that a tag is in, as bits.
pub const ADDED: u8 = 1;
pub const REMOVED: u8 = 2;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct Observed(BTreeMap<Tag, u8>);

impl Observed {
    pub fn mark(&mut self, tag: Tag, lists: u8) {
        *self.0.entry(tag).or_default() |= lists;
    }

    pub fn tags(&self, list: u8) -> impl Iterator<Item = &Tag> {
        self.0.iter().filter(move |(_, lists)| **lists & list != 0).map(|(tag, _)| tag)
    }

    fn live_tags(&self) -> impl Iterator<Item = &Tag> {
        self.0.iter().filter(|(_, lists)| **lists == ADDED).map(|(tag, _)| tag)
    }
}

impl Rule for Observed {
    const NAME: &str = "or-set";
    const LISTS: &[&str] = &["e"];

    fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|(tag, lists)| self.mark(tag, lists));
    }

    fn is_present(&self) -> bool {
        self.live_tags().next().is_some()
    }

    fn add(&mut self, now: &Now) -> Result<(), Forbidden> {
        // A device may have used this very tag, and removed it.
        let mut tags = (0..).map(|sequence| Tag::Timed(now.stamp.clone(), sequence));
        tags.find(|tag| !self.0.contains_key(tag)).into_iter().for_each(|tag| self.mark(tag, ADDED));
        Ok(())
    }

    fn remove(&mut self, _: &Now) -> Result<(), Forbidden> {
        self.0.values_mut().for_each(|lists| *lists |= REMOVED);
        Ok(())
    }

    fn read(_: &str, entry: &Node) -> error::Result<(Primitive, Self)> {
        let (member, added, removed) = entry.entry(3, "[member, [add tags]] or [member, [add tags], [remove tags]]")?;
        let mut state = Self::default();
        for (tags, list) in [(added, ADDED)].into_iter().chain(removed.map(|tags| (tags, REMOVED))) {
            for tag in tags.items()? {
                state.mark(Tag::from_primitive(tag.primitive()?), list);
            }
        }
        Ok((member.primitive()?, state))
    }

    fn write(&self, _: &str, member: Primitive) -> Option<Json> {
        let [added, removed] = [ADDED, REMOVED].map(|list| {
            let mut tags: Vec<_> = self.tags(list).map(Tag::to_primitive).collect();
            tags.sort();
            tags
        });
        let removed = (!removed.is_empty()).then(|| Json::array(removed));
        Some(Json::array([member.into(), Json::array(added)].into_iter().chain(removed)))
    }

    fn added_at(&self) -> Option<(Primitive, u64)> {
        self.live_tags().filter_map(Tag::time).max().map(|time| (time.physical.into(), time.logical))
    }
}

/// Drops a member's removed tags from before `horizon_ms`, writes what is left to `out`, and returns how many went. A
/// tag with no time of its own is as old as the member's last change.
pub fn compact(cell: &Cell, horizon_ms: u64, out: &mut Vec<u8>) -> usize {
    let changed_ms = cell.assigns.last().map_or(0, |assign| assign.stamp.time.millis());
    let (mut member, mut dropped) = (Member::<Observed>::of(cell), 0);
    for Observed(tags) in member.states_mut() {
        let count = tags.len();
        tags.retain(|tag, lists| {
            *lists & REMOVED == 0 || tag.time().map_or(changed_ms, |time| time.physical) >= horizon_ms
        });
        dropped += count - tags.len();
    }
    member.encode(out);
    dropped
}

/// Each device is named once, and each time is a distance from the one before, so a further tag takes a few bytes.
#[derive(Default, Serialize, Deserialize)]
struct Stored {
    primitives: Vec<(u8, Primitive)>,
    devices: Vec<Text>,
    /// Four numbers for each tag, seven bits to a byte: the device's index above two bits for the lists, the physical
    /// and logical time, and the sequence number.
    timed: Vec<u8>,
}

impl From<Observed> for Stored {
    fn from(state: Observed) -> Self {
        let (mut stored, mut indexes, mut previous) = (Self::default(), BTreeMap::new(), 0);
        for (tag, lists) in state.0 {
            match tag {
                Tag::Primitive(primitive) => stored.primitives.push((lists, primitive)),
                Tag::Timed(DeviceTime { physical, logical, device }, sequence) => {
                    let index = *indexes.entry(device).or_insert_with_key(|device| {
                        stored.devices.push(device.clone());
                        stored.devices.len() - 1
                    });
                    let numbers = [(index as u64) << 2 | u64::from(lists), physical - previous, logical, sequence];
                    numbers.into_iter().for_each(|number| put_number(number, &mut stored.timed));
                    previous = physical;
                }
            }
        }
        stored
    }
}

impl From<Stored> for Observed {
    fn from(stored: Stored) -> Self {
        let (mut input, mut physical) = (Input(&stored.timed), 0u64);
        let timed = std::iter::from_fn(|| {
            let head = input.number()?;
            physical = physical.saturating_add(input.number()?);
            let (logical, sequence) = (input.number()?, input.number()?);
            let device = stored.devices.get(usize::try_from(head >> 2).ok()?)?.clone();
            Some((head as u8, Tag::Timed(DeviceTime { physical, logical, device }, sequence)))
        });
        let primitives = stored.primitives.into_iter().map(|(lists, primitive)| (lists, Tag::Primitive(primitive)));
        Self(primitives.chain(timed).map(|(lists, tag)| (tag, lists & (ADDED | REMOVED))).collect())
    }
}
