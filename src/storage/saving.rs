//! When a snapshot is taken, and what may go once it is in place.

use super::error::Result;
use super::folder::{MERGES, SNAPSHOT};
use super::log::{Flush, segment_size};
use super::segment;
use super::snapshot::{self, DETACHED};
use super::{FailedSave, Storage};

/// A log shorter than this replays faster than a snapshot is worth.
const MIN_UNSAVED_LOG: u64 = 8 << 20;
/// The backlog is on disk anyway, so the log may grow that far unsaved; but no further than this, to keep starts short.
const MAX_UNSAVED_BACKLOG: u64 = 64 << 20;
const RETRY_MS: u64 = 2000;

/// Where a snapshot's point lies.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Point {
    /// The log on disk is made to hold all that the snapshot does, so that it has no hole after a crash.
    InLog,
    /// There is no log on disk, or it is about to be replaced.
    Detached,
}

impl Storage {
    /// Whether [`Storage::save`] should be called: at a save point, to compact the log, or to replace a broken one.
    pub fn save_due(&self, now_ms: u64) -> bool {
        let (broken, changes) = (self.log.is_broken(), self.store.changes());
        let state = self.state.lock();
        let retry_too_soon = state.failed_save.as_ref().is_some_and(|failed| now_ms.abs_diff(failed.at_ms) < RETRY_MS);
        if self.saving.is_locked() || retry_too_soon || (!broken && self.store.is_staging()) {
            return false;
        }
        // A wall clock that jumped back must not put the save points off until it has caught up.
        let seconds = now_ms.abs_diff(state.last_save_ms) / 1000;
        let changes = changes.saturating_sub(state.saved_changes);
        let at_save_point = state
            .options
            .save
            .iter()
            .any(|&(least_seconds, least_changes)| seconds >= least_seconds && changes >= least_changes);

        let unsaved_log = self.end().saturating_sub(state.unsaved_from);
        let unsaved = unsaved_log + state.merges.iter().map(|merge| merge.size).sum::<u64>();
        let limit = (2 * state.snapshot_size()).max(state.options.backlog.clamp(MIN_UNSAVED_LOG, MAX_UNSAVED_BACKLOG));
        at_save_point || (self.appendonly && (broken || unsaved > limit))
    }

    /// Takes a snapshot and compacts the log. It blocks its caller, but no writer; a second call waits its turn.
    pub fn save(&self, now_ms: u64) -> Result<()> {
        let _saving = self.saving.lock();
        let result = if self.appendonly && self.log.is_broken() {
            self.log.replace(|| self.write_snapshot(Point::Detached)).and_then(|()| self.sync())
        } else {
            if self.appendonly && self.writable().is_ok() {
                // A segment can go only if the snapshot covers all of it.
                let size = segment_size(self.state.lock().options.backlog);
                self.note_upkeep(self.log.roll(size));
            }
            self.write_snapshot(if self.appendonly { Point::InLog } else { Point::Detached })
        };
        {
            let mut state = self.state.lock();
            state.failed_save = result.clone().err().map(|error| FailedSave { at_ms: now_ms, error });
            if result.is_ok() {
                state.last_save_ms = now_ms;
                state.saves += 1;
            }
        }
        result.inspect_err(|error| tracing::error!("the snapshot failed: {error}"))?;
        self.note_upkeep(self.trim());
        Ok(())
    }

    fn write_snapshot(&self, point: Point) -> Result<()> {
        let temporary = self.folder.temporary("snapshot")?;
        let (merges, changes, end, info) = self.transit(|| -> Result<_> {
            let (merges, changes) = (self.state.lock().merges.clone(), self.store.changes());
            let capture = self.store.capture();
            if point == Point::InLog {
                self.log.flush(Flush::Write)?;
            }
            let end = self.end();
            let info = snapshot::write(&temporary.file, capture, if point == Point::InLog { end } else { DETACHED })?;
            Ok((merges, changes, end, info))
        })?;
        if point == Point::InLog {
            self.log.sync_written()?;
        }
        temporary.keep_as(SNAPSHOT)?;
        tracing::info!("saved {} ({} bytes)", self.folder.path(SNAPSHOT), info.size);
        {
            let mut state = self.state.lock();
            state.snapshot = Some(info);
            state.saved_changes = changes;
            state.unsaved_from = end;
            state.merges.retain(|merge| !merges.contains(merge));
        }
        if !self.appendonly {
            // What is left from a time with `appendonly yes`.
            self.note_upkeep(segment::remove_all(&self.folder));
        }
        self.note_upkeep(merges.iter().try_for_each(|merge| self.folder.remove(&MERGES.name(merge.id))));
        Ok(())
    }
}
