//! New nodes whose links drop just after their first handshake.

use fastrand::Rng;
use zmesh::replication::Stage;

use super::world::{STEP_MS, Shape, Totals, World};
use crate::seeds;

/// A new mesh whose first machine has this version. It is cut apart for good, a few steps into its first links.
fn parted_at_once<'t>(rng: &mut Rng, first_version: u32, totals: &'t mut Totals) -> World<'t> {
    let mut world = World::new(rng.fork(), Shape::Full, totals);
    world.has_old_versions = first_version < 2;
    world.machines.iter_mut().for_each(|machine| machine.version = 2);
    world.machines[0].version = first_version;
    // One that dials nobody would move on as it starts.
    for from in 1..world.machines.len() {
        world.add_dial(from, 0);
    }
    world.pass(rng.u64(2..8) * STEP_MS);

    let machines = 0..world.machines.len();
    world.network.blocked = machines.clone().flat_map(|a| machines.clone().map(move |b| (a, b))).collect();
    let now = world.machines.iter().map(|machine| machine.now(world.now_ms)).collect::<Vec<_>>();
    for at in machines {
        let links = world.network.links_of(at);
        let mesh = &mut world.machines[at].process.as_mut().unwrap().mesh;
        links.into_iter().for_each(|link| mesh.link_down(link, now[at]));
        world.network.close(at, None, None);
    }
    world.pass(500);
    world
}

#[test]
fn they_take_writes_and_move_on_if_they_have_heard_of_no_version_1() {
    seeds::for_each(40, |rng| {
        for process in parted_at_once(rng, 2, &mut Totals::default()).processes() {
            assert_eq!((process.store.version(), process.mesh.stage() > Stage::Greeting), (2, true));
        }
    });
}

#[test]
fn they_stay_on_version_1_if_a_handshake_told_of_it() {
    seeds::for_each(40, |rng| {
        for process in parted_at_once(rng, 1, &mut Totals::default()).processes() {
            assert_eq!((process.store.version(), process.mesh.stage() > Stage::Greeting), (1, true));
        }
    });
}
