//! Reading one database of the source, a piece at a time.
//!
//! Keys come in batches. Each batch takes one round trip for its types and one for its first pieces, which for most
//! keys are all of them. Then the large keys are read to their ends, one by one. So are those that a busy source
//! put off, since a key's reading moves on only with a reply that is taken.

use super::piece::{Deadline, HASH, Kind, LIST, Piece, SET, STREAM, STRING, ZSET, id_after, words_of};
use super::server::{Request, Server, request};
use super::target::Target;
use super::wait::Obstacle;
use super::{elements, groups};
use crate::resp::client::Frame;

const KEYS_PER_BATCH: &[u8] = b"200";
const FIRST_ELEMENTS: usize = 16;
const MAX_ELEMENTS: usize = 4096;
/// Pieces are made to be about this size.
const PIECE_BYTES: usize = 1 << 20;
const SHORT_STRING_BYTES: usize = 64 << 10;

/// A key that is being read.
struct Reading {
    key: Vec<u8>,
    kind: &'static Kind,
    /// A scan's, or the next id of a stream.
    cursor: Vec<u8>,
    /// How many elements have been read.
    offset: usize,
    /// How many elements to ask for.
    count: usize,
    is_first: bool,
    /// Whether it is a string that must be read whole, on its own.
    is_long: bool,
    /// Once its last piece has been passed on, the deadline that that had.
    ended: Option<Option<Deadline>>,
}

pub fn read(source: &mut Server, target: &mut Target) -> Result<(), String> {
    let mut cursor = b"0".to_vec();
    loop {
        let reply = source.call(&[b"SCAN", &cursor[..], b"COUNT", KEYS_PER_BATCH])?;
        let keys;
        (cursor, keys) = scanned(reply).map_err(|reply| source.unexpected(&reply))?;
        let batch = typed(source, keys, target)?;
        let (streams, others): (Vec<_>, _) = batch.into_iter().partition(|reading| *reading.kind == STREAM);
        for reading in begin(source, others, target)? {
            reading.finish(source, target)?;
        }
        for reading in streams {
            let key = reading.key.clone();
            if let Some(deadline) = reading.finish(source, target)? {
                groups::read(source, &key, deadline, target)?;
            }
        }
        if cursor == b"0" {
            return target.flush();
        }
    }
}

/// Passes on the first piece of each key as it arrives, since together they may be huge. Returns the unfinished keys.
fn begin(source: &mut Server, batch: Vec<Reading>, target: &mut Target) -> Result<Vec<Reading>, String> {
    let now_ms = if source.has_expire_time { 0 } else { source.now_ms()? };
    for reading in &batch {
        reading.requests(source).iter().for_each(|request| source.queue(request));
    }
    let (mut unfinished, mut obstacle) = (Vec::new(), None);
    for mut reading in batch {
        let replies = vec![source.reply()?, source.reply()?, source.reply()?];
        obstacle = obstacle.max(Obstacle::among(&replies));
        if obstacle.is_some() || reading.take(replies, source, now_ms, target)? {
            unfinished.push(reading);
        }
    }
    if let Some(obstacle) = obstacle {
        source.sit_out(obstacle, &mut source.wait())?;
    }
    elements::read(source, target)?;
    Ok(unfinished)
}

/// A scan's cursor and words, or else the reply.
fn scanned(reply: Frame) -> Result<(Vec<u8>, Vec<Vec<u8>>), Frame> {
    let Frame::Array(parts) = reply else { return Err(reply) };
    let Ok([Frame::BulkString(cursor), Frame::Array(words)]) = <[_; 2]>::try_from(parts) else {
        return Err(Frame::Null);
    };
    let bytes = |word| if let Frame::BulkString(bytes) = word { Ok(bytes) } else { Err(word) };
    Ok((cursor, words.into_iter().map(bytes).collect::<Result<_, _>>()?))
}

/// Those of the keys that can be copied.
fn typed(source: &mut Server, keys: Vec<Vec<u8>>, target: &mut Target) -> Result<Vec<Reading>, String> {
    let requests: Vec<_> = keys.iter().map(|key| request(&[b"TYPE", &key[..]])).collect();
    let mut batch = Vec::new();
    for (key, reply) in keys.into_iter().zip(source.pipeline(&requests)?) {
        let name = match reply {
            Frame::SimpleString(name) => name,
            reply => return Err(source.unexpected(&reply)),
        };
        match [&ZSET, &SET, &HASH, &LIST, &STREAM, &STRING].into_iter().find(|kind| kind.name.as_bytes() == name) {
            Some(kind) => batch.push(Reading {
                key,
                kind,
                cursor: b"0".into(),
                offset: 0,
                count: FIRST_ELEMENTS,
                is_first: true,
                is_long: false,
                ended: None,
            }),
            None if name == b"none" => {}
            None => target.progress.skip_key(&key, format_args!("its type is {}", name.escape_ascii())),
        }
    }
    Ok(batch)
}

impl Reading {
    /// Those for the next piece, and then for the key's size and expiry.
    fn requests(&self, source: &Server) -> Vec<Request> {
        let (read, key) = (self.kind.read.as_bytes(), &self.key[..]);
        let piece = if *self.kind == STRING && self.is_long {
            // In one reply, or a string that changes meanwhile would be spliced.
            request(&[b"GET", key])
        } else if *self.kind == STRING {
            request(&[read, key, b"0", (SHORT_STRING_BYTES - 1).to_string().as_bytes()])
        } else if *self.kind == LIST {
            let [first, last] = [self.offset, self.offset + self.count - 1].map(|index| index.to_string());
            request(&[read, key, first.as_bytes(), last.as_bytes()])
        } else if *self.kind == STREAM {
            request(&[read, key, &self.cursor, b"+", b"COUNT", self.count.to_string().as_bytes()])
        } else {
            request(&[read, key, &self.cursor, b"COUNT", self.count.to_string().as_bytes()])
        };
        let expiry = if source.has_expire_time { "PEXPIRETIME" } else { "PTTL" };
        vec![piece, request(&[self.kind.size.as_bytes(), key]), request(&[expiry.as_bytes(), key])]
    }

    /// Reads the rest. Unless the key has gone or changed its type, it returns that key's deadline.
    fn finish(mut self, source: &mut Server, target: &mut Target) -> Result<Option<Option<Deadline>>, String> {
        loop {
            let requests = self.requests(source);
            let (replies, now_ms) = if source.has_expire_time {
                (source.pipeline(&requests)?, 0)
            } else {
                source.timed_pipeline(requests)?
            };
            let has_more = self.take(replies, source, now_ms, target)?;
            elements::read(source, target)?;
            if !has_more {
                return Ok(self.ended);
            }
        }
    }

    /// Passes on what [`Self::requests`] brought, and returns whether there is more. `now_ms` is what the expiry is
    /// counted from: 1970, or the source's present if it can only give times to live.
    fn take(&mut self, replies: Vec<Frame>, source: &Server, now_ms: i64, target: &mut Target) -> Result<bool, String> {
        if let Some(error @ Frame::Error(text)) = replies.iter().find(|reply| matches!(reply, Frame::Error(_))) {
            if !text.starts_with("WRONGTYPE") {
                return Err(source.unexpected(error));
            }
            target.progress.skip_key(&self.key, "its type changed during the copy");
            return Ok(false);
        }
        let Ok([elements, Frame::Integer(size), Frame::Integer(expiry)]) = <[_; 3]>::try_from(replies) else {
            return Err(source.unexpected(&Frame::Null));
        };
        let mut entries = Vec::new();
        let (words, is_last) = match elements {
            // It has gone, and so must any part of it that was copied.
            _ if expiry == -2 => {
                if !self.is_first {
                    target.drop_key(&self.key)?;
                }
                return Ok(false);
            }
            Frame::Null => return Ok(false),
            Frame::BulkString(bytes) if *self.kind == STRING => {
                // An absent key reads as empty too, and may have been set since.
                let is_doubtful = bytes.len() == SHORT_STRING_BYTES || bytes.is_empty();
                if is_doubtful && !std::mem::replace(&mut self.is_long, true) {
                    return Ok(true);
                }
                (vec![bytes], true)
            }
            Frame::Array(values) if *self.kind == LIST => {
                let is_last = values.len() < self.count || self.offset + values.len() >= size as usize;
                (values.iter().flat_map(words_of).map(Vec::from).collect(), is_last)
            }
            Frame::Array(read) if *self.kind == STREAM => {
                entries = read;
                let next = entries.last().and_then(|entry| id_after(words_of(entry).first()?));
                let next = next.filter(|_| entries.len() >= self.count && self.offset + entries.len() < size as usize);
                (Vec::new(), next.map(|next| self.cursor = next).is_none())
            }
            reply => {
                let words;
                (self.cursor, words) = scanned(reply).map_err(|reply| source.unexpected(&reply))?;
                (words, self.cursor == b"0")
            }
        };
        let deadline =
            (expiry >= 0).then(|| Deadline { ms: expiry.saturating_add(now_ms), is_exact: source.has_expire_time });
        let is_first = std::mem::take(&mut self.is_first);
        let Self { key, kind, offset, count, .. } = self;
        let piece = Piece { key, kind, words, entries, offset: *offset, is_first, is_last, size, deadline };
        *offset += piece.count();
        *count = (*count * PIECE_BYTES / piece.bytes().max(1)).clamp(1, MAX_ELEMENTS.min(*count * 4));
        target.take(piece)?;
        self.ended = is_last.then_some(deadline);
        Ok(!is_last)
    }
}
