//! Ids and entries as requests and replies spell them, and finding the group that a request names.

use crate::command::Args;
use crate::error::{Error, Result, excerpt};
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::stream::{self, Entry, Group, Id, Stream};

/// The most bytes of a name that an error quotes.
pub const QUOTED: usize = 512;
const LONGEST_ID: usize = 127;

fn invalid_id() -> Error {
    Error::err("Invalid stream ID specified as stream command argument")
}

fn number(text: &[u8]) -> Result<u64> {
    str::from_utf8(text.trim_ascii_start()).ok().and_then(|text| text.parse().ok()).ok_or_else(invalid_id)
}

/// The milliseconds of an id, and the text of its sequence if it has one.
fn split_id(text: &[u8]) -> Result<(u64, Option<&[u8]>)> {
    if text.len() > LONGEST_ID {
        return Err(invalid_id());
    }
    let mut parts = text.splitn(2, |&byte| byte == b'-');
    Ok((number(parts.next().unwrap_or_default())?, parts.next()))
}

fn parse_or(text: &[u8], missing: u64) -> Result<Id> {
    let (ms, sequence) = split_id(text)?;
    Ok(Id { ms, sequence: sequence.map_or(Ok(missing), number)? })
}

pub fn parse_id(text: &[u8]) -> Result<Id> {
    parse_or(text, 0)
}

/// The same, or `-` or `+` for the lowest or the highest.
pub fn parse_bound(text: &[u8], missing: u64) -> Result<Id> {
    match text {
        b"-" => Ok(Id::MIN),
        b"+" => Ok(Id::MAX),
        _ => parse_or(text, missing),
    }
}

/// The start of a range, which is excluded if it opens with a bracket.
pub fn parse_start(text: &[u8]) -> Result<Id> {
    match text {
        [b'(', id @ ..] => parse_id(id)?.next().ok_or_else(|| Error::err("invalid start ID for the interval")),
        _ => parse_bound(text, 0),
    }
}

pub fn parse_end(text: &[u8]) -> Result<Id> {
    match text {
        [b'(', id @ ..] => {
            parse_or(id, u64::MAX)?.previous().ok_or_else(|| Error::err("invalid end ID for the interval"))
        }
        _ => parse_bound(text, u64::MAX),
    }
}

/// The id that XADD is asked to give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    Any,
    In(u64),
    Exactly(Id),
}

impl NewId {
    #[inline]
    pub fn parse(text: &[u8]) -> Result<Self> {
        if text == b"*" {
            return Ok(Self::Any);
        }
        match split_id(text)? {
            (ms, Some(b"*")) => Ok(Self::In(ms)),
            _ => parse_id(text).map(Self::Exactly),
        }
    }
}

#[inline]
pub fn write_id(id: Id, out: &mut Reply) {
    out.bulk_with(|text| id.write_text(text));
}

#[inline]
pub fn write_entry(entry: Entry, out: &mut Reply) {
    out.array(2);
    write_id(entry.id, out);
    let (header, mut words) = (out.defer(), 0);
    for (field, value) in entry.pairs() {
        out.bulk(field);
        out.bulk(value);
        words += 2;
    }
    out.finish_array(header, words);
}

pub fn write_entries<'a>(entries: impl Iterator<Item = Entry<'a>>, out: &mut Reply) {
    let header = out.defer();
    let count = entries.map(|entry| write_entry(entry, out)).count();
    out.finish_array(header, count);
}

/// Reads a key and a group's name.
#[inline]
pub fn parse_group<'a>(args: &mut Args<'a>) -> Result<Group<'a>> {
    Ok(Group { key: args.bytes()?, name: args.bytes()? })
}

/// The stream of a group that exists. `context` ends the error if it does not.
pub fn stream_of<'t>(txn: &'t Txn, group: Group, context: &str) -> Result<Stream<'t>> {
    stream::read(txn, group.key)?.filter(|&stream| group.exists(stream)).ok_or_else(|| {
        let [key, name] = [group.key, group.name].map(|word| excerpt(word, QUOTED));
        Error::coded(format!("NOGROUP No such key '{key}' or consumer group '{name}'{context}"))
    })
}

/// Fails unless a stream has a group.
pub fn check_group(stream: Stream, group: Group) -> Result<()> {
    if group.exists(stream) {
        return Ok(());
    }
    let [key, name] = [group.key, group.name].map(|word| excerpt(word, QUOTED));
    Err(Error::coded(format!("NOGROUP No such consumer group '{name}' for key name '{key}'")))
}
