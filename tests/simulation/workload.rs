//! The commands that clients send: how they are drawn at random, and how they run on a real store.
//!
//! A new type needs a row in [`TYPES`], an arm in [`Workload::verb`] and one in [`read`]. A new verb also needs an arm
//! in [`run`] and in the model.

use std::collections::BTreeMap;

use fastrand::Rng;
use zmesh::error::{Error, Result};
use zmesh::number::LongDouble;
use zmesh::store::{Access, Event, Kind, Transfer, Txn};
use zmesh::types::set::{self, ruled};
use zmesh::types::string::{self, Expiry};
use zmesh::types::zset::{self, Add, Condition, Order};
use zmesh::types::{self, Remove, hash};

use crate::kinds::{self, KINDS};
use crate::model::{Key, Quarters, Rule, SetKind, State, Type, Update, Value};
use crate::seeds::pick;

/// Makes a string long enough for later appends to travel as patches.
pub const LONG_TAIL: &str = "0123456789abcdefghijklmnopqrstuvwxyz0123456789abcdefghijklmnopqrstuvwxyz";

const TYPES: [(Type, Kind); 6] = [
    (Type::Zset, types::ZSET),
    (Type::Hash, types::HASH),
    (Type::Set, types::SET),
    (Type::String, types::STRING),
    (Type::Expiry, Kind::LIFE),
    (Type::Declaration, Kind::DECLARATION),
];
const KEYS: [Key; 7] =
    [(0, "a"), (0, "b"), (0, "c"), (0, "a key too long to be held inline"), (9, "a"), (0, ""), (9, "d")];
const MEMBERS: [&str; 8] = ["7", "-300", "", "z", "a member that is longer than the others", "u", "v", "w"];

pub fn type_of(kind: Kind) -> Type {
    TYPES.into_iter().chain(KINDS.map(|row| (Type::Ruled(row.0), row.1))).find(|row| row.1 == kind).unwrap().0
}

#[derive(Clone, Copy, Debug)]
pub enum Ttl {
    Never,
    Keep,
    Millis(u64),
}

#[derive(Clone, Debug)]
pub enum Verb {
    Read,
    /// Lists the key's database.
    Keys,
    Zadd(&'static str, Quarters, Rule),
    ZpopMin,
    /// SADD and HSET.
    Add(Type, &'static str, &'static str),
    Increment(Type, &'static str, i64),
    IncrementFloat(Type, &'static str, Quarters),
    Remove(Type, &'static str),
    Set(&'static str, Ttl),
    Append(&'static str),
    MergeSet(SetKind, BTreeMap<&'static str, State>),
    MergeUpdate(Update),
    /// After so many milliseconds, or never.
    Expire(Option<u64>),
    /// EXPIRE with NX.
    ExpireIfNone(u64),
    Delete,
    Copy {
        target: Key,
        is_rename: bool,
    },
    /// Empties the key's database.
    Flush,
}

#[derive(Clone, Debug)]
pub struct Command {
    pub key: Key,
    pub verb: Verb,
}

impl Command {
    /// The keys that it may write to, if it names them.
    pub fn written_keys(&self) -> Vec<Key> {
        match self.verb {
            Verb::Read | Verb::Keys | Verb::Flush => Vec::new(),
            Verb::Copy { target, .. } => vec![self.key, target],
            _ => vec![self.key],
        }
    }

    pub fn needs_exclusive(&self) -> bool {
        match self.verb {
            Verb::Copy { target, .. } => target.0 != self.key.0,
            _ => matches!(self.verb, Verb::Flush),
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Reply {
    Done,
    Flag(bool),
    Count(usize),
    Text(Option<String>),
    Value(Option<Value>),
    Keys(Vec<String>),
    Error(&'static str),
}

/// One run's habits. Few keys and members make conflicts common, and runs that differ reach more corners.
#[derive(Debug)]
pub struct Workload {
    /// Each key, and the type that it is mostly written as.
    keys: Vec<(Key, Type)>,
    members: usize,
    /// Whether counters go past 64 bits. If not, they have fractions; a float cannot hold both.
    is_huge: bool,
    /// Whether devices update the strings.
    has_devices: bool,
    /// How often in a hundred a command is for another type, and how often for the key as a whole.
    strays: u8,
    wholes: u8,
    /// The longest time to live, in milliseconds.
    ttl: u64,
}

impl Workload {
    pub fn new(rng: &mut Rng, ttl: u64) -> Self {
        Self {
            keys: KEYS[..rng.usize(1..=KEYS.len())].iter().map(|&key| (key, Self::any_type(rng))).collect(),
            members: pick(rng, &[1, 2, 3, MEMBERS.len()]),
            is_huge: rng.u8(..4) == 0,
            has_devices: rng.u8(..3) == 0,
            strays: pick(rng, &[0, 5, 40]),
            wholes: pick(rng, &[3, 15, 35]),
            ttl,
        }
    }

    fn any_type(rng: &mut Rng) -> Type {
        if rng.u8(..4) == 0 { Type::Ruled(pick(rng, &KINDS).0) } else { pick(rng, &TYPES[..TYPES.len() - 2]).0 }
    }

    /// A command, or now and then a transaction of several.
    pub fn request(&self, rng: &mut Rng) -> Vec<Command> {
        let count = if rng.u8(..6) == 0 { rng.usize(2..6) } else { 1 };
        (0..count).map(|_| self.command(rng)).collect()
    }

    fn command(&self, rng: &mut Rng) -> Command {
        let (key, usual) = pick(rng, &self.keys);
        let kind = if rng.u8(..100) < self.strays { Self::any_type(rng) } else { usual };
        let verb = match rng.u8(..100) {
            roll if roll < self.wholes => self.whole_key_verb(rng, key),
            90..98 => Verb::Read,
            98.. => Verb::Keys,
            _ => self.verb(rng, kind),
        };
        Command { key, verb }
    }

    fn whole_key_verb(&self, rng: &mut Rng, key: Key) -> Verb {
        match (rng.u8(..16), pick(rng, &self.keys).0) {
            (0, _) => Verb::Flush,
            (1..5, target) if target != key => Verb::Copy { target, is_rename: rng.bool() },
            (5..7, _) => Verb::Expire(None),
            (7, _) => Verb::ExpireIfNone(rng.u64(..self.ttl)),
            (8..12, _) => Verb::Expire(Some(rng.u64(..self.ttl))),
            _ => Verb::Delete,
        }
    }

    fn verb(&self, rng: &mut Rng, kind: Type) -> Verb {
        let member = if kind == Type::String { "" } else { MEMBERS[rng.usize(..self.members)] };
        let number = Quarters(rng.i128(-40..40));
        let text =
            pick(rng, &["0", "7", "-12", "100", "word", if self.is_huge { "9223372036854775800" } else { "-0.5" }]);
        let delta =
            if self.is_huge && rng.bool() { pick(rng, &[i64::MAX, i64::MIN, 1 << 62]) } else { rng.i64(-9..10) };
        let rules = [Rule::Always, Rule::Always, Rule::Absent, Rule::Present, Rule::Greater, Rule::Less];
        let ttls = [Ttl::Never, Ttl::Keep, Ttl::Millis(rng.u64(..self.ttl))];
        match (kind, rng.u8(..10)) {
            (Type::Zset, 0..3) => Verb::Zadd(member, number, pick(rng, &rules)),
            (Type::Zset, 3..7) => Verb::IncrementFloat(kind, member, number),
            (Type::Zset, 7) => Verb::ZpopMin,
            (Type::Ruled(kind), 0..5) => Verb::MergeSet(kind, kinds::any_states(rng, kind, &MEMBERS[..self.members])),
            (Type::Ruled(_), 5..7) => Verb::Add(Type::Set, member, ""),
            (Type::Ruled(_), _) => Verb::Remove(Type::Set, member),
            (Type::String, 2 | 6..9) if self.has_devices => Verb::MergeUpdate(kinds::any_update(rng, text)),
            (Type::Set, 0..6) => Verb::Add(kind, member, ""),
            (Type::Hash, 0..3) => Verb::Add(kind, member, text),
            (Type::String, 0..3) => Verb::Set(text, pick(rng, &ttls)),
            (Type::String, 9) => Verb::Append(pick(rng, &["x", LONG_TAIL])),
            (Type::Hash | Type::String, 3) if !self.is_huge => Verb::IncrementFloat(kind, member, number),
            (Type::Hash, 3..8) | (Type::String, _) => Verb::Increment(kind, member, delta),
            _ => Verb::Remove(kind, member),
        }
    }
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

/// Runs a command as its handler would.
pub fn execute(txn: &mut Txn, Command { key: (db, key), verb }: &Command) -> Reply {
    let key = key.as_bytes();
    match verb {
        Verb::Read => txn.lock(*db, [key], Access::Read),
        Verb::Keys | Verb::Flush => txn.lock(*db, [], Access::Read),
        Verb::Copy { target, .. } => txn.lock(*db, [key, target.1.as_bytes()], Access::Write),
        _ => txn.lock(*db, [key], Access::Write),
    }
    run(txn, key, verb).unwrap_or_else(|error| {
        Reply::Error(match error {
            Error::WrongType => "wrong type",
            Error::Overflow => "overflow",
            Error::NotInteger | Error::NotFloat | Error::FieldNotInteger | Error::FieldNotFloat => "no number",
            Error::Other(text) if text.starts_with("ERR this ") => "forbidden",
            other if kinds::is_not_text(&other) => "not text",
            other => panic!("{verb:?} failed: {other}"),
        })
    })
}

fn run(txn: &mut Txn, key: &[u8], verb: &Verb) -> Result<Reply> {
    let score_reply = |score: Option<f64>| Reply::Text(score.map(|score| score.to_string()));
    Ok(match *verb {
        Verb::Read => Reply::Value(read(txn, key)?),
        Verb::Keys => {
            let mut keys = Vec::new();
            txn.walk().for_each_key(|key, _| keys.push(text(key)));
            assert_eq!(txn.census(txn.db()).keys, keys.len(), "the count of keys is off");
            keys.sort();
            Reply::Keys(keys)
        }
        Verb::Zadd(member, score, rule) => {
            let score = score.float();
            let (condition, allow): (_, fn(Option<f64>, f64) -> bool) = match rule {
                Rule::Always => (Condition::Always, |_, _| true),
                Rule::Absent => (Condition::Always, |old, _| old.is_none()),
                Rule::Present => (Condition::Always, |old, _| old.is_some()),
                Rule::Greater => (Condition::Greater, |old, new| old.is_none_or(|old| new > old)),
                Rule::Less => (Condition::Less, |old, new| old.is_none_or(|old| new < old)),
            };
            score_reply(zset::add(
                txn,
                key,
                Add { member: member.as_bytes(), score, condition, since: None },
                Event::Zadd,
                |old| allow(old, score),
            )?)
        }
        Verb::ZpopMin => {
            let lowest = zset::read(txn, key)?
                .and_then(|zset| zset.range(0..1, Order::LowestFirst).next())
                .map(|(member, _)| text(member));
            if let Some(member) = &lowest {
                zset::remove(txn, key, member.as_bytes(), Event::ZpopMin)?;
            }
            Reply::Text(lowest)
        }
        Verb::Add(Type::Set, member, _) => Reply::Flag(set::add(txn, key, member.as_bytes(), Event::Sadd)?),
        Verb::Add(_, field, value) => {
            Reply::Flag(hash::set(txn, key, field.as_bytes(), value.as_bytes(), Event::Hset)?)
        }
        Verb::Increment(Type::Hash, field, delta) => {
            Reply::Text(Some(hash::increment(txn, key, field.as_bytes(), delta)?.to_string()))
        }
        Verb::Increment(_, _, delta) => Reply::Text(Some(string::increment(txn, key, delta)?.to_string())),
        Verb::IncrementFloat(Type::Zset, member, delta) => {
            score_reply(zset::increment(txn, key, member.as_bytes(), delta.float(), |_, _| true)?)
        }
        Verb::IncrementFloat(kind, member, delta) => {
            let delta = LongDouble::from_f64(delta.float());
            let sum = match kind {
                Type::Hash => hash::increment_float(txn, key, member.as_bytes(), delta)?,
                _ => string::increment_float(txn, key, delta)?,
            };
            Reply::Text(Some(text(&sum)))
        }
        Verb::Remove(kind, member) => {
            let remove: Remove = match kind {
                Type::Zset => zset::remove,
                Type::Hash => hash::remove,
                Type::Set => set::remove,
                _ => unreachable!("only a collection has members"),
            };
            Reply::Flag(remove(txn, key, member.as_bytes(), Event::Silent)?)
        }
        Verb::Set(value, ttl) => {
            let expiry = match ttl {
                Ttl::Never => Expiry::Never,
                Ttl::Keep => Expiry::Keep,
                Ttl::Millis(millis) => Expiry::At(txn.now_ms() + millis),
            };
            string::set(txn, key, value.as_bytes(), expiry, Event::Set);
            Reply::Done
        }
        Verb::Append(tail) => {
            string::write_at(txn, key, None, tail.as_bytes(), Event::Append)?;
            Reply::Text(string::read(txn, key)?.map(|value| text(&value)))
        }
        Verb::MergeSet(kind, ref states) => Reply::Count(kinds::merge(txn, key, &kinds::set_document(kind, states))?),
        Verb::MergeUpdate(ref update) => Reply::Count(kinds::merge(txn, key, &kinds::update_document(update))?),
        Verb::Expire(millis) => Reply::Flag(txn.expire(key, millis.map(|millis| txn.now_ms() + millis))),
        Verb::ExpireIfNone(_) if txn.deadline(key).is_some() => {
            txn.confirm_expiry(key);
            Reply::Flag(false)
        }
        Verb::ExpireIfNone(millis) => Reply::Flag(txn.expire(key, Some(txn.now_ms() + millis))),
        Verb::Delete => Reply::Flag(txn.delete(key, Event::Del)),
        Verb::Copy { target: (db, target), is_rename } => Reply::Flag(txn.copy(
            key,
            Transfer {
                db,
                target: target.as_bytes(),
                event: Event::CopyTo,
                leaving: is_rename.then_some(Event::RenameFrom),
            },
        )),
        Verb::Flush => {
            txn.flush(txn.db()..txn.db() + 1);
            Reply::Done
        }
    })
}

/// Reads a whole key, and checks that looking up each member agrees with listing them.
pub fn read(txn: &Txn, key: &[u8]) -> Result<Option<Value>> {
    let Some(kind) = txn.kind(key).map(type_of) else { return Ok(None) };
    if ruled::exists(txn, key) {
        let (kind, elements) = kinds::read(txn, key)?;
        return Ok(Some(Value { kind: Type::Ruled(kind), elements, deadline: txn.deadline(key) }));
    }
    let mut elements = Vec::new();
    let count = match kind {
        Type::Zset => {
            let zset = zset::read(txn, key)?.unwrap();
            for (rank, (member, score)) in zset.range(0..zset.count(), Order::LowestFirst).enumerate() {
                assert_eq!((zset.rank(member), zset.score(member)), (Some((rank, score)), Some(score)));
                elements.push((text(member), score.to_string()));
            }
            zset.count()
        }
        Type::Hash => {
            let hash = hash::read(txn, key)?.unwrap();
            elements.extend(hash.iter().map(|(field, _)| (text(field), text(&hash.get(field).unwrap()))));
            hash.count()
        }
        Type::Set => {
            let set = set::read(txn, key)?.unwrap();
            elements.extend(set.iter().filter(|member| set.contains(member)).map(|member| (text(&member), "".into())));
            set.count()
        }
        _ => {
            elements.push(("".into(), text(&string::read(txn, key)?.unwrap())));
            1
        }
    };
    assert_eq!(elements.len(), count, "the count of members is off");
    if kind != Type::Zset {
        elements.sort();
    }
    Ok(Some(Value { kind, elements, deadline: txn.deadline(key) }))
}
