//! Commands on keys of any type, and on whole databases.

use crate::command::Args;
use crate::error::{Error, Result};
use crate::pattern;
use crate::resp::Reply;
use crate::store::{DATABASES, Event, Kind, Transfer, Txn};
use crate::types::Remove;

pub fn del(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(args.filter(|key| txn.delete(key, Event::Del)).count());
    Ok(())
}

/// ZREM, SREM and HDEL.
pub fn remove_members(args: &mut Args, txn: &mut Txn, out: &mut Reply, remove: Remove, event: Event) -> Result<()> {
    let key = args.bytes()?;
    out.count(args.map(|member| remove(txn, key, member, event).map(usize::from)).sum::<Result<_>>()?);
    Ok(())
}

pub fn exists(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(args.filter(|key| txn.kind(key).is_some()).count());
    Ok(())
}

pub fn type_of(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.simple(txn.kind(args.bytes()?).map_or("none", Kind::name));
    Ok(())
}

pub fn keys(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (pattern, header, mut count) = (args.bytes()?, out.defer(), 0);
    txn.walk().for_each_key(|key, _| {
        if pattern::matches(pattern, key, false) {
            out.bulk(key);
            count += 1;
        }
    });
    out.finish_array(header, count);
    Ok(())
}

pub fn randomkey(_: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.bulk_or_null(txn.walk().random_key());
    Ok(())
}

pub fn dbsize(_: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(txn.census(txn.db()).keys);
    Ok(())
}

fn flush(args: &mut Args, txn: &mut Txn, out: &mut Reply, databases: std::ops::Range<u8>) -> Result<()> {
    // Either way the keys are gone before the reply.
    let _ = args.flag("async") || args.flag("sync");
    args.end()?;
    txn.flush(databases);
    out.ok();
    Ok(())
}

pub fn flushdb(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    flush(args, txn, out, txn.db()..txn.db() + 1)
}

pub fn flushall(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    flush(args, txn, out, 0..DATABASES)
}

/// Returns whether the key took the new name.
fn rename_key(args: &mut Args, txn: &mut Txn, replace: bool) -> Result<bool> {
    let (source, target) = (args.bytes()?, args.bytes()?);
    txn.kind(source).ok_or(Error::NoSuchKey)?;
    let allowed = source != target && (replace || txn.kind(target).is_none());
    Ok(allowed
        && txn
            .copy(source, Transfer { db: txn.db(), target, event: Event::RenameTo, leaving: Some(Event::RenameFrom) }))
}

pub fn rename(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    rename_key(args, txn, true).map(|_| out.ok())
}

pub fn renamenx(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    rename_key(args, txn, false).map(|renamed| out.count(renamed.into()))
}

fn check_distinct(source: (u8, &[u8]), target: (u8, &[u8])) -> Result<()> {
    if source == target { Err(Error::err("source and destination objects are the same")) } else { Ok(()) }
}

pub fn copy(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (source, target) = (args.bytes()?, args.bytes()?);
    let (mut db, mut replace) = (txn.db(), false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"replace" => replace = true,
            b"db" => db = args.database()?,
            _ => return Err(Error::Syntax),
        }
    }
    check_distinct((txn.db(), source), (db, target))?;
    let copied = (replace || !txn.exists_in(db, target))
        && txn.copy(source, Transfer { db, target, event: Event::CopyTo, leaving: None });
    out.count(copied.into());
    Ok(())
}

pub fn move_key(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, db) = (args.bytes()?, args.database()?);
    check_distinct((txn.db(), key), (db, key))?;
    let moved = !txn.exists_in(db, key)
        && txn.copy(key, Transfer { db, target: key, event: Event::MoveTo, leaving: Some(Event::MoveFrom) });
    out.count(moved.into());
    Ok(())
}
