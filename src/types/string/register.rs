//! A string as devices see it: a value with the time and the device that last set it.

use super::assign::{Expiry, assign};
use super::payload::{self, Payload, Rank};
use crate::crdt::device::{self, DeviceTime};
use crate::error::{Error, Result};
use crate::json::{Json, Node, Primitive, not_text};
use crate::store::{Event, Txn};
use crate::types::{STRING, counter};

pub struct Update {
    time: DeviceTime,
    value: Vec<u8>,
    /// Whether the value is the text of some JSON other than a string.
    is_json: bool,
}

impl Update {
    fn rank(&self) -> Rank<'_> {
        Rank { time: self.time.clone(), value: &self.value, is_json: self.is_json }
    }

    /// A device may name the setting that each update is for. Those of different settings would overwrite each other.
    pub fn read_batch(batch: &Node, now_ms: u64) -> Result<Vec<Self>> {
        let (mut updates, mut first_key) = (Vec::new(), None);
        for item in batch.items()? {
            updates.push(Self::read(&item, now_ms)?);
            if let Some(key) = item.like("key")?
                && first_key.get_or_insert_with(|| key.json.clone()) != key.json
            {
                return Err(key.fault(
                    "the updates have different \"key\" fields, and a register holds one value; merge each into a key of \
                     its own",
                ));
            }
        }
        Ok(updates)
    }

    pub fn read(node: &Node, now_ms: u64) -> Result<Self> {
        let value = node.field("value")?;
        value.check_exact()?;
        let (value, is_json) = match value.json {
            Json::Primitive(Primitive::Text(text)) => (text.as_bytes().into(), false),
            other => {
                let mut json = other.clone();
                json.normalize();
                (json.to_bytes(), true)
            }
        };
        let time = DeviceTime::read(node, "timestamp", now_ms)?;
        if device::is_recent_in_seconds(time.physical, now_ms) {
            let timestamp = node.field("timestamp")?;
            return Err(timestamp
                .field("physical_time")?
                .fault("the time is in seconds, and would lose to every other; count milliseconds since 1970"));
        }
        Ok(Self { time, value, is_json })
    }
}

/// Merges updates, and returns how many were newer than the value. Each counts once, whatever its place among them.
pub fn merge(txn: &mut Txn, key: &[u8], updates: &[Update]) -> Result<usize> {
    let (element, origins) = (txn.element(key, STRING, b""), txn.origins());
    txn.exists_as(element.place, STRING)?;
    let mut newer: Vec<_> = updates.iter().map(Update::rank).collect();
    newer.sort_unstable();
    newer.dedup();
    {
        let mut room = Vec::new();
        let cell = txn.cell(element, &mut room);
        let held = payload::winner(&cell, origins).map(|assign| payload::rank(&assign, origins));
        // Increments since the winning assign give the value a later time, with no update to tie with.
        let counted = payload::time(&cell, origins).filter(|time| held.as_ref().is_none_or(|held| held.time < *time));
        newer.retain(|update| Some(update) > held.as_ref() && Some(&update.time) > counted.as_ref());
    }
    if let Some(&Rank { ref time, value, is_json }) = newer.last() {
        let new = Payload { is_json, value, ..Default::default() }.timed(Some(time));
        assign(txn, key, new, Expiry::Keep, Event::Set);
    }
    Ok(newer.len())
}

/// The document of a key that is a string.
pub fn export(txn: &Txn, key: &[u8]) -> Result<Json> {
    let mut room = Vec::new();
    let (cell, origins) = (&txn.cell(txn.element(key, STRING, b""), &mut room), txn.origins());
    let payload = payload::winner(cell, origins).map(|assign| Payload::read(assign.payload));
    let text = counter::text(cell, payload.map(|payload| payload.value)).unwrap_or_default();
    let value = match payload.filter(|payload| payload.is_json).and_then(|_| serde_json::from_slice(&text).ok()) {
        Some(json) => json,
        None => str::from_utf8(&text).map_err(|_| not_text("the value", &text))?.into(),
    };
    let time = payload::time(cell, origins).ok_or(Error::NoSuchKey)?;
    Ok(Json::object([
        ("value", value),
        ("timestamp", time.time_json()),
        ("device_id", Primitive::Text(time.device).into()),
    ]))
}
