//! Applying a patch: an assign that is given as its difference from an earlier one.

use super::apply::{Applier, Element};
use crate::crdt::carried::{Carried, Lifetime};
use crate::crdt::change::Erase;
use crate::crdt::{Cell, Change, Stamp, Time, packed};
use crate::store::entry::{Entry, Status};
use crate::store::journal::Splice;
use crate::store::keyspace::{Presence, Shard};

impl Applier<'_> {
    /// Gives nothing, and changes nothing, if the earlier assign is not there or the result would be longer than `most`.
    pub fn patch(
        &mut self,
        shard: &mut Shard,
        element: Element,
        (stamp, base): (Stamp, Time),
        splice: Splice,
        most: usize,
    ) -> Option<Presence> {
        let (Element { place, kind, member }, base) = (element, Stamp { time: base, ..stamp });
        let old = shard.get(place)?.contents(kind)?.cells()?.get_any(member)?;
        let cell = Cell::skim(old);
        let payload = cell.payload_of(base)?;
        let span = splice.span(payload.len()).filter(|span| span.end <= most.max(payload.len()))?;
        let (start, len) = (old.len() - payload.len(), payload.len().max(span.end));
        let is_alone = matches!(cell.assigns[..], [assign] if assign.stamp == base)
            && cell.runs.iter().all(|run| run.origin != stamp.origin);
        let is_kept = matches!(Carried::read(payload).lifetime, Lifetime::Kept { .. });
        drop(cell);
        if is_alone {
            let undo = &mut self.effects.undo;
            let old_len = old.len();
            let in_place = |entry: &mut Entry, status: Status| {
                let old = entry.resize_sole_cell(kind, old_len)?;
                undo.note_bytes(place, kind, old, start - size_of::<Time>()..start);
                undo.note_bytes(place, kind, old, start + span.start..start + span.end);
                let new = entry.resize_sole_cell(kind, start + len)?;
                new[start + span.start..start + span.end].copy_from_slice(splice.bytes);
                packed::set_last_time(new, len, stamp.time);
                // Only the payload's head says how long the key lives.
                Some(((), (span.start >= Carried::MOST_BYTES && is_kept).then_some(status)))
            };
            let schema = self.keyspace.schema();
            if let Some(modified) = shard.modify_if(place, kind, |entry| Some(entry.status(schema)), in_place) {
                return Some(modified.presence);
            }
        }
        let mut payload =
            Cell::skim(shard.get(place)?.contents(kind)?.cells()?.get_any(member)?).payload_of(base)?.to_vec();
        payload.resize(len, 0);
        payload[span].copy_from_slice(splice.bytes);
        Some(self.element(shard, element, stamp, &Change::Assign { erase: Erase::default(), payload: &payload }))
    }
}
