//! An op: all that one command, transaction or script did. It is applied on every node whole or not at all.
//!
//! The body is a sequence of [`Write`]s. Each but `Key` takes the next time after the op's first, so that writes to
//! one element within an op are ordered like any others.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::rewrite::Rewrite;
use crate::codec::{self, Malformed};
use crate::crdt::members::{Baton, Join, Motion};
use crate::crdt::{Change, Clock, MemberId, OriginId, Origins, Stamp, Time};
use crate::store::entry::{KindNumber, Seen, Sweep};
use crate::store::event::Event;

/// An op as the log and the links carry it. Its times count from the previous op of its origin in the same stream, so
/// an op cannot be read as following any other.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Op<'a> {
    pub origin: OriginId,
    /// From the previous op's last time to this one's first.
    pub gap: u64,
    /// From its first time to its last.
    pub span: u64,
    #[serde(with = "serde_bytes")]
    pub body: &'a [u8],
}

/// What a command or an op will look up.
#[derive(Clone, Copy)]
pub struct Wanted<'k> {
    pub db: u8,
    pub key: &'k [u8],
    pub member: Option<&'k [u8]>,
}

impl<'a> Op<'a> {
    /// What its first write is to, read without the rest of that write.
    #[inline]
    pub fn first_target(&self) -> Option<Wanted<'a>> {
        /// How the first two kinds of [`Write`] begin.
        #[derive(Deserialize)]
        enum Head<'a> {
            Key(u8, u32, &'a [u8]),
            Element(u32, &'a [u8]),
        }
        let mut body = self.body;
        let Ok(Head::Key(db, _event, key)) = codec::take(&mut body) else { return None };
        let member = if let Ok(Head::Element(_kind, member)) = codec::take(&mut body) { Some(member) } else { None };
        Some(Wanted { db, key, member })
    }

    /// Its first and last times, given the last time of its origin's previous op.
    #[inline]
    pub fn times(&self, previous: Time) -> Result<(Time, Time), Malformed> {
        let first = previous.0.saturating_add(self.gap);
        let last = Time(first.saturating_add(self.span));
        if self.gap > 0 && last < Time::END {
            Ok((Time(first), last))
        } else {
            Err(Malformed("an op's time is impossible"))
        }
    }

    /// Moves a stream's clock past this op, and returns the last time of its origin's previous one.
    #[inline]
    pub fn advance(&self, clock: &mut Clock) -> Result<Time, Malformed> {
        let previous = clock.get(self.origin);
        clock.advance(Stamp { origin: self.origin, time: self.times(previous)?.1 });
        Ok(previous)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Write<'a> {
    /// Names the key of the writes that follow.
    Key {
        db: u8,
        event: Event,
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
    },
    /// The change's times are given as distances before this write's.
    Element {
        kind: KindNumber,
        #[serde(with = "serde_bytes")]
        member: &'a [u8],
        #[serde(borrow)]
        change: Change<'a>,
    },
    /// Erases all elements of one kind.
    Sweep {
        kind: KindNumber,
        #[serde(borrow)]
        sweep: Sweep<'a>,
    },
    /// A sweep of every key in a database, which lists no runs.
    Flush {
        db: u8,
        seen: Seen,
    },
    /// The op's origin is a member, and its node has this id. The join ranks by its time.
    Join(MemberId),
    Forget(MemberId),
    /// The mesh writes this version from now on. Version 1 has nothing from here on.
    MoveOn(u32),
    /// A join with a rank of its own, by a node that knows versions up to this.
    Enter {
        id: MemberId,
        rank: u64,
        version: u32,
        is_twin: bool,
    },
    Rewrite {
        kind: KindNumber,
        rewrite: Rewrite,
    },
    /// An assign to a kind's only element, given as its difference from an open one of the same origin.
    Patch {
        kind: KindNumber,
        /// How long before this write that one was.
        age: u64,
        #[serde(borrow)]
        splice: Splice<'a>,
    },
    /// A piece of the state of a pattern's baton.
    Baton {
        #[serde(with = "serde_bytes")]
        pattern: &'a [u8],
        news: Box<Baton>,
    },
}

/// Bytes that are written over a payload, or past its end with zeros in any gap.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Splice<'a> {
    /// Where they begin, counted from the payload's end.
    pub from_end: i64,
    #[serde(with = "serde_bytes")]
    pub bytes: &'a [u8],
}

impl Splice<'_> {
    /// Where it goes in a payload of this length, unless that is before its start.
    #[inline]
    pub fn span(self, len: usize) -> Option<Range<usize>> {
        let start = len.checked_add_signed(self.from_end.try_into().ok()?)?;
        Some(start..start.checked_add(self.bytes.len())?)
    }
}

impl Write<'_> {
    /// What it does to the members.
    pub fn motion(&self, stamp: Stamp, origins: &Origins) -> Option<Motion> {
        let join = |id, rank, version| Join { rank, origin: origins.get(stamp.origin), id, version };
        Some(match *self {
            Self::Join(id) => Motion::Join(join(id, stamp.time.0, 1)),
            Self::Enter { id, rank, version, is_twin: false } => Motion::Join(join(id, rank, version)),
            Self::Enter { id, rank, version, is_twin: true } => Motion::JoinAsTwin(join(id, rank, version)),
            Self::Forget(id) => Motion::Forget(id),
            Self::MoveOn(version) => Motion::MoveOn(version),
            Self::Baton { pattern, ref news } => Motion::Baton(pattern.into(), news.clone()),
            _ => return None,
        })
    }
}
