//! What piles up while a member is away.

use zmesh::store::Awaited;

use super::machine::Stop;
use super::world::{Shape, Totals, World};
use crate::model::{Type, View};
use crate::seeds;
use crate::workload::{Command, Verb};

const KEY: (u8, &str) = (2, "hits");

#[test]
fn with_a_member_away_the_markers_and_expired_keys_of_the_others_still_go() {
    seeds::for_each(10, |rng| {
        let mut totals = Totals::default();
        let mut world = World::new(rng.fork(), Shape::Full, &mut totals);
        world.machines.iter_mut().for_each(|machine| machine.settings.expire_grace_ms = 500);
        world.recover();
        world.stop(0, Stop::PowerCut, None);
        // Its last link, and the clock that is furthest ahead.
        world.pass(4000 + 2000);

        for at in world.in_service() {
            let hit = [Verb::Increment(Type::String, "", 1), Verb::ExpireIfNone(4000)];
            world.send(at, &hit.map(|verb| Command { key: KEY, verb }));
        }
        world.pass(4000 + 2000 + 500 + 1500);
        assert!(world.totals.keys_past_grace > 0);
        for process in world.processes() {
            let view = View { history: &world.oracle.history, seen: &world.oracle.seen(&process.store), now_ms: 0 };
            assert!(view.live(KEY).is_empty(), "{:?} is left", view.live(KEY));
            let is_for_absent = |awaited: &Awaited| match *awaited {
                Awaited::Origin(origin) => process.store.origins().get(origin).node.as_str() == world.machines[0].name,
                Awaited::EveryMember => false,
            };
            assert!(process.store.awaited_cuts().unwrap().keys().all(is_for_absent), "markers are left");
        }
    });
}
