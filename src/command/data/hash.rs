//! Hashes.

use std::borrow::Cow;

use super::random::{self, Picks};
use crate::command::Args;
use crate::error::{Error, Result};
use crate::number::LongDouble;
use crate::resp::Reply;
use crate::store::{Event, Txn};
use crate::types::hash::{self, Hash};

/// Sets fields, and returns how many are new.
fn assign(args: &mut Args, txn: &mut Txn) -> Result<usize> {
    let key = args.bytes()?;
    args.whole_pairs()?.map(|(field, value)| hash::set(txn, key, field, value, Event::Hset).map(usize::from)).sum()
}

pub fn hset(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    assign(args, txn).map(|added| out.count(added))
}

pub fn hmset(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    assign(args, txn).map(|_| out.ok())
}

pub fn hsetnx(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let is_new = value(&mut args.clone(), txn)?.is_none();
    out.count(if is_new { assign(args, txn)? } else { 0 });
    Ok(())
}

pub fn hdel(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    super::keyspace::remove_members(args, txn, out, hash::remove, Event::Hdel)
}

/// Reads a key and a field, and finds the value.
fn value<'t>(args: &mut Args, txn: &'t Txn) -> Result<Option<Cow<'t, [u8]>>> {
    let (hash, field) = (hash::read(txn, args.bytes()?)?, args.bytes()?);
    Ok(hash.and_then(|hash| hash.get(field)))
}

pub fn hget(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    value(args, txn).map(|value| out.bulk_or_null(value))
}

pub fn hstrlen(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    value(args, txn).map(|value| out.count(value.map_or(0, |value| value.len())))
}

pub fn hexists(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    value(args, txn).map(|value| out.count(value.is_some().into()))
}

pub fn hmget(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let hash = hash::read(txn, args.bytes()?)?;
    out.array(args.len());
    for field in args {
        out.check_room(0)?;
        out.bulk_or_null(hash.and_then(|hash| hash.get(field)));
    }
    Ok(())
}

pub fn hlen(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(hash::read(txn, args.bytes()?)?.map_or(0, Hash::count));
    Ok(())
}

pub fn hkeys(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let hash = hash::read(txn, args.bytes()?)?;
    out.array(hash.map_or(0, Hash::count));
    hash.into_iter().flat_map(Hash::iter).for_each(|(field, _)| out.bulk(field));
    Ok(())
}

pub fn hvals(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let hash = hash::read(txn, args.bytes()?)?;
    out.array(hash.map_or(0, Hash::count));
    hash.into_iter().flat_map(Hash::iter).for_each(|(_, value)| out.bulk(value));
    Ok(())
}

pub fn hgetall(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let hash = hash::read(txn, args.bytes()?)?;
    out.map(hash.map_or(0, Hash::count));
    hash.into_iter().flat_map(Hash::iter).for_each(|(field, value)| {
        out.bulk(field);
        out.bulk(value);
    });
    Ok(())
}

pub fn hincrby(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    hash::increment(txn, args.bytes()?, args.bytes()?, args.integer()?).map(|sum| out.integer(sum))
}

pub fn hincrbyfloat(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, field) = (args.bytes()?, args.bytes()?);
    let delta = LongDouble::parse(args.bytes()?).ok_or(Error::NotFloat)?;
    if !delta.is_finite() {
        return Err(Error::err("value is NaN or Infinity"));
    }
    hash::increment_float(txn, key, field, delta).map(|sum| out.bulk(sum))
}

pub fn hrandfield(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    if args.is_done() {
        out.bulk_or_null(
            hash::read(txn, key)?.and_then(|hash| hash.nth(random::any(hash.count()))).map(|(field, _)| field),
        );
        return Ok(());
    }
    let (picks, hash) = (Picks::parse(args, "withvalues")?, hash::read(txn, key)?);
    picks.reply(hash.map_or(0, Hash::count), out, |index, out| {
        let (field, value) = hash.and_then(|hash| hash.nth(index)).unwrap_or_default();
        out.bulk(field);
        if picks.with_values {
            out.bulk(value);
        }
    })
}
