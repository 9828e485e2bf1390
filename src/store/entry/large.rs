//! The large form of a part.

use super::key::Key;
use super::summary::Summary;
use crate::collections::{Outcome, Table};
use crate::tally;

pub struct Large {
    table: Table,
    summary: Summary,
    /// Kept only while a state merge is being prepared.
    changes: Option<Changes>,
}

/// Members with their new cells, oldest first. An empty cell is gone.
pub type Changes = Vec<(Key, Key)>;

impl Large {
    pub(super) fn new(table: Table, summary: Summary) -> Box<Self> {
        Box::new(Self { table, summary, changes: None })
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Starts to keep the changes.
    pub fn watch(&mut self) {
        self.changes = Some(Changes::new());
    }

    /// The changes since the last call, if they are being kept.
    pub fn take_changes(&mut self) -> Option<Changes> {
        self.changes.as_mut().map(std::mem::take)
    }

    /// Stops keeping the changes, and returns the last ones if it was.
    pub(super) fn unwatch(&mut self) -> Option<Changes> {
        self.changes.take()
    }

    #[inline]
    pub(super) fn update(
        &mut self,
        member: &[u8],
        scratch: &mut Vec<u8>,
        change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
    ) {
        self.table.update(member, scratch, |old, out| {
            let outcome = change(old, out);
            self.summary.include(out, old.unwrap_or_default());
            if let Some(changes) = self.changes.as_mut().filter(|_| outcome != Outcome::Keep) {
                tally::for_transit(|| changes.push((member.into(), out[..].into())));
            }
            outcome
        });
    }
}
