//! Running commands on a real store and on the model, and comparing the two.
//!
//! The model takes three things from the store: which ops its clock claims, the times that it gave its writes, and what
//! it believes of the other members. The first two are checked here, and the mesh's simulation checks the third.

use std::collections::{BTreeMap, BTreeSet};

use zmesh::crdt::{Clock, Origin, Time};
use zmesh::store::{Access, Kind, Store, Txn, Witness, Witnesses};
use zmesh::types::document::{self, Form};

use crate::model::{Belief, Draft, History, Key, Seen, Setting, Type, Update, View, Write, Writer};
use crate::seeds::trace;
use crate::workload::{self, Command, Reply, Verb, text, type_of};

/// A clock without a store's private numbering.
pub type NamedClock = BTreeMap<Writer, u64>;

const DAY_MS: u64 = 24 * 3_600_000;

pub fn writer(origin: &Origin) -> Writer {
    (origin.node.to_string(), origin.incarnation)
}

pub fn named(store: &Store, clock: &Clock) -> NamedClock {
    clock.stamps().map(|stamp| (writer(&store.origins().get(stamp.origin)), stamp.time.0)).collect()
}

/// A live assign, or a live run with the time of its last increment.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Explained {
    kind: Type,
    member: String,
    is_assign: bool,
    writer: Writer,
    time: u64,
}

/// A key's live writes as the store explains them.
fn explain(txn: &mut Txn, (db, key): Key) -> BTreeSet<Explained> {
    let mut writes = BTreeSet::new();
    txn.lock(db, [key.as_bytes()], Access::Read);
    txn.explain(key.as_bytes(), None, |write| {
        let member = match write.kind {
            kind if kind == Kind::DECLARATION => text(&write.value),
            kind if kind == Kind::LIFE && write.write != "assign" => write.write.into(),
            _ => text(write.member),
        };
        let (kind, is_assign, time) =
            (type_of(write.kind), write.write != "increment", Time::from_millis(write.time_ms).0 + write.step);
        writes.insert(Explained { kind, member, is_assign, writer: writer(&write.origin), time })
    });
    writes
}

fn explained(view: View, write: &Write) -> Explained {
    let (kind, member, writer) = (write.kind, write.member.into(), view.history.ops[write.op].writer.clone());
    Explained { kind, member, is_assign: write.is_assign(), writer, time: write.time }
}

/// The same as the model has them.
fn expected(view: View, key: Key) -> BTreeSet<Explained> {
    let mut last = BTreeMap::new();
    for write in view.live(key).into_iter().map(|write| explained(view, write)) {
        let held = last.entry(Explained { time: 0, ..write.clone() }).or_insert(write.time);
        *held = write.time.max(*held);
    }
    last.into_iter().map(|(write, time)| Explained { time, ..write }).collect()
}

/// Gives the writes that the model has just made the times that the store gave them.
fn take_times(draft: &mut Draft, txn: &mut Txn) {
    let me = draft.writer().clone();
    draft.set_times(|key, write| {
        let site = (write.kind, write.member, write.is_assign(), &me);
        let writes = explain(txn, key);
        let found = writes.iter().find(|held| (held.kind, &*held.member, held.is_assign, &held.writer) == site);
        found.unwrap_or_else(|| panic!("{key:?} lacks {write:?}, and has {writes:?}")).time
    });
}

/// A string that was just set must rank above all that it erased, so that no device brings that back.
fn take_rank(draft: &mut Draft, txn: &mut Txn, key: Key, erased: Option<Update>) {
    txn.lock(key.0, [key.1.as_bytes()], Access::Read);
    let Ok(Some(document)) = document::export(txn, key.1.as_bytes(), Form::Own) else { return };
    let document: serde_json::Value = serde_json::from_slice(&document.to_bytes()).unwrap();
    let number = |name: &str| document["timestamp"][name].as_u64().unwrap();
    let device = document["device_id"].as_str().unwrap().into();
    let rank = Update { physical: number("physical_time"), logical: number("logical"), device, text: String::new() };
    let can_return = |erased: &Update| erased.is_future() || erased.physical < txn.now_ms() + DAY_MS;
    assert!(erased.as_ref().is_none_or(|erased| *erased < rank || !can_return(erased)), "{rank:?} erased {erased:?}");
    draft.set_rank(key, rank);
}

/// What a node did of its own accord to a key that was due.
#[derive(Debug)]
pub struct Erasure {
    pub op: usize,
    pub key: Key,
    pub deadline: u64,
    /// If it removed a void expiry, that one's writer.
    pub void_of: Option<Writer>,
}

#[derive(Default)]
pub struct Oracle {
    pub history: History,
    /// Whether all clocks are so close that each write must be newer than all that it had seen.
    pub are_clocks_close: bool,
}

impl Oracle {
    /// The ops that a clock covers.
    pub fn covered(&self, clock: &NamedClock) -> Seen {
        let (mut seen, mut ends) = (Seen::default(), 0);
        // By incarnation alone, which is quicker to compare and just as unique.
        let times: Vec<(u64, u64)> = clock.iter().map(|(writer, &time)| (writer.1, time)).collect();
        for (index, op) in self.history.ops.iter().enumerate() {
            let time = times.iter().find(|(incarnation, _)| *incarnation == op.writer.1).map_or(0, |&(_, time)| time);
            if op.time <= time {
                assert!(seen.covers(&op.seen), "op {index} shows before one that its node had seen");
                seen.insert(index);
                ends += usize::from(op.time == time);
            }
        }
        assert_eq!(ends, clock.len(), "a clock stands within an op, or a time was used twice: {clock:?}");
        seen
    }

    pub fn seen(&self, store: &Store) -> Seen {
        self.covered(&named(store, &store.clock()))
    }

    fn setting(store: &Store, witnesses: &Witnesses, now: Time) -> Setting {
        let belief = |member: &Witness| Belief {
            node: member.node.as_ref().map(ToString::to_string),
            holds: named(store, &member.holds),
            until_ms: member.until_ms,
            blind_ms: member.blind_ms,
        };
        let origins = store.members().present().iter().map(|join| writer(&join.origin)).collect();
        let members = witnesses.members.iter().map(belief).collect();
        Setting { now_ms: now.millis(), records_lives: store.version() >= 2, members, origins }
    }

    /// Lets `act` make the model's side of the op, if any, that the store makes or has made since its clock was `before`.
    pub fn op<R>(&mut self, store: &Store, (before, now): (&Clock, Time), act: impl FnOnce(&mut Draft) -> R) -> R {
        let (me, seen) = (store.writer(), self.covered(&named(store, before)));
        let mut draft = self.history.draft(writer(&me.origin), &seen, Self::setting(store, &store.witnesses(), now));
        let result = act(&mut draft);
        let last = store.time_of(me.id);
        if last == before.get(me.id) {
            draft.abandon();
            return result;
        }
        take_times(&mut draft, &mut store.shared(Time::ZERO));
        let newest = if self.are_clocks_close { before.newest() } else { before.get(me.id) };
        let op = draft.commit(now.max(newest.next()).0..=last.0);
        trace!("  op {op} at {}", last.0);
        result
    }

    /// Notes the op about the members, if any, that a store has made since its clock was `before`.
    pub fn housekeeping(&mut self, store: &Store, before: &Clock) {
        let (me, end) = (store.writer(), store.time_of(store.writer().id));
        if end > before.get(me.id) {
            let (seen, setting) =
                (self.covered(&named(store, before)), Self::setting(store, &Witnesses::none(), Time::ZERO));
            let op = self.history.draft(writer(&me.origin), &seen, setting).commit(0..=end.0);
            trace!("  {} keeps house with op {op} at {}, in version {}", me.origin.node, end.0, store.version());
        }
    }

    /// Notes the join with which a store has just begun.
    pub fn begun(&mut self, store: &Store) {
        let (me, scribe) = (store.writer().id, store.origins().find(&store.scribe()));
        let before =
            store.clock().stamps().filter(|stamp| stamp.origin != me && Some(stamp.origin) != scribe).collect();
        self.housekeeping(store, &before);
    }

    /// Notes the op, if there is a new one, by which a store has removed runs whose cut it lost. Returns the increments
    /// that it erased, by their ops.
    pub fn mended(&mut self, store: &Store) -> Vec<usize> {
        let (scribe, mut clock) = (writer(&store.scribe()), named(store, &store.clock()));
        let known = self.history.ops.iter().rfind(|op| op.writer == scribe).map(|op| op.time);
        let Some(time) = clock.remove(&scribe).filter(|&time| Some(time) != known) else { return Vec::new() };
        clock.extend(known.map(|known| (scribe.clone(), known)));
        let (seen, mut erased) = (self.covered(&clock), Vec::new());
        let mut draft = self.history.draft(scribe, &seen, Setting::default());
        for key in draft.view().history.keys().collect::<Vec<_>>() {
            let (view, held) = (draft.view(), explain(&mut store.shared(Time::ZERO), key));
            let is_gone = |write: &&Write| {
                let site = Explained { time: 0, ..explained(view, write) };
                !write.is_assign() && held.iter().all(|held| Explained { time: 0, ..held.clone() } != site)
            };
            let gone: Vec<_> = view.live(key).into_iter().filter(is_gone).collect();
            erased.extend(gone.iter().map(|write| write.op));
            let gone: Vec<_> = gone.iter().map(|write| write.index).collect();
            draft.erase_writes(key, &gone);
        }
        trace!("  op {} removes the increments of ops {erased:?}", draft.op());
        draft.commit(0..=time);
        erased
    }

    /// Runs a command or a transaction, and checks each reply.
    pub fn request(&mut self, store: &Store, now: Time, commands: &[Command]) -> Vec<Reply> {
        let is_exclusive = commands.len() > 1 || commands.iter().any(Command::needs_exclusive);
        self.op(store, (&store.clock(), now), |draft| {
            let mut txn = if is_exclusive { store.exclusive(now) } else { store.shared(now) };
            let mut run = |command: &Command| {
                let (reply, erased) = (workload::execute(&mut txn, command), draft.view().rank(command.key));
                trace!("{} at {}: {command:?} -> {reply:?}", store.writer().origin.node, now.millis());
                assert_eq!(reply, draft.run(command), "the reply to {command:?}; the model's is on the right");
                take_times(draft, &mut txn);
                if matches!((&command.verb, &reply), (Verb::Set(..), _) | (Verb::Append(_), Reply::Text(_))) {
                    take_rank(draft, &mut txn, command.key, erased);
                }
                if let (&Verb::Copy { target, .. }, Reply::Flag(true)) = (&command.verb, &reply)
                    && draft.view().rank(target).is_some()
                {
                    take_rank(draft, &mut txn, target, None);
                }
                reply
            };
            commands.iter().map(&mut run).collect()
        })
    }

    /// Has the store deal with the keys that are due, and checks that it erases nothing else.
    pub fn erase_expired(&mut self, store: &Store, now: Time, witnesses: &Witnesses) -> Vec<Erasure> {
        let mut erasures = Vec::new();
        for _ in 0..1000 {
            // The smallest budget makes one op at a time.
            let before = store.clock();
            if store.erase_expired(now, witnesses, 1) == 0 {
                return erasures;
            }
            self.op(store, (&before, now), |draft| {
                draft.setting = Self::setting(store, witnesses, now);
                for key in draft.view().history.keys().collect::<Vec<_>>() {
                    let held = explain(&mut store.shared(Time::ZERO), key);
                    if held != expected(draft.view(), key) {
                        trace!("{} at {}: {key:?} is due", store.writer().origin.node, now.millis());
                        erasures.extend(Self::erase(draft, key, &held, witnesses));
                        take_times(draft, &mut store.shared(Time::ZERO));
                        assert_eq!(held, expected(draft.view(), key), "what is left of {key:?}");
                    }
                }
            });
        }
        panic!("erasing expired keys does not end");
    }

    /// Does to the model what the store must have done, if it was left with `held`.
    fn erase(draft: &mut Draft, key: Key, held: &BTreeSet<Explained>, witnesses: &Witnesses) -> Vec<Erasure> {
        let (op, view, me) = (draft.op(), draft.view(), draft.writer().clone());
        let Some((_, deadline)) = view.held(key) else {
            draft.delete(key);
            return Vec::new();
        };
        if !held.is_disjoint(&expected(view, key)) {
            let members = draft.setting.members.clone();
            let is_heard = |writer: &Writer, deadline| {
                let mut namesakes =
                    members.iter().filter(|member| member.node.as_ref().is_none_or(|node| *node == writer.0));
                *writer == me || namesakes.all(|member| deadline < member.until_ms)
            };
            let removed = draft.remove_void(key, is_heard).into_iter();
            draft.hold_deadline(key);
            return removed.map(|(writer, deadline)| Erasure { op, key, deadline, void_of: Some(writer) }).collect();
        }
        let deadline = deadline.filter(|&deadline| deadline < view.now_ms);
        let deadline = deadline.unwrap_or_else(|| panic!("{key:?} was erased before its time"));
        if deadline < witnesses.horizon_ms() {
            draft.bury(key);
        } else {
            assert!(deadline < witnesses.graced_ms, "{key:?} was erased within the grace");
            draft.delete(key);
        }
        vec![Erasure { op, key, deadline, void_of: None }]
    }

    /// Compares every key, and the live writes behind it, with the model.
    pub fn check(&self, store: &Store, now: Time) {
        let view = View { history: &self.history, seen: &self.seen(store), now_ms: now.millis() };
        for key in self.history.keys() {
            let writes = explain(&mut store.shared(now), key);
            assert_eq!(writes, expected(view, key), "the writes of {key:?} on {}", store.writer().origin);
            let reply = workload::execute(&mut store.shared(now), &Command { key, verb: Verb::Read });
            assert_eq!(reply, Reply::Value(view.value(key)), "{key:?} on {}", store.writer().origin);
        }
        for db in self.history.keys().map(|key| key.0).collect::<BTreeSet<_>>() {
            let held: Vec<_> = self.history.keys().filter(|key| key.0 == db).filter_map(|key| view.held(key)).collect();
            let shown = || held.iter().filter(|(_, deadline)| deadline.is_none_or(|deadline| view.now_ms <= deadline));
            let (keys, census) = (shown().count(), store.shared(now).census(db));
            assert_eq!((census.keys, census.expired), (keys, held.len() - keys), "the keys of database {db}");
            let expiring = shown().filter(|(_, deadline)| deadline.is_some()).count();
            assert_eq!(census.expiring, expiring, "the keys with an expiry in database {db}");
        }
    }
}
