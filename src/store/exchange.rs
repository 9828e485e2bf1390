//! Merging devices' documents into keys, and exporting keys as documents.

use super::apply::Element;
use super::{Event, Expiry, Kind, Txn};
use crate::crdt::document::{self, Document, Update};
use crate::crdt::sets::{self, States, tagged};
use crate::crdt::string;
use crate::error::{Error, Result};
use crate::json::Json;

impl Txn<'_> {
    /// Merges a document, and returns how many members or updates changed the state. If none did, nothing is written.
    pub fn merge_document(&mut self, key: &[u8], document: Document) -> Result<usize> {
        match document {
            Document::Set(kind, states) => self.merge_set(key, kind, &states),
            Document::Register(updates) => self.merge_register(key, &updates),
        }
    }

    fn merge_set(&mut self, key: &[u8], kind: Kind, states: &States) -> Result<usize> {
        let (place, rule) = (self.place(key), sets::rule(kind).ok_or(Error::WrongType)?);
        self.create_set(key, kind)?;
        let mut changed = 0;
        for (member, state) in states {
            let (element, mut merged) = (Element { place, kind, member }, Vec::new());
            if rule.absorb(&self.cell(element), state, &mut merged) {
                if changed == 0 {
                    self.declare(place, kind, Event::Sadd, true);
                }
                self.write_state(element, merged, Event::Sadd, true);
                changed += 1;
            }
        }
        Ok(changed)
    }

    fn merge_register(&mut self, key: &[u8], updates: &[Update]) -> Result<usize> {
        let (element, origins) =
            (Element { place: self.place(key), kind: Kind::String, member: b"" }, &self.store.origins);
        self.exists_as(element.place, Kind::String)?;
        // Each counts once, whatever its place in the batch.
        let mut newer: Vec<_> =
            updates.iter().map(|update| (&update.time, &update.value[..], update.is_json)).collect();
        newer.sort_unstable();
        newer.dedup();
        {
            let cell = self.cell(element);
            let held = string::winner(&cell, origins).map(|assign| string::rank(&assign, origins));
            let held = held.as_ref().map(|(time, value, is_json)| (time, *value, *is_json));
            // Increments since the winning assign give the value a later time, with no update to tie with.
            let counted = string::time(&cell, origins).filter(|time| held.is_none_or(|held| held.0 < time));
            newer.retain(|&update| Some(update) > held && Some(update.0) > counted.as_ref());
        }
        if let Some(&(time, value, is_json)) = newer.last() {
            let value = string::Payload { is_json, value, ..Default::default() };
            self.assign_string(key, value, Some(time), Expiry::Keep, Event::Set);
        }
        Ok(newer.len())
    }

    /// The key's document, if the key exists. With `is_tagged` it must be a set that has the tagged form.
    pub fn export(&self, key: &[u8], is_tagged: bool) -> Result<Option<Json>> {
        let (place, origins) = (self.place(key), &self.store.origins);
        let Some((entry, kind)) = self.shown(place) else { return Ok(None) };
        let records = entry.view(kind).into_iter().flat_map(|view| view.all());
        let mut members = records.map(|record| (record.member, record.value));
        let document = match (kind, sets::rule(kind)) {
            (Kind::Set, _) => tagged::write_plain(members, origins),
            (Kind::OrSet, _) if is_tagged => tagged::write(members),
            (_, Some(rule)) if !is_tagged => rule.write(&mut members),
            (Kind::String, _) if !is_tagged => {
                document::register(&self.cell(Element { place, kind, member: b"" }), origins)
            }
            (_, Some(rule)) => Err(Error::err(format_args!(
                "only a plain set or an or-set has a tagged form, not this {}",
                rule.name()
            ))),
            _ => Err(Error::WrongType),
        };
        document.map(Some)
    }
}
