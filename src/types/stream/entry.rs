//! An entry's payload: the tag of its writer unless its id tells that, and then its fields and values.

use super::id::Id;
use crate::codec;

/// The first byte of a payload. Those of [notes](super::note) are higher.
const TAG_IN_ID: u8 = 0;
const TAG_FOLLOWS: u8 = 1;

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    pub(super) tag: u32,
    words: &'a [u8],
}

impl<'a> Entry<'a> {
    #[inline]
    pub(super) fn read(id: Id, payload: &'a [u8]) -> Self {
        let (tag, words) = match payload {
            [TAG_FOLLOWS, a, b, c, d, words @ ..] => (u32::from_le_bytes([*a, *b, *c, *d]), words),
            _ => (id.tag(), payload.get(1..).unwrap_or_default()),
        };
        Self { id, tag, words }
    }

    /// Its fields, each with its value.
    #[inline]
    pub fn pairs(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        codec::peek(self.words)
    }
}

#[inline]
pub fn write_payload<'w>(id: Id, tag: u32, words: impl Iterator<Item = &'w [u8]>, out: &mut Vec<u8>) {
    if id.tag() == tag {
        out.push(TAG_IN_ID);
    } else {
        out.push(TAG_FOLLOWS);
        out.extend_from_slice(&tag.to_le_bytes());
    }
    words.for_each(|word| codec::encode(&serde_bytes::Bytes::new(word), out));
}
