//! Making a whole part at once, which is quicker than adding its elements one by one.

use super::kind::Kind;
use super::large::Large;
use super::part::{Part, store_cell, update_pack};
use super::schema::Schema;
use super::summary::Summary;
use crate::collections::{Checklist, Pack, Record, TableBuilder, View};
use crate::crdt::Cell;

/// Builds a part from its elements, in any order.
pub struct PartBuilder<'s> {
    schema: &'s Schema,
    kind: Kind,
    pack: Pack,
    /// Once there is one, it has all that the pack had.
    large: Option<LargeBuilder>,
    scratch: Vec<u8>,
    has_repeats: bool,
}

struct LargeBuilder {
    table: TableBuilder,
    summary: Summary,
}

impl<'s> PartBuilder<'s> {
    pub fn new(schema: &'s Schema, kind: Kind) -> Self {
        Self { schema, kind, pack: Pack::new(kind.number().0), large: None, scratch: Vec::new(), has_repeats: false }
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn push(&mut self, member: &[u8], cell: &Cell) {
        let kind = self.kind;
        if cell.is_empty() {
            return;
        }
        if let Some(LargeBuilder { table, summary }) = &mut self.large {
            self.scratch.clear();
            cell.encode(&mut self.scratch);
            summary.include(&self.scratch, &[]);
            return table.push(Record { member, value: &self.scratch }, kind.lists(cell));
        }
        let is_outgrown = update_pack(&mut self.pack, kind, member, self.schema, &mut self.scratch, |old, out| {
            self.has_repeats |= old.is_some();
            store_cell(kind, cell, out)
        });
        if is_outgrown {
            let summary = Summary::of(View::Pack(&self.pack, None));
            self.large = Some(LargeBuilder { table: TableBuilder::from_pack(&self.pack, kind.sorting()), summary });
        }
    }

    /// Takes the records that are ticked.
    pub fn push_ticked(&mut self, list: Checklist) {
        list.drain(|record| self.push(record.member, &Cell::decode(record.value)));
    }

    /// How many elements it has.
    pub fn total(&self) -> usize {
        self.large.as_ref().map_or_else(|| View::Pack(&self.pack, None).total(), |large| large.table.total())
    }

    /// Gives `None` if a member came twice.
    pub fn finish(self) -> Option<Part> {
        match self.large {
            _ if self.has_repeats => None,
            Some(LargeBuilder { table, summary }) => Some(Part::Table(self.kind, Large::new(table.finish()?, summary))),
            None => Some(Part::Pack(self.kind, self.pack)),
        }
    }
}
