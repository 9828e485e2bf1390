//! Reading the log for a peer. A cursor is only a position: it holds no file open, so a stuck one costs no disk
//! space beyond what trimming grants it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Log;
use crate::crdt::Clock;
use crate::storage::block::{HEADER, Reader};
use crate::storage::segment::{Position, Segment};
use crate::store::Checkpoint;

pub struct Cursor {
    log: Arc<Log>,
    /// Shared with the log, which keeps what lies after it.
    position: Arc<AtomicU64>,
    reader: Reader,
    checkpoint: Option<Checkpoint>,
}

pub enum Read<'a> {
    /// A segment begins, with the store in this state.
    Start(&'a Checkpoint),
    /// Whole records. There are none in the block that marks a clean stop.
    Records(&'a [u8]),
}

/// The log no longer holds what the cursor would read next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the log no longer reaches back that far")]
pub struct Lost;

impl Log {
    pub fn cursor(self: &Arc<Self>, reaches: &dyn Fn(&Clock) -> bool) -> Cursor {
        let segments = self.segments.lock();
        let start = segments.iter().rfind(|segment| reaches(&segment.checkpoint.clock)).or(segments.front());
        let position = Arc::new(AtomicU64::new(start.map_or(self.end(), |segment| segment.base)));
        let mut pins = self.pins.lock();
        pins.retain(|pin| pin.strong_count() > 0);
        pins.push(Arc::downgrade(&position));
        Cursor { log: self.clone(), position, reader: Reader::default(), checkpoint: None }
    }

    pub(super) fn pinned_positions(&self) -> Vec<Position> {
        self.pins.lock().iter().filter_map(|pin| Some(pin.upgrade()?.load(Relaxed))).collect()
    }

    /// The segment that holds `position`, and how much of it is written.
    fn locate(&self, position: Position) -> Option<(Arc<Segment>, u64)> {
        let segments = self.segments.lock();
        let next = segments.partition_point(|segment| segment.base <= position);
        let segment = segments.get(next.checked_sub(1)?)?;
        let end = segments.get(next).map_or(self.end(), |next| next.base);
        Some((segment.clone(), end - segment.base))
    }
}

impl Cursor {
    /// The position of what is read next.
    pub fn position(&self) -> Position {
        self.position.load(Relaxed)
    }

    /// Says that the last block is no longer needed. The next read may be long in coming.
    pub fn release(&mut self) {
        self.reader.release();
    }

    /// The next block, verified, or `None` at the end of what is flushed.
    #[expect(clippy::should_implement_trait, reason = "an iterator cannot lend its buffer")]
    pub fn next(&mut self) -> Result<Option<Read<'_>>, Lost> {
        let position = self.position();
        if position == self.log.end() {
            return Ok(None);
        }
        let (segment, limit) = self.log.locate(position).ok_or(Lost)?;
        let offset = position - segment.base;
        if offset == 0 {
            self.reader.reset();
            self.position.store(position + segment.body, Relaxed);
            return Ok(Some(Read::Start(self.checkpoint.insert(segment.checkpoint.clone()))));
        }
        match self.reader.block(&segment.file, segment.place(offset), limit) {
            Ok(records) => {
                self.position.store(position + (HEADER + records.len()) as u64, Relaxed);
                Ok(Some(Read::Records(records)))
            }
            // The next start would stop at this damage, while memory still holds all the data for a new snapshot.
            Err(flaw) => {
                self.log.distrust(flaw.into_error(&segment.file, offset).while_running());
                Err(Lost)
            }
        }
    }
}
