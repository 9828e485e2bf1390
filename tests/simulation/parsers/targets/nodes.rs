//! Nodes with no sockets, on disks in memory, for the targets to feed.

use std::sync::Arc;

use zmesh::command::{self, flag};
use zmesh::config::Fsync;
use zmesh::crdt::{MemberId, NodeName, Origin, Time};
use zmesh::replication::{Hello, LinkId, Mesh, Now, Settings};
use zmesh::resp::{OwnedRequest, Protocol, Reply, Request};
use zmesh::storage::{MemoryDisk, Options, Storage, StorageError};
use zmesh::store::{Access, DATABASES, Layout, Store};
use zmesh::types;

pub const NOW: Now = Now { steady_ms: 0, wall: Time(1_700_000_000_000 << 12) };
/// Of a string, and of a reply.
const MAX_BYTES: usize = 16 << 10;

/// Reads and writes of every type. `K` stands for the key.
const USES: &str = "CRDT.EXPLAIN K; CRDT.EXPORT K; CRDT.NEWEST K 0 9; PTTL K; OBJECT ENCODING K; \
    GET K; INCR K; INCRBYFLOAT K .5; APPEND K 1; HGETALL K; HINCRBY K a 1; HDEL K b; \
    ZRANGE K 0 -1 WITHSCORES; ZINCRBY K 1 a; ZPOPMIN K; SMEMBERS K; SADD K a; SREM K b; CRDT.COMPACT K 0; COPY K copy REPLACE";

pub type Node = (Arc<Store>, Arc<Storage>);

fn hello(name: &str) -> Hello {
    let origin = Origin { node: NodeName::new(name).unwrap(), incarnation: 1 };
    Hello {
        version: 2,
        origin,
        member: MemberId(name.as_bytes()[0].into()),
        writes: 2,
        is_mixed: false,
        dismisses: false,
    }
}

pub fn open(name: &str, disk: &MemoryDisk) -> Result<Node, StorageError> {
    let (store, Hello { origin, member, .. }) =
        (Arc::new(Store::new(Layout { shards: 2, seed: Some(1), ..Layout::default() }, types::ALL)), hello(name));
    let options = Options { appendonly: true, fsync: Fsync::No, save: Vec::new(), backlog: 1 << 20, has_peers: true };
    let storage = Storage::open(Arc::new(disk.clone()), store.clone(), options, 0, &mut |_, _| {})?;
    store.set_max_string(MAX_BYTES);
    store.begin(Origin { incarnation: store.origins().count() as u64 + 1, ..origin }, member).unwrap();
    store.set_time(NOW.wall);
    store.shared(Time::ZERO).move_on();
    Ok((store, Arc::new(storage)))
}

pub fn linked(store: &Arc<Store>, storage: &Arc<Storage>, peer: &str) -> (Mesh, LinkId) {
    let settings = Settings {
        backlog: 1 << 20,
        max_clock_skew_ms: 60_000,
        expire_grace_ms: 0,
        forget_after_ms: Some(1000),
        expects_peers: true,
    };
    let mut mesh = Mesh::new(store.clone(), storage.clone(), settings, NOW);
    let link = mesh.link_up(hello(peer), NOW).unwrap();
    (mesh, link)
}

pub fn merge(into: &Node, from: &Node) -> Result<(), StorageError> {
    let (export, mut staged) = (from.1.export().unwrap(), into.1.stage().unwrap());
    let mut bytes = vec![0; export.len() as usize];
    export.read_at(0, &mut bytes).unwrap();
    staged.append(&bytes).unwrap();
    into.1.merge(staged)
}

/// Runs a request if it needs only the store.
pub fn run(store: &Store, db: u8, request: Request, now: Time) {
    let Some(spec) = command::resolve(request).ok().filter(|spec| !spec.needs_connection()) else { return };
    let mut txn = if spec.has(flag::EXCLUSIVE) { store.exclusive(now) } else { store.shared(now) };
    let mut out = Reply::new(Protocol::Resp3);
    out.set_limit(MAX_BYTES);
    if let Err(error) = command::run(spec, request, db, &mut txn, &mut out) {
        assert!(!txn.has_written(), "{request:?} wrote, and then failed with {error}");
    }
}

/// Whatever a store has taken, commands must work on it, and its snapshot must load, or it could never start again.
pub fn assert_sound(store: &Store) {
    assert_loads(store);
    for db in 0..DATABASES {
        let (mut txn, mut keys) = (store.shared(NOW.wall), Vec::new());
        txn.lock(db, [], Access::Read);
        txn.walk().for_each_key(|key, _| keys.push(key.to_vec()));
        drop(txn);
        for (key, line) in keys.iter().flat_map(|key| USES.split(';').map(move |line| (key, line))) {
            let words = line.split_whitespace().map(|word| if word == "K" { key } else { word.as_bytes() });
            run(store, db, OwnedRequest::from_iter(words).as_request(), NOW.wall);
        }
    }
    assert_loads(store);
}

fn assert_loads(store: &Store) {
    let (capture, copy) =
        (store.capture(), Store::new(Layout { shards: 2, seed: Some(2), ..Layout::default() }, types::ALL));
    let mut image = copy.image_builder(capture.checkpoint()).unwrap();
    capture.for_each_chunk(|chunk| image.push(chunk)).unwrap();
    copy.load(image.finish().unwrap());
    assert_eq!(copy.digest().0, store.digest().0);
}
