//! Each function gives any bytes to one parser and then uses what it accepted. The fuzzers in `fuzz/` call them too.
//!
//! Checksums are put right first, or hardly any input would get past them.

use std::sync::Arc;

use zmesh::config::{Fsync, Sources};
use zmesh::crdt::document::Document;
use zmesh::crdt::{MemberId, NodeName, Origin, Time};
use zmesh::replication::{Hello, LinkId, Mesh, Now, Output, Settings};
use zmesh::resp::{Limits, Requests};
use zmesh::storage::{MemoryDisk, Options, Storage, StorageError};
use zmesh::store::{Access, ImageBuilder, Layout, Store};

pub const NOW: Now = Now { steady_ms: 0, wall: Time(1_700_000_000_000 << 12) };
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

pub fn hello(name: &str) -> Hello {
    let origin = Origin { node: NodeName::new(name).unwrap(), incarnation: 1 };
    Hello { version: 1, origin, member: MemberId(name.as_bytes()[0].into()) }
}

pub fn open(name: &str, disk: &MemoryDisk) -> Result<(Arc<Store>, Arc<Storage>), StorageError> {
    let store = Arc::new(Store::new(Layout { shards: 2, seed: Some(1) }));
    let options = Options { appendonly: true, fsync: Fsync::No, save: Vec::new(), backlog: 1 << 20, has_peers: true };
    let storage = Storage::open(Arc::new(disk.clone()), store.clone(), options, 0, &mut |_, _| {})?;
    store
        .begin(
            Origin { incarnation: store.origins().count() as u64 + 1, ..hello(name).origin },
            hello(name).member,
            NOW.wall,
        )
        .unwrap();
    Ok((store, Arc::new(storage)))
}

pub fn linked(store: &Arc<Store>, storage: &Arc<Storage>, peer: &str) -> (Mesh, LinkId) {
    let settings = Settings { backlog: 1 << 20, max_clock_skew_ms: 60_000, expire_grace_ms: 0, expects_peers: true };
    let mut mesh = Mesh::new(store.clone(), storage.clone(), settings, NOW);
    let link = mesh.link_up(hello(peer), NOW).unwrap();
    (mesh, link)
}

/// Whatever a store has taken, its own snapshot must load, or it could never start again.
fn assert_sound(store: &Store) {
    let (capture, copy) = (store.capture(), Store::new(Layout { shards: 2, seed: Some(2) }));
    let mut image = ImageBuilder::new(&copy, capture.checkpoint()).unwrap();
    capture.for_each_chunk(|chunk| image.push(chunk)).unwrap();
    copy.load(image.finish().unwrap());
    assert_eq!(copy.digest().0, store.digest().0);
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
        mesh.frontier().enforce(&store, &storage, now.wall);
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
    if let Ok((store, _)) = open("z", &disk) {
        assert_sound(&store);
    }
}

pub fn config(input: &[u8]) {
    // Without a slash, `include` and the secrets' files can name nothing outside the working directory.
    if input.contains(&b'/')
        || input
            .iter()
            .filter(|&&byte| byte != 0)
            .collect::<Vec<_>>()
            .windows(2)
            .any(|pair| matches!(pair, [b'2', b'f' | b'F']))
    {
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
    if txn.merge_document(b"k", document).is_ok() {
        assert_eq!(txn.merge_document(b"k", Document::parse(input, NOW.wall.millis()).unwrap()), Ok(0));
        if let Ok(Some(export)) = txn.export(b"k", false) {
            let again = Document::parse(&export.to_bytes(), NOW.wall.millis()).unwrap();
            txn.merge_document(b"copy", again).unwrap();
        }
    }
}
