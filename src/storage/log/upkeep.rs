//! The slow work on the log, done beside the writers: starting, rolling and dropping segments, and resuming after a
//! failure. One such job runs at a time, and none waits for a sync while it holds the append lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::{Appender, HEADROOM, Log, Tail, reserve};
use crate::crdt::Clock;
use crate::storage::error::Result;
use crate::storage::folder::{Handle, SEGMENTS};
use crate::storage::segment::{self, Segment};
use crate::store::Checkpoint;

const MIN_SEGMENT: u64 = 2 << 20;
const MAX_SEGMENT: u64 = 16 << 20;
/// Each start leaves a short segment. Past this many the older half go, whatever the backlog would keep.
const MAX_SHORT_SEGMENTS: usize = 64;

/// The log is dropped a segment at a time, so a segment is a small part of the backlog.
pub fn segment_size(backlog: u64) -> u64 {
    (backlog / 16).clamp(MIN_SEGMENT, MAX_SEGMENT)
}

pub(super) struct Upkeep {
    next_number: u64,
    /// The segment that `log.head` should name and does not yet.
    unnamed: Option<u64>,
}

impl Upkeep {
    pub(super) fn after(last: Option<&Segment>) -> Self {
        Self { next_number: last.map_or(1, |segment| segment.number + 1), unnamed: None }
    }
}

/// What decides whether an old segment is still needed.
pub struct Retention<'a> {
    /// Whether recovery can do without the log before a point with this clock.
    pub recoverable: &'a dyn Fn(&Clock) -> bool,
    /// Whether all peers can, however near the end that point is.
    pub acknowledged: &'a dyn Fn(&Clock) -> bool,
    /// A segment up to this size stays in the backlog even then.
    pub kept_size: u64,
    pub backlog: u64,
    /// The log is to be at most two short segments longer than this, though a burst has made its oldest segment large.
    pub room: u64,
    /// How far behind the end a cursor may be and still hold the log.
    pub pin_limit: u64,
}

/// How much of the log is kept.
pub struct Extent {
    pub segments: usize,
    pub bytes: u64,
}

impl Log {
    /// Begins to keep records, unless it does already. If the disk does not let it, writes are refused until it does.
    pub fn start(&self) {
        // Looked at first, since a log that runs may be in the middle of slow upkeep.
        if !matches!(self.appender.lock().tail, Tail::Discarding) {
            return;
        }
        let mut upkeep = self.upkeep.lock();
        {
            let mut appender = self.appender.lock();
            if !matches!(appender.tail, Tail::Discarding) {
                return;
            }
            let checkpoint = self.drain_and_checkpoint(&mut appender);
            appender.clear_block();
            self.written.store(self.drained.load(Relaxed), Release);
            self.synced.store(self.drained.load(Relaxed), Release);
            // The append lock stays held, so that no flush fails meanwhile. Only a log in memory starts under load.
            appender.tail = Tail::Due(checkpoint.clone());
            match self.first_segment(&mut upkeep, checkpoint) {
                Ok((segment, reserved)) => self.switch_to(segment, reserved, &mut appender),
                Err(error) => self.refuse(error),
            }
        }
        self.try_to_name_head(&mut upkeep);
    }

    /// Drops the log and all later records, unless a cursor is reading.
    pub fn stop_if_unread(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        {
            let mut appender = self.appender.lock();
            if !matches!(appender.tail, Tail::Open(_)) || !self.pinned_positions().is_empty() {
                return Ok(());
            }
            appender.tail = Tail::Discarding;
            appender.unsynced.clear();
        }
        self.drop_segments(&mut upkeep)
    }

    /// Replaces a broken log with a new one. `save` must put a snapshot in place, which makes the old one needless.
    pub fn replace(&self, save: impl FnOnce() -> Result<()>) -> Result<()> {
        let checkpoint = {
            let mut appender = self.appender.lock();
            let checkpoint = self.drain_and_checkpoint(&mut appender);
            appender.clear_block();
            appender.unsynced.clear();
            checkpoint
        };
        save()?;
        let mut upkeep = self.upkeep.lock();
        self.drop_segments(&mut upkeep)?;
        self.appender.lock().tail = Tail::Due(checkpoint);
        self.resume_with(&mut upkeep)
    }

    fn drop_segments(&self, upkeep: &mut Upkeep) -> Result<()> {
        {
            let mut segments = self.segments.lock();
            segments.clear();
            // A cursor at the very end has missed records too, and must find itself before the next segment.
            self.end.fetch_add(1, Release);
        }
        upkeep.unnamed = None;
        segment::remove_all(&self.folder)
    }

    /// Takes writes again if what stopped them has passed.
    pub fn resume(&self) -> Result<()> {
        if self.healthy.load(Relaxed) { Ok(()) } else { self.resume_with(&mut self.upkeep.lock()) }
    }

    /// Refuses writes if the room that was reserved is gone, as it is when a limit on file size has been lowered.
    pub fn confirm_room(&self) {
        let appender = &mut *self.appender.lock();
        if let Tail::Open(segment) = &appender.tail
            && !segment.file.may_grow_to(appender.reserved)
        {
            match reserve(segment, self.end() - segment.base) {
                Ok(reserved) => appender.reserved = reserved,
                Err(error) => self.refuse(error),
            }
        }
    }

    fn resume_with(&self, upkeep: &mut Upkeep) -> Result<()> {
        let mut appender = self.appender.lock();
        match &appender.tail {
            Tail::Open(segment) => appender.reserved = reserve(segment, self.end() - segment.base)?,
            Tail::Stalled(segment) => {
                let (segment, size) = (segment.clone(), self.end() - segment.base);
                segment.file.truncate(size)?;
                appender.reserved = reserve(&segment, size + appender.block.len() as u64)?;
                appender.tail = Tail::Open(segment);
                self.write_block(&mut appender)?;
            }
            Tail::Due(checkpoint) => {
                let checkpoint = checkpoint.clone();
                drop(appender);
                let (segment, reserved) = self.first_segment(upkeep, checkpoint)?;
                self.try_to_name_head(upkeep);
                appender = self.appender.lock();
                self.switch_to(segment, reserved, &mut appender);
            }
            Tail::Broken | Tail::Closed | Tail::Discarding => {}
        }
        if !matches!(appender.tail, Tail::Open(_)) {
            return Err(self.reason());
        }
        self.accept();
        Ok(())
    }

    /// Makes and syncs a segment while nothing is being appended.
    fn first_segment(&self, upkeep: &mut Upkeep, checkpoint: Checkpoint) -> Result<(Segment, u64)> {
        let number = upkeep.next_number;
        let made = self.with_new_file(number, |file| {
            let segment = Segment::begin(file, number, self.end(), checkpoint)?;
            let reserved = reserve(&segment, segment.body)?;
            segment.file.sync()?;
            Ok((segment, reserved))
        })?;
        *upkeep = Upkeep { next_number: number + 1, unnamed: Some(number) };
        Ok(made)
    }

    /// Creates a segment's file, and removes it again if `fill` fails.
    fn with_new_file<T>(&self, number: u64, fill: impl FnOnce(Handle) -> Result<T>) -> Result<T> {
        let name = SEGMENTS.name(number);
        let file = self.folder.create(&name)?;
        file.reserve(HEADROOM).and_then(|()| self.folder.sync()).and_then(|()| fill(file)).inspect_err(|_| {
            if let Err(error) = self.folder.remove(&name) {
                tracing::debug!("an unused segment stays for now: {error}");
            }
        })
    }

    /// Makes `segment` the last. Everything drained so far must be written before it, or needless.
    fn switch_to(&self, segment: Segment, reserved: u64, appender: &mut Appender) {
        let segment = Arc::new(segment);
        let mut segments = self.segments.lock();
        self.end.store(segment.base + segment.body, Release);
        segments.push_back(segment.clone());
        appender.reserved = reserved;
        appender.written_clock = segment.checkpoint.clock.clone();
        self.written.store(self.drained.load(Relaxed), Release);
        if !matches!(appender.tail, Tail::Broken) {
            appender.tail = Tail::Open(segment);
        }
    }

    /// Goes on in a new segment if the last one has reached `size`, or if the mesh has moved on since that began. An earlier
    /// release then refuses the log for its version, and does not take it for damaged.
    pub fn roll(&self, size: u64) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.writable()?;
        self.name_head(&mut upkeep)?;
        let is_staging = self.store.is_staging();
        let is_due = |last: &&Arc<Segment>| {
            (self.end() - last.base >= size && !is_staging) || last.checkpoint.members.version() < self.store.version()
        };
        let Some(old) = self.segments.lock().back().filter(is_due).cloned() else {
            return Ok(());
        };
        let number = upkeep.next_number;
        let old_size = self.with_new_file(number, |file| {
            let mut appender = self.appender.lock();
            if !matches!(appender.tail, Tail::Open(_)) {
                return Err(self.reason());
            }
            let checkpoint = self.drain_and_checkpoint(&mut appender);
            self.write_block(&mut appender)?;
            let segment = Segment::begin(file, number, self.end(), checkpoint)?;
            let old_size = segment.base - old.base;
            appender.unsynced.push(old.clone());
            self.switch_to(segment, HEADROOM, &mut appender);
            Ok(old_size)
        })?;
        upkeep.next_number += 1;
        let released = old.file.truncate(old_size);
        self.sync_written()?;
        upkeep.unnamed = Some(number);
        self.name_head(&mut upkeep).and(released)
    }

    fn name_head(&self, upkeep: &mut Upkeep) -> Result<()> {
        upkeep.unnamed.map_or(Ok(()), |number| segment::write_head(&self.folder, number))?;
        upkeep.unnamed = None;
        Ok(())
    }

    /// The log is valid with a head that lags, and the next roll tries again.
    fn try_to_name_head(&self, upkeep: &mut Upkeep) {
        if let Err(error) = self.name_head(upkeep) {
            tracing::warn!("{error}");
        }
    }

    /// Removes the oldest segments that are no longer needed.
    pub fn trim(&self, retention: &Retention) -> Result<()> {
        let _upkeep = self.upkeep.lock();
        // After a failed sync, the header that would become the oldest may not be on the disk.
        if self.is_broken() {
            return Ok(());
        }
        let thinning = self.is_crowded();
        loop {
            let thin = thinning && self.short_segments() > MAX_SHORT_SEGMENTS / 2;
            // Cursors are made under this lock, so none can appear in a segment between the decision and its effect.
            let mut segments = self.segments.lock();
            let Some(next) = segments.get(1) else { return Ok(()) };
            let (clock, end) = (&next.checkpoint.clock, self.end());
            let is_bulky = next.base - segments[0].base > retention.kept_size;
            let must_go = thin || end - segments[0].base > retention.room.saturating_add(2 * MIN_SEGMENT);
            let spare =
                must_go || end - next.base >= retention.backlog || (is_bulky && (retention.acknowledged)(clock));
            let holds = |&pin: &u64| (segments[0].base..next.base).contains(&pin) && end - pin <= retention.pin_limit;
            if !spare || !(retention.recoverable)(clock) || self.pinned_positions().iter().any(holds) {
                return Ok(());
            }
            let Some(oldest) = segments.pop_front() else { return Ok(()) };
            drop(segments);
            // Going on after a failure would leave a gap in the files.
            self.folder
                .remove(&SEGMENTS.name(oldest.number))
                .inspect_err(|_| self.segments.lock().push_front(oldest))?;
        }
    }

    pub fn is_crowded(&self) -> bool {
        self.short_segments() > MAX_SHORT_SEGMENTS
    }

    fn short_segments(&self) -> usize {
        let segments = self.segments.lock();
        let ends = segments.iter().skip(1).map(|next| next.base).chain([self.end()]);
        segments.iter().zip(ends).filter(|(segment, end)| end - segment.base < MIN_SEGMENT).count()
    }

    pub fn extent(&self) -> Extent {
        let segments = self.segments.lock();
        Extent { segments: segments.len(), bytes: segments.front().map_or(0, |first| self.end() - first.base) }
    }
}
