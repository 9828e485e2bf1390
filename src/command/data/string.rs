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

/// What a write depends on.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Absent,
    Present,
    Equal,
    Unequal,
    EqualDigest,
    UnequalDigest,
}

impl Condition {
    fn named(option: &[u8]) -> Option<Self> {
        match option {
            b"nx" => Some(Self::Absent),
            b"xx" => Some(Self::Present),
            b"ifeq" => Some(Self::Equal),
            b"ifne" => Some(Self::Unequal),
            b"ifdeq" => Some(Self::EqualDigest),
            b"ifdne" => Some(Self::UnequalDigest),
            _ => None,
        }
    }

    /// Whether it compares the value with an argument.
    fn compares(self) -> bool {
        !matches!(self, Self::Absent | Self::Present)
    }

    #[inline]
    fn holds(self, txn: &Txn, key: &[u8], wanted: &[u8]) -> Result<bool> {
        let is_equal = match self {
            Self::Absent | Self::Present => return Ok(txn.kind(key).is_some() == (self == Self::Present)),
            Self::Equal | Self::Unequal => string::read(txn, key)?.is_some_and(|value| *value == *wanted),
            Self::EqualDigest | Self::UnequalDigest => match string::read(txn, key)?.map(|value| digest_of(&value)) {
                Some(digest) if digest.len() != wanted.len() => {
                    return Err(Error::err("must be exactly 16 hexadecimal characters"));
                }
                digest => digest.is_some_and(|digest| digest.as_bytes().eq_ignore_ascii_case(wanted)),
            },
        };
        Ok(is_equal == matches!(self, Self::Equal | Self::EqualDigest))
    }
}

fn digest_of(value: &[u8]) -> String {
    format!("{:016x}", xxhash_rust::xxh3::xxh3_64(value))
}

/// The options of SET, or those that MSETEX has too.
struct Options<'a> {
    condition: Option<(Condition, &'a [u8])>,
    gets: bool,
    expiry: Expiry,
}

impl<'a> Options<'a> {
    #[inline]
    fn parse(args: &mut Args<'a>, txn: &Txn, is_of_one_key: bool) -> Result<Self> {
        let (mut condition, mut gets, mut lifetime) = (None, false, Lifetime::Unstated);
        while let Some(option) = args.keyword() {
            match Condition::named(&option).filter(|new| is_of_one_key || !new.compares()) {
                Some(new) if condition.is_some_and(|(old, _)| old != new) => return Err(Error::Syntax),
                Some(new) => condition = Some((new, if new.compares() { args.bytes()? } else { &[] })),
                None if is_of_one_key && *option == *b"get" => gets = true,
                None => lifetime.parse(&option, b"keepttl", args)?,
            }
        }
        let expiry = match lifetime {
            Lifetime::Unstated => Expiry::Never,
            Lifetime::Switched => Expiry::Keep,
            Lifetime::Timed(timing, time) => Expiry::At(timing.positive_deadline(time, args, txn)?),
        };
        Ok(Self { condition, gets, expiry })
    }

    #[inline]
    fn allow(&self, txn: &Txn, key: &[u8]) -> Result<bool> {
        self.condition.map_or(Ok(true), |(condition, wanted)| condition.holds(txn, key, wanted))
    }
}

pub fn set(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, value, options) = (args.bytes()?, args.bytes()?, Options::parse(args, txn, true)?);
    let allowed = options.allow(txn, key)?;
    match (options.gets, allowed) {
        (true, _) => out.bulk_or_null(string::read(txn, key)?),
        (false, true) => out.ok(),
        (false, false) => out.null(),
    }
    if allowed {
        assign(txn, key, value, options.expiry);
    }
    Ok(())
}

pub fn msetex(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let count = args.integer_in(1, i32::MAX.into()).map_err(|_| Error::err("invalid numkeys value"))? as usize;
    let pairs = args.pairs().take(count);
    args.several(2 * count).ok_or_else(|| Error::err("wrong number of key-value pairs"))?;
    let options = Options::parse(args, txn, false)?;
    let allowed = pairs.clone().all(|(key, _)| options.allow(txn, key) == Ok(true));
    pairs.filter(|_| allowed).for_each(|(key, value)| assign(txn, key, value, options.expiry));
    out.count(allowed.into());
    Ok(())
}

pub fn delex(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let allowed = match args.len() {
        0 => true,
        2 if txn.kind(key).is_none() => false,
        2 => {
            string::open(txn, key)
                .map_err(|_| Error::err("Key should be of string type if conditions are specified"))?;
            let condition =
                args.keyword().and_then(|option| Condition::named(&option)).filter(|named| named.compares());
            let condition =
                condition.ok_or_else(|| Error::err("Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE"))?;
            condition.holds(txn, key, args.bytes()?)?
        }
        _ => return Err(args.wrong_arity()),
    };
    out.count((allowed && txn.delete(key, Event::Del)).into());
    Ok(())
}

pub fn digest(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.bulk_or_null(string::read(txn, args.bytes()?)?.map(|value| digest_of(&value)));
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
    out.count(string::open(txn, args.bytes()?)?.unwrap_or_default().size());
    Ok(())
}

pub fn getrange(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, first, last) = (args.bytes()?, args.integer()?, args.integer()?);
    let text = string::open(txn, key)?.unwrap_or_default();
    let (len, is_backwards) = (text.size(), first < 0 && last < first);
    let place = |index: i64| if index < 0 { (index + len as i64).max(0) } else { index } as usize;
    let span = place(first)..len.min(place(last) + 1);
    out.bulk(text.slice(if is_backwards || span.is_empty() { 0..0 } else { span }));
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
        [] => string::open(txn, key)?.unwrap_or_default().size(),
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
        string::open(txn, key)?;
        return Err(Error::NotFloat);
    };
    string::increment_float(txn, key, delta).map(|sum| out.bulk(sum))
}
