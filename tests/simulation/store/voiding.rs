//! Void expiries under clocks that are further apart than a key lives. Random histories seldom come to these.

use zmesh::crdt::Time;
use zmesh::store::Witnesses;

use super::rig::{NOW, Rig};
use crate::model::{Key, Type};
use crate::seeds;
use crate::workload::{Command, Reply, Verb, execute};

const KEY: Key = (0, "session");

fn at(millis: u64) -> Time {
    Time::from_millis(NOW.millis() + millis)
}

#[test]
fn two_keys_that_make_each_others_expiry_void_leave_no_write_without_one() {
    seeds::for_each(10, |rng| {
        let mut rig = Rig::moved_on(rng, 3);
        rig.stores().for_each(|store| store.set_time(NOW));
        let run = |rig: &Rig, node, millis, verb| {
            execute(&mut rig.store(node).shared(at(millis)), &Command { key: KEY, verb })
        };
        let add = |member| Verb::Add(Type::Hash, member, "in");

        // The write is stamped after its own deadline.
        run(&rig, 0, 3000, add("late"));
        run(&rig, 0, 2000, Verb::Expire(Some(100)));
        // This birth makes that expiry void, and gives way to an earlier one, whose expiry the first birth makes void.
        run(&rig, 1, 4000, add("ahead"));
        run(&rig, 1, 4000, Verb::Expire(Some(100)));
        rig.sync(rng, 1, 2);
        run(&rig, 2, 2000, Verb::Delete);
        run(&rig, 2, 2000, add("early"));
        run(&rig, 2, 2000, Verb::Expire(Some(200)));
        rig.sync(rng, 0, 2);
        rig.sync(rng, 1, 0);
        for node in [0, 2] {
            // A merge is finished by the next read.
            run(&rig, node, 2000, Verb::Read);
            assert!(rig.store(node).erase_expired(at(2500), &Witnesses::default(), 10) > 0);
        }

        rig.converge(rng);
        assert_eq!(run(&rig, 0, 10_000, Verb::Read), Reply::Value(None));
    });
}
