//! Cursors, and how much of the log is kept.

use super::*;

const MB: u64 = 1 << 20;

/// Overwrites a few keys with `megabytes` of values, with the upkeep that a server does.
fn churn(node: &Node, megabytes: u64, mut each_tick: impl FnMut()) {
    for write in 0..megabytes * 16 {
        node.put(write % 4, 64 << 10).unwrap();
        if write % 4 == 0 {
            node.storage.tick(0);
            if node.storage.save_due(0) {
                node.storage.save(0).unwrap();
            }
            each_tick();
        }
    }
}

fn in_memory(has_peers: bool) -> Options {
    Options { appendonly: false, has_peers, backlog: 8 * MB, ..options() }
}

#[test]
fn a_cursor_reads_every_record_across_segments_and_restarts() {
    let disk = MemoryDisk::new();
    let node = Node::start(&disk);
    node.increment_times(3);
    node.storage.close(true, 0).unwrap();
    let (node, follower) = (Node::start(&disk), new_store());
    let mut cursor = node.storage.cursor(&|_| false);
    for round in 1..=3 {
        node.increment_times(2);
        node.put(round, 300_000).unwrap();
        replay(&mut cursor, &follower).unwrap();
        assert_eq!((count(&follower), cursor.position()), (3 + 2 * round, node.storage.end()));
        node.storage.log.roll(0).unwrap();
    }
    increment(&node.store);
    replay(&mut cursor, &follower).unwrap();
    assert_eq!(count(&follower), 9, "a record that is not flushed is not read");
}

#[test]
fn a_cursor_starts_at_the_newest_segment_that_the_peer_has_reached() {
    let node = Node::start(&MemoryDisk::new());
    let mut clocks = Vec::new();
    for _ in 0..3 {
        node.increment_times(2);
        node.storage.log.roll(0).unwrap();
        clocks.push(node.store.clock());
    }
    for clock in clocks {
        let mut cursor = node.storage.cursor(&|header| clock.covers(header));
        assert!(matches!(cursor.next(), Ok(Some(Read::Start(checkpoint))) if checkpoint.clock == clock));
    }
}

#[test]
fn disk_use_stays_bounded_under_endless_overwrites() {
    for backlog in [0, 12 * MB] {
        let disk = MemoryDisk::new();
        let node = Node::open(&disk, Options { backlog, ..options() }).unwrap();
        churn(&node, 60, || assert!(disk.used() < backlog.max(8 * MB) + 5 * MB, "{} bytes", disk.used()));
        assert!(node.storage.status().log_bytes >= backlog);
        assert!(Node::start(&disk).store.clock().covers(&node.store.clock()));
    }
}

#[test]
fn a_stuck_cursor_holds_the_log_up_to_a_limit_and_is_then_lost() {
    let disk = MemoryDisk::new();
    let node = Node::open(&disk, Options { backlog: 0, ..options() }).unwrap();
    let mut cursor = node.storage.cursor(&|_| true);
    churn(&node, 60, || {});
    assert!(matches!(cursor.next(), Ok(Some(Read::Start(_)))));
    churn(&node, 6, || {});
    assert_eq!(cursor.next().err(), Some(Lost));
    assert!(disk.used() < 13 * MB);
}

#[test]
fn many_restarts_do_not_pile_up_files() {
    let disk = MemoryDisk::new();
    for run in 1..=300 {
        assert_eq!(Node::start(&disk).increment(), Ok(run));
        assert!(SEGMENTS.among(&disk.list().unwrap()).len() <= 64);
    }
}

#[test]
fn a_log_that_the_snapshot_has_overtaken_is_not_served_with_a_hole() {
    let disk = MemoryDisk::new();
    Node::start(&disk).increment_times(2);
    let elsewhere = disk.deep_copy();
    let node = Node::start(&elsewhere);
    node.increment_times(3);
    node.storage.save(0).unwrap();
    disk.put(SNAPSHOT, elsewhere.get(SNAPSHOT).unwrap());

    let (saved, node) = (node.store.clock(), Node::start(&disk));
    let mut cursor = node.storage.cursor(&|_| false);
    assert!(matches!(cursor.next(), Ok(Some(Read::Start(checkpoint))) if checkpoint.clock == saved));
    assert_eq!(node.increment(), Ok(6));
}

#[test]
fn a_log_in_memory_is_trimmed_by_the_backlog_size_and_by_acknowledgements() {
    let disk = MemoryDisk::new();
    let node = Node::open(&disk, in_memory(true)).unwrap();
    churn(&node, 20, || {});
    assert!((8 * MB..11 * MB).contains(&node.storage.status().log_bytes));
    node.storage.acknowledged(&node.store.clock());
    node.storage.tick(0);
    assert_eq!((node.storage.status().segments, disk.used()), (1, 0));
}

#[test]
fn a_log_in_memory_gives_way_except_to_a_cursor() {
    let node = Node::open(&MemoryDisk::new(), in_memory(true)).unwrap();
    churn(&node, 7, || {});
    let cursor = node.storage.cursor(&|_| false);
    node.storage.fit_backlog(0);
    assert!(node.storage.status().log_bytes > 7 * MB);
    drop(cursor);
    node.storage.fit_backlog(2 * MB);
    assert!((2 * MB..5 * MB).contains(&node.storage.status().log_bytes));
}

#[test]
fn without_a_log_a_transfer_goes_on_in_memory_when_the_disk_is_full() {
    let disks = [MemoryDisk::new(), MemoryDisk::new()];
    let from = Node::named("peer", Arc::new(disks[0].clone()), in_memory(true)).unwrap();
    let into = Node::open(&disks[1], in_memory(true)).unwrap();
    disks.iter().for_each(|disk| disk.set_capacity(Some(1000)));
    from.put(0, 4000).unwrap();
    let export = from.storage.export().unwrap();
    let mut bytes = vec![0; export.len() as usize];
    export.read_at(0, &mut bytes).unwrap();
    into.merge(&bytes).unwrap();
    assert!(into.has(0));
    assert_eq!(disks.map(|disk| disk.used()), [0, 0]);
}

#[test]
fn a_log_in_memory_is_kept_only_for_peers_or_cursors() {
    let node = Node::open(&MemoryDisk::new(), in_memory(false)).unwrap();
    node.increment_times(3);
    assert!(node.storage.status().log_bytes == 0 && !node.store.pending());

    let mut cursor = node.storage.cursor(&|_| false);
    let clock = node.store.clock();
    node.increment_times(1);
    node.storage.tick(0);
    assert!(matches!(cursor.next(), Ok(Some(Read::Start(checkpoint))) if checkpoint.clock == clock));
    assert!(matches!(cursor.next(), Ok(Some(Read::Records(records))) if !records.is_empty()));
    drop(cursor);
    node.storage.tick(0);
    assert_eq!(node.storage.status().log_bytes, 0);

    node.storage.set_options(in_memory(true));
    node.storage.tick(0);
    assert_eq!(node.storage.status().segments, 1);
}

#[test]
fn a_burst_between_ticks_leaves_no_huge_segment_behind() {
    let node = Node::open(&MemoryDisk::new(), Options { backlog: MB, ..options() }).unwrap();
    (0..20 * 16).for_each(|write| node.put(write % 4, 64 << 10).unwrap());
    node.storage.save(0).unwrap();
    node.increment_times(1);
    node.storage.tick(0);
    assert!(node.storage.status().log_bytes > 20 * MB, "an absent peer may still need its end");
    node.storage.acknowledged(&node.store.clock());
    node.storage.tick(0);
    assert!(node.storage.status().log_bytes < MB);
}
