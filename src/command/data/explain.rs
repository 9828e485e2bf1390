//! CRDT.EXPLAIN: one map for each live write behind a key or a member.

use crate::command::Args;
use crate::error::Result;
use crate::number::parse_i64;
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::{LIST, STREAM, list, stream};

/// The member that an index stands for in a list, or an id in a stream.
fn named_member(txn: &Txn, key: &[u8], word: &[u8]) -> Option<Vec<u8>> {
    match txn.kind(key)? {
        kind if kind == LIST => {
            let list = list::read(txn, key).ok()??;
            Some(list.position(super::list::resolve(list, parse_i64(word)?)?).into())
        }
        kind if kind == STREAM => super::stream::parse_id(word).ok().map(stream::member_of),
        _ => None,
    }
}

pub fn explain(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, member) = (args.bytes()?, args.next());
    if !args.is_done() {
        return Err(args.wrong_arity());
    }
    let (header, mut count) = (out.defer(), 0);
    let named = member.and_then(|word| named_member(txn, key, word));
    txn.explain(key, named.as_deref().or(member), |write| {
        if write.is_routine() {
            return true;
        }
        let label = write.kind.label(write.member);
        let fields = [
            ("type", write.kind.name().as_bytes()),
            ("member", label.as_deref().unwrap_or(write.member)),
            ("node", write.origin.node.as_str().as_bytes()),
            ("write", write.write.as_bytes()),
            ("value", &write.value),
            ("standing", write.standing.name().as_bytes()),
        ];
        out.map(fields.len() + if write.device.is_some() { 3 } else { 1 });
        for (name, value) in fields {
            out.bulk(name);
            out.bulk(value);
        }
        out.bulk("time-ms");
        out.integer(write.time_ms as i64);
        if let Some(time) = write.device {
            out.bulk("device");
            out.bulk(&*time.device);
            out.bulk("device-time-ms");
            out.integer(i64::try_from(time.physical).unwrap_or(i64::MAX));
        }
        count += 1;
        !out.overflowed()
    });
    out.finish_array(header, count);
    out.check_room(0)
}
