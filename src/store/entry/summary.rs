//! What can be said of a part's writes without reading them.

use smallvec::SmallVec;

use crate::collections::View;
use crate::crdt::{Clock, OriginId, Stamp, Time, packed};

/// The newest write of some origins.
pub type Seen = SmallVec<[Stamp; 2]>;

/// Whether `seen`, which is sorted by origin, covers `stamp`.
pub fn covers(seen: &[Stamp], stamp: Stamp) -> bool {
    seen.binary_search_by_key(&stamp.origin, |seen| seen.origin).is_ok_and(|index| stamp.time <= seen[index].time)
}

/// Bounds on the times of all writes that a part has ever held, sorted by origin. With them, a DEL or a merge can often
/// take or leave a large part without reading it.
#[derive(Clone, Default)]
pub struct Summary {
    spans: SmallVec<[Span; 2]>,
    has_terms: bool,
}

#[derive(Clone, Copy)]
struct Span {
    origin: OriginId,
    oldest: Time,
    newest: Time,
    has_runs: bool,
}

impl Summary {
    pub(super) fn of(view: View) -> Self {
        let mut summary = Self::default();
        view.all().for_each(|record| summary.include(record.value, &[]));
        summary
    }

    #[inline]
    pub(super) fn include(&mut self, cell: &[u8], included: &[u8]) {
        self.has_terms |= packed::has_terms(cell);
        packed::for_each_write(cell, included, &mut |last, start| self.include_write(last, start));
    }

    /// Takes in an assign, or a run with its start.
    #[inline]
    pub(super) fn include_write(&mut self, Stamp { origin, time: newest }: Stamp, start: Option<Time>) {
        let (oldest, has_runs) = (start.unwrap_or(newest), start.is_some());
        match self.spans.binary_search_by_key(&origin, |span| span.origin) {
            Ok(index) => {
                let span = &mut self.spans[index];
                span.oldest = span.oldest.min(oldest);
                span.newest = span.newest.max(newest);
                span.has_runs |= has_runs;
            }
            Err(index) => self.spans.insert(index, Span { origin, oldest, newest, has_runs }),
        }
    }

    /// Whether a node with this clock has seen none of the writes.
    pub fn is_unseen_by(&self, clock: &Clock) -> bool {
        self.spans.iter().all(|span| clock.get(span.origin) < span.oldest)
    }

    /// Whether it has seen all of them.
    pub fn is_seen_by(&self, clock: &Clock) -> bool {
        self.spans.iter().all(|span| span.newest <= clock.get(span.origin))
    }

    /// If it has, hidden elements may have live writes.
    #[inline]
    pub fn has_terms(&self) -> bool {
        self.has_terms
    }

    pub fn has_runs_of_others(&self, origin: OriginId) -> bool {
        self.spans.iter().any(|span| span.has_runs && span.origin != origin)
    }

    /// What a sweep by `origin` must name to erase every assign.
    pub fn seen_as(&self, origin: OriginId) -> Seen {
        let others = self.spans.iter().filter(|span| span.origin != origin);
        others.map(|span| Stamp { origin: span.origin, time: span.newest }).collect()
    }

    /// Whether such a sweep leaves nothing at all.
    pub fn is_swept_by(&self, origin: OriginId, seen: &[Stamp]) -> bool {
        !self.has_runs_of_others(origin) && self.seen_as(origin).iter().all(|&stamp| covers(seen, stamp))
    }
}
