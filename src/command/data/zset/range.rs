//! Counting, listing, storing and removing ranges of a sorted set.

use std::ops::Range;
use std::sync::Arc;

use super::span::{By, Span};
use crate::command::Args;
use crate::command::data::batch::Batch;
use crate::error::{Error, Result};
use crate::resp::Reply;
use crate::store::{Event, Sources, Txn};
use crate::types::ZSET;
use crate::types::combination::Combination;
use crate::types::zset::{self, Order, Zset, board};

/// The arguments of ZRANGE and its kin.
struct Query<'a> {
    key: &'a [u8],
    span: Span<'a>,
    reverse: bool,
    /// How many members to pass over, and how many to take.
    limit: (usize, usize),
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// The older commands have a `fixed` order and direction, and no options to choose them.
    #[inline]
    fn parse(args: &mut Args<'a>, txn: &Txn, fixed: Option<(By, bool)>, stores: bool) -> Result<Self> {
        let (key, from, to) = (args.bytes()?, args.bytes()?, args.bytes()?);
        let (mut by, mut reverse) = fixed.unzip();
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        while let Some(option) = args.keyword() {
            match &*option {
                b"withscores" if !stores => with_scores = true,
                b"limit" if args.len() >= 2 => (offset, count) = (args.integer()?, args.integer()?),
                b"rev" if reverse.is_none() => reverse = Some(true),
                b"byscore" if by.is_none() => by = Some(By::Score),
                b"bylex" if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::Syntax),
            }
        }
        let (by, reverse) = (by.unwrap_or(By::Rank), reverse.unwrap_or(false));
        if by == By::Rank && count != -1 {
            return Err(Error::err(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Name && with_scores {
            return Err(Error::err("syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let or_all = |number: i64| usize::try_from(number).unwrap_or(usize::MAX);
        let limit = (if by == By::Rank { 0 } else { or_all(offset) }, or_all(count));
        let span = Span::parse(by, from, to, reverse)?;
        check_order(txn, key, by)?;
        Ok(Self { key, span, reverse, limit, with_scores })
    }

    #[inline]
    fn ranks(&self, zset: Zset) -> Range<usize> {
        let all = self.span.ranks(zset);
        let skip = self.limit.0.min(all.len());
        let take = self.limit.1.min(all.len() - skip);
        let start = if self.reverse { all.end - skip - take } else { all.start + skip };
        start..start + take
    }
}

#[inline]
fn check_order(txn: &Txn, key: &[u8], by: By) -> Result<()> {
    if by == By::Name { board::check_by_name(txn, key) } else { Ok(()) }
}

fn list(args: &mut Args, txn: &Txn, out: &mut Reply, fixed: Option<(By, bool)>) -> Result<()> {
    let query = Query::parse(args, txn, fixed, false)?;
    match zset::read(txn, query.key)? {
        Some(zset) => {
            let ranks = query.ranks(zset);
            let order = if query.reverse { Order::HighestFirst } else { Order::LowestFirst };
            super::list(zset.range(ranks.clone(), order), ranks.len(), query.with_scores, out);
        }
        None => out.array(0),
    }
    Ok(())
}

pub fn zrange(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, None)
}

pub fn zrevrange(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, Some((By::Rank, true)))
}

pub fn zrangebyscore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, Some((By::Score, false)))
}

pub fn zrevrangebyscore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, Some((By::Score, true)))
}

pub fn zrangebylex(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, Some((By::Name, false)))
}

pub fn zrevrangebylex(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, Some((By::Name, true)))
}

pub fn zrangestore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (target, query) = (args.bytes()?, Query::parse(args, txn, None, true)?);
    if let Some(ranks) =
        zset::read(txn, query.key)?.map(|zset| query.ranks(zset)).filter(|ranks| txn.is_long(ranks.len()))
    {
        let kind = board::kind_to_store(txn, target, &[query.key]);
        let recipe = Arc::new(Combination::identity(kind.is_variant()));
        let sources = Sources { keys: vec![query.key], ranks: Some(ranks), recipe };
        if let Some(count) = txn.fill(target, kind, sources, Event::ZrangeStore) {
            out.count(count);
            return Ok(());
        }
    }
    let members: Batch<f64> = zset::read(txn, query.key)?
        .into_iter()
        .flat_map(|zset| zset.range(query.ranks(zset), Order::LowestFirst))
        .collect();
    out.count(members.store(txn, target, &[query.key], Event::ZrangeStore)?);
    Ok(())
}

/// Reads a key and the two ends of a range, and finds the ranks between them.
fn locate<'a>(args: &mut Args<'a>, txn: &Txn, by: By) -> Result<(&'a [u8], Range<usize>)> {
    let (key, span) = (args.bytes()?, Span::parse(by, args.bytes()?, args.bytes()?, false)?);
    check_order(txn, key, by)?;
    Ok((key, zset::read(txn, key)?.map_or(0..0, |zset| span.ranks(zset))))
}

pub fn zcount(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    locate(args, txn, By::Score).map(|(_, ranks)| out.count(ranks.len()))
}

pub fn zlexcount(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    locate(args, txn, By::Name).map(|(_, ranks)| out.count(ranks.len()))
}

fn remove(args: &mut Args, txn: &mut Txn, out: &mut Reply, by: By, event: Event) -> Result<()> {
    let (key, ranks) = locate(args, txn, by)?;
    out.count(ranks.len());
    if ranks.is_empty() {
        return Ok(());
    }
    if zset::read(txn, key)?.is_some_and(|zset| zset.count() == ranks.len()) {
        // That erases the same writes, without listing each member to the peers.
        txn.empty(key, event);
    } else if !txn.trim(key, ZSET, ranks.clone(), event)
        && let Some(zset) = zset::read(txn, key)?
    {
        Batch::from_iter(zset.range(ranks, Order::LowestFirst)).remove_from(txn, key, zset::remove, event)?;
    }
    Ok(())
}

pub fn zremrangebyrank(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    remove(args, txn, out, By::Rank, Event::ZremRangeByRank)
}

pub fn zremrangebyscore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    remove(args, txn, out, By::Score, Event::ZremRangeByScore)
}

pub fn zremrangebylex(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    remove(args, txn, out, By::Name, Event::ZremRangeByLex)
}
