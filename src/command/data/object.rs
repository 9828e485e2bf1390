//! OBJECT and MEMORY: how a key is stored, in Redis's terms.

use super::set;
use crate::command::Args;
use crate::error::{Error, Result};
use crate::number::parse_i64;
use crate::resp::Reply;
use crate::store::{Kind, Txn};

/// The longest string that Redis keeps inside its header.
const EMBEDDED: usize = 44;

pub fn encoding(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    out.bulk_or_null(match txn.kind(key) {
        Some(Kind::Zset) => txn.zset(key)?.map(|zset| if zset.is_packed() { "listpack" } else { "skiplist" }),
        Some(Kind::Hash) => txn.hash(key)?.map(|hash| if hash.is_packed() { "listpack" } else { "hashtable" }),
        Some(Kind::Set) => txn
            .set(key)?
            .map_or("listpack", |set| match set {
                _ if set::is_intset(set.iter(), set.count(), txn) => "intset",
                _ if set.is_packed() => "listpack",
                _ => "hashtable",
            })
            .into(),
        _ => txn.string(key)?.map(|value| match value.len() {
            _ if parse_i64(&value).is_some() => "int",
            ..=EMBEDDED => "embstr",
            _ => "raw",
        }),
    });
    Ok(())
}

fn count_or_null(count: Option<usize>, out: &mut Reply) {
    match count {
        Some(count) => out.count(count),
        None => out.null(),
    }
}

pub fn refcount(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    count_or_null(txn.kind(args.bytes()?).map(|_| 1), out);
    Ok(())
}

pub fn memory_usage(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    // The store knows its sizes, so it has nothing to sample.
    while args.flag("samples") {
        if args.integer()? < 0 {
            return Err(Error::Syntax);
        }
    }
    args.end()?;
    count_or_null(txn.memory(key), out);
    Ok(())
}
