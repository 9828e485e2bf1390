//! A range of ranks, held as the members at its edges, so that it says of any one member whether it is in.

use std::ops::Range;

use crate::collections::{Ranking, Record, SortKey, View};
use crate::store::entry::{Key, PartRef};

/// The place just before a member with this score, tie and name, whether or not there is one.
#[derive(Clone)]
enum Edge {
    Lowest,
    Before(f64, u64, Key),
    Highest,
}

impl Edge {
    fn at(view: View, ranking: Ranking, rank: usize) -> Self {
        match view.records(rank..rank + 1, false).next().map(|record| ranking.key(record)) {
            _ if rank == 0 => Self::Lowest,
            Some(SortKey { score, tie, member }) => Self::Before(score, tie, member.into()),
            None => Self::Highest,
        }
    }

    #[inline]
    fn is_after(&self, key: SortKey) -> bool {
        match self {
            Self::Lowest => false,
            &Self::Before(score, tie, ref member) => key < SortKey { score, tie, member },
            Self::Highest => true,
        }
    }

    /// How many members are before it.
    fn rank(&self, view: View, ranking: Ranking) -> usize {
        let (mut low, mut high) = (0, view.len());
        while low < high {
            let middle = low.midpoint(high);
            if view.records(middle..middle + 1, false).all(|record| self.is_after(ranking.key(record))) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    /// Moves it by up to `most` members towards a rank. Returns how far that still is.
    fn approach(
        &mut self,
        view: View,
        ranking: Ranking,
        wanted: usize,
        most: usize,
        passed: &mut impl FnMut(&[u8]),
    ) -> usize {
        let from = self.rank(view, ranking);
        let to = wanted.clamp(from.saturating_sub(most), from.saturating_add(most));
        if to != from {
            view.range(from.min(to)..from.max(to), false).for_each(|(member, _)| passed(member));
            *self = Self::at(view, ranking, to);
        }
        wanted.abs_diff(to)
    }
}

pub struct Window {
    start: Edge,
    end: Edge,
    ranking: Ranking,
}

impl Window {
    /// Gives nothing for a part that has no order.
    pub fn new(PartRef { kind, view, .. }: PartRef, ranks: Range<usize>) -> Option<Self> {
        let ranking = kind.ranking()?;
        Some(Self { start: Edge::at(view, ranking, ranks.start), end: Edge::at(view, ranking, ranks.end), ranking })
    }

    #[inline]
    pub fn holds(&self, record: Record) -> bool {
        let key = self.ranking.key(record);
        !self.start.is_after(key) && self.end.is_after(key)
    }

    /// Moves each edge by up to `most` members towards these ranks, and shows `passed` those members. Returns how many
    /// are still to be passed.
    pub fn approach(&mut self, view: View, ranks: Range<usize>, most: usize, mut passed: impl FnMut(&[u8])) -> usize {
        self.start.approach(view, self.ranking, ranks.start, most, &mut passed)
            + self.end.approach(view, self.ranking, ranks.end, most, &mut passed)
    }
}
