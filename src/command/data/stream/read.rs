//! XREAD and XREADGROUP.

use smallvec::SmallVec;

use super::words::{parse_id, stream_of, write_entries, write_entry, write_id};
use crate::command::{Args, Wait};
use crate::error::{Error, Result};
use crate::node::blocking::Awaited;
use crate::resp::{OwnedRequest, Reply, Request};
use crate::store::Txn;
use crate::types::stream::{self, Group, Id, Pending};
use crate::types::{End, STREAM};

/// A consumer that waits is not noted as seen more often than this, however many entries go to others.
const SEEN_INTERVAL_MS: u64 = 1000;

/// The arguments of either.
struct Reading<'a> {
    most: usize,
    wait: Option<Wait>,
    /// A group's name and a consumer's.
    reader: Option<(&'a [u8], &'a [u8])>,
    is_acknowledged: bool,
    keys: Request<'a>,
    ids: Request<'a>,
}

impl<'a> Reading<'a> {
    fn parse(args: &mut Args<'a>, txn: &Txn, is_group: bool) -> Result<Self> {
        let (mut most, mut wait, mut reader, mut is_acknowledged) = (usize::MAX, None, None, true);
        let awaited = if is_group { Awaited::Change } else { Awaited::Any(STREAM) };
        let only_for_groups = |option| {
            Error::err(format_args!("The {option} option is only supported by XREADGROUP. You called XREAD instead."))
        };
        loop {
            match &*args.keyword().ok_or(Error::Syntax)? {
                b"block" => wait = Some(Wait::of_millis(args.bytes()?, txn.now_ms(), awaited)?),
                b"count" => most = usize::try_from(args.integer()?).ok().filter(|&most| most > 0).unwrap_or(usize::MAX),
                b"streams" if !args.is_done() => break,
                b"group" if args.len() >= 2 && !is_group => return Err(only_for_groups("GROUP")),
                b"group" => reader = Some((args.bytes()?, args.bytes()?)),
                b"noack" if !is_group => return Err(only_for_groups("NOACK")),
                b"noack" => is_acknowledged = false,
                _ => return Err(Error::Syntax),
            }
        }
        if args.len() % 2 == 1 {
            let (name, symbols) = (args.spec().name, if is_group { "ID or '>'" } else { "ID, '+', or '$'" });
            return Err(Error::err(format_args!(
                "Unbalanced '{name}' list of streams: for each stream key an {symbols} must be specified."
            )));
        }
        let count = args.len() / 2;
        let (keys, ids) = args.several(count).zip(args.several(count)).ok_or(Error::Syntax)?;
        Ok(Self { most, wait, reader, is_acknowledged, keys, ids })
    }
}

/// The streams of a reply, which is a map in RESP3 and else an array of pairs.
struct Streams {
    start: usize,
    header: crate::resp::Deferred,
    count: usize,
}

impl Streams {
    fn begin(out: &mut Reply) -> Self {
        Self { start: out.len(), header: out.defer(), count: 0 }
    }

    fn add(&mut self, key: &[u8], out: &mut Reply) {
        if !out.is_resp3() {
            out.array(2);
        }
        out.bulk(key);
        self.count += 1;
    }

    fn finish(self, wait: Option<Wait>, out: &mut Reply) -> Option<Wait> {
        match self.count {
            0 => out.truncate(self.start),
            count if out.is_resp3() => out.finish_map(self.header, count),
            count => out.finish_array(self.header, count),
        }
        if self.count == 0 && wait.is_none() {
            out.null_array();
        }
        wait.filter(|_| self.count == 0)
    }
}

pub fn xread(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    let Reading { most, mut wait, keys, ids, .. } = Reading::parse(args, txn, false)?;
    let mut afters = SmallVec::<[Id; 4]>::new();
    for (key, id) in keys.iter().zip(ids.iter()) {
        let stream = stream::read(txn, key)?;
        afters.push(match id {
            b"$" => stream.map_or(Id::MIN, |stream| stream.last_id()),
            b"+" => {
                let top = stream.and_then(|stream| stream.entries(Id::MIN..=Id::MAX, End::Tail, 1).next());
                top.and_then(|top| top.id.previous()).unwrap_or_default()
            }
            b">" => {
                return Err(Error::err(
                    "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
                ));
            }
            _ => parse_id(id)?,
        });
    }
    let mut streams = Streams::begin(out);
    for (key, after) in keys.iter().zip(&afters) {
        let Some((stream, from)) = stream::read(txn, key)?.zip(after.next()) else { continue };
        let mut entries = stream.entries(from..=Id::MAX, End::Head, most).peekable();
        if entries.peek().is_some() {
            streams.add(key, out);
            write_entries(entries, out);
            out.check_room(0)?;
        }
    }
    if let Some(wait) = wait.as_mut().filter(|_| streams.count == 0) {
        let mut request: OwnedRequest = ["XREAD", "BLOCK", "0", "COUNT"].into_iter().collect();
        request.push(most.min(i64::MAX as usize).to_string().as_bytes());
        request.push(b"STREAMS");
        keys.iter().for_each(|key| request.push(key));
        afters.iter().for_each(|after| request.push_with(|text| after.write_text(text)));
        wait.instead = Some(Box::new(request));
    }
    Ok(streams.finish(wait, out))
}

/// Where a consumer reads from: its pending entries after an id, or else the new ones.
fn parse_history(id: &[u8]) -> Result<Option<Id>> {
    match id {
        b">" => Ok(None),
        [symbol @ (b'$' | b'+')] => Err(Error::err(format_args!(
            "The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by \
             specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return an empty result set.",
            char::from(*symbol)
        ))),
        _ => parse_id(id).map(Some),
    }
}

pub fn xreadgroup(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    let Reading { most, wait, reader, is_acknowledged, keys, ids } = Reading::parse(args, txn, true)?;
    let (name, consumer) = reader.ok_or_else(|| Error::err("Missing GROUP option for XREADGROUP"))?;
    let groups = keys.iter().map(|key| Group { key, name });
    if wait.is_none() || ids.iter().any(|id| id != b">") {
        txn.need_batons(keys.iter())?;
    } else if txn.has_rules() && !txn.holds_batons(keys.iter()) {
        // A group that is missing may be on its way.
        let is_idle = |group: Group| {
            stream::read(txn, group.key).is_ok_and(|stream| stream.is_some_and(|stream| group.is_idle(stream)))
        };
        if groups.clone().all(is_idle) || !txn.has_batons(keys.iter()) {
            return Ok(wait);
        }
    }
    if txn.is_set_back() {
        return Ok(None);
    }
    for (group, id) in groups.clone().zip(ids.iter()) {
        stream_of(txn, group, " in XREADGROUP with GROUP option")?;
        parse_history(id)?;
    }
    let mut streams = Streams::begin(out);
    for (group, id) in groups.zip(ids.iter()) {
        let reader = Reader { group, consumer, most };
        match parse_history(id)? {
            Some(after) => {
                streams.add(group.key, out);
                reader.read_again(txn, after, out)?;
            }
            None => reader.read_new(txn, is_acknowledged, wait.is_some(), &mut streams, out)?,
        }
    }
    Ok(streams.finish(wait, out))
}

/// One consumer at one stream. Once the reply is past its limit it takes no more, since none that is taken may be lost.
#[derive(Clone, Copy)]
struct Reader<'a> {
    group: Group<'a>,
    consumer: &'a [u8],
    most: usize,
}

impl Reader<'_> {
    fn read_new(
        self,
        txn: &mut Txn,
        is_acknowledged: bool,
        would_wait: bool,
        streams: &mut Streams,
        out: &mut Reply,
    ) -> Result<()> {
        let (Self { group, consumer, most }, mut header) = (self, None);
        let Some(stream) = stream::read(txn, group.key)? else { return Ok(()) };
        let delivery = group.undelivered(stream, most, |entry| {
            if header.is_none() {
                streams.add(group.key, out);
                header = Some(out.defer());
            } else if out.overflowed() {
                return false;
            }
            write_entry(entry, out);
            true
        });
        let Some(header) = header else {
            let seen_ms = group.consumer(stream, consumer).map(|known| known.seen_ms);
            let is_fresh =
                would_wait && seen_ms.is_some_and(|seen_ms| seen_ms.abs_diff(txn.now_ms()) < SEEN_INTERVAL_MS);
            return if is_fresh { Ok(()) } else { group.see_consumer(txn, consumer, false) };
        };
        out.finish_array(header, delivery.ids.len());
        group.see_consumer(txn, consumer, is_acknowledged)?;
        let pending = Pending { consumer, delivered_ms: txn.now_ms(), deliveries: 1 };
        for &id in delivery.ids.iter().filter(|_| is_acknowledged) {
            group.set_pending(txn, id, &pending)?;
        }
        group.advance(txn, delivery)
    }

    fn read_again(self, txn: &mut Txn, after: Id, out: &mut Reply) -> Result<()> {
        let (Self { group, consumer, most }, header) = (self, out.defer());
        let (mut count, mut repeated) = (0, Vec::new());
        if let Some((stream, from)) = stream::read(txn, group.key)?.zip(after.next()) {
            let own = group.pending_from(stream, from).filter(|(_, pending)| pending.consumer == consumer);
            for (id, pending) in own.take(most) {
                if count > 0 && out.overflowed() {
                    break;
                }
                count += 1;
                if let Some(entry) = stream.entry(id) {
                    write_entry(entry, out);
                    repeated.push((id, pending.deliveries.saturating_add(1)));
                } else {
                    out.array(2);
                    write_id(id, out);
                    out.null_array();
                }
            }
        }
        out.finish_array(header, count);
        group.see_consumer(txn, consumer, false)?;
        let delivered_ms = txn.now_ms();
        repeated.into_iter().try_for_each(|(id, deliveries)| {
            group.set_pending(txn, id, &Pending { consumer, delivered_ms, deliveries })
        })
    }
}
