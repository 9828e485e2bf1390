//! The types of element that a key can hold.

use serde::{Deserialize, Serialize};

use super::{Cell, zset};

/// If concurrent writes give a key several types, every node shows the first in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[repr(u8)]
pub enum Kind {
    Zset,
    Hash,
    Set,
    /// One element, whose member is empty.
    String,
    /// One element beside the key's data, whose member is empty. It is no key by itself.
    Expiry,
}

impl Kind {
    const ALL: [Self; 5] = [Self::Zset, Self::Hash, Self::Set, Self::String, Self::Expiry];

    /// The kind whose number is `tag`, which must come from `kind as u8`.
    #[inline]
    pub fn from_tag(tag: u8) -> Self {
        Self::ALL[usize::from(tag)]
    }

    /// The name that TYPE gives.
    pub fn name(self) -> &'static str {
        match self {
            Self::Zset => "zset",
            Self::Hash => "hash",
            Self::Set => "set",
            Self::String => "string",
            Self::Expiry => "expiry",
        }
    }

    /// How to read a packed cell's score, if the elements are kept in order.
    #[inline]
    pub fn score(self) -> Option<fn(&[u8]) -> f64> {
        (self == Self::Zset).then_some(zset::packed_score)
    }

    /// Whether users see an element with this cell.
    #[inline]
    pub fn lists(self, cell: &Cell) -> bool {
        cell.is_live()
    }

    /// Whether there can be such an element, with increments or without.
    pub fn admits(self, member: &[u8], counted: bool) -> bool {
        match self {
            Self::Zset | Self::Hash => true,
            Self::Set => !counted,
            Self::String => member.is_empty(),
            Self::Expiry => member.is_empty() && !counted,
        }
    }
}
