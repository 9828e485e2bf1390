//! Applying writes. This node's own, its peers' and those read back from its log all come through [`Applier`].

use smallvec::SmallVec;

use super::herald::Herald;
use super::undo::{Keeping, Undo};
use crate::collections::Outcome;
use crate::crdt::{Cell, Change, Origins, Stamp};
use crate::store::entry::{Entry, Kind, Part, Stored, Summary, store_cell};
use crate::store::errand::{Errand, JobId};
use crate::store::journal::{Aftermath, Marked, Marker};
use crate::store::keyspace::{Keyspace, Place, Presence, Shard};

pub struct Applier<'s> {
    pub keyspace: &'s Keyspace,
    /// Room for the cell being written.
    pub cell: Vec<u8>,
    pub effects: Effects,
    pub errand: Option<Box<Errand>>,
}

/// What applying writes leaves beside the keys.
#[derive(Default)]
pub struct Effects {
    pub aftermath: Aftermath,
    pub undo: Undo,
    pub herald: Herald,
    /// Large parts that are to be freed once no lock is held.
    pub trash: Vec<Part>,
}

/// One element of one key.
#[derive(Clone, Copy)]
pub struct Element<'a> {
    pub place: Place<'a>,
    pub kind: Kind,
    pub member: &'a [u8],
}

impl Element<'_> {
    /// Applies a change to its cell, writes that to `out`, and notes the markers that the change left.
    #[inline]
    pub(super) fn apply<'a>(
        self,
        cell: &mut Cell<'a>,
        (stamp, change): (Stamp, &Change<'a>),
        origins: &Origins,
        aftermath: &mut Aftermath,
        out: &mut Vec<u8>,
    ) -> Outcome {
        match change {
            Change::Assign { erase, .. } | Change::Remove { erase } | Change::Erase { erase }
                if !erase.runs.is_empty() || (self.kind.carries_life() && !erase.assigns.is_empty()) =>
            {
                let Self { place, kind, member } = self;
                let open = if kind.carries_life() { cell.open_assigns(stamp.origin) } else { SmallVec::new() };
                cell.apply(stamp, change, origins);
                let marker = |last| Marker::new(place.shard.db, place.key, kind, Marked::One(member.into()), last);
                let is_named = |last: &Stamp| erase.runs.iter().any(|(origin, _)| *origin == last.origin);
                aftermath.markers.extend(cell.markers().filter(is_named).map(marker));
                let ghosts = open.into_iter().filter(|&assign| cell.keep_ghost(assign, origins));
                aftermath.markers.extend(ghosts.map(|ghost| marker(ghost.stamp)));
            }
            _ => cell.apply(stamp, change, origins),
        }
        store_cell(self.kind, cell, out)
    }
}

impl<'s> Applier<'s> {
    #[inline]
    pub fn element(&mut self, shard: &mut Shard, element: Element, stamp: Stamp, change: &Change) -> Presence {
        let (schema, Element { place, kind, member }) = (self.keyspace.schema(), element);
        let Effects { aftermath, undo, .. } = &mut self.effects;
        let update = |entry: &mut Entry| {
            if undo.keeping == Keeping::Summaries {
                undo.note_summary(
                    place,
                    kind,
                    entry.part_where(schema, |held| held == kind).map(Stored::summary).unwrap_or_default(),
                );
            }
            entry.update(kind, member, schema, &mut self.cell, |old, out| {
                undo.note_cell(place, kind, member, old.unwrap_or_default());
                let mut cell = Cell::default();
                cell.fill(old.unwrap_or_default());
                cell.open_to(stamp.origin, change);
                element.apply(&mut cell, (stamp, change), schema.origins(), aftermath, out)
            });
        };
        shard.modify_element(place, kind, update)
    }

    /// Puts a job's result, or with none an empty part, in the place of a key's part. Returns the summary of that.
    pub fn swap(&mut self, shard: &mut Shard, place: Place, kind: Kind, job: Option<JobId>) -> (Summary, Presence) {
        let mut part = job.zip(self.errand.as_mut()).map_or_else(|| Part::new(kind), |(job, errand)| errand.lend(job));
        let swap =
            |entry: &mut Entry| entry.with_part(kind, self.keyspace.schema(), |held| std::mem::swap(held, &mut part));
        let (presence, summary) = (shard.modify(place, kind, swap).presence, part.summary());
        self.effects.undo.note_part(place, part, job, &mut self.effects.trash);
        (summary, presence)
    }
}
