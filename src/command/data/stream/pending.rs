//! A group's pending entries: listing, acknowledging and claiming them.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::words::{QUOTED, parse_end, parse_group, parse_id, parse_start, stream_of, write_entry, write_id};
use crate::command::{Args, Keyword};
use crate::error::{Error, Result, excerpt};
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::stream::{self, Group, Id, Pending, Stream};

/// XAUTOCLAIM looks at so many pending entries for each that it may claim.
const LOOKS_FOR_EACH: usize = 10;
const MOST_CLAIMED: usize = i64::MAX as usize / 16;

pub fn xack(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (group, mut count) = (parse_group(args)?, 0);
    if stream::read(txn, group.key)?.is_some_and(|stream| group.exists(stream)) {
        for id in args.map(parse_id).collect::<Result<SmallVec<[Id; 4]>>>()? {
            count += usize::from(group.acknowledge(txn, id)?);
        }
    }
    out.count(count);
    Ok(())
}

/// How many pending entries each consumer has that has any.
pub(super) fn count_by_consumer<'a>(group: Group, stream: Stream<'a>) -> BTreeMap<&'a [u8], usize> {
    let mut counts = BTreeMap::new();
    group.pending_from(stream, Id::MIN).for_each(|(_, pending)| *counts.entry(pending.consumer).or_default() += 1);
    counts
}

fn summarize(group: Group, stream: Stream, out: &mut Reply) {
    let mut ids = group.pending_from(stream, Id::MIN).map(|(id, _)| id);
    out.array(4);
    out.count(group.count_pending(stream));
    let Some(first) = ids.next() else {
        out.null();
        out.null();
        return out.null_array();
    };
    write_id(first, out);
    write_id(ids.last().unwrap_or(first), out);
    let counts = count_by_consumer(group, stream);
    out.array(counts.len());
    for (consumer, count) in counts {
        out.array(2);
        out.bulk(consumer);
        out.bulk(itoa::Buffer::new().format(count));
    }
}

pub fn xpending(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let group = parse_group(args)?;
    match args.len() {
        0 => return stream_of(txn, group, "").map(|stream| summarize(group, stream, out)),
        3..=6 => {}
        _ => return Err(Error::Syntax),
    }
    let least_idle = if args.flag("idle") { u64::try_from(args.integer()?).unwrap_or(0) } else { 0 };
    let (start, end, most) = (args.bytes()?, args.bytes()?, usize::try_from(args.integer()?).unwrap_or(0));
    let (start, end, consumer) = (parse_start(start)?, parse_end(end)?, args.next());
    let idle = |pending: &Pending| txn.now_ms().saturating_sub(pending.delivered_ms);
    let listed = group.pending_from(stream_of(txn, group, "")?, start).take_while(|(id, _)| *id <= end);
    let is_wanted =
        |pending: &Pending| consumer.is_none_or(|name| name == pending.consumer) && idle(pending) >= least_idle;
    let (header, mut count) = (out.defer(), 0);
    for (id, pending) in listed.filter(|(_, pending)| is_wanted(pending)).take(most) {
        out.array(4);
        write_id(id, out);
        out.bulk(pending.consumer);
        out.integer(idle(&pending) as i64);
        out.integer(pending.deliveries as i64);
        count += 1;
    }
    out.finish_array(header, count);
    Ok(())
}

/// What XCLAIM and XAUTOCLAIM do to each entry.
struct Claim<'a> {
    group: Group<'a>,
    consumer: &'a [u8],
    least_idle: u64,
    delivered_ms: u64,
    /// With none, the count goes up unless only ids are wanted.
    deliveries: Option<u64>,
    is_forced: bool,
    wants_only_ids: bool,
}

#[derive(PartialEq)]
enum Outcome {
    Claimed,
    Passed,
    /// The entry has gone, so it is pending no longer.
    Dropped,
}

fn integer(args: &mut Args, name: &str) -> Result<i64> {
    let command = args.spec().name;
    args.integer().map_err(|_| Error::err(format_args!("Invalid {name} argument for {}", command.to_uppercase())))
}

impl<'a> Claim<'a> {
    fn parse(group: Group<'a>, args: &mut Args<'a>, txn: &Txn) -> Result<Self> {
        Ok(Self {
            group,
            consumer: args.bytes()?,
            least_idle: integer(args, "min-idle-time")?.try_into().unwrap_or(0),
            delivered_ms: txn.now_ms(),
            deliveries: None,
            is_forced: false,
            wants_only_ids: false,
        })
    }

    /// Replies with the entry if it claims it.
    fn take(&self, txn: &mut Txn, id: Id, out: &mut Reply) -> Result<Outcome> {
        let Some(stream) = stream::read(txn, self.group.key)? else { return Ok(Outcome::Passed) };
        let Some(entry) = stream.entry(id) else { return self.group.acknowledge(txn, id).map(|_| Outcome::Dropped) };
        let before = match self.group.pending(stream, id) {
            _ if out.overflowed() => return Ok(Outcome::Passed),
            Some(pending) if txn.now_ms().saturating_sub(pending.delivered_ms) >= self.least_idle => pending.deliveries,
            None if self.is_forced => 1,
            _ => return Ok(Outcome::Passed),
        };
        if self.wants_only_ids {
            write_id(id, out);
        } else {
            write_entry(entry, out);
        }
        let deliveries = self.deliveries.unwrap_or(before.saturating_add((!self.wants_only_ids).into()));
        let pending = Pending { consumer: self.consumer, delivered_ms: self.delivered_ms, deliveries };
        self.group.set_pending(txn, id, &pending).map(|()| Outcome::Claimed)
    }
}

pub fn xclaim(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let group = parse_group(args)?;
    stream_of(txn, group, "")?;
    let (mut claim, mut last, now_ms) = (Claim::parse(group, args, txn)?, Id::MIN, txn.now_ms());
    let ids: Vec<Id> = args.clone().map_while(|word| parse_id(word).ok()).collect();
    args.several(ids.len());
    let past = |time: i64| u64::try_from(time).map_or(now_ms, |time| time.min(now_ms));
    while let Some(word) = args.next() {
        match (&*Keyword::new(word), args.is_done()) {
            (b"force", _) => claim.is_forced = true,
            (b"justid", _) => claim.wants_only_ids = true,
            (b"idle", false) => {
                claim.delivered_ms = past((now_ms as i64).saturating_sub(integer(args, "IDLE option")?))
            }
            (b"time", false) => claim.delivered_ms = past(integer(args, "TIME option")?),
            (b"retrycount", false) => claim.deliveries = integer(args, "RETRYCOUNT option")?.try_into().ok(),
            (b"lastid", false) => last = parse_id(args.bytes()?)?,
            _ => return Err(Error::err(format_args!("Unrecognized XCLAIM option '{}'", excerpt(word, QUOTED)))),
        }
    }
    group.skip_to(txn, last)?;
    let (header, mut count) = (out.defer(), 0);
    for id in ids {
        count += usize::from(claim.take(txn, id, out)? == Outcome::Claimed);
    }
    out.finish_array(header, count);
    group.see_consumer(txn, claim.consumer, count > 0)
}

pub fn xautoclaim(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let mut claim = Claim::parse(parse_group(args)?, args, txn)?;
    let (group, mut next, mut most) = (claim.group, Some(parse_start(args.bytes()?)?), 100);
    while let Some(option) = args.keyword() {
        match &*option {
            b"count" => most = args.at_least(1, "COUNT must be > 0")?,
            b"justid" => claim.wants_only_ids = true,
            _ => return Err(Error::Syntax),
        }
        if most > MOST_CLAIMED {
            return Err(Error::err("COUNT must be > 0"));
        }
    }
    stream_of(txn, group, "")?;
    let pending_from = |txn: &Txn, from: Option<Id>| {
        let stream = stream::read(txn, group.key).ok().flatten()?;
        group.pending_from(stream, from?).next().map(|(id, _)| id)
    };
    // The reply opens with where to go on from.
    let (mut claimed, mut count, mut dropped) = (Reply::new(out.protocol()), 0, Vec::new());
    claimed.set_limit(txn.max_string());
    for _ in 0..most * LOOKS_FOR_EACH {
        let has_room = count + dropped.len() < most && !claimed.overflowed();
        let Some(id) = pending_from(txn, next).filter(|_| has_room) else { break };
        match claim.take(txn, id, &mut claimed)? {
            Outcome::Claimed => count += 1,
            Outcome::Dropped => dropped.push(id),
            Outcome::Passed => {}
        }
        next = id.next();
    }
    out.array(3);
    write_id(pending_from(txn, next).unwrap_or_default(), out);
    out.array(count);
    out.raw(claimed.as_bytes());
    out.array(dropped.len());
    dropped.into_iter().for_each(|id| write_id(id, out));
    group.see_consumer(txn, claim.consumer, count > 0)
}
