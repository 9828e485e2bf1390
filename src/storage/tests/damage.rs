//! Files that are torn, damaged, missing or foreign.

use super::*;

/// Three segments, from three runs of five increments each. The last run stopped cleanly.
fn three_runs() -> MemoryDisk {
    let disk = MemoryDisk::new();
    for _ in 0..3 {
        let node = Node::start(&disk);
        node.increment_times(5);
        node.storage.close(false, 0).unwrap();
    }
    disk
}

/// The message with which a start is refused. The check must agree, and neither may change a file.
fn refusal(disk: &MemoryDisk) -> String {
    let operations = disk.operations();
    let error = Node::open(disk, options()).err().expect("the start is refused");
    assert_eq!(check(Arc::new(disk.clone())).unwrap_err(), error);
    assert_eq!(disk.operations(), operations);
    error.to_string()
}

fn edited(disk: &MemoryDisk, name: &str, edit: impl FnOnce(&mut Vec<u8>)) -> MemoryDisk {
    let (copy, mut bytes) = (disk.deep_copy(), disk.get(name).unwrap());
    edit(&mut bytes);
    copy.put(name, bytes);
    copy
}

fn without(disk: &MemoryDisk, names: &[&str]) -> MemoryDisk {
    let copy = disk.deep_copy();
    names.iter().for_each(|name| copy.remove(name).unwrap());
    copy
}

#[test]
fn a_tail_torn_at_any_byte_keeps_the_whole_blocks_before_it() {
    let disk = MemoryDisk::new();
    let node = Node::start(&disk);
    let start = node.storage.end();
    let ends: Vec<_> = (0..6).map(|_| (node.increment().unwrap(), node.storage.end()).1).collect();
    for cut in start..=ends[5] {
        for zero_fill in [0, 4096] {
            let torn = edited(&disk, &SEGMENTS.name(1), |bytes| {
                bytes.truncate(cut as usize);
                bytes.resize(bytes.len() + zero_fill, 0);
            });
            let (original, left) = (disk.get(&SEGMENTS.name(1)).unwrap(), torn.get(&SEGMENTS.name(1)).unwrap());
            let whole = ends.iter().filter(|&&end| left.starts_with(&original[..end as usize])).count() as u64;
            let is_torn = zero_fill > 0 || (cut > start && !ends.contains(&cut));
            assert_eq!(check(Arc::new(torn.clone())).unwrap().repairs.len(), usize::from(is_torn));
            assert_eq!(Node::start(&torn).increment(), Ok(whole + 1), "cut at {cut}");
            assert_eq!(Node::start(&torn).count(), whole + 1, "cut at {cut}");
        }
    }
}

#[test]
fn garbage_after_the_last_block_is_cut_off() {
    let torn = edited(&three_runs(), &SEGMENTS.name(3), |bytes| bytes.extend([0xab; 700]));
    assert_eq!(Node::start(&torn).count(), 15);
}

#[test]
fn a_flipped_bit_anywhere_in_the_log_stops_the_start() {
    let disk = three_runs();
    for name in (1..=3).map(|number| SEGMENTS.name(number)) {
        let size = disk.get(&name).unwrap().len();
        // The end mark of the last segment holds no write, and is a torn tail if it is damaged.
        for offset in 0..size - if name == SEGMENTS.name(3) { block::HEADER } else { 0 } {
            let message = refusal(&edited(&disk, &name, |bytes| bytes[offset] ^= 0x10));
            assert!(message.contains(&name) && message.contains("offset"), "byte {offset}: {message}");
        }
    }
}

#[test]
fn an_earlier_segment_cut_at_any_byte_stops_the_start() {
    let (disk, name) = (three_runs(), SEGMENTS.name(2));
    for cut in 0..disk.get(&name).unwrap().len() {
        let message = refusal(&edited(&disk, &name, |bytes| bytes.truncate(cut)));
        assert!(message.contains(&format!("{name} is damaged at offset")), "cut at {cut}: {message}");
    }
}

#[test]
fn a_snapshot_that_is_flipped_cut_or_extended_stops_the_start() {
    let disk = three_runs();
    Node::start(&disk).storage.close(true, 0).unwrap();
    for offset in 0..disk.get(SNAPSHOT).unwrap().len() {
        assert!(refusal(&edited(&disk, SNAPSHOT, |bytes| bytes[offset] ^= 0x10)).contains(SNAPSHOT));
        assert!(refusal(&edited(&disk, SNAPSHOT, |bytes| bytes.truncate(offset))).contains(SNAPSHOT));
    }
    assert!(refusal(&edited(&disk, SNAPSHOT, |bytes| bytes.push(0))).contains("bytes after its end"));
}

#[test]
fn a_missing_segment_is_named() {
    let disk = three_runs();
    for name in [SEGMENTS.name(2), SEGMENTS.name(3)] {
        assert!(refusal(&without(&disk, &[&name])).contains(&format!("{name} is missing")));
    }
    assert!(refusal(&without(&disk, &[&SEGMENTS.name(1)])).contains("there were writes before log-0000000002"));
}

#[test]
fn swapped_segments_stop_the_start() {
    let disk = three_runs();
    let swapped = edited(&disk, &SEGMENTS.name(2), |bytes| *bytes = disk.get(&SEGMENTS.name(1)).unwrap());
    assert!(refusal(&swapped).contains("log-0000000002.zmesh is damaged"));
}

#[test]
fn a_missing_or_outdated_snapshot_stops_the_start() {
    let disk = MemoryDisk::new();
    let mut snapshots = Vec::new();
    for _ in 0..3 {
        let node = Node::open(&disk, Options { backlog: 0, ..options() }).unwrap();
        node.increment_times(2);
        node.storage.close(true, 0).unwrap();
        snapshots.push(disk.get(SNAPSHOT).unwrap());
    }
    assert!(refusal(&without(&disk, &[SNAPSHOT])).contains("snapshot.zmesh is missing"));
    let outdated = edited(&disk, SNAPSHOT, |bytes| *bytes = snapshots[0].clone());
    assert!(refusal(&outdated).contains("start from the snapshot alone"));
    assert_eq!(Node::start(&without(&outdated, &[HEAD, &SEGMENTS.name(3)])).count(), 2);
}

#[test]
fn a_missing_or_damaged_merge_file_stops_the_start() {
    let disk = MemoryDisk::new();
    Node::start(&disk).merge(&peer_export(7)).unwrap();
    let name = MERGES.name(MERGES.among(&disk.list().unwrap())[0]);
    assert!(refusal(&without(&disk, &[&name])).contains(&format!("{name} is missing")));
    assert!(refusal(&edited(&disk, &name, |bytes| bytes[40] ^= 1)).contains(&format!("{name} is damaged")));
}

#[test]
fn a_newer_version_stops_the_start() {
    let disk = three_runs();
    Node::start(&disk).storage.close(true, 0).unwrap();
    for name in [SNAPSHOT, &SEGMENTS.name(4)] {
        assert!(refusal(&edited(&disk, name, |bytes| bytes[8] = 3)).contains(&format!("{name} has format version 3")));
    }
}

#[test]
fn the_ways_out_that_the_messages_give_work() {
    let (disk, second) = (three_runs(), SEGMENTS.name(2));
    let last_write = disk.get(&second).unwrap().len() - block::HEADER - 1;
    let damaged = edited(&disk, &second, |bytes| bytes[last_write] ^= 1);
    let message = refusal(&damaged);
    let size = message.split("truncate -s ").nth(1).unwrap().split(')').next().unwrap().parse().unwrap();
    let cut = edited(&damaged, &second, |bytes| bytes.truncate(size));
    assert_eq!(Node::start(&without(&cut, &[HEAD, &SEGMENTS.name(3)])).count(), 9);

    Node::start(&disk).storage.close(true, 0).unwrap();
    let damaged = edited(&disk, &second, |bytes| bytes[last_write] ^= 1);
    assert!(refusal(&damaged).contains("delete the segments before log-0000000003.zmesh, which loses nothing"));
    assert_eq!(Node::start(&without(&damaged, &[&SEGMENTS.name(1), &second])).count(), 15);
}

#[test]
fn the_files_of_redis_point_to_zmesh_copy() {
    for name in ["dump.rdb", "appendonly.aof", "appendonlydir"] {
        let disk = MemoryDisk::new();
        disk.put(name, b"REDIS0011".to_vec());
        assert!(refusal(&disk).contains("`zmesh copy`"));
        assert!(matches!(Identity::open(Arc::new(disk), None, 1), Err(StorageError::RedisFiles { .. })));

        let beside_ours = three_runs();
        beside_ours.put(name, b"REDIS0011".to_vec());
        assert_eq!(Node::start(&beside_ours).count(), 15);
    }
}

#[test]
fn a_peers_snapshot_that_is_damaged_changes_nothing() {
    let disk = MemoryDisk::new();
    let (node, export) = (Node::start(&disk), peer_export(3));
    let files = disk.list().unwrap();
    for offset in 0..export.len() {
        let mut flipped = export.clone();
        flipped[offset] ^= 4;
        for bytes in [&flipped, &export[..offset]] {
            assert!(matches!(node.merge(bytes), Err(StorageError::BadTransfer { .. })), "byte {offset}");
        }
    }
    assert_eq!((node.count(), disk.list().unwrap()), (0, files));
}
