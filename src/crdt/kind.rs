//! The types of element that a key can hold.

use serde::{Deserialize, Serialize};

use super::{Cell, life, sets, zset};

/// If concurrent writes give a key several types, every node shows the first in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[repr(u8)]
pub enum Kind {
    Zset,
    Hash,
    GSet,
    TwoPhaseSet,
    USet,
    LwwAddSet,
    LwwRemoveSet,
    OrSet,
    McSet,
    /// A plain set, where an add wins.
    Set,
    /// One element, whose member is empty.
    String,
    /// The records of the key's [`life`], beside its data. They are no key by themselves.
    Expiry,
    /// Says that the key is a set of the kind whose number is the member, even an empty one. Every write to such a set
    /// assigns it again, so it outlives a concurrent DEL whenever that write does.
    Declaration,
}

impl Kind {
    const ALL: [Self; 13] = [
        Self::Zset,
        Self::Hash,
        Self::GSet,
        Self::TwoPhaseSet,
        Self::USet,
        Self::LwwAddSet,
        Self::LwwRemoveSet,
        Self::OrSet,
        Self::McSet,
        Self::Set,
        Self::String,
        Self::Expiry,
        Self::Declaration,
    ];

    /// The kind whose number is `tag`, which must come from `kind as u8`.
    #[inline]
    pub fn from_tag(tag: u8) -> Self {
        Self::ALL[usize::from(tag)]
    }

    /// The kind that a declaration with this member names.
    pub fn declared(member: &[u8]) -> Option<Self> {
        let &[tag] = member else { return None };
        Self::ALL.get(usize::from(tag)).copied().filter(|kind| kind.has_rule())
    }

    /// Whether it is a set with a rule of its own.
    #[inline]
    pub fn has_rule(self) -> bool {
        sets::rule(self).is_some()
    }

    /// Whether a key exists while it has such an element.
    #[inline]
    pub fn makes_key(self) -> bool {
        matches!(self, Self::Zset | Self::Hash | Self::Set | Self::String)
    }

    /// The type that commands see: every kind of set is a set.
    #[inline]
    pub fn family(self) -> Self {
        if self.has_rule() { Self::Set } else { self }
    }

    /// For a family, the name that TYPE gives.
    pub fn name(self) -> &'static str {
        match self {
            Self::Zset => "zset",
            Self::Hash => "hash",
            Self::String => "string",
            Self::Expiry => "expiry",
            Self::Declaration => "kind",
            set => sets::rule(set).map_or("set", |rule| rule.name()),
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
        sets::rule(self).map_or_else(|| cell.is_live(), |rule| rule.is_present(cell))
    }

    /// Whether there can be such an element, with increments or without.
    pub fn admits(self, member: &[u8], counted: bool) -> bool {
        match self {
            Self::Zset | Self::Hash => true,
            Self::String => member.is_empty(),
            Self::Expiry => life::MEMBERS.contains(&member) && !counted,
            Self::Declaration => Self::declared(member).is_some() && !counted,
            _ => !counted,
        }
    }
}
