//! One running node: its store, files and links, and what its clients share.
//!
//! A node exists from the moment that its directory is locked, and answers LOADING until [`Node::recover`] is done.

pub mod batons;
pub mod blocking;
pub mod clients;
pub mod events;
mod health;
mod latency;
pub mod memory;
mod peers;
mod profile;
pub mod pubsub;
pub mod slowlog;
pub mod stats;
mod stop;
mod upkeep;
pub mod watches;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

pub use stop::StopOptions;

use crate::config::Config;
use crate::crdt::{Origin, Time};
use crate::error::{Error, Result};
use crate::net::tls::Tls;
use crate::replication::proof::Credentials;
use crate::replication::{Links, Settings, Setup, Stage};
use crate::storage::{self, Disk, Identity, PeerChanges, RealDisk, Storage, StorageError};
use crate::store::{Counting, Gate, Layout, Preference, Store, Threshold, Txn};
use crate::types;
use crate::{logging, script, time};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

pub struct Node {
    pub identity: Identity,
    pub store: Arc<Store>,
    pub clients: clients::Clients,
    pub events: Arc<events::Events>,
    pub batons: batons::Batons,
    pub evictor: memory::Evictor,
    pub stats: stats::Stats,
    pub slowlog: slowlog::Slowlog,
    pub scripts: Arc<script::Scripts>,
    pub started: Instant,
    /// Drawn at the start. It is the origin's too.
    pub incarnation: u64,
    pub loading: Mutex<Loading>,
    pub is_saving: AtomicBool,
    /// Told once the node has stopped cleanly, and the process may end.
    pub stopped: tokio::sync::Notify,
    disk: Arc<dyn Disk>,
    config: RwLock<Arc<Config>>,
    config_version: AtomicU64,
    tls: RwLock<Tls>,
    /// Held while settings are passed on, so that older ones never arrive last.
    applying: Mutex<()>,
    peer_changes: Mutex<PeerChanges>,
    refusal_logged_ms: Mutex<Option<u64>>,
    /// From a start with no keys until the node has all that its peers had.
    is_unfilled: AtomicBool,
    running: OnceLock<Running>,
    is_halted: AtomicBool,
}

/// How far the recovery has come, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Loading {
    pub done: u64,
    pub total: u64,
}

/// What a node has once it has recovered.
pub struct Running {
    pub storage: Arc<Storage>,
    pub links: Arc<Links>,
}

impl Node {
    /// Locks the directory and learns who this node is.
    pub fn open(config: Config, tls: Tls) -> std::result::Result<Arc<Self>, StorageError> {
        let disk: Arc<dyn Disk> = Arc::new(RealDisk::open(&config.dir)?);
        let identity = Identity::open(disk.clone(), config.node_id.as_deref(), random())?;
        let (store, events) =
            (Arc::new(Store::new(Layout::default(), types::ALL)), Arc::new(events::Events::default()));
        store.set_observer(events.clone());
        let config = Config { node_id: Some(identity.node_id.to_string()), ..config };
        let node = Self {
            identity,
            store,
            clients: Default::default(),
            events,
            batons: Default::default(),
            evictor: Default::default(),
            stats: Default::default(),
            slowlog: Default::default(),
            scripts: Default::default(),
            started: Instant::now(),
            incarnation: random() as u64,
            loading: Default::default(),
            is_saving: Default::default(),
            stopped: Default::default(),
            peer_changes: storage::load_peers(disk.clone())?.into(),
            disk,
            config: Arc::new(config).into(),
            config_version: Default::default(),
            tls: tls.into(),
            applying: Default::default(),
            refusal_logged_ms: Default::default(),
            is_unfilled: true.into(),
            running: OnceLock::new(),
            is_halted: Default::default(),
        };
        node.apply_config();
        node.warn_of_certificates();
        Ok(Arc::new(node))
    }

    /// Reads the data back, and then starts the links and the upkeep. It blocks until then.
    pub fn recover(self: &Arc<Self>) -> std::result::Result<(), String> {
        let mut logged = Instant::now();
        let mut progress = |done: u64, total: u64| {
            *self.loading.lock() = Loading { done, total };
            if logged.elapsed() >= PROGRESS_INTERVAL {
                logged = Instant::now();
                tracing::info!("recovering: {}% of {} MB", done * 100 / total.max(1), total >> 20);
            }
        };
        let (disk, store) = (self.disk.clone(), self.store.clone());
        let storage = Storage::open(disk, store, self.storage_options(), time::wall().millis(), &mut progress);
        let storage = Arc::new(storage.map_err(|error| error.to_string())?);
        let origin = Origin { node: self.identity.node_id.clone(), incarnation: self.incarnation };
        self.store.begin(origin, self.identity.member_id).map_err(|error| error.to_string())?;

        let events = self.events.clone();
        let deliver =
            Box::new(move |publication: &crate::replication::Publication| _ = events.pubsub.publish(publication));
        let no_thread = |error| format!("cannot start a thread: {error}");
        // Before the links start, so that no peer's write counts as a key of this node's.
        let keys: usize = self.store.shared(time::wall()).censuses().map(|(_, census)| census.keys).sum();
        tracing::info!("keys read from disk: {keys}");
        self.is_unfilled.store(keys == 0, Ordering::Relaxed);
        // Settings may change during a recovery. A change from here on waits, and then finds the node running.
        let applying = self.applying.lock();
        let links = Links::start(self.store.clone(), storage.clone(), self.link_setup(), deliver).map_err(no_thread)?;
        // Only now is it known whether the mesh has other members, for whom the log must be kept.
        storage.set_options(self.storage_options());
        self.running.get_or_init(|| Running { storage, links });
        drop(applying);
        self.start_upkeep().map_err(no_thread)
    }

    #[inline]
    pub fn running(&self) -> Result<&Running> {
        self.running.get().ok_or_else(|| Error::coded("LOADING Redis is loading the dataset in memory"))
    }

    pub fn is_loading(&self) -> bool {
        self.running.get().is_none()
    }

    /// The time by which writes are stamped and keys expire.
    #[inline]
    pub fn now(&self) -> Time {
        Time::from_micros(self.now_micros())
    }

    #[inline]
    pub fn now_micros(&self) -> u64 {
        self.running.get().map_or_else(|| time::wall().micros(), |running| running.links.now_micros())
    }

    #[inline]
    pub fn stage(&self) -> Stage {
        self.running.get().map_or(Stage::Greeting, |running| running.links.stage())
    }

    /// A transaction for a client, unless the store is held for long or the node is stopping. Then try again later.
    #[inline]
    pub fn enter(&self, gate: Gate) -> Option<Txn<'_>> {
        let txn = self.store.enter_soon(self.now(), gate)?;
        (!self.is_halted.load(Ordering::Relaxed)).then_some(txn)
    }

    /// Fails if the log cannot take a write now.
    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.make_room(0)
    }

    /// Fails if the log cannot take a write with so many bytes of arguments now.
    #[inline]
    pub fn make_room(&self, bytes: usize) -> Result<()> {
        self.running()?.storage.make_room(bytes).map_err(|error| refused(&error))
    }

    /// Writes the log's buffer, as must happen before any reply that could show what is in it.
    #[inline]
    pub fn flush(&self) -> Result<()> {
        let Some(Running { storage, links, .. }) = self.running.get() else { return Ok(()) };
        storage.flush().map_err(|error| unlogged(&error))?;
        links.wake(storage.end());
        Ok(())
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    /// Changes whenever the settings do, so that a copy can be kept.
    #[inline]
    pub fn config_version(&self) -> u64 {
        self.config_version.load(Ordering::Acquire)
    }

    /// Changes the settings, all together or not at all.
    pub fn update_config(&self, change: impl FnOnce(&mut Config) -> Result<()>) -> Result<()> {
        let mut held = self.config.write();
        let mut config = Config::clone(&held);
        change(&mut config)?;
        *held = Arc::new(config);
        drop(held);
        self.config_version.fetch_add(1, Ordering::Release);
        self.apply_config();
        Ok(())
    }

    fn apply_config(&self) {
        let _applying = self.applying.lock();
        let config = self.config();
        let threshold = |entries, value| Threshold { entries, value, integers: config.set_max_intset_entries };
        self.store
            .set_threshold(types::ZSET, threshold(config.zset_max_listpack_entries, config.zset_max_listpack_value));
        self.store
            .set_threshold(types::HASH, threshold(config.hash_max_listpack_entries, config.hash_max_listpack_value));
        self.store.set_threshold(types::SET, threshold(config.set_max_listpack_entries, config.set_max_listpack_value));
        self.store.set_max_string(config.proto_max_bulk_len);
        let counts = config.maxmemory_policy.is_some_and(|policy| policy.preference == Preference::LeastFrequent);
        let counting = Counting { log_factor: config.lfu_log_factor, decay_minutes: config.lfu_decay_time };
        self.store.set_counting(counts.then_some(counting));
        self.events.tracking.set_max_keys(config.tracking_table_max_keys);
        self.clients.set_mail_limit(config.client_output_buffer_limit.pubsub().hard);
        logging::set_level(config.loglevel);
        self.events.set_notifications(config.notify_keyspace_events);
        if let Some(running) = self.running.get() {
            running.storage.set_options(self.storage_options());
            running.links.configure(self.link_setup());
        }
    }

    pub fn tls(&self) -> Tls {
        self.tls.read().clone()
    }

    /// Reads the certificates again, for connections from now on.
    pub fn reload_tls(&self, config: &Config) -> std::result::Result<(), String> {
        *self.tls.write() = Tls::load(config)?;
        self.warn_of_certificates();
        Ok(())
    }

    fn warn_of_certificates(&self) {
        let now = time::since_epoch().as_secs();
        for lifetime in self.tls().lifetimes.iter().filter(|lifetime| lifetime.is_near_end(now)) {
            tracing::warn!("{}; renew it, and load it with CONFIG SET {}", lifetime.describe(now), lifetime.setting);
        }
    }

    fn storage_options(&self) -> storage::Options {
        let config = self.config();
        storage::Options {
            appendonly: config.appendonly,
            fsync: config.appendfsync,
            save: config.save.clone(),
            backlog: config.repl_backlog_size,
            has_peers: !self.peer_addresses().is_empty() || self.store.members().present().len() > 1,
        }
    }

    fn link_setup(&self) -> Setup {
        let config = self.config();
        let settings = Settings {
            backlog: config.repl_backlog_size,
            max_clock_skew_ms: config.max_clock_skew.as_millis() as u64,
            expire_grace_ms: config.expire_grace.as_millis() as u64,
            forget_after_ms: Some(config.forget_after.as_millis() as u64).filter(|&millis| millis > 0),
            expects_peers: self.expects_peers(),
        };
        let credentials = Credentials { secret: config.link_secret().cloned(), tls: self.tls().client };
        Setup { settings, addresses: self.peer_addresses(), credentials, lanes: config.thread_count() / 2 }
    }
}

#[cold]
pub fn refused(error: &impl std::fmt::Display) -> Error {
    Error::coded(format!("MISCONF Errors writing to the AOF file: {error}"))
}

/// Not MISCONF, after which a client may safely send the write again.
#[cold]
fn unlogged(error: &StorageError) -> Error {
    Error::coded(format!("IOERR the write is applied, but is lost if the node stops before its log works: {error}"))
}

/// Drawn from the system's randomness, which keys the standard hasher.
fn random() -> u128 {
    let draw = || std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), time::since_epoch());
    u128::from(draw()) << 64 | u128::from(draw())
}
