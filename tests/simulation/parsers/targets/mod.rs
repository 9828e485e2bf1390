//! Each function gives any bytes to one parser and then uses what it accepted. The fuzzers in `fuzz/` call them too.
//!
//! Checksums are put right first, or hardly any input would get past them.

pub mod nodes;

use zmesh::config::Sources;
use zmesh::crdt::Time;
use zmesh::replication::{Now, Output};
use zmesh::resp::{Limits, Requests};
use zmesh::storage::MemoryDisk;
use zmesh::store::Access;
use zmesh::types::document::{self, Document, Form};

use self::nodes::{NOW, assert_sound, linked, merge, open, run};

pub const FILES: [&str; 2] = ["snapshot.zmesh", "log-0000000001.zmesh"];

/// The requests must be the same however the input is split.
pub fn requests(input: &[u8]) {
    let scan = |step: usize| {
        let (mut requests, mut found) = (Requests::new(), Vec::new());
        let ended = input.chunks(step).try_for_each(|piece| {
            requests.buffer().extend_from_slice(piece);
            let scanned = requests.scan(Limits::DEFAULT, usize::MAX);
            found.extend((0..requests.len()).map(|index| Vec::from_iter(requests.get(index).iter().map(Vec::from))));
            requests.consume(usize::MAX);
            scanned
        });
        (found, ended)
    };
    assert_eq!(scan(usize::MAX), scan(1 + input.len() % 7));
}

/// Each request goes to one of two nodes. `SWAP` turns to the other, `PULL` merges the other's state, and `LATER` lets a
/// minute pass. In the end the nodes must agree, and each must recover what it held.
pub fn commands(input: &[u8]) {
    let (mut requests, mut now) = (Requests::new(), NOW.wall);
    requests.buffer().extend_from_slice(input);
    let _ = requests.scan(Limits::DEFAULT, usize::MAX);
    let mut nodes =
        ["a", "b"].map(|name| (name, MemoryDisk::new())).map(|(name, disk)| (open(name, &disk).unwrap(), disk));
    for request in (0..requests.len()).map(|index| requests.get(index)) {
        let [(node, _), (other, _)] = &nodes;
        match request.get(0) {
            Some(b"SWAP") => nodes.swap(0, 1),
            Some(b"PULL") => merge(node, other).unwrap(),
            Some(b"LATER") => now = Time::from_millis(now.millis() + 60_000),
            _ => run(&node.0, 0, request, now),
        }
    }
    let [(first, _), (second, _)] = &nodes;
    merge(first, second).unwrap();
    merge(second, first).unwrap();
    let digest = first.0.digest().0;
    for (node, disk) in nodes {
        assert_eq!(node.0.digest().0, digest, "the nodes differ");
        drop(node);
        assert_eq!(open("c", &disk).unwrap().0.digest().0, digest, "the files differ");
    }
}

/// The first byte holds a frame's flags, and the rest is its body. With its lowest bit set, the rest is sent as it is.
pub fn frames(input: &[u8]) {
    let [flags, body @ ..] = input else { return };
    let word = (body.len() as u32 | u32::from(flags & 0xc0) << 24).to_le_bytes();
    let frame = [&word[..], &crc32fast::hash(&[&word[..], body].concat()).to_le_bytes(), body].concat();
    let (store, storage) = open("a", &MemoryDisk::new()).unwrap();
    let (mut mesh, link) = linked(&store, &storage, "b");
    mesh.receive(link, if flags & 1 == 1 { body } else { &frame }, NOW);
    for steady_ms in [50, 3000] {
        let now = Now { steady_ms, ..NOW };
        mesh.tick(now);
        while mesh.poll(now) {}
        while let Some(output) = mesh.next_output() {
            if let Output::Job(job) = output {
                mesh.finish(job.run(&store, &storage), now);
            }
        }
        mesh.frontier().collect(&store, &storage);
        mesh.frontier().erase_expired(&store, &storage, now.wall);
        mesh.view(now);
    }
    assert_sound(&store);
}

/// The first byte chooses one of [`FILES`], and the rest is that file.
pub fn files(input: &[u8]) {
    let [choice, file @ ..] = input else { return };
    let (number, mut file, mut offset) = (usize::from(choice & 1), file.to_vec(), 12);
    while let Some((header, rest)) = file.get_mut(offset..).and_then(<[u8]>::split_first_chunk_mut::<16>) {
        let length = u64::from_le_bytes(header[..8].try_into().unwrap()).min(rest.len() as u64) as usize;
        header[8..12].copy_from_slice(&crc32fast::hash(&rest[..length]).to_le_bytes());
        let covered = [&(number as u64).to_le_bytes()[..], &(offset as u64).to_le_bytes(), &header[..12]].concat();
        header[12..].copy_from_slice(&crc32fast::hash(&covered).to_le_bytes());
        offset += header.len() + length;
    }
    let disk = MemoryDisk::new();
    disk.put(FILES[number], file);
    if let Ok(node) = open("z", &disk) {
        let peer = open("y", &MemoryDisk::new()).unwrap();
        let before = peer.0.digest();
        if let Err(refusal) = merge(&peer, &node) {
            // The file may name the peer itself as a writer.
            assert!(refusal.to_string().contains("this node never made"), "{refusal}");
            return assert_eq!(peer.0.digest(), before);
        }
        assert_sound(&node.0);
        assert_sound(&peer.0);
        merge(&node, &peer).unwrap();
    }
}

pub fn config(input: &[u8]) {
    // Without a slash, `include` and the secrets' files can name nothing outside the working directory.
    // That goes for its escape, `\x2f`, and for UTF-16 too.
    let text: Vec<_> = input.iter().filter(|&&byte| byte != 0).map(u8::to_ascii_lowercase).collect();
    if text.contains(&b'/') || text.windows(2).any(|pair| pair == b"2f") {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, input).unwrap();
    if let Ok((config, _)) = (Sources { file: Some(file.path().into()), ..Sources::default() }).load() {
        assert!(!config.get_all().is_empty());
    }
}

/// A document that merges must change nothing the second time, and its export must merge too.
pub fn documents(input: &[u8]) {
    let Ok(document) = Document::parse(input, NOW.wall.millis()) else { return };
    let (store, _storage) = open("a", &MemoryDisk::new()).unwrap();
    let mut txn = store.shared(NOW.wall);
    txn.lock(0, [&b"k"[..], b"copy"], Access::Write);
    if document::merge(&mut txn, b"k", document).is_ok() {
        assert_eq!(document::merge(&mut txn, b"k", Document::parse(input, NOW.wall.millis()).unwrap()), Ok(0));
        if let Ok(Some(export)) = document::export(&txn, b"k", Form::Own) {
            let again = Document::parse(&export.to_bytes(), NOW.wall.millis()).unwrap();
            document::merge(&mut txn, b"copy", again).unwrap();
        }
    }
}
