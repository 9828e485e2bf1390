//! OBJECT and MEMORY: how a key is stored, in Redis's terms.

use super::set::is_intset;
use crate::command::Args;
use crate::error::{Error, Result};
use crate::number::parse_i64;
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::{self, End, hash, list, set, string, zset};

/// The longest string that Redis keeps inside its header.
const EMBEDDED: usize = 44;
/// The bytes of the longest list that Redis keeps in one piece.
const LISTPACK: usize = 8 << 10;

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
        Some(kind) if kind == types::LIST => list::read(txn, key)?.map(|list| {
            let mut sizes = list.range(0..list.count(), End::Head).map(|value| value.len() + 2);
            if sizes.try_fold(LISTPACK, usize::checked_sub).is_some() { "listpack" } else { "quicklist" }
        }),
        Some(kind) if kind == types::STREAM => Some("stream"),
        _ if txn.of_family(key, types::STRING)?.is_some_and(|shown| shown.kind != types::STRING) => Some("raw"),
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

/// Replies with a figure of a key's use, or fails if the node keeps the other.
fn usage(figure: Option<usize>, is_kept: bool, why_not: &str, out: &mut Reply) -> Result<()> {
    if figure.is_some() && !is_kept {
        return Err(Error::err(format_args!(
            "An LFU maxmemory policy is {why_not} not tracked. Please note that when switching between policies at \
             runtime LRU and LFU data will take some time to adjust."
        )));
    }
    count_or_null(figure, out);
    Ok(())
}

pub fn idle_time(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let seconds = txn.idle_time(args.bytes()?).map(|idle| idle.as_secs() as usize);
    usage(seconds, !txn.counts_frequency(), "selected, idle time", out)
}

pub fn frequency(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    usage(txn.frequency(args.bytes()?).map(usize::from), txn.counts_frequency(), "not selected, access frequency", out)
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
