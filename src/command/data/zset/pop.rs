//! Taking members from either end of a sorted set, at once or when there are some.

use crate::command::data::batch::Batch;
use crate::command::wait::first_to_take;
use crate::command::{Args, Wait};
use crate::error::{Error, Result};
use crate::node::blocking::Awaited;
use crate::resp::{Reply, Request};
use crate::store::{Event, Txn};
use crate::types::ZSET;
use crate::types::zset::{self, Order};

/// Removes and returns up to `count` members, if the key exists.
fn take(txn: &mut Txn, key: &[u8], order: Order, count: usize) -> Result<Option<Batch<f64>>> {
    let Some(zset) = zset::read(txn, key)? else { return Ok(None) };
    let (ranks, event) = match order {
        Order::LowestFirst => (0..count, Event::ZpopMin),
        Order::HighestFirst => (zset.count().saturating_sub(count)..zset.count(), Event::ZpopMax),
    };
    let members: Batch<f64> = zset.range(ranks, order).collect();
    members.remove_from(txn, key, zset::remove, event)?;
    Ok(Some(members))
}

/// As [`take`], from the first of `keys` that exists.
fn take_first<'a>(
    txn: &mut Txn,
    keys: Request<'a>,
    order: Order,
    count: usize,
) -> Result<Option<(&'a [u8], Batch<f64>)>> {
    let Some(key) = first_to_take(txn, keys, ZSET)? else { return Ok(None) };
    Ok(take(txn, key, order, count)?.map(|members| (key, members)))
}

fn write_member((member, score): (&[u8], f64), out: &mut Reply) {
    out.bulk(member);
    out.double(score);
}

fn pop(args: &mut Args, txn: &mut Txn, out: &mut Reply, order: Order) -> Result<()> {
    let key = args.bytes()?;
    let count = match args.len() {
        0 => None,
        1 => Some(args.non_negative()?),
        _ => return Err(Error::Syntax),
    };
    match (take(txn, key, order, count.unwrap_or(1))?, count) {
        (None, _) => out.array(0),
        (Some(members), Some(_)) => super::list(members.iter(), members.iter().len(), true, out),
        (Some(members), None) => {
            out.array(2);
            members.iter().for_each(|member| write_member(member, out));
        }
    }
    Ok(())
}

pub fn zpopmin(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    pop(args, txn, out, Order::LowestFirst)
}

pub fn zpopmax(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    pop(args, txn, out, Order::HighestFirst)
}

fn pop_or_wait(args: &mut Args, txn: &mut Txn, out: &mut Reply, order: Order) -> Result<Option<Wait>> {
    let keys = args.several(args.len() - 1).ok_or(Error::Syntax)?;
    let wait = Wait::of_seconds(args.bytes()?, txn.now_ms(), Awaited::Any(ZSET))?;
    let Some((key, members)) = take_first(txn, keys, order, 1)? else { return Ok(Some(wait)) };
    out.array(3);
    out.bulk(key);
    members.iter().for_each(|member| write_member(member, out));
    Ok(None)
}

pub fn bzpopmin(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    pop_or_wait(args, txn, out, Order::LowestFirst)
}

pub fn bzpopmax(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    pop_or_wait(args, txn, out, Order::HighestFirst)
}

/// The arguments of ZMPOP and BZMPOP.
struct MultiPop<'a> {
    keys: Request<'a>,
    order: Order,
    count: usize,
}

impl<'a> MultiPop<'a> {
    fn parse(args: &mut Args<'a>) -> Result<Self> {
        let key_count = args.at_least(1, "numkeys should be greater than 0")?;
        let keys = args.several(key_count).ok_or(Error::Syntax)?;
        let order = match args.keyword().as_deref() {
            Some(b"min") => Order::LowestFirst,
            Some(b"max") => Order::HighestFirst,
            _ => return Err(Error::Syntax),
        };
        let count = if args.flag("count") { args.at_least(1, "count should be greater than 0")? } else { 1 };
        args.end()?;
        Ok(Self { keys, order, count })
    }

    /// Pops and replies, unless none of the keys exists. Returns whether it did.
    fn run(self, txn: &mut Txn, out: &mut Reply) -> Result<bool> {
        let Some((key, members)) = take_first(txn, self.keys, self.order, self.count)? else { return Ok(false) };
        out.array(2);
        out.bulk(key);
        out.array(members.iter().len());
        for member in members.iter() {
            out.array(2);
            write_member(member, out);
        }
        Ok(true)
    }
}

pub fn zmpop(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    if !MultiPop::parse(args)?.run(txn, out)? {
        out.null_array();
    }
    Ok(())
}

pub fn bzmpop(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    let (timeout, pop) = (args.bytes()?, MultiPop::parse(args)?);
    let wait = Wait::of_seconds(timeout, txn.now_ms(), Awaited::Any(ZSET))?;
    Ok((!pop.run(txn, out)?).then_some(wait))
}
