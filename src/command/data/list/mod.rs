//! Lists: pushing, reading and changing elements in place.

mod pop;
mod sort;

use std::ops::Range;

pub use pop::{blmove, blmpop, blpop, brpop, brpoplpush, lmove, lmpop, lpop, rpop, rpoplpush};
pub use sort::sort;

use crate::command::Args;
use crate::error::{Error, Result};
use crate::resp::Reply;
use crate::store::{Event, Txn};
use crate::types::End;
use crate::types::list::{self, List};

/// The index, from the head, of an element that exists.
pub(super) fn resolve(list: List, index: i64) -> Option<usize> {
    usize::try_from(if index < 0 { index + list.count() as i64 } else { index }).ok().filter(|&at| at < list.count())
}

/// The same for a first and a last index.
fn resolve_range(list: List, first: i64, last: i64) -> Range<usize> {
    let len = list.count() as i64;
    let place = |index: i64| if index < 0 { index + len } else { index };
    let start = place(first).clamp(0, len);
    start as usize..place(last).saturating_add(1).clamp(start, len) as usize
}

#[inline]
fn push(args: &mut Args, txn: &mut Txn, out: &mut Reply, end: End) -> Result<()> {
    out.count(list::push(txn, args.bytes()?, end, args, pop::push_event(end))?);
    Ok(())
}

pub fn lpush(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    push(args, txn, out, End::Head)
}

pub fn rpush(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    push(args, txn, out, End::Tail)
}

fn push_if_there(args: &mut Args, txn: &mut Txn, out: &mut Reply, end: End) -> Result<()> {
    if list::read(txn, args.clone().bytes()?)?.is_some() {
        return push(args, txn, out, end);
    }
    out.count(0);
    Ok(())
}

pub fn lpushx(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    push_if_there(args, txn, out, End::Head)
}

pub fn rpushx(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    push_if_there(args, txn, out, End::Tail)
}

pub fn linsert(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let offset = match args.keyword().as_deref() {
        Some(b"before") => 0,
        Some(b"after") => 1,
        _ => return Err(Error::Syntax),
    };
    let (pivot, value) = (args.bytes()?, args.bytes()?);
    match list::read(txn, key)?.map(|list| (list.count(), list.find(pivot))) {
        None => out.count(0),
        Some((_, None)) => out.integer(-1),
        Some((length, Some(index))) => {
            list::insert(txn, key, index + offset, value)?;
            out.count(length + 1);
        }
    }
    Ok(())
}

pub fn llen(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(list::read(txn, args.bytes()?)?.map_or(0, List::count));
    Ok(())
}

pub fn lindex(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let value = match list::read(txn, args.bytes()?)? {
        Some(list) => resolve(list, args.integer()?).and_then(|index| list.range(index..index + 1, End::Head).next()),
        None => None,
    };
    out.bulk_or_null(value);
    Ok(())
}

pub fn lrange(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, first, last) = (args.bytes()?, args.integer()?, args.integer()?);
    let Some(list) = list::read(txn, key)? else {
        out.array(0);
        return Ok(());
    };
    let indexes = resolve_range(list, first, last);
    out.array(indexes.len());
    list.range(indexes, End::Head).for_each(|value| out.bulk(value));
    Ok(())
}

pub fn lpos(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, wanted) = (args.bytes()?, args.bytes()?);
    let (mut rank, mut count, mut most_looks) = (1, None, 0);
    while let Some(option) = args.keyword() {
        match &*option {
            b"rank" => rank = args.integer_in(-i64::MAX, i64::MAX)?,
            b"count" => count = Some(args.at_least(0, "COUNT can't be negative")?),
            b"maxlen" => most_looks = args.at_least(0, "MAXLEN can't be negative")?,
            _ => return Err(Error::Syntax),
        }
        if rank == 0 {
            return Err(Error::err(
                "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start \
                 from the end of the list",
            ));
        }
    }
    let unlimited = |limit| if limit == 0 { usize::MAX } else { limit };
    let end = if rank < 0 { End::Tail } else { End::Head };
    let indexes = list::read(txn, key)?.into_iter().flat_map(|list| {
        let values = list.range(list.at(end, unlimited(most_looks)), end).enumerate();
        let index = move |(step, _)| if end == End::Head { step } else { list.count() - 1 - step };
        values.filter(|(_, value)| *value == wanted).map(index)
    });
    let mut indexes = indexes.skip(rank.unsigned_abs() as usize - 1);
    match count {
        Some(count) => {
            let header = out.defer();
            let found = indexes.take(unlimited(count)).map(|index| out.count(index)).count();
            out.finish_array(header, found);
        }
        None => match indexes.next() {
            Some(index) => out.count(index),
            None => out.null(),
        },
    }
    Ok(())
}

pub fn lset(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let list = list::read(txn, key)?.ok_or(Error::NoSuchKey)?;
    let index = resolve(list, args.integer()?).ok_or_else(|| Error::err("index out of range"))?;
    list::set(txn, key, index, args.bytes()?)?;
    out.ok();
    Ok(())
}

pub fn lrem(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, count, value) = (args.bytes()?, args.integer_in(-i64::MAX, i64::MAX)?, args.bytes()?);
    let most = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    out.count(list::remove_value(txn, key, value, if count < 0 { End::Tail } else { End::Head }, most)?);
    Ok(())
}

pub fn ltrim(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, first, last) = (args.bytes()?, args.integer()?, args.integer()?);
    if let Some(list) = list::read(txn, key)? {
        let (length, kept) = (list.count(), Some(resolve_range(list, first, last)).filter(|kept| !kept.is_empty()));
        let kept = kept.unwrap_or(0..0);
        if txn.is_long(length - kept.len()) {
            txn.keep_undo();
        }
        // The tail goes first, which leaves the head's indexes as they are even if the attempt is set back.
        list::remove(txn, key, kept.end..length, Event::Ltrim)?;
        list::remove(txn, key, 0..kept.start, Event::Ltrim)?;
    }
    out.ok();
    Ok(())
}
