//! Links that work, and take many seconds over what is queued on them.

use fastrand::Rng;
use zmesh::replication::Stage;

use super::machine::Stop;
use super::network::Quality;
use super::world::{Shape, Totals, World};
use crate::seeds::{self, pick};

/// A settled mesh whose links carry some 20 KB a second.
fn slowed<'t>(rng: &mut Rng, totals: &'t mut Totals) -> World<'t> {
    let mut world = World::new(rng.fork(), Shape::Full, totals);
    for machine in &mut world.machines {
        (machine.settings.max_clock_skew_ms, machine.options.backlog) = (3000, 256 << 20);
    }
    world.recover();
    world.network.routes.iter_mut().for_each(|route| route.quality = Quality { longest_delay_ms: 30, window: 1000 });
    world
}

/// Every tick checks that a node keeps its own clock.
#[test]
fn reports_that_wait_in_a_queue_move_no_time() {
    seeds::for_each(4, |rng| {
        let mut totals = Totals::default();
        let mut world = slowed(rng, &mut totals);
        for _ in 0..40 {
            world.in_service().into_iter().skip(1).for_each(|at| world.write_ballast(at, 40 << 10));
            world.pass(500);
        }
        world.pass(20_000);
        let machine = &world.machines[0];
        assert_eq!(machine.command_time(world.now_ms).millis(), machine.now(world.now_ms).wall.millis());
    });
}

#[test]
fn a_node_that_has_just_started_holds_writes_for_as_long_as_data_arrives() {
    seeds::for_each(8, |rng| {
        let mut totals = Totals::default();
        let mut world = slowed(rng, &mut totals);
        world.stop(0, Stop::Clean, None);
        world.pass(2000);
        let ops = pick(rng, &[1, 100]);
        (0..ops).for_each(|_| world.write_ballast(1, (300 << 10) / ops));
        let last = world.oracle.history.ops.len() - 1;

        world.start(0);
        let (started_ms, stage) = (world.now_ms, |world: &World| world.processes().next().unwrap().mesh.stage());
        while stage(&world) < Stage::Serving {
            assert!(world.now_ms < started_ms + 60_000, "it never serves");
            world.step();
        }
        assert!(world.oracle.seen(&world.processes().next().unwrap().store).has(last));
    });
}
