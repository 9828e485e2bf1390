//! Strings and counters.

use super::expiry::Timing;
use crate::command::Args;
use crate::error::{Error, Result};
use crate::number::LongDouble;
use crate::resp::Reply;
use crate::store::{Event, Txn};
use crate::types::string::{self, Expiry};

pub fn get(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.bulk_or_null(string::read(txn, args.bytes()?)?);
    Ok(())
}

pub fn mget(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.array(args.len());
    for key in args {
        out.check_room(0)?;
        out.bulk_or_null(string::read(txn, key).unwrap_or(None));
    }
    Ok(())
}

/// What SET or GETEX is told about the expiry. An option may be repeated, but not mixed with another.
#[derive(Clone, Copy, Default)]
enum Lifetime<'a> {
    #[default]
    Unstated,
    /// SET's KEEPTTL or GETEX's PERSIST: the opposite of what the command does by itself.
    Switched,
    Timed(Timing, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    /// Takes in one option, of which `switch` is the one without a time.
    fn parse(&mut self, option: &[u8], switch: &[u8], args: &mut Args<'a>) -> Result<()> {
        *self = match (Timing::named(option), *self) {
            (None, Self::Unstated | Self::Switched) if option == switch => Self::Switched,
            (Some(timing), Self::Unstated) => Self::Timed(timing, args.bytes()?),
            (Some(timing), Self::Timed(earlier, _)) if timing == earlier => Self::Timed(timing, args.bytes()?),
            _ => return Err(Error::Syntax),
        };
        Ok(())
    }
}

#[inline]
fn assign(txn: &mut Txn, key: &[u8], value: &[u8], expiry: Expiry) {
    string::set(txn, key, value, expiry, Event::Set);
    if let Expiry::At(_) = expiry {
        txn.announce(key, Event::Expire);
    }
}

pub fn set(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, value) = (args.bytes()?, args.bytes()?);
    let (mut must_exist, mut get, mut lifetime) = (None, false, Lifetime::Unstated);
    while let Some(option) = args.keyword() {
        match &*option {
            b"nx" if must_exist != Some(true) => must_exist = Some(false),
            b"xx" if must_exist != Some(false) => must_exist = Some(true),
            b"get" => get = true,
            option => lifetime.parse(option, b"keepttl", args)?,
        }
    }
    let expiry = match lifetime {
        Lifetime::Unstated => Expiry::Never,
        Lifetime::Switched => Expiry::Keep,
        Lifetime::Timed(timing, time) => Expiry::At(timing.positive_deadline(time, args, txn)?),
    };
    let allowed = must_exist.is_none_or(|must_exist| must_exist == txn.kind(key).is_some());
    match (get, allowed) {
        (true, _) => out.bulk_or_null(string::read(txn, key)?),
        (false, true) => out.ok(),
        (false, false) => out.null(),
    }
    if allowed {
        assign(txn, key, value, expiry);
    }
    Ok(())
}

fn set_for(args: &mut Args, txn: &mut Txn, out: &mut Reply, timing: Timing) -> Result<()> {
    let (key, time, value) = (args.bytes()?, args.bytes()?, args.bytes()?);
    assign(txn, key, value, Expiry::At(timing.positive_deadline(time, args, txn)?));
    out.ok();
    Ok(())
}

pub fn setex(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    set_for(args, txn, out, Timing::Seconds)
}

pub fn psetex(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    set_for(args, txn, out, Timing::Millis)
}

pub fn getset(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, value) = (args.bytes()?, args.bytes()?);
    out.bulk_or_null(string::read(txn, key)?);
    assign(txn, key, value, Expiry::Never);
    Ok(())
}

pub fn getdel(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    out.bulk_or_null(string::read(txn, key)?);
    txn.delete(key, Event::Del);
    Ok(())
}

pub fn getex(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, mut lifetime) = (args.bytes()?, Lifetime::Unstated);
    while let Some(option) = args.keyword() {
        lifetime.parse(&option, b"persist", args)?;
    }
    let Some(value) = string::read(txn, key)? else {
        out.null();
        return Ok(());
    };
    out.bulk(value);
    match lifetime {
        Lifetime::Unstated => {}
        Lifetime::Switched => _ = super::expiry::make_lasting(txn, key),
        Lifetime::Timed(timing, time) => super::expiry::expire_at(txn, key, timing.positive_deadline(time, args, txn)?),
    }
    Ok(())
}

pub fn mset(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    args.whole_pairs()?.for_each(|(key, value)| assign(txn, key, value, Expiry::Never));
    out.ok();
    Ok(())
}

pub fn msetnx(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let all_new = args.whole_pairs()?.all(|(key, _)| txn.kind(key).is_none());
    if all_new {
        args.pairs().for_each(|(key, value)| assign(txn, key, value, Expiry::Never));
    }
    out.count(all_new.into());
    Ok(())
}

pub fn strlen(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(string::read(txn, args.bytes()?)?.map_or(0, |value| value.len()));
    Ok(())
}

pub fn getrange(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, first, last) = (args.bytes()?, args.integer()?, args.integer()?);
    let value = string::read(txn, key)?.unwrap_or_default();
    let place = |index: i64| if index < 0 { (index + value.len() as i64).max(0) } else { index } as usize;
    let is_backwards = first < 0 && last < first;
    let part = value.get(place(first)..value.len().min(place(last) + 1)).filter(|_| !is_backwards);
    out.bulk(part.unwrap_or_default());
    Ok(())
}

pub fn append(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, suffix) = (args.bytes()?, args.bytes()?);
    string::write_at(txn, key, None, suffix, Event::Append).map(|len| out.count(len))
}

pub fn setrange(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, offset, part) = (args.bytes()?, args.integer()?, args.bytes()?);
    let offset = usize::try_from(offset).map_err(|_| Error::err("offset is out of range"))?;
    out.count(match part {
        [] => string::read(txn, key)?.map_or(0, |value| value.len()),
        _ => string::write_at(txn, key, Some(offset), part, Event::SetRange)?,
    });
    Ok(())
}

pub fn incr(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    string::increment(txn, args.bytes()?, 1).map(|sum| out.integer(sum))
}

pub fn decr(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    string::increment(txn, args.bytes()?, -1).map(|sum| out.integer(sum))
}

pub fn incrby(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    string::increment(txn, args.bytes()?, args.integer()?).map(|sum| out.integer(sum))
}

pub fn decrby(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let delta = args.integer()?.checked_neg().ok_or_else(|| Error::err("decrement would overflow"))?;
    string::increment(txn, key, delta).map(|sum| out.integer(sum))
}

pub fn incrbyfloat(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let Some(delta) = LongDouble::parse(args.bytes()?) else {
        // A wrong type is reported before a bad number.
        string::read(txn, key)?;
        return Err(Error::NotFloat);
    };
    string::increment_float(txn, key, delta).map(|sum| out.bulk(sum))
}
