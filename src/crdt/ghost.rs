//! Erased assigns that are kept, because their origin may have patched them meanwhile.
//!
//! A patch is an assign that is sent as its difference from its origin's last one, which was flagged as *open*. A node that
//! has erased that one still needs its bytes. So it keeps them as a *ghost*: a marker with the assign's stamp, which adds
//! nothing to the value, and is merged and collected as any other marker is.

use smallvec::SmallVec;

use super::cell::{Assign, Run};
use super::change::Exact;
use super::{Cell, OriginId, Origins, Stamp, Sum, carried};

impl<'a> Cell<'a> {
    /// The open assigns that a write by `eraser` may leave ghosts of. The cell's assigns must carry a life.
    #[inline]
    pub fn open_assigns(&self, eraser: OriginId) -> SmallVec<[Assign<'a>; 1]> {
        let is_open = |assign: &&Assign| assign.stamp.origin != eraser && carried::is_open(assign.payload);
        self.assigns.iter().filter(is_open).copied().collect()
    }

    /// Keeps the ghost of an open assign, if that has been erased. Returns whether it did.
    pub fn keep_ghost(&mut self, assign: Assign<'a>, origins: &Origins) -> bool {
        let Stamp { origin, time } = assign.stamp;
        // An origin that has gone on to increment it will not patch it.
        let is_needed = self.assigns.iter().all(|live| live.stamp != assign.stamp)
            && self.live_runs().all(|run| run.origin != origin);
        if is_needed {
            let exact = Some(Exact { base: None, value: assign.payload });
            let ghost =
                Run { origin, start: time, last: time, total: Sum::ZERO, cut: time, cut_total: Sum::ZERO, exact };
            self.insert_run(ghost, origins);
        }
        is_needed
    }

    /// The payload of an assign, live or a ghost.
    pub fn payload_of(&self, stamp: Stamp) -> Option<&'a [u8]> {
        let live = self.assigns.iter().find(|assign| assign.stamp == stamp).map(|assign| assign.payload);
        live.or_else(|| Some(self.runs.iter().find(|run| run.first_stamp() == stamp)?.exact?.value))
    }

    /// Whether a run of another cell is the ghost of one of this one's assigns.
    pub(super) fn is_haunted_by(&self, run: &Run) -> bool {
        self.assigns.iter().any(|assign| assign.stamp == run.first_stamp())
    }
}
