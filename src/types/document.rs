//! The documents that devices exchange with the mesh: a set of some kind, or updates to a register.

use std::cell::OnceCell;

use super::set::{States, ruled, tagged};
use super::string::register::{self, Update};
use super::{OR_SET, SET, STRING};
use crate::error::{Error, Result};
use crate::json::{self, Json, Node};
use crate::store::{Kind, Txn};

/// A document that has been checked whole.
pub enum Document {
    Set(Kind, States),
    Register(Vec<Update>),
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
        match type_name.and_then(|name| ruled::named(name.text().ok()?, None)) {
            Some(kind) if !(kind == OR_SET && is_tagged && !has("e")) => {
                ruled::read(kind, root).map(|(kind, states)| Self::Set(kind, states))
            }
            _ if has("value") && has("timestamp") => Ok(Self::Register(vec![Update::read(root, now_ms)?])),
            _ if is_tagged => Ok(Self::Set(OR_SET, tagged::read(root, now_ms)?)),
            _ if has("value") || has("timestamp") => Ok(Self::Register(vec![Update::read(root, now_ms)?])),
            _ => {
                ["type", "elements", "tombstones", "value"]
                    .iter()
                    .try_for_each(|mark| root.optional(mark).map(drop))?;
                Err(match type_name {
                    Some(name) => name.fault(format_args!("expected {}", ruled::NAMES)),
                    None => root.fault(
                        "expected \"type\" for a set, \"elements\" for a tagged set or \"value\" for a register",
                    ),
                })
            }
        }
    }
}

/// Merges a document, and returns how many members or updates changed the state. If none did, nothing is written.
pub fn merge(txn: &mut Txn, key: &[u8], document: Document) -> Result<usize> {
    match document {
        Document::Set(kind, states) => ruled::merge(txn, key, kind, &states),
        Document::Register(updates) => register::merge(txn, key, &updates),
    }
}

/// Which of a key's documents is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Own,
    /// That of a plain set, which an or-set has too.
    Tagged,
}

/// The key's document, if the key exists.
pub fn export(txn: &Txn, key: &[u8], form: Form) -> Result<Option<Json>> {
    let Some(shown) = txn.shown(txn.place(key)) else { return Ok(None) };
    let part = shown.unfold();
    let mut members = part.iter().flat_map(|part| part.all()).map(|record| (record.member, record.value));
    let document = match (form, ruled::rule(shown.kind)) {
        _ if shown.kind == SET => {
            tagged::write_plain(members.take(shown.view().map_or(0, |view| view.len())), txn.origins())
        }
        (Form::Own, Some(rule)) => rule.write(&mut members),
        (Form::Own, None) if shown.kind == STRING => register::export(txn, key),
        (Form::Tagged, _) if shown.kind == OR_SET => tagged::write(members),
        (Form::Tagged, Some(_)) => Err(Error::err(format_args!(
            "only a plain set or an or-set has a tagged form, not this {}",
            shown.kind.name()
        ))),
        (_, None) => Err(Error::WrongType),
    };
    document.map(Some)
}
