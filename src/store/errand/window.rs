//! A range of ranks, held as the members at its edges, so that it says of any one member whether it is in.

use std::ops::Range;

use crate::collections::{Record, ScoreFn, View};
use crate::store::entry::Key;

/// The place just before a member with this score and name, whether or not there is one.
#[derive(Clone)]
enum Edge {
    Lowest,
    Before(f64, Key),
    Highest,
}

impl Edge {
    fn at(view: View, rank: usize) -> Self {
        match view.range(rank..rank + 1, false).next() {
            _ if rank == 0 => Self::Lowest,
            Some((member, score)) => Self::Before(score, member.into()),
            None => Self::Highest,
        }
    }

    #[inline]
    fn is_after(&self, score: f64, member: &[u8]) -> bool {
        match self {
            Self::Lowest => false,
            Self::Before(edge_score, edge_member) => (score, member) < (*edge_score, &edge_member[..]),
            Self::Highest => true,
        }
    }

    /// How many members are before it.
    fn rank(&self, view: View) -> usize {
        let (mut low, mut high) = (0, view.len());
        while low < high {
            let middle = low.midpoint(high);
            if view.range(middle..middle + 1, false).all(|(member, score)| self.is_after(score, member)) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    /// Moves it by up to `most` members towards a rank. Returns how far that still is.
    fn approach(&mut self, view: View, wanted: usize, most: usize, passed: &mut impl FnMut(&[u8])) -> usize {
        let from = self.rank(view);
        let to = wanted.clamp(from.saturating_sub(most), from.saturating_add(most));
        if to != from {
            view.range(from.min(to)..from.max(to), false).for_each(|(member, _)| passed(member));
            *self = Self::at(view, to);
        }
        wanted.abs_diff(to)
    }
}

pub struct Window {
    start: Edge,
    end: Edge,
}

impl Window {
    pub fn new(view: View, ranks: Range<usize>) -> Self {
        Self { start: Edge::at(view, ranks.start), end: Edge::at(view, ranks.end) }
    }

    #[inline]
    pub fn holds(&self, score: ScoreFn, Record { member, value }: Record) -> bool {
        let score = score(value);
        !self.start.is_after(score, member) && self.end.is_after(score, member)
    }

    /// Moves each edge by up to `most` members towards these ranks, and shows `passed` those members. Returns how many
    /// are still to be passed.
    pub fn approach(&mut self, view: View, ranks: Range<usize>, most: usize, mut passed: impl FnMut(&[u8])) -> usize {
        self.start.approach(view, ranks.start, most, &mut passed)
            + self.end.approach(view, ranks.end, most, &mut passed)
    }
}
