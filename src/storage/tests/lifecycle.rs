//! Starting, saving and stopping when nothing goes wrong.

use std::sync::atomic::AtomicBool;

use super::*;

#[test]
fn a_flush_is_one_write_and_an_idle_flush_is_none() {
    let disk = MemoryDisk::new();
    let node = Node::start(&disk);
    let before = disk.operations();
    for _ in 0..50 {
        increment(&node.store);
    }
    node.storage.flush().unwrap();
    node.storage.flush().unwrap();
    assert_eq!(disk.operations(), before + 1);
    assert_eq!(Node::start(&disk).count(), 50);
}

#[test]
fn what_is_durable_follows_the_settings() {
    let durable_at = |options, now_ms| {
        let node = Node::open(&MemoryDisk::new(), options).unwrap();
        node.increment_times(1);
        node.storage.tick(now_ms);
        node.storage.durable().covers(&node.store.clock())
    };
    assert!(!durable_at(options(), 999));
    assert!(durable_at(options(), 1000));
    assert!(durable_at(Options { fsync: Fsync::Always, ..options() }, 0));
    assert!(durable_at(Options { fsync: Fsync::No, ..options() }, 0));
    assert!(durable_at(Options { appendonly: false, ..options() }, 0));
}

#[test]
fn a_save_point_needs_both_its_time_and_its_changes() {
    let node = Node::open(&MemoryDisk::new(), Options { save: vec![(60, 1), (10, 3)], ..options() }).unwrap();
    node.storage.save(0).unwrap();
    assert!(!node.storage.save_due(100_000));
    node.increment_times(2);
    assert!(!node.storage.save_due(59_999) && node.storage.save_due(60_000));
    node.increment_times(1);
    assert!(!node.storage.save_due(9_999) && node.storage.save_due(10_000));
    assert_eq!(node.storage.status().changes_since_save, 3);
    node.storage.save(10_000).unwrap();
    let status = node.storage.status();
    assert_eq!((status.changes_since_save, status.last_save_ms, status.saves), (0, 10_000, 2));
    assert!(!node.storage.save_due(100_000));
}

#[test]
fn a_copy_of_the_snapshot_alone_is_a_backup() {
    let (disk, restored) = (MemoryDisk::new(), MemoryDisk::new());
    let node = Node::start(&disk);
    node.increment_times(4);
    node.put(1, 5 << 20).unwrap();
    node.storage.save(0).unwrap();
    restored.put(SNAPSHOT, disk.get(SNAPSHOT).unwrap());
    assert_eq!(Node::start(&restored).increment(), Ok(5));
    let node = Node::start(&restored);
    assert!(node.count() == 5 && node.has(1));
}

#[test]
fn without_appendonly_and_save_points_nothing_is_written_or_removed() {
    let disk = MemoryDisk::new();
    Node::start(&disk).increment_times(2);
    let contents = || disk.list().unwrap().iter().map(|name| disk.get(name)).collect::<Vec<_>>();
    let before = contents();
    let node = Node::open(&disk, Options { appendonly: false, has_peers: true, ..options() }).unwrap();
    node.merge(&peer_export(10)).unwrap();
    assert_eq!(node.increment(), Ok(13));
    node.storage.tick(1 << 40);
    assert!(!node.storage.save_due(1 << 40));
    node.storage.close(false, 0).unwrap();
    assert_eq!(contents(), before);

    node.storage.save(0).unwrap();
    assert_eq!(disk.list().unwrap(), [SNAPSHOT]);
    assert_eq!(Node::start(&disk).count(), 13);
}

#[test]
fn recovery_reports_its_progress() {
    let disk = MemoryDisk::new();
    let node = Node::start(&disk);
    (0..40).for_each(|key| node.put(key, 100_000).unwrap());
    let mut reports = Vec::new();
    Storage::open(Arc::new(disk), new_store(), options(), 0, &mut |done, total| reports.push((done, total))).unwrap();
    assert!(reports.len() >= 4 && reports.is_sorted());
    assert_eq!(reports.last(), Some(&(node.storage.end(), node.storage.end())));
}

#[test]
fn flushes_on_many_threads_beside_upkeep_write_all_that_they_promise() {
    let disk = MemoryDisk::new();
    let node = Node::open(&disk, Options { fsync: Fsync::Always, backlog: 0, ..options() }).unwrap();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                node.storage.log.roll(2000).unwrap();
                node.storage.save(0).unwrap();
            }
        });
        let write = || {
            for _ in 0..2000 {
                increment(&node.store);
                let clock = node.store.clock();
                node.storage.flush().unwrap();
                assert!(node.storage.durable().covers(&clock));
            }
        };
        let outcomes = [scope.spawn(write), scope.spawn(write), scope.spawn(write)].map(|writer| writer.join());
        done.store(true, Relaxed);
        assert!(outcomes.iter().all(|outcome| outcome.is_ok()));
    });
    disk.crash(1);
    assert_eq!(Node::start(&disk).count(), 6000);
}

#[test]
fn a_real_directory_is_locked_recovered_and_checked() {
    let parent = tempfile::tempdir().unwrap();
    let path = parent.path().join("new/data");
    for run in 1..=3 {
        let node = Node::named("a", Arc::new(RealDisk::open(&path).unwrap()), options()).unwrap();
        assert!(matches!(RealDisk::open(&path), Err(StorageError::Locked { .. })));
        assert!(matches!(RealDisk::open_read_only(&path), Err(StorageError::Locked { .. })));
        node.merge(&peer_export(10)).unwrap();
        assert_eq!(node.increment(), Ok(11 * run));
        node.storage.close(run == 2, 0).unwrap();
        assert_eq!(node.storage.writable(), Err(StorageError::Closed));
    }
    let checked = |path| check(Arc::new(RealDisk::open_read_only(path).unwrap()));
    let summary = checked(&path).unwrap();
    assert!(summary.segments == 3 && summary.merge_files == 1 && summary.repairs.is_empty(), "{summary}");
    assert!(matches!(checked(parent.path()), Err(StorageError::NoData { .. })));
}

#[test]
fn an_identity_lasts_until_the_node_id_changes() {
    let disk = MemoryDisk::new();
    let open = |node_id, random| Identity::open(Arc::new(disk.clone()), node_id, random);
    let generated = open(None, 1).unwrap();
    disk.crash(0);
    assert_eq!(open(None, 2), Ok(generated.clone()));
    assert_eq!(open(Some(generated.node_id.as_str()), 3), Ok(generated.clone()));
    assert_eq!(open(Some("copy"), 4), Ok(Identity { node_id: NodeName::new("copy").unwrap(), member_id: MemberId(4) }));
    assert_eq!(open(None, 5).unwrap().member_id, MemberId(4));
    disk.put("identity", b"node-id a\n".to_vec());
    assert!(matches!(open(None, 6), Err(StorageError::BadText { .. })));
}

#[test]
fn peer_changes_survive_a_crash() {
    let disk = MemoryDisk::new();
    let load = || load_peers(Arc::new(disk.clone()));
    assert_eq!(load(), Ok(PeerChanges::default()));
    let address = |text: &str| text.parse().unwrap();
    let changes = PeerChanges { added: vec![address("a:1"), address("[::1]:2")], removed: vec![address("b:3")] };
    save_peers(Arc::new(disk.clone()), &changes).unwrap();
    disk.crash(0);
    assert_eq!(load(), Ok(changes));
    disk.put("peers", b"add a:1\nadd nonsense\n".to_vec());
    assert!(load().unwrap_err().to_string().contains("line 2"));
}
