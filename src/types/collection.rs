//! What commands can read of a hash, a sorted set or a list, whatever its elements are.

use std::marker::PhantomData;

use crate::collections::{Record, View};
use crate::store::Contents;

/// What one element of a type reads as.
pub trait Elements {
    type Item<'a>;

    fn item(record: Record<'_>, cells: Cells) -> Self::Item<'_>;
}

/// The form of a collection's cells.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cells {
    Packed,
    Short,
}

impl Cells {
    #[inline]
    pub(super) fn of(contents: Contents) -> Self {
        if contents.cells().is_some() { Self::Packed } else { Self::Short }
    }
}

/// A collection that exists.
pub struct Collection<'a, T> {
    pub(super) view: View<'a>,
    pub(super) cells: Cells,
    of: PhantomData<T>,
}

impl<T> Clone for Collection<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Collection<'_, T> {}

impl<'a, T: Elements> Collection<'a, T> {
    #[inline]
    pub(super) fn new(contents: Contents<'a>) -> Option<Self> {
        Some(Self { view: contents.records()?, cells: Cells::of(contents), of: PhantomData })
    }

    #[inline]
    pub fn count(self) -> usize {
        self.view.len()
    }

    /// Whether it is stored in the small form.
    pub fn is_packed(self) -> bool {
        matches!(self.view, View::Pack(..))
    }

    /// Every element, in the quickest order.
    pub fn iter(self) -> impl Iterator<Item = T::Item<'a>> {
        self.view.listed().map(move |record| T::item(record, self.cells))
    }

    /// One element for each index below the count, in a fixed order. For random picks.
    pub fn nth(self, index: usize) -> Option<T::Item<'a>> {
        self.view.nth(index).map(|record| T::item(record, self.cells))
    }

    /// Visits about `count` elements, and returns the cursor to go on from, or 0 at the end.
    pub fn scan(self, cursor: u64, count: usize, mut visit: impl FnMut(T::Item<'a>)) -> u64 {
        self.view.scan(cursor, count, |record| visit(T::item(record, self.cells)))
    }
}
