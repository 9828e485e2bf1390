//! Every write ever made, and the one rule: an assign or a remove erases the writes that its node had seen.

use std::collections::BTreeMap;

use super::{Quarters, SetKind, State, Update};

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
    Deadline(Option<u64>),
    /// The expiry that came with a SET, which is the key's write with this index.
    DeadlineOfSet(Option<u64>, usize),
}

#[derive(Debug)]
pub struct Write {
    pub op: usize,
    /// Its place among the writes to its key.
    pub index: usize,
    pub kind: Type,
    pub member: &'static str,
    pub action: Action,
    /// Known only for an assign that outlived its own op. No other write's time can matter.
    pub time: u64,
    erased_by: Vec<usize>,
}

impl Write {
    /// Whether it is an assign in its own right.
    pub fn is_assign(&self) -> bool {
        !matches!(self.action, Action::Increment(_) | Action::DeadlineOfSet(..))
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
    /// Its node's wall clock.
    pub wall_ms: u64,
    /// What its node had seen before it.
    pub seen: Seen,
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
    pub fn draft(&mut self, writer: Writer, seen: &Seen, now_ms: u64) -> Draft<'_> {
        let (op, mut with_own) = (self.ops.len(), seen.clone());
        with_own.insert(op);
        self.ops.push(Op { writer, time: 0, wall_ms: now_ms, seen: seen.clone() });
        Draft { history: self, op, seen: with_own, now_ms, has_effect: false }
    }
}

impl<'a> View<'a> {
    /// The key's writes that this node has seen and has not seen erased, oldest first.
    pub fn live(self, key: Key) -> Vec<&'a Write> {
        let Some(all) = self.history.writes.get(&key) else { return Vec::new() };
        let stands = |write: &Write| self.seen.has(write.op) && !write.erased_by.iter().any(|&op| self.seen.has(op));
        let is_live = |write: &&Write| match write.action {
            Action::DeadlineOfSet(_, set) => stands(write) && stands(&all[set]),
            _ => stands(write),
        };
        let mut live: Vec<_> = all.iter().filter(is_live).collect();
        live.sort_by_key(|write| {
            // A device's time stands in for the stamp.
            let update = if let Action::Update(update) = &write.action { Some(update) } else { None };
            let era = update.map_or(0, |update| if update.is_future() { 1 } else { -1 });
            (era, update, write.time, &self.history.ops[write.op].writer)
        });
        live
    }
}

/// An op being made.
pub struct Draft<'a> {
    history: &'a mut History,
    op: usize,
    seen: Seen,
    now_ms: u64,
    has_effect: bool,
}

impl Draft<'_> {
    pub fn view(&self) -> View<'_> {
        View { history: self.history, seen: &self.seen, now_ms: self.now_ms }
    }

    /// Erases the live writes of the chosen elements.
    pub fn erase(&mut self, key: Key, chosen: impl Fn(Type, &str) -> bool) {
        let live = self.view().live(key).into_iter();
        let doomed: Vec<usize> =
            live.filter(|write| chosen(write.kind, write.member)).map(|write| write.index).collect();
        for index in doomed {
            self.history.writes.entry(key).or_default()[index].erased_by.push(self.op);
            self.has_effect = true;
        }
    }

    /// Makes an assign or an increment, and returns its index.
    pub fn write(&mut self, key: Key, kind: Type, member: &'static str, action: Action) -> usize {
        if !matches!(action, Action::Increment(_)) {
            self.erase(key, |other_kind, other| (other_kind, other) == (kind, member));
        }
        let writes = self.history.writes.entry(key).or_default();
        writes.push(Write { op: self.op, index: writes.len(), kind, member, action, time: 0, erased_by: Vec::new() });
        self.has_effect = true;
        writes.len() - 1
    }

    /// Ends the op at `time`, and returns its place. Times are the product's to choose, so `time_of` gives that of each
    /// assign.
    pub fn commit(self, time: u64, mut time_of: impl FnMut(Key, Type, &str) -> u64) -> usize {
        self.history.ops[self.op].time = time;
        for (&key, writes) in &mut self.history.writes {
            let own = writes.iter_mut().rev().take_while(|write| write.op == self.op);
            for write in own.filter(|write| write.is_assign() && write.erased_by.is_empty()) {
                write.time = time_of(key, write.kind, write.member);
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
