//! Running commands on a real store and on the model, and comparing the two.
//!
//! The model takes two things from the store: which ops its clock claims, and the times that it gave its writes. Both
//! are checked. The ops must be whole and closed under causality, and a write must be newer than all it had seen.

use std::collections::{BTreeMap, BTreeSet};

use zmesh::crdt::{Clock, Origin, Time};
use zmesh::store::{Access, Kind, Store};

use crate::model::{Draft, History, Key, Seen, Type, View, Writer};
use crate::seeds::trace;
use crate::workload::{self, Command, Reply, Verb, text, type_of};

/// A clock without a store's private numbering.
pub type NamedClock = BTreeMap<Writer, u64>;

pub fn writer(origin: &Origin) -> Writer {
    (origin.node.to_string(), origin.incarnation)
}

pub fn named(store: &Store, clock: &Clock) -> NamedClock {
    clock.stamps().map(|stamp| (writer(&store.origins().get(stamp.origin)), stamp.time.0)).collect()
}

/// A live write's element and, if it is an assign, its time and node.
type Explained = (Type, String, Option<(u64, String)>);

/// A key's live writes as the store explains them.
fn explain(store: &Store, (db, key): Key) -> BTreeSet<Explained> {
    let (mut txn, mut writes) = (store.shared(Time::ZERO), BTreeSet::new());
    txn.lock(db, [key.as_bytes()], Access::Read);
    txn.explain(key.as_bytes(), None, |write| {
        let stamp = (Time::from_millis(write.time_ms).0 + write.step, write.node.to_string());
        let member = if write.kind == Kind::Declaration { &write.value } else { write.member };
        writes.insert((type_of(write.kind), text(member), (write.write != "increment").then_some(stamp)));
        true
    });
    writes
}

#[derive(Default)]
pub struct Oracle {
    pub history: History,
}

impl Oracle {
    /// The ops that a clock covers.
    pub fn covered(&self, clock: &NamedClock) -> Seen {
        let (mut seen, mut ends) = (Seen::default(), 0);
        for (index, op) in self.history.ops.iter().enumerate() {
            let time = clock.get(&op.writer).copied().unwrap_or_default();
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

    /// Lets `act` make the model's side of the op, if any, that the store makes or has made since its clock was `before`.
    pub fn op<R>(&mut self, store: &Store, (before, now): (&Clock, Time), act: impl FnOnce(&mut Draft) -> R) -> R {
        let (me, seen) = (store.writer(), self.covered(&named(store, before)));
        let mut draft = self.history.draft(writer(&me.origin), &seen, now.millis());
        let result = act(&mut draft);
        let (earliest, last) = (now.max(before.newest().next()), store.time_of(me.id));
        if last == before.get(me.id) {
            draft.abandon();
            return result;
        }
        let op = draft.commit(last.0, |key, kind, member| {
            let writes = explain(store, key).into_iter().filter(|write| (write.0, &*write.1) == (kind, member));
            let times: Vec<u64> = writes.filter_map(|write| Some(write.2?.0)).collect();
            assert_eq!(times.len(), 1, "an assign to {key:?} {member:?} is not the only one there");
            assert!((earliest.0..=last.0).contains(&times[0]), "a write is no newer than what it had seen");
            times[0]
        });
        trace!("  op {op} at {}", last.0);
        result
    }

    /// Notes the join with which a store has just begun.
    pub fn begun(&mut self, store: &Store) {
        let (me, mut clock) = (writer(&store.writer().origin), named(store, &store.clock()));
        let time = clock.remove(&me).expect("a node joins as it begins");
        let seen = self.covered(&clock);
        self.history.draft(me, &seen, 0).commit(time, |_, _, _| unreachable!("a join assigns nothing"));
    }

    /// Runs a command or a transaction, and checks each reply.
    pub fn request(&mut self, store: &Store, now: Time, commands: &[Command]) {
        let is_exclusive = commands.len() > 1 || commands.iter().any(Command::needs_exclusive);
        self.op(store, (&store.clock(), now), |draft| {
            let mut txn = if is_exclusive { store.exclusive(now) } else { store.shared(now) };
            for command in commands {
                let reply = workload::execute(&mut txn, command);
                trace!("{} at {}: {command:?} -> {reply:?}", store.writer().origin.node, now.millis());
                assert_eq!(reply, draft.run(command), "the reply to {command:?}; the model's is on the right");
            }
        });
    }

    /// Has the store erase keys that expired before `horizon_ms`, and no data besides. Returns their deadlines.
    pub fn erase_expired(&mut self, store: &Store, now: Time, horizon_ms: u64) -> Vec<u64> {
        let mut deadlines = Vec::new();
        for _ in 0..100 {
            // The smallest budget makes one op at a time.
            let before = store.clock();
            if store.erase_expired(now, horizon_ms, 1) == 0 {
                return deadlines;
            }
            self.op(store, (&before, now), |draft| {
                for key in draft.view().history.keys().collect::<Vec<_>>() {
                    if draft.view().live(key).is_empty() || !explain(store, key).is_empty() {
                        continue;
                    }
                    trace!("{} erases the expired {key:?}", store.writer().origin.node);
                    if let Some((_, deadline)) = draft.view().held(key) {
                        let deadline = deadline.filter(|&deadline| deadline < horizon_ms.min(now.millis()));
                        deadlines.push(deadline.unwrap_or_else(|| panic!("{key:?} was erased before its time")));
                    }
                    draft.delete(key);
                }
            });
        }
        panic!("erasing expired keys does not end");
    }

    /// Compares every key, and the live writes behind it, with the model.
    pub fn check(&self, store: &Store, now: Time) {
        let view = View { history: &self.history, seen: &self.seen(store), now_ms: now.millis() };
        for key in self.history.keys() {
            let reply = workload::execute(&mut store.shared(now), &Command { key, verb: Verb::Read });
            assert_eq!(reply, Reply::Value(view.value(key)), "{key:?} on {}", store.writer().origin);
            let live = view.live(key).into_iter().filter(|write| write.is_assign() || write.kind != Type::Expiry);
            let live = live.map(|write| {
                let stamp = (write.time, self.history.ops[write.op].writer.0.clone());
                (write.kind, write.member.to_string(), write.is_assign().then_some(stamp))
            });
            assert_eq!(explain(store, key), live.collect(), "the writes of {key:?} on {}", store.writer().origin);
        }
        for db in self.history.keys().map(|key| key.0).collect::<BTreeSet<_>>() {
            let keys = || self.history.keys().filter(|key| key.0 == db);
            let (shown, held) = (keys().filter_map(|key| view.shown(key)), keys().filter_map(|key| view.held(key)));
            let (shown, census) = (shown.count(), store.shared(now).census(db));
            assert_eq!((census.keys, census.expired), (shown, held.count() - shown), "the keys of database {db}");
            let expiring = keys().filter(|&key| view.shown(key).is_some_and(|(_, deadline)| deadline.is_some()));
            assert_eq!(census.expiring, expiring.count(), "the keys with an expiry in database {db}");
        }
    }
}
