//! The order of a sorted table, as bytes: a record's *key* is its score, encoded so that it sorts bytewise, its
//! tie if it has one, and then its member. The tree holds only pieces of keys, and reads a record when those cannot decide.

use super::arena::{Arena, Handle};
pub use super::record::SortKey as Key;
use super::record::{Ranking, Record, no_score};

/// How much of a key the tree can use. Keys that agree this far are told apart by their records alone.
pub const KEY_BYTES: usize = 54;

/// The start of a key, padded with zeros. Of two keys, the lower one never has the higher start.
pub type KeyBytes = [u8; KEY_BYTES];

const TIE_BYTES: usize = 7;

impl<'a> Key<'a> {
    /// The key of a sequence's record.
    #[inline]
    pub(super) fn of_member(member: &'a [u8]) -> Self {
        Self { score: no_score(&[]), tie: 0, member }
    }

    /// Whether its first four bytes hold all of its score, as they do of whole numbers up to two million.
    #[inline]
    pub(super) fn is_coarse(self) -> bool {
        self.score.to_bits() as u32 == 0
    }

    #[inline]
    pub(super) fn bytes(self) -> KeyBytes {
        let mut bytes = score_bytes(self.score, 0);
        let mut rest = &mut bytes[size_of::<f64>()..];
        if self.tie != 0 {
            rest[..TIE_BYTES].copy_from_slice(&self.tie.to_be_bytes()[size_of::<u64>() - TIE_BYTES..]);
            rest = &mut rest[TIE_BYTES..];
        }
        let len = self.member.len().min(rest.len());
        rest[..len].copy_from_slice(&self.member[..len]);
        bytes
    }
}

/// A score followed by `padding`. With 0 or 255 that is a bound on all the keys of this score.
#[inline]
pub fn score_bytes(score: f64, padding: u8) -> KeyBytes {
    // Adding zero turns -0 into 0. Then a negative number has all its bits flipped, and any other its sign.
    let bits = (score + 0.0).to_bits();
    let ordered = bits ^ ((bits as i64 >> 63) as u64 | 1 << 63);
    let mut bytes = [padding; KEY_BYTES];
    bytes[..size_of::<f64>()].copy_from_slice(&ordered.to_be_bytes());
    bytes
}

/// Where the key of a handle comes from.
#[derive(Clone, Copy)]
pub struct Keys<'a> {
    pub arena: &'a Arena,
    pub ranking: Ranking,
}

impl<'a> Keys<'a> {
    #[inline(always)]
    pub fn get(self, handle: Handle) -> Key<'a> {
        self.of(self.arena.record(handle))
    }

    #[inline(always)]
    pub fn of(self, record: Record<'_>) -> Key<'_> {
        self.ranking.key(record)
    }
}
