//! What passes from the source to the target: a piece of one key, with the commands that its type takes.

use crate::resp::client::Frame;
use crate::types::stream::Id;

/// A type, and its commands.
#[derive(PartialEq)]
pub struct Kind {
    pub name: &'static str,
    pub size: &'static str,
    pub read: &'static str,
    pub write: &'static str,
    pub look_up: &'static str,
    /// How many words make an element.
    pub words: usize,
}

pub const ZSET: Kind = Kind { name: "zset", size: "ZCARD", read: "ZSCAN", write: "ZADD", look_up: "ZMSCORE", words: 2 };
pub const SET: Kind =
    Kind { name: "set", size: "SCARD", read: "SSCAN", write: "SADD", look_up: "SMISMEMBER", words: 1 };
pub const HASH: Kind = Kind { name: "hash", size: "HLEN", read: "HSCAN", write: "HSET", look_up: "HMGET", words: 2 };
pub const LIST: Kind = Kind { name: "list", size: "LLEN", read: "LRANGE", write: "RPUSH", look_up: "LRANGE", words: 1 };
pub const STREAM: Kind =
    Kind { name: "stream", size: "XLEN", read: "XRANGE", write: "XADD", look_up: "XRANGE", words: 1 };
pub const STRING: Kind =
    Kind { name: "string", size: "STRLEN", read: "GETRANGE", write: "SET", look_up: "GET", words: 1 };

/// Some elements of a key, or all of a string.
pub struct Piece<'a> {
    pub key: &'a [u8],
    pub kind: &'static Kind,
    pub words: Vec<Vec<u8>>,
    /// A stream's entries as XRANGE gives them, in place of words.
    pub entries: Vec<Frame>,
    /// How many elements the earlier pieces had.
    pub offset: usize,
    pub is_first: bool,
    pub is_last: bool,
    /// The whole key's number of elements, or bytes.
    pub size: i64,
    pub deadline: Option<Deadline>,
}

impl Piece<'_> {
    pub fn count(&self) -> usize {
        self.words.len() / self.kind.words + self.entries.len()
    }

    pub fn bytes(&self) -> usize {
        self.words.iter().map(Vec::len).chain(self.entries.iter().flat_map(words_of).map(<[u8]>::len)).sum()
    }
}

/// All the strings in a reply. Of a stream's entry, those are its id and then its fields and values.
pub fn words_of(reply: &Frame) -> Vec<&[u8]> {
    match reply {
        Frame::BulkString(word) => vec![word],
        Frame::Array(items) => items.iter().flat_map(words_of).collect(),
        _ => Vec::new(),
    }
}

/// The lowest id of a stream's entry that is above one.
pub fn id_after(id: &[u8]) -> Option<Vec<u8>> {
    let (ms, sequence) = str::from_utf8(id).ok()?.split_once('-')?;
    Some(Id { ms: ms.parse().ok()?, sequence: sequence.parse().ok()? }.next()?.to_string().into())
}

/// In milliseconds since 1970.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub ms: i64,
    /// If not, it was worked out from a time to live.
    pub is_exact: bool,
}

/// The elements of one piece.
pub struct Names {
    pub key: Vec<u8>,
    pub kind: &'static Kind,
    pub names: Vec<Vec<u8>>,
}

impl Names {
    /// Only zmesh lets members expire.
    pub fn of(piece: &Piece, has_members: bool) -> Option<Self> {
        let may_expire = *piece.kind == HASH || (has_members && [&SET, &ZSET].contains(&piece.kind));
        let names = || piece.words.iter().step_by(piece.kind.words).cloned().collect();
        (may_expire && !piece.words.is_empty()).then(|| Self {
            key: piece.key.into(),
            kind: piece.kind,
            names: names(),
        })
    }
}
