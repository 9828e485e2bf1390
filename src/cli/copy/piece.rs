//! What passes from the source to the target: a piece of one key, with the commands that its type takes.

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
pub const STRING: Kind =
    Kind { name: "string", size: "STRLEN", read: "GETRANGE", write: "SET", look_up: "GET", words: 1 };

/// Some elements of a key, or all of a string.
pub struct Piece<'a> {
    pub key: &'a [u8],
    pub kind: &'static Kind,
    pub words: Vec<Vec<u8>>,
    pub is_first: bool,
    pub is_last: bool,
    /// The whole key's number of elements, or bytes.
    pub size: i64,
    pub deadline: Option<Deadline>,
}

/// In milliseconds since 1970.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub ms: i64,
    /// If not, it was worked out from a time to live.
    pub is_exact: bool,
}
