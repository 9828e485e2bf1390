//! What commands can read of a set, which may hold its members as text or as integers.

use std::hash::{Hash, Hasher};
use std::ops::Deref;

use either::Either::{Left, Right};

use crate::collections::View;
use crate::store::Contents;

/// A set that exists.
#[derive(Clone, Copy)]
pub struct Set<'a>(pub(super) Contents<'a>);

/// A member's text.
#[derive(Clone, Copy)]
pub enum Item<'a> {
    Stored(&'a [u8]),
    /// An integer's, and its length.
    Spelled([u8; 20], u8),
}

impl From<i64> for Item<'_> {
    #[inline]
    fn from(integer: i64) -> Self {
        let (mut digits, mut bytes) = (itoa::Buffer::new(), [0; 20]);
        let text = digits.format(integer).as_bytes();
        bytes[..text.len()].copy_from_slice(text);
        Self::Spelled(bytes, text.len() as u8)
    }
}

impl Deref for Item<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Stored(text) => text,
            Self::Spelled(bytes, len) => &bytes[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Item<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Item<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Item<'_> {}

impl Hash for Item<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl<'a> Set<'a> {
    #[inline]
    pub fn count(self) -> usize {
        self.0.len()
    }

    /// Whether it is stored in a small form.
    pub fn is_packed(self) -> bool {
        !matches!(self.0, Contents::Cells(View::Table(_)))
    }

    /// Whether it is stored as integers, which come from the lowest up.
    pub fn is_integers(self) -> bool {
        matches!(self.0, Contents::Integers(_))
    }

    #[inline]
    pub fn contains(self, member: &[u8]) -> bool {
        match self.0 {
            Contents::Integers(integers) => integers.contains(member),
            other => other.records().is_some_and(|view| view.get(member).is_some()),
        }
    }

    /// Every member, in the quickest order.
    pub fn iter(self) -> impl Iterator<Item = Item<'a>> {
        match self.0 {
            Contents::Integers(integers) => Left(integers.iter().map(Item::from)),
            other => {
                Right(other.records().into_iter().flat_map(View::listed).map(|record| Item::Stored(record.member)))
            }
        }
    }

    /// One member for each index below the count, in a fixed order. For random picks.
    pub fn nth(self, index: usize) -> Option<Item<'a>> {
        match self.0 {
            Contents::Integers(integers) => integers.nth(index).map(Item::from),
            other => other.records()?.nth(index).map(|record| Item::Stored(record.member)),
        }
    }

    /// Visits about `count` members, and returns the cursor to go on from, or 0 at the end.
    pub fn scan(self, cursor: u64, count: usize, mut visit: impl FnMut(&[u8])) -> u64 {
        let Some(view) = self.0.records() else {
            self.iter().for_each(|member| visit(&member));
            return 0;
        };
        view.scan(cursor, count, |record| visit(record.member))
    }
}
