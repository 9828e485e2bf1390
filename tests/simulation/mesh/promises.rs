//! What is promised of a key's life, checked on the history alone. Each breach must be one of the manual's exceptions.
//!
//! 1. No race with an expiry that was set leaves a key without its time to live.
//! 2. A node that is behind, or was cut off, does not erase what the others have kept alive.
//! 3. What a deadline ended is no part of a key that was created after it.

use std::collections::{BTreeMap, BTreeSet};

use super::applications::KEYS;
use crate::model::{Action, History, Key, Lifetime, Type, View, Write, Writer, millis};
use crate::oracle::Erasure;

/// The manual's exceptions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exception {
    /// The mesh still wrote version 1.
    FirstVersion,
    /// The eraser's data was past `maxmemory`.
    Pressure,
    /// The writer had started from a backup or was forgotten, so the eraser did not know to wait for it.
    UnknownWriter,
    /// A client made the key anew on a node that lacked the extension.
    CreatedAnew,
    /// The writer's time went back past the deadline.
    TimeWentBack,
    /// The writer got the key while nothing was heard from it, as over a link that carried one way only.
    OneWay,
    /// A run of increments went on past the deadline.
    Straddle,
}

#[derive(Default)]
pub struct Promises {
    erasures: Vec<Erasure>,
    /// The ops that were made under memory pressure.
    pressed: BTreeSet<usize>,
    /// Those that the grace allowed.
    graced: BTreeSet<usize>,
    pub went_back: BTreeSet<Writer>,
    pub has_bad_links: bool,
    /// Each breach by its key and write, so that it counts once.
    pub excused: BTreeMap<(Key, usize), Exception>,
}

/// The deadline that a write sets, where never is the greatest.
fn set_deadline(write: &Write) -> Option<u64> {
    match (&write.action, write.lifetime) {
        (&Action::Deadline { deadline, .. }, _) if write.member.is_empty() => Some(deadline.unwrap_or(u64::MAX)),
        (_, Lifetime::Born(deadline) | Lifetime::Undated(deadline)) => Some(deadline.unwrap_or(u64::MAX)),
        _ => None,
    }
}

fn is_data(write: &Write) -> bool {
    write.kind != Type::Expiry
}

/// Whether `write` was live on the node that made `by`, once that op was done.
fn saw(history: &History, by: &Write, write: &Write) -> bool {
    let has = |op: usize| op == by.op || history.ops[by.op].seen.has(op);
    has(write.op) && !write.erased_by.iter().any(|&op| has(op))
}

impl Promises {
    pub fn note(&mut self, erasures: Vec<Erasure>, ops: std::ops::Range<usize>, is_pressed: bool, horizon_ms: u64) {
        self.pressed.extend(ops.filter(|_| is_pressed));
        let graced = erasures.iter().filter(|erasure| erasure.void_of.is_none() && erasure.deadline >= horizon_ms);
        self.graced.extend(graced.map(|erasure| erasure.op));
        self.erasures.extend(erasures);
    }

    /// Why the op `eraser` need not have waited for `write`.
    fn excuse(&self, history: &History, eraser: usize, write: &Write) -> Option<Exception> {
        let (by, of) = (&history.ops[eraser], &history.ops[write.op]);
        match () {
            () if self.pressed.contains(&eraser) => Some(Exception::Pressure),
            () if !by.origins.contains(&of.writer) => Some(Exception::UnknownWriter),
            () if self.went_back.contains(&of.writer) || self.went_back.contains(&by.writer) => {
                Some(Exception::TimeWentBack)
            }
            () if self.has_bad_links && self.graced.contains(&eraser) => Some(Exception::OneWay),
            () => None,
        }
    }

    /// Promise 1, on one node.
    pub fn check_times_to_live(&mut self, view: View) {
        let history = view.history;
        for key in KEYS.into_iter().filter(|&key| view.held(key).is_some_and(|(_, deadline)| deadline.is_none())) {
            let all: Vec<&Write> = history.writes_to(key).iter().filter(|write| view.seen.has(write.op)).collect();
            let is_dated =
                |birth: &Write| all.iter().any(|set| set_deadline(set).is_some() && saw(history, set, birth));
            let births = || all.iter().copied().filter(|write| write.birth().is_some());
            let live = view.live(key);
            let mut live = live.iter().copied().filter(|write| is_data(write) || write.birth().is_some());
            let is_undated = |write: &Write| {
                let own: Vec<&Write> = births().filter(|birth| saw(history, write, birth)).collect();
                own.is_empty() || !own.into_iter().all(is_dated)
            };
            let is_old = |write: &&Write| !history.ops[write.op].records_lives;
            if all.iter().any(is_old) {
                self.excused.insert((key, 0), Exception::FirstVersion);
                continue;
            }
            // Then no expiry was ever set for it, or has arrived yet.
            let has_undated_birth = |op: usize| births().any(|birth| birth.op == op && !is_dated(birth));
            let erasers =
                || all.iter().filter(|write| !is_data(write)).flat_map(|write| write.erased_by.iter().copied());
            let erasers = |write: &Write| {
                let op = write.op;
                erasers().filter(move |&by| by != op && view.seen.has(by) && !history.ops[by].seen.has(op))
            };
            if live.clone().any(|write| is_undated(write) || erasers(write).any(has_undated_birth)) {
                continue;
            }
            let excuse =
                |write: &Write| Some((write.index, erasers(write).find_map(|by| self.excuse(history, by, write))?));
            let Some((index, exception)) = live.find_map(excuse) else {
                let writes: Vec<String> = all.iter().map(|write| format!("{write:?}")).collect();
                panic!("{key:?} has no time to live, after {writes:#?}");
            };
            self.excused.insert((key, index), exception);
        }
    }

    /// Promise 2, once all is written.
    pub fn check_erasures(&mut self, history: &History) {
        for erasure in &self.erasures {
            let (all, by) = (history.writes_to(erasure.key), &history.ops[erasure.op]);
            let erased = || all.iter().filter(|write| is_data(write) && write.erased_by.contains(&erasure.op));
            for set in all.iter().filter(|set| set_deadline(set) > Some(erasure.deadline) && set.op != erasure.op) {
                let of = &history.ops[set.op];
                let is_in_time = of.now_ms <= erasure.deadline && !by.seen.has(set.op);
                if !is_in_time || !erased().any(|write| saw(history, set, write)) {
                    continue;
                }
                let is_of_another = erasure.void_of.as_ref().is_some_and(|void_of| void_of.0 != of.writer.0);
                let exception =
                    self.excuse(history, erasure.op, set).or(is_of_another.then_some(Exception::CreatedAnew));
                let exception = exception.unwrap_or_else(|| panic!("{erasure:?} took what {set:?} had kept alive"));
                self.excused.insert((erasure.key, set.index), exception);
            }
        }
    }

    /// Promise 3, once the nodes have caught up.
    pub fn check_ended(&mut self, view: View) {
        let history = view.history;
        for key in KEYS.into_iter().filter(|&key| view.shown(key).is_some()) {
            let (all, live) = (history.writes_to(key), view.live(key));
            let sets =
                || all.iter().filter(|set| view.seen.has(set.op)).filter_map(|set| Some((set, set_deadline(set)?)));
            // A SET that lost is no part of the value.
            let winner =
                live.iter().rfind(|write| write.kind == Type::String && write.is_assign()).map(|set| set.index);
            let counts =
                |write: &Write| write.kind != Type::String || !write.is_assign() || Some(write.index) == winner;
            for write in live.iter().filter(|write| is_data(write) && counts(write)) {
                let deadlines = sets().filter(|(set, _)| saw(history, set, write)).map(|(_, deadline)| deadline);
                let Some(ended_ms) =
                    deadlines.max().filter(|&ended_ms| millis(write.time) <= ended_ms && ended_ms < view.now_ms)
                else {
                    continue;
                };
                let is_later = |birth: &&&Write| birth.birth() == Some(birth.index) && millis(birth.time) > ended_ms;
                let Some(birth) = live.iter().find(is_later) else { continue };
                // An expiry of a key that was born in time, or of one whose birth is not known, may have kept it all.
                let born_ms = |set: &Write| match set.action {
                    Action::Deadline { saw, .. } => saw[0].map_or(0, |born| millis(all[born].time)),
                    _ => set.birth().map_or(0, |_| millis(set.time)),
                };
                let knew = |set: &Write| saw(history, set, write) && saw(history, set, birth);
                if sets().any(|(set, deadline)| (born_ms(set) <= ended_ms && deadline > ended_ms) || knew(set)) {
                    continue;
                }
                let site = |write: &Write| (write.member, write.is_assign(), &history.ops[write.op].writer);
                let straddles = live.iter().any(|later| site(later) == site(write) && millis(later.time) > ended_ms);
                assert!(straddles, "{write:?} ended at {ended_ms}, and is part of {key:?}: {live:#?}");
                self.excused.insert((key, write.index), Exception::Straddle);
            }
        }
    }
}
