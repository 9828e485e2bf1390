//! The log, snapshots and recovery. The store gives bytes their meaning; this module keeps them in files.
//!
//! The store's journal is drained into a log of numbered segments, which is also the backlog that peers are served
//! from. A snapshot holds the state at one point, and lets the segments before it go. A start loads the snapshot and
//! replays the log after it. Under `appendonly no` the same log lives in memory, and only while there are peers.
//!
//! - When [`Storage::flush`] succeeds, every record made before the call is written, and under `always` synced.
//! - The log has no holes: from any segment's header on, it holds every record that the store made.
//! - The snapshot and the log together hold all that was synced, at every step of every operation.
//! - Room is reserved ahead, so a full disk shows in [`Storage::writable`] before a write is applied.
//! - A failed sync is never tried again. The log is replaced, after a new snapshot.
//!
//! Nothing here starts a thread or reads a clock, so a seeded simulation can drive it on a [`MemoryDisk`].

mod block;
mod check;
mod disk;
mod error;
mod folder;
mod identity;
mod log;
mod recovery;
mod saving;
mod segment;
mod snapshot;
#[cfg(test)]
mod tests;
mod transfer;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

pub use check::{Summary, check};
pub use disk::{Disk, File, MemoryDisk, RealDisk};
pub use error::StorageError;
pub use identity::{Identity, PeerChanges, load_peers, save_peers};
pub use log::{Cursor, Lost, Read};
pub use segment::Position;
pub use transfer::{Export, Staged};

use crate::config::Fsync;
use crate::crdt::Clock;
use crate::store::Store;
use crate::tally;
use error::Result;
use folder::Folder;
use log::{Flush, Log, Retention};
use recovery::MergeFile;
use snapshot::SnapshotInfo;

const SYNC_INTERVAL_MS: u64 = 1000;
/// However small the backlog and the data, a peer that is being served may fall this far behind.
const MIN_PIN_LIMIT: u64 = 64 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// Fixed from the start: [`Storage::set_options`] does not change it.
    pub appendonly: bool,
    pub fsync: Fsync,
    /// Pairs of seconds and changes.
    pub save: Vec<(u64, u64)>,
    pub backlog: u64,
    pub has_peers: bool,
}

/// What `INFO persistence` shows.
#[derive(Clone, Debug)]
pub struct Status {
    /// When the last good snapshot was begun, or else when the node started.
    pub last_save_ms: u64,
    /// Why the latest snapshot failed, if it did.
    pub save_error: Option<StorageError>,
    pub saves: u64,
    pub saving: bool,
    pub changes_since_save: u64,
    pub snapshot_bytes: u64,
    pub log_bytes: u64,
    pub segments: usize,
    /// Why writes are refused, if they are.
    pub write_error: Option<StorageError>,
}

pub struct Storage {
    store: Arc<Store>,
    /// The data directory. Under `appendonly no` the log has another folder, in memory.
    folder: Folder,
    log: Arc<Log>,
    appendonly: bool,
    sync_each_flush: AtomicBool,
    next_merge: AtomicU64,
    /// Held for the whole of a save.
    saving: Mutex<()>,
    /// Held while a snapshot is written or merged.
    in_transit: Mutex<()>,
    /// Never held over I/O.
    state: Mutex<State>,
}

struct State {
    options: Options,
    snapshot: Option<SnapshotInfo>,
    /// What the snapshot lacks: the log from here on, and these files.
    unsaved_from: Position,
    merges: Vec<MergeFile>,
    saved_changes: u64,
    last_save_ms: u64,
    failed_save: Option<FailedSave>,
    saves: u64,
    last_sync_ms: u64,
    export_size: u64,
    acknowledged: Option<Clock>,
    upkeep_error: Option<StorageError>,
}

struct FailedSave {
    at_ms: u64,
    error: StorageError,
}

impl State {
    fn snapshot_size(&self) -> u64 {
        self.snapshot.as_ref().map_or(0, |snapshot| snapshot.size)
    }
}

impl Storage {
    /// Recovers the directory into `store`, which must be new, and starts the log; [`Store::begin`] comes next.
    /// `progress` is told the bytes done and the total, about once a megabyte.
    ///
    /// A full disk does not stop a start: the node serves reads, and takes writes once there is room.
    pub fn open(
        disk: Arc<dyn Disk>,
        store: Arc<Store>,
        options: Options,
        now_ms: u64,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<Self> {
        let folder = Folder::new(disk);
        let recovered = recovery::recover(&folder, &store, progress)?;
        recovered.repair(&folder)?;
        let (appendonly, log_is_behind) = (options.appendonly, recovered.log_is_behind_snapshot());
        let log = if appendonly {
            Log::new(folder.clone(), store.clone(), recovered.segments, recovered.end)
        } else {
            Log::new(Folder::new(Arc::new(MemoryDisk::new())), store.clone(), Vec::new(), 0)
        };
        let storage = Self {
            folder,
            log: Arc::new(log),
            appendonly,
            sync_each_flush: false.into(),
            next_merge: recovered.merges.iter().map(|merge| merge.id + 1).max().unwrap_or(1).into(),
            saving: Mutex::default(),
            in_transit: Mutex::default(),
            state: Mutex::new(State {
                options: options.clone(),
                snapshot: recovered.snapshot,
                unsaved_from: recovered.unsaved_from,
                merges: recovered.merges,
                saved_changes: store.changes(),
                last_save_ms: now_ms,
                failed_save: None,
                saves: 0,
                last_sync_ms: now_ms,
                export_size: 0,
                acknowledged: None,
                upkeep_error: None,
            }),
            store,
        };
        storage.store.set_sink(Arc::<Log>::downgrade(&storage.log));
        if appendonly && log_is_behind {
            storage.log.distrust(StorageError::LogBehindSnapshot { path: storage.folder.path("") });
        }
        storage.set_options(options);
        if storage.log.is_broken() || (storage.log.is_crowded() && !storage.store.needs_mending()) {
            storage.note_upkeep(storage.save(now_ms));
        }
        Ok(storage)
    }

    pub fn set_options(&self, options: Options) {
        self.sync_each_flush.store(self.appendonly && options.fsync == Fsync::Always, Relaxed);
        let keep_log = self.appendonly || options.has_peers;
        self.state.lock().options = Options { appendonly: self.appendonly, ..options };
        if keep_log {
            self.log.start();
        }
    }

    /// Writes every record made before the call, and under `always` syncs it, unless another thread has.
    ///
    /// After a failure the records are kept, and every call fails until they are written.
    #[inline]
    pub fn flush(&self) -> Result<()> {
        self.log.flush(if self.sync_each_flush.load(Relaxed) { Flush::Sync } else { Flush::Write })
    }

    /// Whether a write may be applied now.
    #[inline]
    pub fn writable(&self) -> Result<()> {
        self.log.writable()
    }

    /// Whether a write of about so many bytes may be applied now. Room for a large one is reserved first.
    #[inline]
    pub fn make_room(&self, bytes: usize) -> Result<()> {
        self.log.make_room(bytes)
    }

    /// Whether [`Self::make_room`] would return without waiting for the disk.
    #[inline]
    pub fn has_room(&self, bytes: usize) -> bool {
        self.log.has_room(bytes)
    }

    /// Writes and syncs every record made before the call.
    pub fn sync(&self) -> Result<()> {
        self.log.flush(Flush::Sync)
    }

    /// The periodic work, for about ten calls a second: it resumes, flushes, syncs, rolls and trims. It may wait for
    /// the disk, but writers do not wait for it.
    pub fn tick(&self, now_ms: u64) {
        let (sync_due, backlog, has_peers) = {
            let mut state = self.state.lock();
            let due = state.options.fsync != Fsync::No && now_ms.abs_diff(state.last_sync_ms) >= SYNC_INTERVAL_MS;
            if due {
                state.last_sync_ms = now_ms;
            }
            (due, state.options.backlog, state.options.has_peers)
        };
        if has_peers {
            self.log.start();
        }
        self.log.confirm_room();
        let resumed = self.log.resume();
        let flushed = self.flush();
        let synced = if sync_due { self.log.sync_written() } else { Ok(()) };
        // These three report their own failures. Trimming goes on regardless, since it may be what makes room.
        let rolled = match resumed.and(flushed).and(synced) {
            Ok(()) if self.appendonly => self.log.roll(log::segment_size(backlog)),
            // Memory is dearer than files, and goes back a segment at a time.
            Ok(()) if has_peers => self.log.roll(log::segment_size(0)),
            Ok(()) => self.log.stop_if_unread().and_then(|()| self.log.roll(log::segment_size(0))),
            Err(_) => Ok(()),
        };
        self.note_upkeep(rolled.and(self.trim()));
    }

    /// Cuts a backlog that is in memory down to about `room` bytes, oldest first. A peer that needed them gets a
    /// snapshot. What a peer is being sent stays, or it might never catch up.
    pub fn fit_backlog(&self, room: u64) {
        if !self.appendonly && self.log.extent().bytes > room {
            self.note_upkeep(self.trim_to(room));
        }
    }

    fn trim(&self) -> Result<()> {
        self.trim_to(u64::MAX)
    }

    fn trim_to(&self, room: u64) -> Result<()> {
        let state = self.state.lock();
        let saved = state.snapshot.as_ref().map(|snapshot| snapshot.clock.clone()).unwrap_or_default();
        let (acknowledged, backlog) = (state.acknowledged.clone(), state.options.backlog.min(room));
        let pin_limit = backlog.max(2 * state.snapshot_size().max(state.export_size)).max(MIN_PIN_LIMIT);
        drop(state);
        self.log.trim(&Retention {
            recoverable: &|clock| !self.appendonly || saved.covers(clock),
            acknowledged: &|clock| acknowledged.as_ref().is_some_and(|acknowledged| acknowledged.covers(clock)),
            // A segment is rolled between syncs, so on a slow disk a burst can make one many times its size.
            kept_size: if self.appendonly { 4 * log::segment_size(backlog) } else { 0 },
            backlog,
            room,
            pin_limit,
        })
    }

    /// Runs `work`, which writes or merges a snapshot. Each may take nearly as much memory as the data, so they take
    /// turns, and that memory does not count as data.
    fn transit<R>(&self, work: impl FnOnce() -> R) -> R {
        let _turn = self.in_transit.lock();
        tally::transit(work)
    }

    /// Logs a failure that loses nothing and will be tried again, but not each time that it is.
    fn note_upkeep(&self, result: Result<()>) {
        let Err(error) = result else { return };
        if self.state.lock().upkeep_error.replace(error.clone()).as_ref() != Some(&error) {
            tracing::warn!("{error}");
        }
    }

    /// Stops cleanly, with a snapshot if `save` or if the log is broken. After a failure the storage is still open.
    pub fn close(&self, save: bool, now_ms: u64) -> Result<()> {
        self.note_upkeep(self.log.resume());
        if self.appendonly && self.writable().is_ok() {
            self.note_upkeep(self.log.roll(u64::MAX));
        }
        if save || (self.appendonly && self.log.is_broken()) {
            self.save(now_ms)?;
        }
        let _no_save_under_way = self.saving.lock();
        self.log.close()
    }

    /// What this node will still hold after the failures that its settings guard against.
    pub fn durable(&self) -> Clock {
        let fsync = self.state.lock().options.fsync;
        match (self.appendonly, fsync) {
            (false, _) => self.store.clock(),
            (true, Fsync::No) => self.log.written_clock(),
            (true, Fsync::Always | Fsync::EverySec) => self.log.synced_clock(),
        }
    }

    /// Where the flushed log ends.
    #[inline]
    pub fn end(&self) -> Position {
        self.log.end()
    }

    /// A cursor at the start of the newest segment whose header's clock `reaches` accepts, or else of the oldest.
    /// `reaches` runs under a lock and must not call the storage.
    pub fn cursor(&self, reaches: &dyn Fn(&Clock) -> bool) -> Cursor {
        // Made first: it lies where the log will begin, and keeps a tick from stopping the log again.
        let cursor = self.log.cursor(reaches);
        if !self.appendonly {
            self.log.start();
        }
        cursor
    }

    /// Says what every peer holds. A log in memory drops that at once; one on disk keeps its backlog all the same,
    /// for peers that lose what they had, except for segments that a burst made huge.
    pub fn acknowledged(&self, clock: &Clock) {
        self.state.lock().acknowledged = Some(clock.clone());
    }

    pub fn status(&self) -> Status {
        let (extent, changes) = (self.log.extent(), self.store.changes());
        let state = self.state.lock();
        Status {
            last_save_ms: state.last_save_ms,
            save_error: state.failed_save.as_ref().map(|failed| failed.error.clone()),
            saves: state.saves,
            saving: self.saving.is_locked(),
            changes_since_save: changes.saturating_sub(state.saved_changes),
            snapshot_bytes: state.snapshot_size(),
            log_bytes: extent.bytes,
            segments: extent.segments,
            write_error: self.writable().err(),
        }
    }
}
