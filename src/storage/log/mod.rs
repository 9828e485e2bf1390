//! The log while a node runs: group commit, syncing, and what happens when the disk fails.
//!
//! Whoever holds the append lock drains the store's journal into one block and writes it with one call. Drains are
//! numbered, so a thread that finds its records taken by another waits only until that drain is written or synced.
//! Syncs take their own lock and never hold the append lock while they wait for the disk.
//!
//! Locks are taken in this order: upkeep, syncing, appender, and then any other.

mod cursor;
mod upkeep;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub use cursor::{Cursor, Lost, Read};
pub use upkeep::{Retention, segment_size};

use super::block::{self, HEADER};
use super::error::{Result, StorageError};
use super::folder::Folder;
use super::segment::{Position, Segment};
use crate::crdt::Clock;
use crate::store::{Checkpoint, Sink, Store};
use crate::tally::Buffers;

/// Writes are refused unless this much room is reserved, so that those already under way still fit.
const HEADROOM: u64 = 256 << 10;
/// Room is reserved this far ahead, so that it is asked for rarely.
const RESERVE_STEP: u64 = 1 << 20;
const MAX_IDLE_BUFFER: usize = 4 << 20;

pub struct Log {
    pub folder: Folder,
    store: Arc<Store>,
    upkeep: Mutex<upkeep::Upkeep>,
    syncing: Mutex<()>,
    appender: Mutex<Appender>,
    /// Oldest first, with no gap between positions. The lock is never held over I/O.
    segments: Mutex<VecDeque<Arc<Segment>>>,
    /// The position of each live cursor.
    pins: Mutex<Vec<Weak<AtomicU64>>>,
    end: AtomicU64,
    /// The number of the last drain that was begun, written, and synced.
    drained: AtomicU64,
    written: AtomicU64,
    synced: AtomicU64,
    synced_clock: Mutex<Clock>,
    /// Why writes are refused; `healthy` says without a lock that there is no such reason.
    refusal: Mutex<Option<StorageError>>,
    healthy: AtomicBool,
}

/// How far a flush takes the records.
#[derive(Clone, Copy)]
pub enum Flush {
    Write,
    Sync,
}

struct Appender {
    tail: Tail,
    /// The next block: room for its header, then the records that are drained and not yet written.
    block: Vec<u8>,
    room: Buffers,
    /// What the log reaches once `block` is written.
    drained_clock: Clock,
    written_clock: Clock,
    /// The size to which the last segment can grow for certain.
    reserved: u64,
    /// Earlier segments whose ends may not be synced.
    unsynced: Vec<Arc<Segment>>,
}

enum Tail {
    Open(Arc<Segment>),
    /// A write failed. Its records wait in the block.
    Stalled(Arc<Segment>),
    /// Records wait in the journal for a segment with this header.
    Due(Checkpoint),
    /// The files cannot be trusted to hold what was written to them. Only a snapshot gets the log going again.
    Broken,
    /// Nobody would read the records, so they are dropped.
    Discarding,
    Closed,
}

impl Log {
    /// A log that goes on after `segments`, which are synced and end at `end`. It keeps nothing until it is started.
    pub fn new(folder: Folder, store: Arc<Store>, segments: Vec<Segment>, end: Position) -> Self {
        let clock = store.clock();
        let appender = Appender {
            tail: Tail::Discarding,
            block: vec![0; HEADER],
            room: Buffers::default(),
            drained_clock: Clock::default(),
            written_clock: clock.clone(),
            reserved: 0,
            unsynced: Vec::new(),
        };
        Self {
            folder,
            store,
            upkeep: Mutex::new(upkeep::Upkeep::after(segments.last())),
            syncing: Mutex::default(),
            appender: Mutex::new(appender),
            segments: Mutex::new(segments.into_iter().map(Arc::new).collect()),
            pins: Mutex::default(),
            end: end.into(),
            drained: 0.into(),
            written: 0.into(),
            synced: 0.into(),
            synced_clock: Mutex::new(clock),
            refusal: Mutex::default(),
            healthy: true.into(),
        }
    }

    pub fn end(&self) -> Position {
        self.end.load(Acquire)
    }

    pub fn written_clock(&self) -> Clock {
        self.appender.lock().written_clock.clone()
    }

    pub fn synced_clock(&self) -> Clock {
        self.synced_clock.lock().clone()
    }

    pub fn is_broken(&self) -> bool {
        !self.healthy.load(Relaxed) && matches!(self.appender.lock().tail, Tail::Broken)
    }

    #[inline]
    pub fn writable(&self) -> Result<()> {
        if self.healthy.load(Relaxed) { Ok(()) } else { self.refusal.lock().clone().map_or(Ok(()), Err) }
    }

    /// Fails unless `bytes` more fit behind the records that wait. That alone does not stop smaller writes.
    #[inline]
    pub fn make_room(&self, bytes: usize) -> Result<()> {
        self.writable()?;
        if self.has_room(bytes) { Ok(()) } else { self.reserve_ahead((self.store.pending_bytes() + bytes) as u64) }
    }

    /// Whether they fit in what is always reserved.
    #[inline]
    pub fn has_room(&self, bytes: usize) -> bool {
        ((self.store.pending_bytes() + bytes) as u64) < HEADROOM / 2
    }

    #[cold]
    fn reserve_ahead(&self, needed: u64) -> Result<()> {
        let appender = &mut *self.appender.lock();
        if let Tail::Open(segment) = &appender.tail {
            let size = self.end() - segment.base + needed;
            if size + HEADROOM > appender.reserved {
                appender.reserved = reserve(segment, size)?;
            }
        }
        Ok(())
    }

    /// Writes, and if asked syncs, every record made before the call.
    #[inline]
    pub fn flush(&self, flush: Flush) -> Result<()> {
        // A drain is counted before it empties the journal, so records that have left it are seen in `drained`.
        let done = match flush {
            Flush::Write => &self.written,
            Flush::Sync => &self.synced,
        };
        if !self.store.pending() && self.drained.load(SeqCst) <= done.load(Acquire) {
            return Ok(());
        }
        let drain = self.write_pending()?;
        match flush {
            Flush::Write => Ok(()),
            Flush::Sync => self.sync_through(drain),
        }
    }

    fn write_pending(&self) -> Result<u64> {
        let mut appender = self.appender.lock();
        match appender.tail {
            Tail::Open(_) | Tail::Discarding if self.store.pending() => {
                self.drain(&mut appender);
                self.write_block(&mut appender)?;
            }
            Tail::Open(_) | Tail::Discarding => {}
            Tail::Stalled(_) | Tail::Due(_) | Tail::Broken | Tail::Closed => return Err(self.reason()),
        }
        Ok(self.written.load(Relaxed))
    }

    fn drain(&self, appender: &mut Appender) {
        self.drained.fetch_add(1, SeqCst);
        appender.drained_clock = self.store.drain(&mut appender.block);
        appender.room.set(appender.block.capacity());
    }

    fn drain_and_checkpoint(&self, appender: &mut Appender) -> Checkpoint {
        self.drained.fetch_add(1, SeqCst);
        let checkpoint = self.store.drain_and_checkpoint(&mut appender.block);
        appender.room.set(appender.block.capacity());
        appender.drained_clock = checkpoint.clock.clone();
        checkpoint
    }

    /// Writes the drained records to an open tail, or stalls it.
    fn write_block(&self, appender: &mut Appender) -> Result<()> {
        if let Tail::Open(segment) = &appender.tail
            && appender.block.len() > HEADER
        {
            let offset = self.end() - segment.base;
            let size = offset + appender.block.len() as u64;
            if size + HEADROOM > appender.reserved && self.healthy.load(Relaxed) {
                match reserve(segment, size) {
                    Ok(reserved) => appender.reserved = reserved,
                    Err(error) => self.refuse(error),
                }
            }
            block::seal(&mut appender.block, segment.place(offset));
            if let Err(error) = segment.file.write_at(offset, &appender.block) {
                appender.tail = Tail::Stalled(segment.clone());
                self.refuse(error.clone());
                return Err(error);
            }
            self.end.store(segment.base + size, Release);
        }
        appender.clear_block();
        appender.written_clock = std::mem::take(&mut appender.drained_clock);
        self.written.store(self.drained.load(Relaxed), Release);
        Ok(())
    }

    /// Syncs what is written, even while later writes fail.
    pub fn sync_written(&self) -> Result<()> {
        self.sync_through(self.written.load(Acquire))
    }

    fn sync_through(&self, drain: u64) -> Result<()> {
        let _syncing = self.syncing.lock();
        if self.synced.load(Acquire) >= drain {
            return Ok(());
        }
        let (segments, written, clock) = {
            let mut appender = self.appender.lock();
            let last = match &appender.tail {
                Tail::Open(segment) | Tail::Stalled(segment) => Some(segment.clone()),
                Tail::Discarding => None,
                Tail::Due(_) | Tail::Broken | Tail::Closed => return Err(self.reason()),
            };
            let segments: Vec<_> = appender.unsynced.drain(..).chain(last).collect();
            (segments, self.written.load(Relaxed), appender.written_clock.clone())
        };
        // The system may have dropped the pages that it failed to write, so a second sync would succeed and lie.
        segments
            .iter()
            .try_for_each(|segment| segment.file.sync())
            .inspect_err(|error| self.distrust(error.clone()))?;
        *self.synced_clock.lock() = clock;
        self.synced.store(written, Release);
        Ok(())
    }

    /// Gives up on the log's files.
    pub fn distrust(&self, error: StorageError) {
        let mut appender = self.appender.lock();
        if !matches!(appender.tail, Tail::Closed) {
            appender.tail = Tail::Broken;
            self.refuse(error);
        }
    }

    /// Writes and syncs all that can be. Records that the disk does not take are given up, as in a crash: no flush has
    /// succeeded since they were made, so nobody was told that they are written.
    pub fn close(&self) -> Result<()> {
        let _upkeep = self.upkeep.lock();
        let _syncing = self.syncing.lock();
        let appender = &mut *self.appender.lock();
        match &appender.tail {
            Tail::Discarding | Tail::Closed => return Ok(()),
            Tail::Broken => return Err(self.reason()),
            Tail::Due(_) => {}
            Tail::Open(segment) | Tail::Stalled(segment) => {
                let segment = segment.clone();
                if let Err(error) = self.write_end(&segment, appender) {
                    tracing::warn!("the log ends as after a crash: {error}");
                }
                appender.unsynced.push(segment);
            }
        }
        let synced = appender.unsynced.drain(..).try_for_each(|segment| segment.file.sync());
        if let Err(error) = synced {
            appender.tail = Tail::Broken;
            self.refuse(error.clone());
            return Err(error);
        }
        *self.synced_clock.lock() = appender.written_clock.clone();
        self.synced.store(self.written.load(Relaxed), Release);
        appender.tail = Tail::Closed;
        *self.refusal.lock() = Some(StorageError::Closed);
        self.healthy.store(false, Relaxed);
        Ok(())
    }

    /// Ends the log with an empty block, by which the next start knows that the block before it is not torn.
    fn write_end(&self, segment: &Segment, appender: &mut Appender) -> Result<()> {
        if matches!(appender.tail, Tail::Stalled(_)) {
            return Err(self.reason());
        }
        self.drain(appender);
        self.write_block(appender)?;
        let (offset, mut block) = (self.end() - segment.base, [0; HEADER]);
        block::seal(&mut block, segment.place(offset));
        segment.file.write_at(offset, &block)?;
        segment.file.truncate(offset + HEADER as u64)
    }

    fn reason(&self) -> StorageError {
        self.refusal.lock().clone().unwrap_or(StorageError::Closed)
    }

    fn refuse(&self, error: StorageError) {
        let mut refusal = self.refusal.lock();
        if refusal.is_none() {
            tracing::error!("writes are refused until the disk works again: {error}");
        }
        *refusal = Some(error);
        self.healthy.store(false, Relaxed);
    }

    fn accept(&self) {
        let mut refusal = self.refusal.lock();
        if refusal.take().is_some() {
            tracing::info!("the log takes writes again");
        }
        self.healthy.store(true, Relaxed);
    }
}

impl Sink for Log {
    fn make_room(&self, bytes: usize) -> std::result::Result<(), String> {
        self.make_room(bytes).map_err(|error| error.to_string())
    }

    fn write_out(&self) -> std::result::Result<(), String> {
        self.flush(Flush::Write).map_err(|error| error.to_string())
    }
}

impl Appender {
    fn clear_block(&mut self) {
        self.block.truncate(HEADER);
        self.block.shrink_to(MAX_IDLE_BUFFER);
        self.room.set(self.block.capacity());
    }
}

/// Reserves room beyond `size`, and returns how far the segment can now grow.
fn reserve(segment: &Segment, size: u64) -> Result<u64> {
    let up_to = |reserved| segment.file.reserve(reserved).map(|()| reserved);
    up_to(size + RESERVE_STEP).or_else(|_| up_to(size + HEADROOM))
}
