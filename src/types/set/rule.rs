//! What makes one kind of set differ from another.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::crdt::device::DeviceTime;
use crate::error::Result;
use crate::json::{Json, Node, Primitive};

/// What a kind's rule says against a change, in words that follow the kind's name.
pub type Forbidden = &'static str;

/// One member's state under a kind's rule. The default is that of a member never seen.
pub trait Rule: Default + Clone + PartialEq + Serialize + DeserializeOwned {
    /// The document's `type`.
    const NAME: &str;
    /// The document's lists of entries. All but the first may be left out.
    const LISTS: &[&str];
    const BIAS: Option<&str> = None;

    /// Commutative, associative and idempotent.
    fn merge(&mut self, other: Self);
    fn is_present(&self) -> bool;
    /// `now` is a time that no other write has.
    fn add(&mut self, now: &Now) -> std::result::Result<(), Forbidden>;
    fn remove(&mut self, now: &Now) -> std::result::Result<(), Forbidden>;

    /// Reads one entry of a list: a member, and what the entry says of it.
    fn read(list: &str, entry: &Node) -> Result<(Primitive, Self)>;
    /// The member's entry in a list, if it has one.
    fn write(&self, list: &str, member: Primitive) -> Option<Json>;

    /// When the member was last added, if the state says: a time, and a step within it.
    fn added_at(&self) -> Option<(Primitive, u64)> {
        None
    }
}

/// The moment of a local change.
pub struct Now {
    /// The wall clock, in milliseconds since 1970.
    pub wall_ms: u64,
    /// The stamp that the write gets.
    pub stamp: DeviceTime,
}
