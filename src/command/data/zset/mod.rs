//! Sorted sets. This file has the commands on single members.

mod combine;
mod pop;
mod range;
mod span;

pub use combine::*;
pub use pop::*;
pub use range::*;

use super::random::{self, Picks};
use crate::command::Args;
use crate::error::{Error, Result};
use crate::number::parse_f64;
use crate::resp::Reply;
use crate::store::{Event, Txn};
use crate::types::zset::{self, Add, Condition, Zset};

/// The options of ZADD and GEOADD.
#[derive(Clone, Copy, Default)]
pub struct AddOptions {
    pub nx: bool,
    pub xx: bool,
    pub gt: bool,
    pub lt: bool,
    /// Count changed scores too.
    pub ch: bool,
    pub incr: bool,
}

impl AddOptions {
    #[inline]
    fn parse(args: &mut Args) -> Result<Self> {
        let mut options = Self::default();
        loop {
            let option = match () {
                () if args.flag("nx") => &mut options.nx,
                () if args.flag("xx") => &mut options.xx,
                () if args.flag("gt") => &mut options.gt,
                () if args.flag("lt") => &mut options.lt,
                () if args.flag("ch") => &mut options.ch,
                () if args.flag("incr") => &mut options.incr,
                () => break,
            };
            *option = true;
        }
        if args.is_done() || args.len() % 2 == 1 {
            Err(Error::Syntax)
        } else if options.nx && options.xx {
            Err(Error::err("XX and NX options at the same time are not compatible"))
        } else if u8::from(options.nx) + u8::from(options.gt) + u8::from(options.lt) > 1 {
            Err(Error::err("GT, LT, and/or NX options at the same time are not compatible"))
        } else if options.incr && args.len() > 2 {
            Err(Error::err("INCR option supports a single increment-element pair"))
        } else {
            Ok(options)
        }
    }

    /// NaN passes GT and LT, so that it is reported.
    #[inline]
    fn allows(self, old: Option<f64>, new: f64) -> bool {
        old.map_or(!self.xx, |old| !(self.nx || (self.gt && new <= old) || (self.lt && new >= old)))
    }

    /// Assigns the scores that the options allow, and returns the count that they ask for.
    #[inline]
    pub fn add(self, txn: &mut Txn, key: &[u8], members: &[(&[u8], f64)]) -> Result<usize> {
        let condition = match self {
            Self { gt: true, .. } => Condition::Greater,
            Self { lt: true, .. } => Condition::Less,
            _ => Condition::Always,
        };
        let mut count = 0;
        for &(member, score) in members {
            let old = zset::add(txn, key, Add { member, score, condition, since: None }, Event::Zadd, |old| {
                self.allows(old, score)
            })?;
            count += usize::from(self.allows(old, score) && old.is_none_or(|old| self.ch && old != score));
        }
        Ok(count)
    }
}

pub fn zadd(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, options) = (args.bytes()?, AddOptions::parse(args)?);
    let mut members = smallvec::SmallVec::<[_; 8]>::new();
    for (score, member) in args.pairs() {
        members.push((member, parse_f64(score).ok_or(Error::NotFloat)?));
    }
    if options.incr {
        let (member, delta) = members[0];
        out.double_or_null(zset::increment(txn, key, member, delta, |old, new| options.allows(old, new))?);
    } else {
        out.count(options.add(txn, key, &members)?);
    }
    Ok(())
}

pub fn zincrby(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, delta, member) = (args.bytes()?, args.float()?, args.bytes()?);
    out.double_or_null(zset::increment(txn, key, member, delta, |_, _| true)?);
    Ok(())
}

pub fn zrem(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    super::keyspace::remove_members(args, txn, out, zset::remove, Event::Zrem)
}

pub fn zscore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (zset, member) = (zset::read(txn, args.bytes()?)?, args.bytes()?);
    out.double_or_null(zset.and_then(|zset| zset.score(member)));
    Ok(())
}

pub fn zmscore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let zset = zset::read(txn, args.bytes()?)?;
    out.array(args.len());
    args.for_each(|member| out.double_or_null(zset.and_then(|zset| zset.score(member))));
    Ok(())
}

pub fn zcard(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(zset::read(txn, args.bytes()?)?.map_or(0, Zset::count));
    Ok(())
}

pub fn zrank(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    rank(args, txn, out, false)
}

pub fn zrevrank(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    rank(args, txn, out, true)
}

fn rank(args: &mut Args, txn: &Txn, out: &mut Reply, reverse: bool) -> Result<()> {
    let (key, member) = (args.bytes()?, args.bytes()?);
    if args.len() > 1 {
        return Err(args.wrong_arity());
    }
    let with_score = args.flag("withscore");
    args.end()?;
    let found = zset::read(txn, key)?.and_then(|zset| {
        zset.rank(member).map(|(rank, score)| (if reverse { zset.count() - 1 - rank } else { rank }, score))
    });
    match (found, with_score) {
        (None, false) => out.null(),
        (None, true) => out.null_array(),
        (Some((rank, _)), false) => out.count(rank),
        (Some((rank, score)), true) => {
            out.array(2);
            out.count(rank);
            out.double(score);
        }
    }
    Ok(())
}

pub fn zrandmember(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    if args.is_done() {
        out.bulk_or_null(
            zset::read(txn, key)?.and_then(|zset| zset.nth(random::any(zset.count()))).map(|(member, _)| member),
        );
        return Ok(());
    }
    let (picks, zset) = (Picks::parse(args, "withscores")?, zset::read(txn, key)?);
    picks.reply(zset.map_or(0, Zset::count), out, |index, out| {
        let (member, score) = zset.and_then(|zset| zset.nth(index)).unwrap_or_default();
        out.bulk(member);
        if picks.with_values {
            out.double(score);
        }
    })
}

/// Replies with `count` members.
#[inline]
fn list<'a>(members: impl Iterator<Item = (&'a [u8], f64)>, count: usize, with_scores: bool, out: &mut Reply) {
    if with_scores {
        out.pairs(count);
        members.for_each(|(member, score)| {
            out.pair();
            out.bulk(member);
            out.double(score);
        });
    } else {
        out.array(count);
        members.for_each(|(member, _)| out.bulk(member));
    }
}
