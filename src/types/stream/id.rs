//! An entry's id, and how a new one is chosen.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::crdt::Origin;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Id {
    pub ms: u64,
    pub sequence: u64,
}

impl Id {
    pub const MIN: Self = Self { ms: 0, sequence: 0 };
    pub const MAX: Self = Self { ms: u64::MAX, sequence: u64::MAX };

    fn number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.sequence)
    }

    fn of_number(number: u128) -> Self {
        Self { ms: (number >> 64) as u64, sequence: number as u64 }
    }

    pub fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::of_number)
    }

    pub fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::of_number)
    }

    /// The lowest id of a millisecond that is above this one. With a tag, the last nine digits of its sequence are that,
    /// so that no other origin makes the same.
    #[inline]
    pub fn next_in(self, ms: u64, tag: Option<u32>) -> Option<Self> {
        let lowest = match ms.cmp(&self.ms) {
            std::cmp::Ordering::Less => return None,
            std::cmp::Ordering::Equal => self.sequence.checked_add(1)?,
            std::cmp::Ordering::Greater => 0,
        };
        let ahead = tag.map_or(0, |tag| (u64::from(tag) + Origin::TAGS - lowest % Origin::TAGS) % Origin::TAGS);
        Some(Self { ms, sequence: lowest.checked_add(ahead)? })
    }

    /// The tag that made it, if it was made with one.
    #[inline]
    pub fn tag(self) -> u32 {
        (self.sequence % Origin::TAGS) as u32
    }

    #[inline]
    pub fn write_text(self, out: &mut Vec<u8>) {
        out.extend_from_slice(itoa::Buffer::new().format(self.ms).as_bytes());
        out.push(b'-');
        out.extend_from_slice(itoa::Buffer::new().format(self.sequence).as_bytes());
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.sequence)
    }
}
