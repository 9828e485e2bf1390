//! Who writes. An origin is one run of one node, from its start to its stop.
//!
//! A node draws a new incarnation at every start. Were it to go on as the same origin, a restored backup would
//! reuse times that its peers have already seen, and they would drop its writes.
//!
//! Cells and ops name an origin by a small number. The numbering is private to a data directory, so nothing that
//! users see, and no choice between writes, may depend on it.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::RwLock;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Stamp;
use crate::codec::Malformed;

/// A node's name. It is short, and safe in logs, replies and INFO lines.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeName(Arc<str>);

impl NodeName {
    pub const MAX_LENGTH: usize = 64;

    pub fn new(name: &str) -> Option<Self> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        ((1..=Self::MAX_LENGTH).contains(&name.len()) && name.bytes().all(is_allowed)).then(|| Self(name.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl Serialize for NodeName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for NodeName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(<&str>::deserialize(deserializer)?).ok_or_else(|| serde::de::Error::custom("not a node id"))
    }
}

/// Ordered by name first, so the larger node id wins a tie of times.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Origin {
    pub node: NodeName,
    pub incarnation: u64,
}

impl Origin {
    /// A tag is below this, which is below 2^30.
    pub const TAGS: u64 = 1_000_000_000;
    /// No tag is below this.
    const FIRST_TAG: u64 = 1_000_000;

    /// A short name for it that is the same on every node, for lists' positions and streams' ids. Two origins have the
    /// same with a chance of one in a billion.
    pub fn tag(&self) -> u32 {
        let bytes = self.node.as_str().bytes().chain(self.incarnation.to_le_bytes());
        let hash =
            bytes.fold(0xcbf2_9ce4_8422_2325, |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
        (Self::FIRST_TAG + hash % (Self::TAGS - Self::FIRST_TAG)) as u32
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{:016x}", self.node, self.incarnation)
    }
}

/// An origin's number in one [`Origins`] table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct OriginId(pub u32);

impl OriginId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Every origin that a node has heard of. The table only grows.
#[derive(Default)]
pub struct Origins(RwLock<Table>);

#[derive(Default)]
struct Table {
    list: Vec<Origin>,
    ids: HashMap<Origin, OriginId>,
}

impl Origins {
    /// Bounds what a peer can make a node remember. It is a start every minute for six months, or one a day on a
    /// hundred nodes for seven years.
    pub const LIMIT: usize = 1 << 18;

    /// Returns the origin's number, and whether it is new.
    pub fn intern(&self, origin: &Origin) -> Result<(OriginId, bool), Malformed> {
        let mut table = self.0.write();
        if let Some(&id) = table.ids.get(origin) {
            return Ok((id, false));
        }
        if table.list.len() >= Self::LIMIT {
            return Err(Malformed("the mesh has too many origins"));
        }
        let id = OriginId(table.list.len() as u32);
        table.list.push(origin.clone());
        table.ids.insert(origin.clone(), id);
        Ok((id, true))
    }

    pub fn find(&self, origin: &Origin) -> Option<OriginId> {
        self.0.read().ids.get(origin).copied()
    }

    /// The origin with a number that this table gave out.
    pub fn get(&self, id: OriginId) -> Origin {
        self.0.read().list[id.index()].clone()
    }

    pub fn count(&self) -> usize {
        self.0.read().list.len()
    }

    /// The origins from number `first` on.
    pub fn list_from(&self, first: usize) -> Vec<Origin> {
        self.0.read().list.get(first..).unwrap_or_default().to_vec()
    }

    /// Orders writes from oldest to newest, alike on every node.
    #[inline]
    pub fn order(&self, a: Stamp, b: Stamp) -> Ordering {
        a.time.cmp(&b.time).then_with(|| {
            let table = self.0.read();
            table.list[a.origin.index()].cmp(&table.list[b.origin.index()])
        })
    }
}
