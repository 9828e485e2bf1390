//! Client-side caching: who may have cached which keys, and telling them when one changes, on this node or another.
//!
//! As in Redis a key is known by its name alone, whatever its database. To tell a client too often is always safe.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use crate::node::clients::Client;
use crate::resp::{Protocol, Reply};

const SHARDS: usize = 16;
/// A name counts as one more key for each so many bytes, so that long ones cannot fill the memory.
const BYTES_IN_A_KEY: usize = 256;

thread_local! {
    /// The client whose command this thread is running, if that is not to hear of its own writes.
    static WRITER: Cell<Option<u64>> = const { Cell::new(None) };
}

/// While this lives, the thread's writes are one client's, or nobody's.
pub struct Writer {
    before: Option<u64>,
}

impl Writer {
    pub fn new(client: Option<u64>) -> Self {
        Self { before: WRITER.replace(client) }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        WRITER.set(self.before);
    }
}

/// A client that tracks keys.
pub struct Tracker {
    pub client: Arc<Client>,
    /// The client that gets its messages and its id, if that is another.
    pub redirect: Option<(Weak<Client>, u64)>,
    pub is_redirect_broken: AtomicBool,
}

impl Tracker {
    /// Zero if it gets its own messages.
    pub fn redirect_id(&self) -> u64 {
        self.redirect.as_ref().map_or(0, |&(_, id)| id)
    }

    /// With no key, all have changed.
    fn tell(&self, key: Option<&[u8]>) {
        let redirected =
            self.redirect.as_ref().map(|(target, _)| target.upgrade().filter(|target| !target.is_killed()));
        let target = match &redirected {
            None => &self.client,
            Some(Some(target)) => target,
            Some(None) => return self.report_broken_redirect(),
        };
        let write_keys = |out: &mut Reply| match key {
            Some(key) => {
                out.array(1);
                out.bulk(key);
            }
            None => out.null(),
        };
        if target.protocol() == Protocol::Resp3 {
            target.post(|out| {
                out.push(2);
                out.bulk("invalidate");
                write_keys(out);
            });
        } else if redirected.is_some() && target.details.lock().is_subscriber() {
            target.post(|out| {
                out.push(3);
                ["message", "__redis__:invalidate"].into_iter().for_each(|word| out.bulk(word));
                write_keys(out);
            });
        }
    }

    fn report_broken_redirect(&self) {
        self.is_redirect_broken.store(true, Ordering::Relaxed);
        if self.client.protocol() == Protocol::Resp3 {
            self.client.post(|out| {
                out.push(2);
                out.bulk("tracking-redir-broken");
                out.integer(self.redirect_id() as i64);
            });
        }
    }
}

#[derive(Default)]
struct Trackers {
    /// By their clients' ids.
    all: HashMap<u64, Arc<Tracker>>,
    /// Who hears of all keys that begin so.
    prefixes: BTreeMap<Vec<u8>, BTreeSet<u64>>,
}

impl Trackers {
    fn tell(&self, clients: impl Iterator<Item = u64>, key: Option<&[u8]>) {
        clients.filter_map(|id| self.all.get(&id)).for_each(|tracker| tracker.tell(key));
    }
}

type Readers = BTreeMap<Box<[u8]>, SmallVec<[u64; 2]>>;

/// `trackers` is never locked while one of `readers` is.
#[derive(Default)]
pub struct Tracking {
    trackers: RwLock<Trackers>,
    tracker_count: AtomicUsize,
    readers: [Mutex<Readers>; SHARDS],
    key_count: AtomicUsize,
    max_keys: AtomicUsize,
}

fn weight(key: &[u8]) -> usize {
    1 + key.len() / BYTES_IN_A_KEY
}

impl Tracking {
    #[inline]
    pub fn client_count(&self) -> usize {
        self.tracker_count.load(Ordering::Relaxed)
    }

    pub fn key_count(&self) -> usize {
        self.key_count.load(Ordering::Relaxed)
    }

    pub fn prefix_count(&self) -> usize {
        self.trackers.read().prefixes.len()
    }

    /// With 0, any number.
    pub fn set_max_keys(&self, count: usize) {
        self.max_keys.store(count, Ordering::Relaxed);
    }

    /// Adds a tracker, in place of any that its client has, and some more prefixes for it.
    pub fn enrol<'p>(&self, tracker: Arc<Tracker>, prefixes: impl Iterator<Item = &'p [u8]>) {
        let (id, trackers) = (tracker.client.id, &mut *self.trackers.write());
        trackers.all.insert(id, tracker);
        prefixes.for_each(|prefix| _ = trackers.prefixes.entry(prefix.into()).or_default().insert(id));
        self.tracker_count.store(trackers.all.len(), Ordering::Relaxed);
    }

    pub fn dismiss(&self, client: u64) {
        let trackers = &mut *self.trackers.write();
        trackers.all.remove(&client);
        trackers.prefixes.retain(|_, clients| !(clients.remove(&client) && clients.is_empty()));
        self.tracker_count.store(trackers.all.len(), Ordering::Relaxed);
        if trackers.all.is_empty() {
            self.forget_keys();
        }
    }

    fn forget_keys(&self) {
        for shard in &self.readers {
            let keys = std::mem::take(&mut *shard.lock());
            self.key_count.fetch_sub(keys.keys().map(|key| weight(key)).sum(), Ordering::Relaxed);
        }
    }

    fn readers_of(&self, key: &[u8]) -> &Mutex<Readers> {
        &self.readers[xxhash_rust::xxh3::xxh3_64(key) as usize % SHARDS]
    }

    /// Notes that a client has read a key. That must still be locked, so that no write slips in between.
    pub fn note_read(&self, key: &[u8], client: u64) {
        let trackers = self.trackers.read();
        let mut readers = self.readers_of(key).lock();
        if !readers.contains_key(key) {
            readers.insert(key.into(), SmallVec::new());
            self.key_count.fetch_add(weight(key), Ordering::Relaxed);
        }
        if let Some(clients) = readers.get_mut(key).filter(|clients| !clients.contains(&client)) {
            if clients.len() == clients.capacity() {
                clients.retain(|id| trackers.all.contains_key(id));
            }
            clients.push(client);
        }
        while (1..self.key_count()).contains(&self.max_keys.load(Ordering::Relaxed)) {
            let next = readers.range::<[u8], _>((Excluded(key), Unbounded)).next().or(readers.first_key_value());
            let Some((dropped, clients)) = next.map(|(key, _)| key.clone()).and_then(|key| readers.remove_entry(&key))
            else {
                break;
            };
            self.key_count.fetch_sub(weight(&dropped), Ordering::Relaxed);
            trackers.tell(clients.into_iter(), Some(&dropped));
        }
    }

    /// Tells those who may have cached a key, except the writer if `spares_writer`.
    pub fn invalidate(&self, key: &[u8], spares_writer: bool) {
        if self.client_count() == 0 {
            return;
        }
        let readers = self.readers_of(key).lock().remove(key);
        if readers.is_some() {
            self.key_count.fetch_sub(weight(key), Ordering::Relaxed);
        }
        let (trackers, writer) = (self.trackers.read(), WRITER.get().filter(|_| spares_writer));
        let listeners = trackers.prefixes.iter().filter(|(prefix, _)| key.starts_with(prefix)).flat_map(|(_, ids)| ids);
        trackers.tell(readers.iter().flatten().chain(listeners).copied().filter(|&id| Some(id) != writer), Some(key));
    }

    pub fn invalidate_all(&self) {
        let trackers = self.trackers.read();
        self.forget_keys();
        trackers.tell(trackers.all.keys().copied(), None);
    }
}
