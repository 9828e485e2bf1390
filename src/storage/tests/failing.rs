//! A disk that is full or fails while the node runs.

use super::*;

#[test]
fn a_full_disk_refuses_writes_before_they_are_applied_and_resumes() {
    let disk = MemoryDisk::new();
    disk.set_capacity(Some(3 << 20));
    let node = Node::start(&disk);
    let mut accepted = 0;
    while node.storage.writable().is_ok() {
        node.put(accepted, 10_000).unwrap();
        accepted += 1;
    }
    assert!(accepted > 250, "only {accepted} writes fitted");
    node.storage.tick(5000);
    assert!(node.increment().is_err());
    assert!(node.storage.flush().is_ok() && node.storage.status().write_error.is_some());
    assert!(node.storage.durable().covers(&node.store.clock()));

    disk.set_capacity(None);
    node.storage.tick(5100);
    assert_eq!(node.increment(), Ok(1));
    let node = Node::start(&disk);
    assert!(node.count() == 1 && (0..accepted).all(|key| node.has(key)));
}

#[test]
fn a_write_larger_than_the_room_left_is_refused_alone() {
    let disk = MemoryDisk::new();
    disk.set_capacity(Some(3 << 20));
    let node = Node::start(&disk);
    assert!(node.storage.make_room(4 << 20).is_err());
    assert_eq!(node.increment(), Ok(1));
    node.storage.make_room(2 << 20).unwrap();
    node.put(0, 2 << 20).unwrap();
}

#[test]
fn a_failed_write_keeps_its_records_until_the_disk_works() {
    let disk = MemoryDisk::new();
    let node = Node::start(&disk);
    node.increment_times(2);
    let end = node.storage.end();
    disk.fail_writes(true);
    assert!(node.increment().is_err());
    increment(&node.store);
    node.storage.tick(1000);
    assert!(node.storage.flush().is_err() && node.storage.writable().is_err());
    assert!(node.storage.save(1000).is_err());
    assert_eq!((node.storage.end(), Node::start(&disk.deep_copy()).count()), (end, 2));

    disk.fail_writes(false);
    node.storage.tick(1100);
    assert_eq!(node.increment(), Ok(5));
    assert_eq!(Node::start(&disk).count(), 5);
}

#[test]
fn a_node_whose_writes_fail_stops_with_all_that_it_acknowledged() {
    let disk = MemoryDisk::new();
    let node = Node::start(&disk);
    node.increment_times(2);
    disk.fail_writes(true);
    assert!(node.increment().is_err());
    node.storage.close(false, 0).unwrap();
    assert!(node.storage.flush().is_err());
    disk.crash(0);
    assert_eq!(Node::start(&disk).count(), 2);
}

#[test]
fn a_failed_sync_is_made_good_by_a_snapshot_and_never_by_another_sync() {
    for seed in 0..10 {
        let disk = MemoryDisk::new();
        let node = Node::start(&disk);
        node.increment_times(3);
        let mut cursor = node.storage.cursor(&|_| true);
        while cursor.next().unwrap().is_some() {}
        disk.fail_syncs(true);
        node.storage.tick(1000);
        disk.fail_syncs(false);
        node.storage.tick(2000);
        assert!(node.storage.sync().is_err() && node.storage.writable().is_err());
        assert!(!node.storage.durable().covers(&node.store.clock()));

        assert!(node.storage.save_due(2000));
        node.storage.save(2000).unwrap();
        assert!(node.storage.durable().covers(&node.store.clock()) && !node.storage.save_due(2000));
        assert_eq!(cursor.next().err(), Some(Lost));
        assert_eq!(node.increment(), Ok(4));
        node.storage.sync().unwrap();
        disk.crash(seed);
        assert_eq!(Node::start(&disk).count(), 4);
    }
}

#[test]
fn a_node_starts_on_a_full_disk_and_takes_writes_once_there_is_room() {
    let disk = MemoryDisk::new();
    Node::start(&disk).increment_times(4);
    disk.set_capacity(Some(0));
    let node = Node::start(&disk);
    assert!(node.count() == 4 && node.increment().is_err());
    disk.set_capacity(None);
    node.storage.tick(100);
    assert_eq!(node.increment(), Ok(5));
    assert_eq!(Node::start(&disk).count(), 5);
}

#[test]
fn a_failed_snapshot_leaves_the_old_one_and_is_tried_again_later() {
    let disk = MemoryDisk::new();
    let node = Node::open(&disk, Options { save: vec![(1, 1)], ..options() }).unwrap();
    node.storage.save(0).unwrap();
    node.increment_times(1);
    let (files, snapshot) = (disk.list().unwrap(), disk.get(SNAPSHOT));
    disk.set_capacity(Some(disk.used()));
    assert!(node.storage.save(1000).is_err() && node.storage.status().save_error.is_some());
    assert_eq!((disk.list().unwrap(), disk.get(SNAPSHOT)), (files, snapshot));
    assert_eq!(node.increment(), Ok(2));
    assert!(!node.storage.save_due(1500) && node.storage.save_due(3000));
}

#[test]
fn damage_that_a_cursor_finds_is_repaired_by_a_snapshot() {
    let disk = MemoryDisk::new();
    let node = Node::start(&disk);
    node.increment_times(3);
    disk.open(&SEGMENTS.name(1)).unwrap().write_at(node.storage.end() - 4, b"rot!").unwrap();
    assert_eq!(replay(&mut node.storage.cursor(&|_| false), &new_store()), Err(Lost));
    assert!(node.storage.save_due(0));
    node.storage.save(0).unwrap();
    assert_eq!(node.increment(), Ok(4));
    assert_eq!(Node::start(&disk).count(), 4);
}
