//! Sets that have a kind, and registers: their states, and the commands that only they have.

use std::collections::{BTreeMap, BTreeSet};

use super::history::Write;
use super::{Action, Draft, Key, Type, View};

/// In the order in which a key with several kinds shows them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SetKind {
    GrowOnly,
    TwoPhase,
    Unique,
    LastAdd,
    LastRemove,
    Observed,
    Counted,
}

/// A member's marks. By its kind they are flags, times, tags or counts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct State {
    pub added: BTreeSet<u64>,
    pub removed: BTreeSet<u64>,
}

impl SetKind {
    pub fn label(self) -> &'static str {
        ["g-set", "2p-set", "u-set", "lww-e-set bias a", "lww-e-set bias r", "or-set", "mc-set"][self as usize]
    }

    /// The number of tags, or else the greatest mark, of each list. No merge changes a state and leaves these alone.
    fn measures(self, state: &State) -> [u64; 2] {
        let measure = |marks: &BTreeSet<u64>| match self {
            Self::Observed => marks.len() as u64,
            _ => marks.last().copied().unwrap_or(0),
        };
        [&state.added, &state.removed].map(measure)
    }

    fn is_present(self, state: &State) -> bool {
        let [added, removed] = self.measures(state);
        match self {
            Self::Observed => !state.added.is_subset(&state.removed),
            Self::Counted => added % 2 == 1,
            Self::LastAdd => added > 0 && added >= removed,
            _ => added > removed,
        }
    }

    /// What a read must give for a member with these live writes.
    pub fn summary(self, writes: &[&Write]) -> String {
        let state = merged(writes);
        format!("{} {:?}", self.is_present(&state), self.measures(&state))
    }
}

impl State {
    fn merge(&mut self, other: &Self) {
        self.added.extend(&other.added);
        self.removed.extend(&other.removed);
    }
}

fn merged(writes: &[&Write]) -> State {
    let mut all = State::default();
    for write in writes {
        if let Action::State(state) = &write.action {
            all.merge(state);
        }
    }
    all
}

/// A register's value, ordered as it competes. A device's time is before or after every stamp.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Update {
    pub physical: u64,
    pub logical: u64,
    pub device: String,
    pub text: String,
}

impl Update {
    pub const FUTURE: u64 = 1 << 50;
    /// A device's logical times are multiples of this, which is more steps than increments add.
    pub const TICK: u64 = 1 << 58;

    pub fn is_future(&self) -> bool {
        self.physical >= Self::FUTURE
    }
}

impl<'a> View<'a> {
    /// The state of every member that has one, if users see the key as this kind.
    pub fn states(self, key: Key, kind: SetKind) -> BTreeMap<&'static str, State> {
        let mut live = self.live(key);
        live.retain(|write| self.shown(key).is_some() && write.kind == Type::Ruled(kind));
        let state = |member| merged(&live.iter().copied().filter(|write| write.member == member).collect::<Vec<_>>());
        live.iter().map(|write| (write.member, state(write.member))).collect()
    }

    /// The time of a string's value: that of its winning assign, or of its last increment.
    pub fn rank(self, key: Key) -> Option<Update> {
        let is_string = self.shown(key).is_some_and(|(kind, _)| kind == Type::String);
        let live = self.live(key).into_iter().filter(|write| is_string && write.kind == Type::String);
        live.map(|write| Update { text: String::new(), ..self.rank_of(write) }).max()
    }

    /// A string's winning assign, and whether it has increments.
    pub fn register(self, key: Key) -> (Option<&'a Action>, bool) {
        let mut live = self.live(key);
        live.retain(|write| write.kind == Type::String && self.shown(key).is_some_and(|shown| shown.0 == write.kind));
        (live.iter().rfind(|write| write.is_assign()).map(|write| &write.action), live.iter().any(|w| !w.is_assign()))
    }
}

impl Draft<'_> {
    pub(super) fn declare(&mut self, key: Key, kind: SetKind) {
        let before = self.make_way(key, Type::Ruled(kind));
        // Once in an op is enough.
        let is_done = |write: &&Write| write.op == self.op() && write.action == Action::Declare(kind);
        if !self.view().live(key).iter().any(is_done) {
            self.write(key, Type::Declaration, kind.label(), Action::Declare(kind));
        }
        self.record_write(key, before);
        self.keep_deadline(key, before);
    }

    fn put_state(&mut self, key: Key, kind: SetKind, member: &'static str, state: State) {
        if state == State::default() {
            self.erase(key, |other_kind, other| (other_kind, other) == (Type::Ruled(kind), member));
        } else {
            self.write(key, Type::Ruled(kind), member, Action::State(state));
        }
    }

    /// A member's state, and what SADD or SREM would make of it.
    fn edited(&self, key: Key, kind: SetKind, member: &str, is_add: bool) -> Result<[State; 2], &'static str> {
        let view = self.view();
        let before = view.states(key, kind).remove(member).unwrap_or_default();
        let ([added, removed], mut after) = (kind.measures(&before), before.clone());
        let (is_news, time) = (kind.is_present(&before) != is_add, view.now_ms.max(added.max(removed) + 1));
        match (kind, is_add) {
            (SetKind::GrowOnly, false) => return Err("forbidden"),
            (SetKind::TwoPhase, true) if removed > 0 => return Err("forbidden"),
            (SetKind::GrowOnly | SetKind::TwoPhase | SetKind::Unique, true) => after.added.extend([1]),
            (SetKind::TwoPhase | SetKind::Observed, false) => after.removed.extend(&before.added),
            (SetKind::Unique, false) => after.added.clear(),
            (SetKind::LastAdd | SetKind::LastRemove, true) => after.added.extend([time]),
            (SetKind::LastAdd | SetKind::LastRemove, false) => after.removed.extend([time]),
            // Above the tags of documents, and never the same twice.
            (SetKind::Observed, true) => after.added.extend([100 + view.history.write_count() as u64]),
            (SetKind::Counted, _) => after.added.extend(is_news.then_some(added + 1)),
        }
        Ok([before, after])
    }

    /// SADD and SREM. Returns whether the member came or went.
    pub(super) fn edit(
        &mut self,
        key: Key,
        kind: SetKind,
        member: &'static str,
        is_add: bool,
    ) -> Result<bool, &'static str> {
        let [before, after] = self.edited(key, kind, member, is_add)?;
        if is_add || after != before {
            // That may remove a void expiry, and with it the member's state from before that deadline.
            self.declare(key, kind);
            let [_, after] = self.edited(key, kind, member, is_add)?;
            self.put_state(key, kind, member, after);
        }
        Ok(kind.is_present(&before) != is_add)
    }

    /// Returns how many members changed.
    pub(super) fn merge_set(
        &mut self,
        key: Key,
        kind: SetKind,
        states: &BTreeMap<&'static str, State>,
    ) -> Result<usize, &'static str> {
        match self.view().shown(key) {
            None => self.declare(key, kind),
            Some((shown, _)) if shown != Type::Ruled(kind) => return Err("wrong type"),
            Some(_) => {}
        }
        let (mut held, mut changed) = (self.view().states(key, kind), 0);
        for (member, offered) in states {
            let mut state = held.remove(member).unwrap_or_default();
            let before = kind.measures(&state);
            state.merge(offered);
            if kind.measures(&state) != before {
                self.declare(key, kind);
                self.put_state(key, kind, member, state);
                changed += 1;
            }
        }
        Ok(changed)
    }

    pub(super) fn merge_update(&mut self, key: Key, update: &Update) -> Result<usize, &'static str> {
        self.get(key, Type::String, "")?;
        let wins = match self.view().register(key) {
            (None, false) => true,
            (Some(Action::Update(held)), false) => update > held,
            // Increments move it on by some logical steps.
            (Some(Action::Update(held)), true) if held.is_future() => {
                (update.physical, update.logical / Update::TICK) > (held.physical, held.logical / Update::TICK)
            }
            _ => update.is_future(),
        };
        if wins {
            self.rewrite_string(key, Action::Update(update.clone()));
        }
        Ok(wins.into())
    }
}
