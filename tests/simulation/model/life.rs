//! A key's life: which of its expiries is in force, and which records each command writes.

use super::history::Write;
use super::{Action, Draft, Key, Type, View, Writer};

/// The members under which the records are kept.
pub const SET: &str = "";
pub const BIRTH: &str = "birth";
pub const HELD: &str = "held";
pub const PARTING: &str = "parting";

/// A birth, by its place among the key's writes. Nothing is an unknown one.
pub type Born = Option<usize>;
/// The oldest and the newest birth that an expiry saw.
pub type Saw = [Born; 2];

/// What an assign to a string says of its key's life.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Lifetime {
    /// It is no assign to a string.
    #[default]
    None,
    /// A SET of version 1, with its deadline.
    Undated(Option<u64>),
    Born(Option<u64>),
    /// It carries this birth on.
    Kept(Option<usize>),
}

/// An expiry that takes part, be it a record or a SET's own.
#[derive(Clone, Copy, Debug)]
pub struct Expiry<'a> {
    pub write: &'a Write,
    pub is_set: bool,
    /// Never is the greatest.
    pub ends_ms: u64,
    pub saw: Saw,
}

/// What a write found of its key.
#[derive(Clone, Copy)]
pub enum Found {
    /// With its deadline.
    Key(Option<u64>),
    /// It may have ended by an expiry that some member lacks.
    None { heir_of: Option<Born> },
}

/// Another member, as a node believes it to be.
#[derive(Clone, Debug, Default)]
pub struct Belief {
    pub node: Option<String>,
    pub holds: std::collections::BTreeMap<Writer, u64>,
    pub until_ms: u64,
    pub blind_ms: u64,
}

pub fn millis(time: u64) -> u64 {
    time / 4096
}

/// The live births and expiries of a key.
pub struct Life<'a> {
    all: &'a [Write],
    /// Each with whether it has a say in how long the key lasts.
    pub births: Vec<(usize, bool)>,
    /// Those of them that are not of a SET which lost to another.
    voiding: Vec<usize>,
    pub expiries: Vec<Expiry<'a>>,
    heirs_of: Vec<Born>,
    now_ms: u64,
}

impl Write {
    pub fn birth(&self) -> Option<usize> {
        match (&self.action, self.lifetime) {
            (Action::Birth { .. }, _) | (_, Lifetime::Born(_)) => Some(self.index),
            (_, Lifetime::Kept(born)) => born,
            _ => None,
        }
    }
}

impl<'a> View<'a> {
    pub fn life(self, key: Key) -> Life<'a> {
        let (live, all) = (self.live(key), self.history.writes_to(key));
        let is_string = self.kind(key) == Some(Type::String);
        let winner = live.iter().rfind(|write| write.kind == Type::String && write.is_assign());
        let shown = winner.filter(|_| is_string);
        let has_won =
            |write: &&&Write| write.kind != Type::String || winner.is_some_and(|won| won.index == write.index);
        let voiding = live.iter().filter(has_won).filter_map(|write| write.birth()).collect();
        let heirs_of = live
            .iter()
            .filter_map(|write| if let Action::Birth { heir_of } = write.action { heir_of } else { None })
            .collect();
        let is_shown = |write: &Write| write.kind != Type::String || shown.is_some_and(|won| won.index == write.index);
        let births = live.iter().filter_map(|write| Some((write.birth()?, is_shown(write)))).collect();
        let mut life = Life { all, births, voiding, heirs_of, expiries: Vec::new(), now_ms: self.now_ms };

        let mut is_replaced = false;
        for write in &live {
            let Action::Deadline { deadline, saw, ref replaced } = write.action else { continue };
            let is_set = write.member == SET;
            is_replaced |= shown.is_some_and(|set| {
                replaced.contains(&set.index) || (is_set && set.birth().is_some_and(|born| life.names(saw, born)))
            });
            life.expiries.push(Expiry { write, is_set, ends_ms: deadline.unwrap_or(u64::MAX), saw });
        }
        if let Some(write) = shown.filter(|_| !is_replaced)
            && let Lifetime::Undated(deadline) | Lifetime::Born(deadline) = write.lifetime
        {
            life.expiries.push(Expiry {
                write,
                is_set: true,
                ends_ms: deadline.unwrap_or(u64::MAX),
                saw: [write.birth(); 2],
            });
        }
        life
    }
}

impl<'a> Life<'a> {
    pub fn time(&self, birth: Option<usize>) -> u64 {
        birth.map_or(0, |birth| self.all[birth].time)
    }

    fn names(&self, saw: Saw, birth: usize) -> bool {
        saw.iter().any(|&named| self.time(named) == self.all[birth].time)
    }

    fn birth_times(&self) -> impl Iterator<Item = u64> {
        self.births.iter().map(|&(birth, _)| self.all[birth].time)
    }

    fn is_void(&self, expiry: &Expiry) -> bool {
        self.voiding
            .iter()
            .map(|&birth| self.all[birth].time)
            .any(|born| millis(born) > expiry.ends_ms && born > self.time(expiry.saw[1]))
    }

    fn has_unnamed_birth(&self, expiries: &[Expiry]) -> bool {
        self.births.iter().any(|&(birth, has_say)| has_say && !expiries.iter().any(|held| self.names(held.saw, birth)))
    }

    /// The set expiries that are not void, or else the held ones, unless the key was born without them.
    pub fn deciding(&self) -> Vec<Expiry<'a>> {
        let standing = self.expiries.iter().filter(|expiry| !self.is_void(expiry));
        let (set, held): (Vec<Expiry>, Vec<Expiry>) = standing.partition(|expiry| expiry.is_set);
        if !set.is_empty() || self.has_unnamed_birth(&held) { set } else { held }
    }

    pub fn deadline(&self) -> Option<u64> {
        self.deciding().iter().map(|expiry| expiry.ends_ms).max().filter(|&ends_ms| ends_ms < u64::MAX)
    }

    /// The void expiries that have ended what came before their deadline.
    pub fn ending(&self) -> Vec<Expiry<'a>> {
        let has_ended = |void: &Expiry| {
            let runs_past = |set: &Expiry| millis(self.time(set.saw[0])) <= void.ends_ms && set.ends_ms > void.ends_ms;
            let was_in_force = void.is_set || self.birth_times().all(|born| millis(born) > void.ends_ms);
            was_in_force && !self.expiries.iter().any(|other| other.is_set && runs_past(other))
        };
        let void = self.expiries.iter().filter(|expiry| self.is_void(expiry) && expiry.ends_ms < self.now_ms);
        void.filter(|void| has_ended(void)).copied().collect()
    }

    fn to_name(&self) -> Saw {
        let ended_ms = self.ending().iter().map(|void| void.ends_ms).max();
        let mut births: Vec<_> = self.births.iter().map(|&(birth, _)| Some(birth)).collect();
        births.retain(|&birth| ended_ms.is_none_or(|ended_ms| millis(self.time(birth)) > ended_ms));
        if births.is_empty() {
            births = self.deciding().iter().flat_map(|expiry| expiry.saw).collect();
        }
        births.sort_by_key(|&birth| self.time(birth));
        [births.first().copied().flatten(), births.last().copied().flatten()]
    }

    fn born(&self) -> Born {
        let named = self.expiries.iter().map(|expiry| expiry.saw[0]).chain(self.heirs_of.iter().copied());
        let oldest =
            self.births.iter().map(|&(birth, _)| Some(birth)).chain(named).min_by_key(|&born| self.time(born))?;
        oldest.filter(|_| self.deadline().is_none_or(|deadline| deadline >= millis(self.time(oldest))))
    }
}

impl Draft<'_> {
    pub(super) fn find(&self, key: Key) -> Found {
        let is_record = |expiry: &Expiry| expiry.write.kind == Type::Expiry;
        match self.view().shown(key) {
            Some((_, deadline)) => Found::Key(deadline),
            None => {
                let life = self.view().life(key);
                let is_lacked = self.parting(key).is_some() && life.deciding().iter().any(is_record);
                Found::None { heir_of: is_lacked.then(|| life.born()) }
            }
        }
    }

    /// Follows an assign or an increment.
    pub(super) fn record_write(&mut self, key: Key, before: Found) {
        match before {
            _ if !self.setting.records_lives => {}
            Found::None { heir_of } => _ = self.write(key, Type::Expiry, BIRTH, Action::Birth { heir_of }),
            Found::Key(None) => {}
            Found::Key(deadline) => self.write_expiry(key, HELD, deadline),
        }
    }

    /// No write to a key that stays changes its deadline by the way.
    pub(super) fn keep_deadline(&mut self, key: Key, before: Found) {
        if let (Found::Key(before), Some((_, after))) = (before, self.view().held(key))
            && before != after
            && self.setting.records_lives
        {
            self.write_expiry(key, SET, before);
        }
    }

    /// What is left when a void expiry has gone holds the deadline that it has then.
    pub fn hold_deadline(&mut self, key: Key) {
        if let Some((_, deadline @ Some(_))) = self.view().held(key) {
            self.write_expiry(key, HELD, deadline);
        }
    }

    pub(super) fn confirm_expiry(&mut self, key: Key, deadline: u64) {
        let life = self.view().life(key);
        if life.has_unnamed_birth(&life.deciding()) {
            self.write_expiry(key, SET, Some(deadline));
        }
    }

    pub(super) fn write_expiry(&mut self, key: Key, member: &'static str, deadline: Option<u64>) {
        let me = self.writer().clone();
        while !self.remove_void(key, |writer, _| *writer == me).is_empty() {}
        let (view, life) = (self.view(), self.view().life(key));
        let saw = if self.setting.records_lives { life.to_name() } else { Saw::default() };
        let is_repeat = |held: &Expiry| {
            (held.write.op, held.write.member, Some(held.ends_ms)) == (self.op(), HELD, deadline)
                && held.saw.map(|birth| life.time(birth)) == saw.map(|birth| life.time(birth))
        };
        if member == HELD && life.expiries.iter().any(is_repeat) {
            return;
        }
        let ending: Vec<usize> = life.ending().iter().map(|void| void.write.index).collect();
        let mut live = view.live(key);
        live.retain(|write| !ending.contains(&write.index));
        let is_set = |write: &&&Write| matches!(write.lifetime, Lifetime::Undated(_) | Lifetime::Born(_));
        let replaced = live.iter().filter(is_set).filter(|_| member == SET).map(|set| set.index).collect();
        let goes = |write: &&&Write| write.kind == Type::Expiry && [member, HELD, PARTING].contains(&write.member);
        let gone: Vec<usize> = live.iter().filter(goes).map(|write| write.index).collect();

        self.erase_writes(key, &gone);
        self.add(key, Type::Expiry, member, Action::Deadline { deadline, saw, replaced });
    }

    /// What a key leaves if some member may have it without its expiry.
    fn parting(&self, key: Key) -> Option<Action> {
        let (view, life) = (self.view(), self.view().life(key));
        let lacks = |member: &Belief, expiry: &Expiry| {
            let held = member.holds.get(&view.history.ops[expiry.write.op].writer);
            held.is_none_or(|&held| held < expiry.write.time) && millis(life.time(life.born())) <= member.blind_ms
        };
        let is_unknown = |member| life.deciding().iter().any(|expiry| lacks(member, expiry));
        let parting =
            life.deadline().filter(|_| self.setting.records_lives && self.setting.members.iter().any(is_unknown));
        let [oldest, newest] = life.to_name();
        let saw = [life.heirs_of.iter().copied().chain([oldest]).min_by_key(|&born| life.time(born)).flatten(), newest];
        parting.map(|deadline| Action::Deadline { deadline: Some(deadline), saw, replaced: Vec::new() })
    }

    pub fn bury(&mut self, key: Key) {
        let parting = self.parting(key);
        self.delete(key);
        if let Some(parting) = parting {
            self.write(key, Type::Expiry, PARTING, parting);
        }
    }

    /// Removes the void expiries that are chosen by their writer and deadline, with what they ended. Returns their
    /// writers and deadlines.
    pub fn remove_void(&mut self, key: Key, chosen: impl Fn(&Writer, u64) -> bool) -> Vec<(Writer, u64)> {
        let (view, life) = (self.view(), self.view().life(key));
        let writer = |write: &Write| &view.history.ops[write.op].writer;
        let mut void = life.ending();
        void.retain(|void| chosen(writer(void.write), void.ends_ms));
        let live = view.live(key);
        let has_ended = |write: &Write| {
            void.iter().any(|void| {
                millis(write.time) <= void.ends_ms || void.saw.iter().any(|&born| life.time(born) == write.time)
            })
        };
        let goes = |write: &Write| match write.action {
            Action::Deadline { .. } => false,
            Action::Declare(kind) if live.iter().any(|held| held.kind == Type::Ruled(kind) && !has_ended(held)) => {
                false
            }
            Action::Increment(_) => {
                let site = |write: &Write| (write.kind, write.member, writer(write).clone(), write.is_assign());
                live.iter().rfind(|other| site(other) == site(write)).is_some_and(|last| has_ended(last))
            }
            _ => has_ended(write) && write.birth().is_none_or(|born| has_ended(&life.all[born])),
        };
        let is_void = |write: &Write| void.iter().any(|void| void.write.index == write.index);
        let gone: Vec<usize> =
            live.iter().filter(|write| goes(write) || is_void(write)).map(|write| write.index).collect();
        let removed = void.iter().map(|void| (writer(void.write).clone(), void.ends_ms)).collect();
        self.erase_writes(key, &gone);
        removed
    }
}
