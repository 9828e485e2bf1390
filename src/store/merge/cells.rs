//! Merging one part's cells, which every way of merging comes down to.

use super::mending::{Loss, Losses};
use crate::collections::Outcome;
use crate::crdt::{Cell, Clock, Origins};
use crate::store::entry::{Key, Kind, Part, Schema, store_cell};

/// One thing of this node's, and the same of the other's.
#[derive(Clone, Copy)]
pub struct Sides<T> {
    pub mine: T,
    pub theirs: T,
}

/// Both sides' clocks as they were before the merge.
pub type Clocks<'a> = Sides<&'a Clock>;

/// The part that is being merged.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub schema: &'a Schema,
    pub losses: &'a Losses,
    pub db: u8,
    pub key: &'a [u8],
    pub kind: Kind,
}

/// What the merge of two cells came to.
pub struct MergedCell {
    pub outcome: Outcome,
    /// Whether its live writes are not those of this node's cell.
    pub is_news: bool,
}

impl Target<'_> {
    /// Writes the merge of two packed cells to `out`.
    pub fn merge_cell(self, member: &[u8], clocks: Clocks, cells: Sides<&[u8]>, out: &mut Vec<u8>) -> MergedCell {
        let Self { schema, losses, db, key, kind } = self;
        let before = Cell::decode(cells.mine);
        let mut cell = before.clone();
        let erase = cell.merge(clocks.mine, &Cell::decode(cells.theirs), clocks.theirs, schema.origins());
        if !erase.runs.is_empty() {
            losses.push(Loss { db, key: key.into(), kind, member: member.into(), erase });
        }
        let is_news =
            cell.assigns != before.assigns || cell.terms != before.terms || !cell.live_runs().eq(before.live_runs());
        MergedCell { outcome: store_cell(kind, &cell, out), is_news }
    }

    /// Merges the cells that `offered` gives for some members into `mine`. Returns whether any live write changed.
    pub fn merge_members<'m, 'o>(
        self,
        clocks: Clocks,
        mine: &mut Part,
        members: impl IntoIterator<Item = &'m Key>,
        offered: impl Fn(&[u8]) -> &'o [u8],
    ) -> bool {
        let (mut scratch, mut is_news) = (Vec::new(), false);
        for member in members {
            mine.update(member, self.schema, &mut scratch, |old, out| {
                let cells = Sides { mine: old.unwrap_or_default(), theirs: offered(member) };
                let merged = self.merge_cell(member, clocks, cells, out);
                is_news |= merged.is_news;
                merged.outcome
            });
        }
        is_news
    }
}

/// Whether the merge of two packed cells is this node's.
pub fn is_idle(clocks: Clocks, cells: Sides<&[u8]>, origins: &Origins) -> bool {
    if cells.mine == cells.theirs {
        return true;
    }
    let before = Cell::decode(cells.mine);
    let mut cell = before.clone();
    let _ = cell.merge(clocks.mine, &Cell::decode(cells.theirs), clocks.theirs, origins);
    cell == before
}
