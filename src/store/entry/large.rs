//! The large form of a part.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::key::Key;
use super::summary::Summary;
use super::timetable::{Times, Timetable};
use crate::collections::{Outcome, Table, View};
use crate::crdt::term::Terms;
use crate::crdt::{Stamp, Time, packed};
use crate::tally;

pub struct Large {
    table: Table,
    summary: Summary,
    /// Kept only while a state merge is being prepared.
    changes: Option<Changes>,
    watches: Vec<Weak<Watch>>,
    /// Only if an element has had terms.
    pub(super) timetable: Option<Box<Timetable>>,
}

/// The members of one table that have changed, with repeats. They are kept in short lists, so that none is ever copied.
#[derive(Default)]
pub struct Watch(Mutex<Vec<Vec<Key>>>);

impl Watch {
    const LIST: usize = 256;

    fn note(&self, member: &[u8]) {
        let lists = &mut *self.0.lock();
        match lists.last_mut().filter(|list| list.len() < Self::LIST) {
            Some(list) => list.push(member.into()),
            None => lists.push(vec![member.into()]),
        }
    }

    pub fn count(&self) -> usize {
        let lists = self.0.lock();
        lists.last().map_or(0, |last| (lists.len() - 1) * Self::LIST + last.len())
    }

    pub fn take(&self) -> impl Iterator<Item = Key> + use<> {
        std::mem::take(&mut *self.0.lock()).into_iter().flatten()
    }
}

/// Members with their new cells, oldest first. An empty cell is gone.
pub type Changes = Vec<(Key, Key)>;

impl Large {
    pub(super) fn new(table: Table, summary: Summary) -> Box<Self> {
        let timetable = summary.has_terms().then(|| {
            let mut timetable = Box::<Timetable>::default();
            Times::of_elements(View::Table(&table)).for_each(|(member, times)| timetable.insert(member, times));
            timetable
        });
        Box::new(Self { table, summary, changes: None, watches: Vec::new(), timetable })
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    pub fn set_summary(&mut self, summary: Summary) {
        self.summary = summary;
    }

    /// Notes the members that change, for as long as the result lives.
    pub fn add_watch(&mut self) -> Arc<Watch> {
        let watch = Arc::default();
        self.watches.retain(|watch| watch.strong_count() > 0);
        self.watches.push(Arc::downgrade(&watch));
        watch
    }

    /// Whether this is the table that the watch was added to.
    pub fn has_watch(&self, watch: &Arc<Watch>) -> bool {
        self.watches.iter().any(|held| held.as_ptr() == Arc::as_ptr(watch))
    }

    /// Gives the sole assigns that have one stamp another time. No watch hears of it.
    pub fn restamp(&mut self, from: Stamp, to: Time) {
        self.table.for_each_value(|cell| packed::restamp(cell, from, to));
        self.summary.include_write(Stamp { time: to, ..from }, None);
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
            if self.summary.has_terms() && outcome != Outcome::Keep {
                reschedule(self.timetable.get_or_insert_default(), member, old.unwrap_or_default(), out, outcome);
            }
            if let Some(changes) = self.changes.as_mut().filter(|_| outcome != Outcome::Keep) {
                tally::for_transit(|| changes.push((member.into(), out[..].into())));
            }
            if !self.watches.is_empty() && outcome != Outcome::Keep {
                self.watches.retain(|watch| watch.upgrade().inspect(|watch| watch.note(member)).is_some());
            }
            outcome
        });
    }
}

#[inline(never)]
fn reschedule(timetable: &mut Timetable, member: &[u8], old: &[u8], new: &[u8], outcome: Outcome) {
    if packed::has_terms(old) {
        let terms = Terms::of(old);
        [true, false]
            .into_iter()
            .for_each(|was_listed| timetable.remove(member, Times::of_element(&terms, was_listed)));
    }
    if packed::has_terms(new) && outcome != Outcome::Delete {
        timetable.insert(member, Times::of_element(&Terms::of(new), outcome == Outcome::Listed));
    }
}
