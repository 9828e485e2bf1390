//! What is done with each piece: it is written to the target, or looked up there. Either way commands are pipelined,
//! and each reply is checked against what it should be.
//!
//! A pipeline of writes is one transaction. Otherwise a target that is full would delete the keys and refuse what
//! replaces them. Its requests are kept until they are answered, to be sent again if the target is busy.

use std::collections::{HashMap, HashSet};

use super::Pass;
use super::piece::{Deadline, LIST, Names, Piece, SET, STREAM, STRING, ZSET, words_of};
use super::progress::Progress;
use super::server::{Request, Server, request};
use crate::number::parse_f64;
use crate::resp::client::Frame;

/// Replies are read once so much, or so many commands, wait.
const PIPELINE_BYTES: usize = 1 << 20;
const PIPELINE_COMMANDS: usize = 2000;
/// How far a deadline may be off that was worked out from a time to live.
const LEEWAY_MS: u64 = 2000;

enum Expected {
    /// Anything but an error, which ends the copy.
    Success,
    /// This reply. Any other means that the named property differs.
    Reply(Frame, &'static str),
    /// The same, where the named property must pass a test.
    Passing(Box<dyn Fn(&Frame) -> bool>, &'static str),
    /// Servers print a score in different ways.
    Scores(Vec<Option<f64>>),
    Deadline(Option<Deadline>),
}

/// Whether an error only says that a key, or a group of it, is not as it was taken to be.
pub fn is_of_the_key(error: &str) -> bool {
    ["WRONGTYPE", "NOGROUP", "ERR no such key"].iter().any(|start| error.starts_with(start))
}

/// A command whose reply is due.
struct Waiting {
    key: Vec<u8>,
    /// That of its key.
    deadline: Option<Deadline>,
    expected: Expected,
}

pub struct Target<'a> {
    server: &'a mut Server,
    pass: Pass,
    pub progress: &'a mut Progress,
    /// The deadline of the key that is being sent.
    deadline: Option<Deadline>,
    /// If single elements of the source expire, whether members may as well as fields.
    pub expiring: Option<bool>,
    /// The elements whose expiries have yet to be read.
    pub named: Vec<Names>,
    /// Which commands it has, of those that it was asked about.
    known: HashMap<Vec<u8>, bool>,
    /// The keys whose elements' expiries it cannot take.
    lasting: HashSet<Vec<u8>>,
    requests: Vec<Request>,
    waiting: Vec<Waiting>,
    waiting_bytes: usize,
}

impl<'a> Target<'a> {
    pub fn new(server: &'a mut Server, pass: Pass, progress: &'a mut Progress) -> Self {
        Self {
            server,
            pass,
            progress,
            deadline: None,
            expiring: None,
            named: Vec::new(),
            known: HashMap::new(),
            lasting: HashSet::new(),
            requests: Vec::new(),
            waiting: Vec::new(),
            waiting_bytes: 0,
        }
    }

    pub fn take(&mut self, piece: Piece) -> Result<(), String> {
        self.progress.advance(&piece);
        self.deadline = piece.deadline;
        self.named.extend(self.expiring.and_then(|has_members| Names::of(&piece, has_members)));
        self.waiting_bytes += piece.bytes();
        match self.pass {
            Pass::Write => self.write(piece),
            Pass::Verify => self.verify(piece),
        }
        self.flush_if_full()
    }

    /// Whether it has the counts of entries that came with Redis 7.0.
    pub fn counts_entries(&self) -> bool {
        self.server.info.major_version() >= 7
    }

    /// Whether it has the command of a request that only reads.
    pub fn knows(&mut self, request: &Request) -> Result<bool, String> {
        if !self.known.contains_key(&request[0]) {
            let is_unknown =
                matches!(self.server.call(request)?, Frame::Error(error) if error.contains("unknown command"));
            self.known.insert(request[0].clone(), !is_unknown);
        }
        Ok(self.known[&request[0]])
    }

    /// Lists a key once.
    pub fn skip_expiries(&mut self, key: &[u8]) {
        if self.lasting.insert(key.into()) {
            let (key, db) = (key.escape_ascii(), self.progress.db);
            self.progress.skip(format_args!("the expiries within \"{key}\" in database {db}: the target has none"));
        }
    }

    /// Sends a request about the key of the last piece, if this pass writes.
    pub fn write_more(&mut self, key: &[u8], request: Request) -> Result<(), String> {
        self.push_in(Pass::Write, key, request, Expected::Success)
    }

    /// The same if this pass verifies. A reply that fails the test means that the named property differs.
    pub fn verify_more(
        &mut self,
        key: &[u8],
        request: Request,
        what: &'static str,
        test: impl Fn(&Frame) -> bool + 'static,
    ) -> Result<(), String> {
        self.push_in(Pass::Verify, key, request, Expected::Passing(Box::new(test), what))
    }

    fn push_in(&mut self, pass: Pass, key: &[u8], request: Request, expected: Expected) -> Result<(), String> {
        if self.pass == pass {
            self.push(key, request, expected);
        }
        self.flush_if_full()
    }

    fn push(&mut self, key: &[u8], request: Request, expected: Expected) {
        self.requests.push(request);
        self.waiting.push(Waiting { key: key.into(), deadline: self.deadline, expected });
    }

    fn flush_if_full(&mut self) -> Result<(), String> {
        if self.waiting_bytes > PIPELINE_BYTES || self.waiting.len() > PIPELINE_COMMANDS {
            self.flush()
        } else {
            Ok(())
        }
    }

    /// Takes back a key that left the source while it was read.
    pub fn drop_key(&mut self, key: &[u8]) -> Result<(), String> {
        if self.pass == Pass::Write {
            self.send("UNLINK", key, [], Expected::Success);
        }
        self.flush()
    }

    fn send<'w>(
        &mut self,
        command: &'w str,
        key: &'w [u8],
        words: impl IntoIterator<Item = &'w [u8]>,
        expected: Expected,
    ) {
        self.push(key, [command.as_bytes(), key].into_iter().chain(words).map(Vec::from).collect(), expected);
    }

    fn write(&mut self, Piece { key, kind, mut words, entries, is_first, deadline, .. }: Piece) {
        if is_first && *kind != STRING {
            self.send("UNLINK", key, [], Expected::Success);
        }
        if *kind == ZSET {
            words.chunks_exact_mut(2).for_each(<[_]>::reverse);
        }
        if is_first && *kind == STREAM && entries.is_empty() {
            // No other command makes an empty stream.
            self.push(key, request(&[b"XGROUP", &b"CREATE"[..], key, b"", b"0", b"MKSTREAM"]), Expected::Success);
            self.push(key, request(&[b"XGROUP", &b"DESTROY"[..], key, b""]), Expected::Success);
        }
        entries.iter().for_each(|entry| self.send(kind.write, key, words_of(entry), Expected::Success));
        if !words.is_empty() {
            self.send(kind.write, key, words.iter().map(Vec::as_slice), Expected::Success);
        }
        // With every piece, so that a copy which is cut short leaves nothing that lasts longer than it should.
        if let Some(deadline) = deadline {
            self.send("PEXPIREAT", key, [deadline.ms.to_string().as_bytes()], Expected::Success);
        }
    }

    fn verify(&mut self, Piece { key, kind, mut words, entries, offset, is_first, size, deadline, .. }: Piece) {
        if is_first && size == 0 && *kind != STRING && *kind != STREAM {
            // Only a set with a kind can be empty, and its copy is then no key.
            return self.send(kind.size, key, [], Expected::Reply(Frame::Integer(0), "size"));
        }
        if is_first {
            self.send("TYPE", key, [], Expected::Reply(Frame::SimpleString(kind.name.into()), "presence or type"));
            self.send(kind.size, key, [], Expected::Reply(Frame::Integer(size), "size"));
            let expiry = if self.server.has_expire_time { "PEXPIRETIME" } else { "PTTL" };
            self.send(expiry, key, [], Expected::Deadline(deadline));
        }
        if *kind == STRING {
            return self.send(kind.look_up, key, [], Expected::Reply(Frame::BulkString(words.remove(0)), "value"));
        }
        if let Some((first, last)) = entries.first().zip(entries.last()) {
            let ids = [first, last].map(|entry| words_of(entry).first().map_or_else(Vec::new, |id| id.to_vec()));
            let ids = ids.iter().map(Vec::as_slice);
            return self.send(kind.look_up, key, ids, Expected::Reply(Frame::Array(entries), "entries"));
        }
        if *kind == LIST && !words.is_empty() {
            let indexes = [offset, offset + words.len() - 1].map(|index| index.to_string());
            let values = Frame::Array(words.into_iter().map(Frame::BulkString).collect());
            return self.send(
                kind.look_up,
                key,
                indexes.iter().map(String::as_bytes),
                Expected::Reply(values, "elements"),
            );
        }
        let elements = words.chunks_exact(kind.words);
        let values = elements.clone().map(|element| &element[kind.words - 1]);
        let expected = match kind {
            _ if words.is_empty() => return,
            _ if *kind == ZSET => Expected::Scores(values.map(|score| parse_f64(score)).collect()),
            _ if *kind == SET => Expected::Reply(Frame::Array(values.map(|_| Frame::Integer(1)).collect()), "members"),
            _ => Expected::Reply(Frame::Array(values.cloned().map(Frame::BulkString).collect()), "fields"),
        };
        self.send(kind.look_up, key, elements.map(|element| &element[0][..]), expected);
    }

    /// Sends the commands that wait, and checks their replies.
    pub fn flush(&mut self) -> Result<(), String> {
        let (requests, waiting) = (std::mem::take(&mut self.requests), std::mem::take(&mut self.waiting));
        if requests.is_empty() {
            return Ok(());
        }
        let (replies, now_ms) = match self.pass {
            Pass::Write => (self.server.transaction(&requests)?, 0),
            Pass::Verify => self.server.timed_pipeline(requests)?,
        };
        // To go on would only push out more keys.
        if self.server.info.may_evict() {
            self.server.review()?;
        }
        let is_exact = self.server.has_expire_time;
        for (Waiting { key, deadline, expected }, reply) in waiting.into_iter().zip(replies) {
            let differing = match (expected, reply) {
                (expected, Frame::Error(error)) if matches!(expected, Expected::Success) || !is_of_the_key(&error) => {
                    return Err(self
                        .server
                        .fault(format_args!("at \"{}\", the server replied {error:?}", key.escape_ascii())));
                }
                (Expected::Success, _) => None,
                // It has expired since the source was read.
                _ if deadline.is_some_and(|deadline| deadline.ms <= now_ms) => None,
                (Expected::Reply(expected, what), reply) => (reply != expected).then_some(what),
                (Expected::Passing(test, what), reply) => (!test(&reply)).then_some(what),
                (Expected::Scores(scores), Frame::Array(found)) => {
                    let score = |found| if let Frame::BulkString(text) = found { parse_f64(&text) } else { None };
                    found.into_iter().map(score).ne(scores).then_some("members or scores")
                }
                (Expected::Deadline(None), Frame::Integer(..0)) => None,
                (Expected::Deadline(Some(deadline)), Frame::Integer(found @ 0..)) => {
                    let leeway = if is_exact && deadline.is_exact { 0 } else { LEEWAY_MS };
                    (deadline.ms.abs_diff(found.saturating_add(if is_exact { 0 } else { now_ms })) > leeway)
                        .then_some("expiry")
                }
                (Expected::Deadline(_), _) => Some("expiry"),
                (Expected::Scores(_), _) => Some("type"),
            };
            if let Some(what) = differing {
                self.progress.differ(&key, what);
            }
        }
        self.waiting_bytes = 0;
        Ok(())
    }
}
