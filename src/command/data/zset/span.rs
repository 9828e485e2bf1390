//! The three ways to name part of a sorted set. Each comes down to a range of ranks, found in logarithmic time.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::number::{parse_f64_loosely, parse_i64};
use crate::types::zset::Zset;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Name,
}

#[derive(Clone, Copy)]
pub enum Span<'a> {
    /// The first and last place, from the end if negative.
    Places {
        first: i64,
        last: i64,
        reverse: bool,
    },
    Between(Cut<'a>, Cut<'a>),
}

/// A point between two members.
#[derive(Clone, Copy)]
pub enum Cut<'a> {
    Start,
    End,
    /// Just before the members with this score, or just `after` them.
    Score {
        score: f64,
        after: bool,
    },
    Name {
        name: &'a [u8],
        after: bool,
    },
}

impl<'a> Span<'a> {
    /// Reads the ends of a range, which with `reverse` runs from high to low.
    #[inline]
    pub fn parse(by: By, from: &'a [u8], to: &'a [u8], reverse: bool) -> Result<Self> {
        let (min, max) = if reverse { (to, from) } else { (from, to) };
        let between =
            |cut: fn(&'a [u8], bool) -> Option<Cut<'a>>| Some(Self::Between(cut(min, false)?, cut(max, true)?));
        match by {
            By::Rank => {
                let (first, last) = parse_i64(from).zip(parse_i64(to)).ok_or(Error::NotInteger)?;
                Ok(Self::Places { first, last, reverse })
            }
            By::Score => between(Cut::score).ok_or_else(|| Error::err("min or max is not a float")),
            By::Name => between(Cut::name).ok_or_else(|| Error::err("min or max not valid string range item")),
        }
    }

    /// The ranks covered, counted from the lowest score. The start is never past the end.
    #[inline]
    pub fn ranks(self, zset: Zset) -> Range<usize> {
        match self {
            Self::Places { first, last, reverse } => {
                let len = zset.count() as i64;
                let place = |index: i64| if index < 0 { index + len } else { index };
                let start = place(first).clamp(0, len);
                let end = place(last).saturating_add(1).clamp(start, len);
                if reverse { (len - end) as usize..(len - start) as usize } else { start as usize..end as usize }
            }
            Self::Between(min, max) => {
                let start = min.rank(zset);
                start..max.rank(zset).max(start)
            }
        }
    }
}

impl<'a> Cut<'a> {
    fn score(text: &'a [u8], is_max: bool) -> Option<Self> {
        let (text, exclusive) = text.strip_prefix(b"(").map_or((text, false), |rest| (rest, true));
        Some(Self::Score { score: parse_f64_loosely(text)?, after: is_max != exclusive })
    }

    fn name(text: &'a [u8], is_max: bool) -> Option<Self> {
        match text {
            b"-" => Some(Self::Start),
            b"+" => Some(Self::End),
            [b'[', name @ ..] => Some(Self::Name { name, after: is_max }),
            [b'(', name @ ..] => Some(Self::Name { name, after: !is_max }),
            _ => None,
        }
    }

    /// The number of members before the cut.
    fn rank(self, zset: Zset) -> usize {
        match self {
            Self::Start | Self::Score { score: f64::NEG_INFINITY, after: false } => 0,
            Self::End | Self::Score { score: f64::INFINITY, after: true } => zset.count(),
            Self::Score { score, after: false } => zset.count_below(score),
            Self::Score { score, after: true } => zset.count_up_to(score),
            Self::Name { name, after } => {
                zset.partition_point(|member| if after { member <= name } else { member < name })
            }
        }
    }
}
