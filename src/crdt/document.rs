//! The documents that devices exchange with the mesh: a set of some kind, or updates to a register.

use std::cell::OnceCell;

use super::device::{self, DeviceTime};
use super::sets::{self, States};
use super::{Cell, Kind, Origins, counter, string};
use crate::error::{Error, Result};
use crate::json::{self, Json, Node, Primitive};

/// A document that has been checked whole.
pub enum Document {
    Set(Kind, States),
    Register(Vec<Update>),
}

pub struct Update {
    pub time: DeviceTime,
    pub value: Vec<u8>,
    /// Whether the value is the text of some JSON other than a string.
    pub is_json: bool,
}

impl Document {
    pub fn parse(bytes: &[u8], now_ms: u64) -> Result<Self> {
        Self::parse_with_doubt(bytes, now_ms).map(|(document, _)| document)
    }

    /// Also says where it has something that is allowed, and was most likely not meant.
    pub fn parse_with_doubt(bytes: &[u8], now_ms: u64) -> Result<(Self, Option<String>)> {
        let (json, doubt) = (json::parse(bytes)?, OnceCell::new());
        let document = Self::read(&Node::root(&json, &doubt), now_ms)?;
        Ok((document, doubt.into_inner()))
    }

    fn read(root: &Node, now_ms: u64) -> Result<Self> {
        if let Json::Array(_) = root.json {
            return Update::read_batch(root, now_ms).map(Self::Register);
        }
        // Any document may have extra fields, even with the names that mark another, so the surest marks go first.
        let has = |wanted: &str| root.fields().is_ok_and(|mut fields| fields.any(|(name, _)| **name == *wanted));
        let is_tagged = has("elements") || has("tombstones");
        let type_name = root.exactly("type")?;
        match type_name.and_then(|name| sets::named(name.text().ok()?, None)) {
            Some(kind) if !(kind == Kind::OrSet && is_tagged && !has("e")) => {
                sets::read(kind, root).map(|(kind, states)| Self::Set(kind, states))
            }
            _ if has("value") && has("timestamp") => Ok(Self::Register(vec![Update::read(root, now_ms)?])),
            _ if is_tagged => Ok(Self::Set(Kind::OrSet, sets::tagged::read(root, now_ms)?)),
            _ if has("value") || has("timestamp") => Ok(Self::Register(vec![Update::read(root, now_ms)?])),
            _ => {
                ["type", "elements", "tombstones", "value"]
                    .iter()
                    .try_for_each(|mark| root.optional(mark).map(drop))?;
                Err(match type_name {
                    Some(name) => name.fault(format_args!("expected {}", sets::NAMES)),
                    None => root.fault(
                        "expected \"type\" for a set, \"elements\" for a tagged set or \"value\" for a register",
                    ),
                })
            }
        }
    }
}

impl Update {
    /// A device may name the setting that each update is for. Those of different settings would overwrite each other.
    fn read_batch(batch: &Node, now_ms: u64) -> Result<Vec<Self>> {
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

    fn read(node: &Node, now_ms: u64) -> Result<Self> {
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

/// A live string's cell as a register.
pub fn register(cell: &Cell, origins: &Origins) -> Result<Json> {
    let payload = string::winner(cell, origins).map(|assign| string::Payload::read(assign.payload));
    let text = counter::text(cell, payload.map(|payload| payload.value)).unwrap_or_default();
    let value = match payload.filter(|payload| payload.is_json).and_then(|_| serde_json::from_slice(&text).ok()) {
        Some(json) => json,
        None => str::from_utf8(&text).map_err(|_| not_text("the value", &text))?.into(),
    };
    let time = string::time(cell, origins).ok_or(Error::NoSuchKey)?;
    Ok(Json::object([
        ("value", value),
        ("timestamp", time.time_json()),
        ("device_id", Primitive::Text(time.device).into()),
    ]))
}

/// The error for bytes that JSON cannot hold.
pub(super) fn not_text(what: &str, bytes: &[u8]) -> Error {
    let shown = bytes[..bytes.len().min(128)].escape_ascii();
    Error::err(format_args!("cannot export {what} \"{shown}\": it is not UTF-8, which JSON needs"))
}
