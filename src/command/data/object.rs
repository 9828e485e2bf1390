//! OBJECT and MEMORY: how a key is stored, in Redis's terms.

use super::set::is_intset;
use crate::command::Args;
use crate::error::{Error, Result};
use crate::number::parse_i64;
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::{self, hash, set, string, zset};

/// The longest string that Redis keeps inside its header.
const EMBEDDED: usize = 44;

pub fn encoding(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let encoding = match txn.kind(key) {
        Some(kind) if kind == types::ZSET => {
            zset::read(txn, key)?.map(|zset| if zset.is_packed() { "listpack" } else { "skiplist" })
        }
        Some(kind) if kind == types::HASH => {
            hash::read(txn, key)?.map(|hash| if hash.is_packed() { "listpack" } else { "hashtable" })
        }
        Some(kind) if kind == types::SET => Some(set::read(txn, key)?.map_or("listpack", |set| match set {
            _ if is_intset(set.iter(), set.count(), txn) => "intset",
            _ if set.is_packed() => "listpack",
            _ => "hashtable",
        })),
        _ => string::read(txn, key)?.map(|value| match value.len() {
            _ if parse_i64(&value).is_some() => "int",
            ..=EMBEDDED => "embstr",
            _ => "raw",
        }),
    };
    out.bulk_or_null(encoding);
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
