//! Setting and reading a key's expiry. The store knows only deadlines, in milliseconds since 1970.

pub mod elements;

use std::ops::RangeInclusive;

use crate::command::{Args, Keyword};
use crate::error::{Error, Result, excerpt};
use crate::number::parse_i64;
use crate::resp::Reply;
use crate::store::{Event, Txn};

/// How a command measures time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Timing {
    /// The timing that an option of SET or GETEX names, in lower case.
    pub fn named(option: &[u8]) -> Option<Self> {
        match option {
            b"ex" => Some(Self::Seconds),
            b"px" => Some(Self::Millis),
            b"exat" => Some(Self::UnixSeconds),
            b"pxat" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    /// The moment that times count from, and their unit, both in milliseconds.
    fn scale(self, txn: &Txn) -> (u64, u64) {
        match self {
            Self::Seconds => (txn.now_ms(), 1000),
            Self::Millis => (txn.now_ms(), 1),
            Self::UnixSeconds => (0, 1000),
            Self::UnixMillis => (0, 1),
        }
    }

    /// The deadline for a `time`. Both must be `allowed`. One before 1970 is as good as 1970.
    fn deadline(self, time: &[u8], allowed: RangeInclusive<i64>, args: &Args, txn: &Txn) -> Result<u64> {
        let (time, (start, unit)) = (parse_i64(time).ok_or(Error::NotInteger)?, self.scale(txn));
        match time.checked_mul(unit as i64).and_then(|millis| millis.checked_add_unsigned(start)) {
            Some(deadline) if allowed.contains(&time) && deadline <= *allowed.end() => Ok(deadline.max(0) as u64),
            _ => Err(Error::err(format_args!("invalid expire time in '{}' command", args.spec().name))),
        }
    }

    pub fn positive_deadline(self, time: &[u8], args: &Args, txn: &Txn) -> Result<u64> {
        self.deadline(time, 1..=i64::MAX, args, txn)
    }
}

/// Gives an existing key a deadline, or deletes it if that has come.
pub fn expire_at(txn: &mut Txn, key: &[u8], deadline: u64) {
    if deadline <= txn.now_ms() {
        txn.delete(key, Event::Del);
    } else {
        txn.expire(key, Some(deadline));
    }
}

/// Drops a key's expiry, and returns whether it had one.
pub fn make_lasting(txn: &mut Txn, key: &[u8]) -> bool {
    txn.deadline(key).is_some() && txn.expire(key, None)
}

fn set(args: &mut Args, txn: &mut Txn, out: &mut Reply, timing: Timing) -> Result<()> {
    let (key, time) = (args.bytes()?, args.bytes()?);
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for option in &mut *args {
        match &*Keyword::new(option) {
            b"nx" => nx = true,
            b"xx" => xx = true,
            b"gt" => gt = true,
            b"lt" => lt = true,
            _ => return Err(Error::err(format_args!("Unsupported option {}", excerpt(option, 128)))),
        }
    }
    if nx && (xx || gt || lt) {
        return Err(Error::err("NX and XX, GT or LT options at the same time are not compatible"));
    }
    if gt && lt {
        return Err(Error::err("GT and LT options at the same time are not compatible"));
    }
    let new = timing.deadline(time, i64::MIN..=i64::MAX, args, txn)?;
    let allowed = match txn.deadline(key) {
        Some(old) => !(nx || (gt && new <= old) || (lt && new >= old)),
        None => !xx && !gt && txn.kind(key).is_some(),
    };
    if allowed {
        expire_at(txn, key, new);
    } else if nx {
        txn.confirm_expiry(key);
    }
    out.count(allowed.into());
    Ok(())
}

pub fn expire(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    set(args, txn, out, Timing::Seconds)
}

pub fn pexpire(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    set(args, txn, out, Timing::Millis)
}

pub fn expireat(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    set(args, txn, out, Timing::UnixSeconds)
}

pub fn pexpireat(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    set(args, txn, out, Timing::UnixMillis)
}

pub fn persist(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(make_lasting(txn, args.bytes()?).into());
    Ok(())
}

fn get(args: &mut Args, txn: &Txn, out: &mut Reply, timing: Timing) -> Result<()> {
    let (key, (start, unit)) = (args.bytes()?, timing.scale(txn));
    out.integer(match txn.deadline(key) {
        Some(deadline) => {
            (deadline.saturating_sub(start).saturating_add(unit / 2) / unit).try_into().unwrap_or(i64::MAX)
        }
        None if txn.kind(key).is_some() => -1,
        None => -2,
    });
    Ok(())
}

pub fn ttl(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    get(args, txn, out, Timing::Seconds)
}

pub fn pttl(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    get(args, txn, out, Timing::Millis)
}

pub fn expiretime(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    get(args, txn, out, Timing::UnixSeconds)
}

pub fn pexpiretime(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    get(args, txn, out, Timing::UnixMillis)
}
