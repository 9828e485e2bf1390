//! XINFO.

use super::BLOCK;
use super::pending::count_by_consumer;
use super::words::{check_group, parse_group, write_entries, write_entry, write_id};
use crate::command::Args;
use crate::error::{Error, Result};
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::End;
use crate::types::stream::{self, Group, Id, Pending, Stream, Summary};

/// How many entries, and pending entries, FULL lists unless it is told.
const USUAL_COUNT: usize = 10;

fn existing<'t>(txn: &'t Txn, key: &[u8]) -> Result<Stream<'t>> {
    stream::read(txn, key)?.ok_or(Error::NoSuchKey)
}

fn number(name: &str, value: Option<i64>, out: &mut Reply) {
    out.bulk(name);
    match value {
        Some(value) => out.integer(value),
        None => out.null(),
    }
}

fn count(name: &str, count: usize, out: &mut Reply) {
    out.bulk(name);
    out.count(count);
}

fn id(name: &str, id: Id, out: &mut Reply) {
    out.bulk(name);
    write_id(id, out);
}

fn named(name: &[u8], fields: usize, out: &mut Reply) {
    out.map(fields);
    out.bulk("name");
    out.bulk(name);
}

/// Three fields.
fn write_position(group: Group, stream: Stream, summary: &Summary, out: &mut Reply) {
    let (last, read) = group.position(stream);
    id("last-delivered-id", last, out);
    number("entries-read", read.map(|read| read as i64), out);
    number("lag", summary.lag((last, read)), out);
}

pub fn describe_groups(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let stream = existing(txn, key)?;
    out.array(stream.groups().count());
    for group in stream.groups().map(|name| Group { key, name }) {
        named(group.name, 6, out);
        count("consumers", group.consumers(stream).count(), out);
        count("pending", group.count_pending(stream), out);
        write_position(group, stream, &stream.summary(), out);
    }
    Ok(())
}

pub fn describe_consumers(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let group = parse_group(args)?;
    let stream = existing(txn, group.key)?;
    check_group(stream, group)?;
    let (counts, since) = (count_by_consumer(group, stream), |then: u64| txn.now_ms().saturating_sub(then) as i64);
    out.array(group.consumers(stream).count());
    for (name, consumer) in group.consumers(stream) {
        named(name, 4, out);
        count("pending", counts.get(name).copied().unwrap_or(0), out);
        number("idle", Some(since(consumer.seen_ms)), out);
        number("inactive", Some(consumer.active_ms.map_or(-1, since)), out);
    }
    Ok(())
}

pub fn describe_stream(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let (stream, is_full) = (existing(txn, key)?, args.flag("full"));
    let most = match args.len() {
        0 => USUAL_COUNT,
        2 if is_full && args.flag("count") => match usize::try_from(args.integer()?) {
            Ok(0) => usize::MAX,
            most => most.unwrap_or(USUAL_COUNT),
        },
        _ => return Err(args.bad_subcommand()),
    };
    let summary = stream.summary();
    out.map(if is_full { 9 } else { 10 });
    count("length", summary.length, out);
    // There is no radix tree. These are what Redis's would about come to.
    count("radix-tree-keys", summary.length.div_ceil(BLOCK), out);
    count("radix-tree-nodes", summary.length.div_ceil(BLOCK) + 1, out);
    id("last-generated-id", summary.last, out);
    id("max-deleted-entry-id", summary.max_deleted, out);
    number("entries-added", Some(summary.added as i64), out);
    id("recorded-first-entry-id", summary.first, out);
    if is_full {
        out.bulk("entries");
        write_entries(stream.entries(Id::MIN..=Id::MAX, End::Head, most), out);
        out.bulk("groups");
        out.array(stream.groups().count());
        stream.groups().for_each(|name| write_whole_group(Group { key, name }, stream, most, out));
        return Ok(());
    }
    count("groups", stream.groups().count(), out);
    for (name, end) in [("first-entry", End::Head), ("last-entry", End::Tail)] {
        out.bulk(name);
        match stream.entries(Id::MIN..=Id::MAX, end, 1).next() {
            Some(entry) => write_entry(entry, out),
            None => out.null(),
        }
    }
    Ok(())
}

fn write_whole_group(group: Group, stream: Stream, most: usize, out: &mut Reply) {
    let mut pending: Vec<(Id, Pending)> = group.pending_from(stream, Id::MIN).collect();
    let write_pending = |pending: &[(Id, Pending)], has_consumer: bool, out: &mut Reply| {
        count("pel-count", pending.len(), out);
        out.bulk("pending");
        out.array(pending.len().min(most));
        for (id, Pending { consumer, delivered_ms, deliveries }) in pending.iter().take(most) {
            out.array(3 + usize::from(has_consumer));
            write_id(*id, out);
            if has_consumer {
                out.bulk(consumer);
            }
            out.integer(*delivered_ms as i64);
            out.integer(*deliveries as i64);
        }
    };
    named(group.name, 7, out);
    write_position(group, stream, &stream.summary(), out);
    write_pending(&pending, true, out);
    out.bulk("consumers");
    out.array(group.consumers(stream).count());
    pending.sort_by_key(|(_, pending)| pending.consumer);
    for (name, consumer) in group.consumers(stream) {
        let own = &pending[pending.partition_point(|(_, pending)| pending.consumer < name)..];
        named(name, 5, out);
        number("seen-time", Some(consumer.seen_ms as i64), out);
        number("active-time", Some(consumer.active_ms.map_or(-1, |active_ms| active_ms as i64)), out);
        write_pending(&own[..own.partition_point(|(_, pending)| pending.consumer == name)], false, out);
    }
}
