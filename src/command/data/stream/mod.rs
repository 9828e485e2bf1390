//! Streams: adding, listing and removing entries.

mod group;
mod info;
mod pending;
mod read;
mod words;

pub use group::{create_consumer, create_group, delete_consumer, destroy_group, set_group_id};
pub use info::{describe_consumers, describe_groups, describe_stream};
pub use pending::{xack, xautoclaim, xclaim, xpending};
pub use read::{xread, xreadgroup};
pub(super) use words::parse_id;

use self::words::{NewId, parse_end, parse_start, write_entries, write_id};
use crate::command::{Args, Keyword};
use crate::error::{Error, Result};
use crate::resp::Reply;
use crate::store::{Event, Txn};
use crate::types::End;
use crate::types::stream::{self, Id, Stream};

/// Redis keeps so many entries together, and an approximate trim takes whole such blocks.
const BLOCK: usize = 100;
/// The most entries that an approximate trim takes, unless it is told.
const USUAL_LIMIT: usize = 100 * BLOCK;

#[derive(Clone, Copy)]
enum Threshold {
    Length(usize),
    LowestId(Id),
}

/// The options of XADD and XTRIM that say what to trim.
#[derive(Default)]
struct Trim {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
}

impl Trim {
    /// Takes an option with its arguments, and returns whether it is one of these.
    #[inline]
    fn take(&mut self, option: &[u8], args: &mut Args) -> Result<bool> {
        let count = |args: &mut Args, name| {
            usize::try_from(args.integer()?).map_err(|_| Error::err(format_args!("The {name} argument must be >= 0.")))
        };
        match option {
            _ if args.is_done() => return Ok(false),
            b"limit" => self.limit = Some(count(args, "LIMIT")?),
            b"maxlen" | b"minid" if self.threshold.is_some() => {
                return Err(Error::err("syntax error, MAXLEN and MINID options at the same time are not compatible"));
            }
            b"maxlen" | b"minid" => {
                self.is_approximate = args.len() >= 2 && !args.flag("=") && args.flag("~");
                self.threshold = Some(match option {
                    b"maxlen" => Threshold::Length(count(args, "MAXLEN")?),
                    _ => Threshold::LowestId(parse_id(args.bytes()?)?),
                });
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn check_limit_has_threshold(&self) -> Result<()> {
        if self.limit > Some(0) && self.threshold.is_none() {
            return Err(Error::err("syntax error, LIMIT cannot be used without specifying a trimming strategy"));
        }
        Ok(())
    }

    fn check_limit_is_approximate(&self) -> Result<()> {
        if self.limit.is_some() && !self.is_approximate {
            return Err(Error::err("syntax error, LIMIT cannot be used without the special ~ option"));
        }
        Ok(())
    }

    /// How many entries it takes from a stream.
    fn count(&self, stream: Stream) -> usize {
        let excess = match self.threshold {
            None => return 0,
            Some(Threshold::Length(most)) => stream.length().saturating_sub(most),
            Some(Threshold::LowestId(id)) => stream.count_before(id),
        };
        let limit = Some(self.limit.unwrap_or(USUAL_LIMIT)).filter(|&limit| limit > 0).unwrap_or(usize::MAX);
        match excess {
            _ if !self.is_approximate => excess,
            // The last block may be short.
            _ if excess <= limit && excess == stream.length() => excess,
            _ => excess.min(limit) / BLOCK * BLOCK,
        }
    }
}

fn choose_id(wanted: NewId, last: Id, txn: &Txn) -> Result<Id> {
    if last == Id::MAX {
        return Err(Error::err("The stream has exhausted the last possible ID, unable to add more items"));
    }
    let tag = (!txn.is_alone()).then(|| txn.tag());
    let id = match wanted {
        NewId::Any => {
            last.next_in(txn.now_ms().max(last.ms), tag).or_else(|| last.next_in(last.ms.checked_add(1)?, tag))
        }
        NewId::In(ms) => last.next_in(ms, tag),
        NewId::Exactly(id) => Some(id).filter(|&id| id > last),
    };
    id.ok_or_else(|| Error::err("The ID specified in XADD is equal or smaller than the target stream top item"))
}

pub fn xadd(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, mut trim, mut may_create) = (args.bytes()?, Trim::default(), true);
    let wanted = loop {
        let Some(word) = args.next() else { break None };
        match &*Keyword::new(word) {
            b"nomkstream" => may_create = false,
            option if trim.take(option, args)? => {}
            _ => break Some(NewId::parse(word)?),
        }
    };
    trim.check_limit_has_threshold()?;
    trim.check_limit_is_approximate()?;
    let wanted =
        wanted.filter(|_| !args.is_done() && args.len().is_multiple_of(2)).ok_or_else(|| args.wrong_arity())?;
    if wanted == NewId::Exactly(Id::MIN) {
        return Err(Error::err("The ID specified in XADD must be greater than 0-0"));
    }
    let stream = stream::read(txn, key)?;
    if stream.is_none() && !may_create {
        out.null();
        return Ok(());
    }
    let id = choose_id(wanted, stream.map_or(Id::MIN, Stream::last_id), txn)?;
    if stream.is_some_and(|stream| txn.is_long(trim.count(stream) + BLOCK)) {
        txn.keep_undo();
    }
    stream::add(txn, key, id, args.clone())?;
    write_id(id, out);
    if trim.threshold.is_some() {
        let count = stream::read(txn, key)?.map_or(0, |stream| trim.count(stream));
        stream::trim(txn, key, count)?;
    }
    Ok(())
}

pub fn xtrim(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, mut trim) = (args.bytes()?, Trim::default());
    while let Some(option) = args.keyword() {
        if !trim.take(&option, args)? {
            return Err(Error::Syntax);
        }
    }
    trim.check_limit_has_threshold()?;
    trim.threshold.ok_or_else(|| Error::err("syntax error, XTRIM must be called with a trimming strategy"))?;
    trim.check_limit_is_approximate()?;
    let count = stream::read(txn, key)?.map_or(0, |stream| trim.count(stream));
    if txn.is_long(count) {
        txn.keep_undo();
    }
    out.count(count);
    stream::trim(txn, key, count)
}

pub fn xlen(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(stream::read(txn, args.bytes()?)?.map_or(0, Stream::length));
    Ok(())
}

fn range(args: &mut Args, txn: &mut Txn, out: &mut Reply, from: End) -> Result<()> {
    let (key, first, second) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let (start, end) = if from == End::Head { (first, second) } else { (second, first) };
    let (ids, mut most) = (parse_start(start)?..=parse_end(end)?, usize::MAX);
    while args.flag("count") {
        most = usize::try_from(args.integer()?).unwrap_or(0);
    }
    args.end()?;
    match stream::read(txn, key)? {
        None => out.array(0),
        Some(_) if most == 0 => out.null_array(),
        Some(stream) => write_entries(stream.entries(ids, from, most), out),
    }
    Ok(())
}

pub fn xrange(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    range(args, txn, out, End::Head)
}

pub fn xrevrange(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    range(args, txn, out, End::Tail)
}

pub fn xdel(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let ids = if stream::read(txn, key)?.is_some() { args.map(parse_id).collect::<Result<_>>()? } else { Vec::new() };
    out.count(stream::delete(txn, key, ids)?);
    Ok(())
}

pub fn xsetid(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, last) = (args.bytes()?, parse_id(args.bytes()?)?);
    let too_low = |than| Err(Error::err(format_args!("The ID specified in XSETID is smaller than {than}")));
    let (mut added, mut max_deleted) = (None, Id::MIN);
    while let Some(option) = args.keyword() {
        match &*option {
            b"entriesadded" => {
                added = Some(u64::try_from(args.integer()?).map_err(|_| Error::err("entries_added must be positive"))?);
            }
            b"maxdeletedid" => max_deleted = parse_id(args.bytes()?)?,
            _ => return Err(Error::Syntax),
        }
        if last < max_deleted {
            return too_low("the provided max_deleted_entry_id");
        }
    }
    let stream = stream::read(txn, key)?.ok_or(Error::NoSuchKey)?;
    let summary = stream.summary();
    if last < summary.max_deleted {
        return too_low("current max_deleted_entry_id");
    }
    if stream.entries(Id::MIN..=Id::MAX, End::Tail, 1).any(|top| last < top.id) {
        return too_low("the target stream top item");
    }
    let removed = added
        .unwrap_or(summary.added)
        .checked_sub(summary.length as u64)
        .ok_or_else(|| Error::err("The entries_added specified in XSETID is smaller than the target stream length"))?;
    let max_deleted = if max_deleted == Id::MIN { summary.max_deleted } else { max_deleted };
    stream::revise_tally(txn, key, Event::XsetId, |tally| *tally = stream::Tally { last, removed, max_deleted })?;
    out.ok();
    Ok(())
}
