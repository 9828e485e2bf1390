//! Storage is tested with a real store. Most tests count increments, since a counter shows a lost write and a
//! repeated one alike.

mod backlog;
mod crashes;
mod damage;
mod failing;
mod lifecycle;

use super::folder::{HEAD, MERGES, SEGMENTS, SNAPSHOT};
use super::*;
use crate::codec::Malformed;
use crate::crdt::{MemberId, NodeName, Origin, Time};
use crate::store::{Access, Event, Layout, Txn};
use crate::types;
use crate::types::string::{self, Expiry};

const COUNTER: &[u8] = b"n";

fn options() -> Options {
    Options { appendonly: true, fsync: Fsync::EverySec, save: Vec::new(), backlog: 256 << 20, has_peers: false }
}

fn new_store() -> Arc<Store> {
    Arc::new(Store::new(Layout { shards: 2, seed: Some(1), ..Layout::default() }, types::ALL))
}

fn with_key<T>(store: &Store, key: &[u8], work: impl FnOnce(&mut Txn) -> T) -> T {
    let mut txn = store.shared(Time::from_millis(1000));
    txn.lock(0, [key], Access::Write);
    let result = work(&mut txn);
    txn.commit();
    result
}

fn increment(store: &Store) -> u64 {
    with_key(store, COUNTER, |txn| string::increment(txn, COUNTER, 1).unwrap() as u64)
}

fn count(store: &Store) -> u64 {
    let parse = |text: &[u8]| str::from_utf8(text).unwrap().parse().unwrap();
    with_key(store, COUNTER, |txn| string::read(txn, COUNTER).unwrap().map_or(0, |text| parse(&text)))
}

/// Feeds a store that has not begun with all that a cursor can read.
fn replay(cursor: &mut Cursor, follower: &Store) -> Result<(), Lost> {
    while let Some(read) = cursor.next()? {
        match read {
            Read::Start(checkpoint) => follower.adopt(checkpoint).unwrap(),
            Read::Records(records) => follower.replay(records, |_| Err(Malformed("no merge was made"))).unwrap(),
        }
    }
    Ok(())
}

/// The export of another node, which has made so many increments.
fn peer_export(increments: u64) -> Vec<u8> {
    let peer = Node::named("peer", Arc::new(MemoryDisk::new()), options()).unwrap();
    peer.increment_times(increments);
    let export = peer.storage.export().unwrap();
    let mut bytes = vec![0; export.len() as usize];
    export.read_at(0, &mut bytes).unwrap();
    bytes
}

/// A store and its storage, used as a server uses them. Dropping it is `kill -9`.
struct Node {
    store: Arc<Store>,
    storage: Storage,
}

impl Node {
    fn named(name: &str, disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        // Of one width when encoded, so that sizes and offsets are the same in every run.
        static INCARNATION: AtomicU64 = AtomicU64::new(1 << 40);
        let store = new_store();
        let storage = Storage::open(disk, store.clone(), options, 0, &mut |_, _| {})?;
        let origin = Origin { node: NodeName::new(name).unwrap(), incarnation: INCARNATION.fetch_add(1, Relaxed) };
        store.begin(origin, MemberId(name.len() as u128)).unwrap();
        // A node starts even if its join cannot be written yet.
        storage.flush().ok();
        Ok(Self { store, storage })
    }

    fn open(disk: &MemoryDisk, options: Options) -> Result<Self> {
        Self::named("a", Arc::new(disk.clone()), options)
    }

    fn start(disk: &MemoryDisk) -> Self {
        Self::open(disk, options()).unwrap()
    }

    fn increment(&self) -> Result<u64> {
        self.storage.writable()?;
        let count = increment(&self.store);
        self.storage.flush().map(|()| count)
    }

    fn increment_times(&self, times: u64) {
        for _ in 0..times {
            self.increment().unwrap();
        }
    }

    fn count(&self) -> u64 {
        count(&self.store)
    }

    /// Sets a numbered key to a value of `size` bytes, which compresses if the number is odd.
    fn put(&self, number: u64, size: usize) -> Result<()> {
        let (key, mut value) = (number.to_le_bytes(), vec![b'x'; size]);
        if number.is_multiple_of(2) {
            fastrand::Rng::with_seed(number).fill(&mut value);
        }
        self.storage.writable()?;
        with_key(&self.store, &key, |txn| string::set(txn, &key, &value, Expiry::Never, Event::Set));
        self.storage.flush()
    }

    fn has(&self, number: u64) -> bool {
        with_key(&self.store, &number.to_le_bytes(), |txn| txn.kind(&number.to_le_bytes()).is_some())
    }

    fn merge(&self, export: &[u8]) -> Result<()> {
        let mut staged = self.storage.stage()?;
        export.chunks(100).try_for_each(|piece| staged.append(piece))?;
        self.storage.merge(staged)
    }
}
