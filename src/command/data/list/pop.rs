//! Taking elements from either end of a list, at once or when there are some.

use crate::command::wait::first_to_take;
use crate::command::{Args, Wait};
use crate::error::{Error, Result};
use crate::node::blocking::Awaited;
use crate::resp::{Reply, Request};
use crate::store::{Event, Txn};
use crate::types::{End, LIST, list};

pub(super) fn push_event(end: End) -> Event {
    if end == End::Head { Event::Lpush } else { Event::Rpush }
}

fn pop_event(end: End) -> Event {
    if end == End::Head { Event::Lpop } else { Event::Rpop }
}

fn parse_end(args: &mut Args) -> Result<End> {
    match args.keyword().as_deref() {
        Some(b"left") => Ok(End::Head),
        Some(b"right") => Ok(End::Tail),
        _ => Err(Error::Syntax),
    }
}

/// Removes up to `count` elements, and replies with them unless there is no list. Returns whether there is.
fn take(txn: &mut Txn, key: &[u8], end: End, count: usize, out: &mut Reply) -> Result<bool> {
    let Some(list) = list::read(txn, key)? else { return Ok(false) };
    let indexes = list.at(end, count);
    out.array(indexes.len());
    list.range(indexes.clone(), end).for_each(|value| out.bulk(value));
    list::remove(txn, key, indexes, pop_event(end)).map(|()| true)
}

#[inline]
fn pop(args: &mut Args, txn: &mut Txn, out: &mut Reply, end: End) -> Result<()> {
    let key = args.bytes()?;
    match args.len() {
        0 if !list::pop(txn, key, end, pop_event(end), |value| out.bulk(value))? => out.null(),
        1 if !take(txn, key, end, args.non_negative()?, out)? => out.null_array(),
        0 | 1 => {}
        _ => return Err(args.wrong_arity()),
    }
    Ok(())
}

pub fn lpop(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    pop(args, txn, out, End::Head)
}

pub fn rpop(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    pop(args, txn, out, End::Tail)
}

fn pop_or_wait(args: &mut Args, txn: &mut Txn, out: &mut Reply, end: End) -> Result<Option<Wait>> {
    let keys = args.several(args.len() - 1).ok_or(Error::Syntax)?;
    let wait = Wait::of_seconds(args.bytes()?, txn.now_ms(), Awaited::Any(LIST))?;
    let Some(key) = first_to_take(txn, keys, LIST)? else { return Ok(Some(wait)) };
    out.array(2);
    out.bulk(key);
    list::pop(txn, key, end, pop_event(end), |value| out.bulk(value)).map(|_| None)
}

pub fn blpop(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    pop_or_wait(args, txn, out, End::Head)
}

pub fn brpop(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    pop_or_wait(args, txn, out, End::Tail)
}

/// The arguments of LMPOP and BLMPOP.
struct MultiPop<'a> {
    keys: Request<'a>,
    end: End,
    count: usize,
}

impl<'a> MultiPop<'a> {
    fn parse(args: &mut Args<'a>) -> Result<Self> {
        let key_count = args.at_least(1, "numkeys should be greater than 0")?;
        let (keys, end) = (args.several(key_count).ok_or(Error::Syntax)?, parse_end(args)?);
        let count = if args.flag("count") { args.at_least(1, "count should be greater than 0")? } else { 1 };
        args.end()?;
        Ok(Self { keys, end, count })
    }

    /// Pops and replies, if it can. Returns whether it did.
    fn run(self, txn: &mut Txn, out: &mut Reply) -> Result<bool> {
        let Some(key) = first_to_take(txn, self.keys, LIST)? else { return Ok(false) };
        out.array(2);
        out.bulk(key);
        take(txn, key, self.end, self.count, out)
    }
}

pub fn lmpop(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    if !MultiPop::parse(args)?.run(txn, out)? {
        out.null_array();
    }
    Ok(())
}

pub fn blmpop(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    let (timeout, pop) = (args.bytes()?, MultiPop::parse(args)?);
    let wait = Wait::of_seconds(timeout, txn.now_ms(), Awaited::Any(LIST))?;
    Ok((!pop.run(txn, out)?).then_some(wait))
}

/// The arguments of LMOVE and its kin.
struct Move<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    from: End,
    to: End,
}

impl<'a> Move<'a> {
    fn tail_to_head(args: &mut Args<'a>) -> Result<Self> {
        Ok(Self { source: args.bytes()?, destination: args.bytes()?, from: End::Tail, to: End::Head })
    }

    fn parse(args: &mut Args<'a>) -> Result<Self> {
        Ok(Self { source: args.bytes()?, destination: args.bytes()?, from: parse_end(args)?, to: parse_end(args)? })
    }

    /// Moves and replies, if it can. Returns whether it did.
    fn run(self, txn: &mut Txn, out: &mut Reply) -> Result<bool> {
        let Self { source, destination, from, to } = self;
        let first = list::read(txn, source)?.and_then(|list| list.range(list.at(from, 1), from).next());
        let Some(value) = first.map(Vec::from).filter(|_| txn.has_batons([source, destination])) else {
            return Ok(false);
        };
        // The push comes first, so that a list which is only rotated is never empty.
        list::push(txn, destination, to, [&value[..]], push_event(to))?;
        list::pop(txn, source, from, pop_event(from), |_| {})?;
        out.bulk(value);
        Ok(true)
    }

    fn run_now(self, txn: &mut Txn, out: &mut Reply) -> Result<()> {
        if !self.run(txn, out)? {
            out.null();
        }
        Ok(())
    }

    fn run_or_wait(self, args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
        let wait = Wait::of_seconds(args.bytes()?, txn.now_ms(), Awaited::First(LIST))?;
        Ok((!self.run(txn, out)?).then_some(wait))
    }
}

pub fn lmove(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    Move::parse(args)?.run_now(txn, out)
}

pub fn rpoplpush(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    Move::tail_to_head(args)?.run_now(txn, out)
}

pub fn blmove(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    Move::parse(args)?.run_or_wait(args, txn, out)
}

pub fn brpoplpush(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    Move::tail_to_head(args)?.run_or_wait(args, txn, out)
}
