//! Every write ever made, and the one rule: an assign or a remove erases the writes that its node had seen.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::life::{Born, Saw};
use super::{Belief, Lifetime, Quarters, SetKind, State, Update};

/// The time of a write until the product has said which it is.
const UNTIMED: u64 = 1 << 60;

/// A database and a name.
pub type Key = (u8, &'static str);

/// A node's name, and which of its starts this is. The larger wins a tie of times.
pub type Writer = (String, u64);

/// In the order in which a key with several types shows them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Type {
    Zset,
    Hash,
    Ruled(SetKind),
    Set,
    String,
    Expiry,
    /// Says that the key is a set of the kind whose label is the member.
    Declaration,
}

/// ZADD's conditions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    Always,
    Absent,
    Present,
    Greater,
    Less,
}

/// An increment, or one of the assigns. A remove leaves no write, only its mark on those that it erased.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Increment(Quarters),
    Score(Quarters, Rule),
    Text(String),
    Update(Update),
    State(State),
    Declare(SetKind),
    /// If it took the place of an expiry that some member lacked, it has the birth of that key.
    Birth {
        heir_of: Option<Born>,
    },
    /// It replaces the expiries of the SETs with these places among the key's writes.
    Deadline {
        deadline: Option<u64>,
        saw: Saw,
        replaced: Vec<usize>,
    },
}

#[derive(Debug)]
pub struct Write {
    pub op: usize,
    /// Its place among the writes to its key.
    pub index: usize,
    pub kind: Type,
    pub member: &'static str,
    pub action: Action,
    pub lifetime: Lifetime,
    /// Known only for a write that outlived its own command. No other's time can matter.
    pub time: u64,
    pub erased_by: Vec<usize>,
}

impl Write {
    pub fn is_assign(&self) -> bool {
        !matches!(self.action, Action::Increment(_))
    }
}

/// A set of ops, by their places in the history.
#[derive(Clone, Debug, Default)]
pub struct Seen(Vec<u64>);

impl Seen {
    pub fn has(&self, op: usize) -> bool {
        self.0.get(op / 64).is_some_and(|word| word >> (op % 64) & 1 == 1)
    }

    pub fn insert(&mut self, op: usize) {
        self.0.resize(self.0.len().max(op / 64 + 1), 0);
        self.0[op / 64] |= 1 << (op % 64);
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        (0..self.0.len() * 64).filter(|&op| self.has(op))
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.0.iter().enumerate().all(|(index, word)| word & !self.0.get(index).unwrap_or(&0) == 0)
    }

    pub fn join(&mut self, other: &Self) {
        other.iter().for_each(|op| self.insert(op));
    }
}

#[derive(Debug)]
pub struct Op {
    pub writer: Writer,
    /// The time of its last write.
    pub time: u64,
    /// Its node's time.
    pub now_ms: u64,
    pub records_lives: bool,
    /// The members that its node knew.
    pub origins: Vec<Writer>,
    /// What its node had seen before it.
    pub seen: Seen,
}

/// All that an op depends on, beside the ops that its node had seen.
#[derive(Clone, Debug, Default)]
pub struct Setting {
    pub now_ms: u64,
    /// Whether the mesh has moved on from version 1.
    pub records_lives: bool,
    pub members: Vec<Belief>,
    pub origins: Vec<Writer>,
}

#[derive(Default)]
pub struct History {
    pub ops: Vec<Op>,
    writes: BTreeMap<Key, Vec<Write>>,
}

/// The history as one node knows it, at a time on its wall clock.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub history: &'a History,
    pub seen: &'a Seen,
    pub now_ms: u64,
}

impl History {
    /// Every key that was ever written.
    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.writes.keys().copied()
    }

    pub fn writes_to(&self, key: Key) -> &[Write] {
        self.writes.get(&key).map_or(&[], Vec::as_slice)
    }

    pub fn write_count(&self) -> usize {
        self.writes.values().map(Vec::len).sum()
    }

    /// Pairs of ops: one erased an increment, and the other, not knowing that, added to it on the same node.
    pub fn crossings(&self) -> Vec<(usize, usize)> {
        let mut pairs = Vec::new();
        for writes in self.writes.values() {
            let increments = || writes.iter().filter(|write| matches!(write.action, Action::Increment(_)));
            let site = |write: &Write| (write.kind, write.member, &self.ops[write.op].writer);
            for (earlier, later) in increments().flat_map(|earlier| increments().map(move |later| (earlier, later))) {
                let is_known = |eraser: &usize| *eraser == later.op || self.ops[later.op].seen.has(*eraser);
                if earlier.op < later.op && site(earlier) == site(later) && !earlier.erased_by.iter().any(is_known) {
                    let unaware = earlier.erased_by.iter().filter(|&&eraser| !self.ops[eraser].seen.has(later.op));
                    pairs.extend(unaware.map(|&eraser| (eraser, later.op)));
                }
            }
        }
        pairs
    }

    /// Starts an op by a node that has seen `seen`.
    pub fn draft(&mut self, writer: Writer, seen: &Seen, setting: Setting) -> Draft<'_> {
        let (op, mut with_own) = (self.ops.len(), seen.clone());
        with_own.insert(op);
        self.ops.push(Op {
            writer,
            time: 0,
            now_ms: setting.now_ms,
            records_lives: setting.records_lives,
            origins: setting.origins.clone(),
            seen: seen.clone(),
        });
        Draft { history: self, op, seen: with_own, setting, has_effect: false }
    }
}

impl<'a> View<'a> {
    /// The key's writes that this node has seen and has not seen erased, oldest first.
    pub fn live(self, key: Key) -> Vec<&'a Write> {
        let stands = |write: &&Write| self.seen.has(write.op) && !write.erased_by.iter().any(|&op| self.seen.has(op));
        let mut live: Vec<_> = self.history.writes_to(key).iter().filter(stands).collect();
        live.sort_by_key(|write| (write.time, &self.history.ops[write.op].writer));
        // A device's time stands in for the stamp.
        if live.iter().any(|write| matches!(write.action, Action::Update(_))) {
            live.sort_by_cached_key(|write| {
                (write.kind == Type::String && write.is_assign()).then(|| self.rank_of(write))
            });
        }
        live
    }

    /// How a write to a string competes with devices' updates.
    pub fn rank_of(self, write: &Write) -> Update {
        let text = if let Action::Text(text) = &write.action { text.clone() } else { String::new() };
        let device = self.history.ops[write.op].writer.0.clone();
        match &write.action {
            Action::Update(update) => update.clone(),
            _ => Update { physical: write.time / 4096, logical: write.time % 4096, device, text },
        }
    }
}

/// An op being made.
pub struct Draft<'a> {
    history: &'a mut History,
    op: usize,
    seen: Seen,
    pub setting: Setting,
    has_effect: bool,
}

impl Draft<'_> {
    pub fn view(&self) -> View<'_> {
        View { history: self.history, seen: &self.seen, now_ms: self.setting.now_ms }
    }

    pub fn op(&self) -> usize {
        self.op
    }

    pub fn writer(&self) -> &Writer {
        &self.history.ops[self.op].writer
    }

    /// Erases the live writes of the chosen elements.
    pub fn erase(&mut self, key: Key, chosen: impl Fn(Type, &str) -> bool) {
        let live = self.view().live(key).into_iter();
        let doomed: Vec<usize> =
            live.filter(|write| chosen(write.kind, write.member)).map(|write| write.index).collect();
        self.erase_writes(key, &doomed);
    }

    /// Erases the key's writes with these places.
    pub fn erase_writes(&mut self, key: Key, doomed: &[usize]) {
        for &index in doomed {
            self.history.writes.entry(key).or_default()[index].erased_by.push(self.op);
            self.has_effect = true;
        }
    }

    /// Makes an assign or an increment, and returns its index.
    pub fn write(&mut self, key: Key, kind: Type, member: &'static str, action: Action) -> usize {
        if !matches!(action, Action::Increment(_)) {
            self.erase(key, |other_kind, other| (other_kind, other) == (kind, member));
        }
        self.add(key, kind, member, action)
    }

    /// Makes a write that erases nothing.
    pub(super) fn add(&mut self, key: Key, kind: Type, member: &'static str, action: Action) -> usize {
        let (writes, op) = (self.history.writes.entry(key).or_default(), self.op);
        let (index, lifetime, erased_by) = (writes.len(), Lifetime::None, Vec::new());
        writes.push(Write { op, index, kind, member, action, lifetime, time: UNTIMED, erased_by });
        self.has_effect = true;
        index
    }

    pub(super) fn write_string(&mut self, key: Key, action: Action, lifetime: Lifetime) {
        let index = self.write(key, Type::String, "", action);
        self.history.writes.entry(key).or_default()[index].lifetime = lifetime;
    }

    /// Times are the product's to choose, so `time_of` gives that of each new write that is live.
    pub fn set_times(&mut self, mut time_of: impl FnMut(Key, &Write) -> u64) {
        for (&key, writes) in &mut self.history.writes {
            let own = writes.iter_mut().rev().take_while(|write| write.op == self.op);
            for write in own.filter(|write| write.time == UNTIMED && write.erased_by.is_empty()) {
                write.time = time_of(key, write);
            }
        }
    }

    /// So is the time that the string which was just set carries in place of its stamp.
    pub fn set_rank(&mut self, key: Key, rank: Update) {
        let view = self.view();
        let set = view.live(key).into_iter().find(|write| write.kind == Type::String).expect("it was just set");
        let (index, held) = (set.index, view.rank_of(set));
        let rank = Update { text: held.text.clone(), ..rank };
        if rank != held {
            self.history.writes.entry(key).or_default()[index].action = Action::Update(rank);
        }
    }

    /// Ends the op, all of whose writes must lie within `times`, and returns its place.
    pub fn commit(self, times: RangeInclusive<u64>) -> usize {
        self.history.ops[self.op].time = *times.end();
        for writes in self.history.writes.values() {
            for write in writes.iter().rev().take_while(|write| write.op == self.op) {
                assert!(
                    times.contains(&write.time) || !write.erased_by.is_empty(),
                    "{write:?} is not within {times:?}"
                );
            }
        }
        self.op
    }

    /// Ends an op for which the product wrote nothing.
    pub fn abandon(self) {
        assert!(!self.has_effect, "a command that must write made no op");
        self.history.ops.pop();
    }
}
