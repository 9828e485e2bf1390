//! The process or the power fails at each step of each operation.

use super::*;

/// Runs `work` on a copy of `disk` with a death after each number of disk operations in turn, and hands `verify` the
/// disk as the process left it and as several power cuts would. `work` counts what must survive in its second argument.
fn at_every_step(disk: &MemoryDisk, work: impl Fn(&MemoryDisk, &mut u64) -> Result<()>, verify: impl Fn(&Node, u64)) {
    for step in 0.. {
        let mut finished = false;
        for seed in 0..8 {
            let (disk, mut promised) = (disk.deep_copy(), 0);
            disk.fail_after(Some(step));
            finished = work(&disk, &mut promised).is_ok() && disk.operations() <= step;
            disk.fail_after(None);
            if seed > 0 {
                disk.crash(step << 8 | seed);
            }
            // The first start has its own power cut, which must not take back what that start showed.
            let start = || Node::open(&disk, options()).unwrap_or_else(|error| panic!("{step}, {seed}: {error}"));
            let node = start();
            verify(&node, promised);
            let count = node.count();
            disk.crash(seed);
            assert_eq!(start().increment(), Ok(count + 1), "step {step}, seed {seed}");
            assert!(disk.list().unwrap().iter().all(|name| !name.ends_with("tmp")));
        }
        if finished {
            assert!(step > 5, "the work hardly touched the disk");
            return;
        }
    }
}

/// A write under way may or may not have survived.
fn has_what_was_promised(node: &Node, promised: u64) {
    assert!((promised..=promised + 1).contains(&node.count()), "{} of {promised}", node.count());
}

fn always() -> Options {
    Options { fsync: Fsync::Always, backlog: 0, ..options() }
}

#[test]
fn a_crash_at_any_step_of_starts_stops_and_snapshots_loses_no_synced_write() {
    let work = |disk: &MemoryDisk, promised: &mut u64| {
        for save in [false, true, true] {
            let node = Node::open(disk, always())?;
            *promised = node.increment()?;
            node.storage.save(0)?;
            *promised = node.increment()?;
            node.storage.close(save, 0)?;
        }
        Ok(())
    };
    at_every_step(&MemoryDisk::new(), work, has_what_was_promised);
}

#[test]
fn a_crash_at_any_step_of_rolling_and_compaction_loses_no_synced_write() {
    let work = |disk: &MemoryDisk, promised: &mut u64| {
        let node = Node::open(disk, Options { backlog: 0, ..options() })?;
        for _ in 0..3 {
            node.increment()?;
            node.storage.log.roll(0)?;
            node.storage.sync()?;
            *promised = node.count();
        }
        node.storage.save(0)?;
        assert!(node.storage.status().segments == 1 || disk.sync().is_err());
        Ok(())
    };
    at_every_step(&MemoryDisk::new(), work, has_what_was_promised);
}

#[test]
fn writes_to_a_new_segment_go_with_the_unsynced_end_of_the_one_before() {
    let disk = MemoryDisk::new();
    let node = Node::start(&disk);
    node.increment_times(3);
    let (head, old) = (disk.get(HEAD).unwrap(), disk.get(&SEGMENTS.name(1)).unwrap());
    node.increment_times(1);
    node.storage.log.roll(0).unwrap();
    node.increment_times(2);
    disk.put(HEAD, head);
    assert_eq!(Node::start(&disk.deep_copy()).count(), 6);
    for extra in [0, 5] {
        let torn = disk.deep_copy();
        torn.put(&SEGMENTS.name(1), disk.get(&SEGMENTS.name(1)).unwrap()[..old.len() + extra].to_vec());
        assert_eq!(Node::start(&torn).count(), 3);
    }
}

#[test]
fn a_crash_at_any_step_of_a_merge_leaves_all_of_it_or_none() {
    let export = peer_export(100);
    let work = |disk: &MemoryDisk, promised: &mut u64| {
        let node = Node::open(disk, always())?;
        *promised = node.increment()?;
        node.merge(&export)?;
        *promised = 101;
        *promised = node.increment()?;
        node.storage.save(0)?;
        assert!(MERGES.among(&disk.list().unwrap()).is_empty() || disk.sync().is_err());
        Ok(())
    };
    let verify = |node: &Node, promised| assert!(node.count() >= promised && [0, 1, 101, 102].contains(&node.count()));
    at_every_step(&MemoryDisk::new(), work, verify);
}

#[test]
fn a_crash_at_any_step_of_replacing_a_broken_log_loses_no_synced_write() {
    let work = |disk: &MemoryDisk, promised: &mut u64| {
        let node = Node::open(disk, always())?;
        *promised = node.increment()?;
        node.storage.log.roll(0)?;
        disk.fail_syncs(true);
        assert!(node.increment().is_err());
        disk.fail_syncs(false);
        node.storage.save(0)?;
        *promised = node.count();
        *promised = node.increment()?;
        Ok(())
    };
    at_every_step(&MemoryDisk::new(), work, has_what_was_promised);
}

#[test]
fn a_crash_at_any_step_of_switching_appendonly_loses_nothing_saved() {
    let work = |disk: &MemoryDisk, promised: &mut u64| {
        for appendonly in [true, true, false, true, false] {
            let node = Node::open(disk, Options { appendonly, ..always() })?;
            let count = node.increment()?;
            node.storage.close(!appendonly, 0)?;
            *promised = count;
        }
        Ok(())
    };
    at_every_step(&MemoryDisk::new(), work, has_what_was_promised);
}

#[test]
fn random_faults_never_lose_what_was_durable() {
    for seed in 0..300 {
        let (disk, mut random) = (MemoryDisk::new(), fastrand::Rng::with_seed(seed));
        let (mut durable, mut applied, mut now_ms) = (Clock::default(), 0, 0);
        for _ in 0..6 {
            let options = Options { backlog: random.u64(..2000), ..options() };
            let node = Node::open(&disk, options).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
            assert!(node.store.clock().covers(&durable) && node.count() <= applied, "seed {seed}");
            for _ in 0..random.u32(..60) {
                now_ms += random.u64(..700);
                match random.u8(..16) {
                    0 => disk.fail_writes(random.u8(..3) == 0),
                    1 => disk.fail_syncs(random.u8(..3) == 0),
                    2 => disk.set_capacity(random.bool().then(|| disk.used() + random.u64(..100))),
                    3 => drop(node.storage.save(now_ms)),
                    4 | 5 => drop(node.storage.log.roll(0)),
                    6..=8 => node.storage.tick(now_ms),
                    _ => drop(node.increment()),
                }
            }
            (durable, applied) = (node.storage.durable(), node.count());
            if random.bool() {
                disk.crash(random.u64(..));
            }
            disk.fail_writes(false);
            disk.fail_syncs(false);
            disk.set_capacity(None);
        }
    }
}
