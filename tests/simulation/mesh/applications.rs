//! Clients that use expiry as applications do: rate limiters, sliding sessions and daily boards. They mean every key to
//! have a time to live.

use fastrand::Rng;

use crate::model::{Key, Quarters, Type};
use crate::seeds::pick;
use crate::workload::{Command, Reply, Ttl, Verb};

/// The first limiter sets its expiry in a request of its own.
const LIMITERS: [Key; 2] = [(1, "hits"), (1, "hits in one step")];
const SESSIONS: [Key; 2] = [(1, "session"), (1, "token")];
const BOARD: Key = (1, "board");
pub const KEYS: [Key; 5] = [LIMITERS[0], LIMITERS[1], SESSIONS[0], SESSIONS[1], BOARD];

pub struct Applications {
    ttl_ms: u64,
    /// How often in a hundred a request deletes its key.
    resets: u8,
}

impl Applications {
    pub fn new(rng: &mut Rng) -> Self {
        Self { ttl_ms: pick(rng, &[150, 600, 2500]), resets: pick(rng, &[0, 5, 25]) }
    }

    /// `exists` says whether the client's node shows a key.
    pub fn request(&self, rng: &mut Rng, exists: impl Fn(Key) -> bool) -> Vec<Command> {
        let (key, member, ttl) = (pick(rng, &KEYS), pick(rng, &["ann", "bob"]), self.ttl_ms);
        let is_plain = exists(key) && rng.bool();
        let (count, score) =
            (Verb::Increment(Type::String, "", 1), Verb::IncrementFloat(Type::Zset, member, Quarters(4)));
        let verbs = match key {
            _ if rng.u8(..100) < self.resets => vec![match rng.u8(..12) {
                0 => Verb::Flush,
                1..5 if key == BOARD => Verb::ZpopMin,
                _ => Verb::Delete,
            }],
            _ if key == LIMITERS[0] => vec![count],
            _ if key == LIMITERS[1] => vec![count, Verb::ExpireIfNone(ttl)],
            BOARD if is_plain => vec![score],
            BOARD => vec![score, Verb::ExpireIfNone(ttl)],
            _ if exists(key) && rng.bool() => vec![Verb::Expire(Some(ttl))],
            _ if key == SESSIONS[0] && is_plain => vec![Verb::Add(Type::Hash, member, "seen")],
            _ if key == SESSIONS[0] => vec![Verb::Add(Type::Hash, member, "in"), Verb::Expire(Some(ttl))],
            _ if is_plain => vec![pick(rng, &[Verb::Append(crate::workload::LONG_TAIL), Verb::Set("kept", Ttl::Keep)])],
            _ => vec![Verb::Set("new", Ttl::Millis(ttl))],
        };
        verbs.into_iter().map(|verb| Command { key, verb }).collect()
    }

    /// What the client sends next, once it has these replies.
    pub fn follow_up(&self, commands: &[Command], replies: &[Reply]) -> Option<Command> {
        let is_first_hit = commands[0].key == LIMITERS[0] && replies[0] == Reply::Text(Some("1".into()));
        is_first_hit.then_some(Command { key: LIMITERS[0], verb: Verb::Expire(Some(self.ttl_ms)) })
    }
}
