//! Commands that write a great many elements of one key. Each is one [`Rewrite`](crate::store::journal::Rewrite), which an
//! [errand](crate::store::errand) prepares.
//!
//! Version 1 has no such write, and an op that cannot be undone has no errand. The command then writes element by element.

use std::ops::Range;
use std::sync::Arc;

use super::Txn;
use super::op::Intent;
use crate::store::entry::{Kind, Summary};
use crate::store::errand::{Errand, Filling, JobId, Name, Order, Prepared, Recipe, Task};
use crate::store::event::Event;
use crate::store::journal::Write;
use crate::store::keyspace::{Place, Presence};

/// What a key is made of.
pub struct Sources<'k> {
    pub keys: Vec<&'k [u8]>,
    /// Only the members of the first that have these ranks count.
    pub ranks: Option<Range<usize>>,
    pub recipe: Arc<dyn Recipe>,
}

pub(super) fn name(place: Place, kind: Kind) -> Name {
    Name { db: place.shard.db, key: place.key.into(), kind }
}

impl Txn<'_> {
    /// Whether going through so many elements should be left to an errand.
    #[inline]
    pub fn is_long(&self, elements: usize) -> bool {
        elements > self.keyspace().short_work() && self.records_lives
    }

    pub(super) fn order(&mut self, place: Place, kind: Kind, task: Task) -> Prepared {
        let (keyspace, me) = (self.keyspace(), self.me());
        self.keep_undo();
        self.prepare(Order { target: name(place, kind), task }, || Errand::new(keyspace, me, Arc::default()))
    }

    /// Puts a job's result in place. `detached` is of the part that it replaces, if that has been taken out already.
    pub(super) fn rewrite(&mut self, place: Place, kind: Kind, event: Event, job: JobId, detached: Option<Summary>) {
        let (replaced, presence) = self.applier.swap(self.locked.get_mut(place.shard), place, kind, Some(job));
        let errand = self.applier.errand.as_mut().expect("a job has an errand");
        let rewrite = errand.rewrite(job, &detached.unwrap_or(replaced));
        self.address(place, event);
        self.draft.stamp();
        self.draft.note(presence);
        self.draft.push(&Write::Rewrite { kind: kind.number(), rewrite });
    }

    /// Takes out the part that a rewrite will replace, so that the rest of its key can be erased as usual.
    pub(super) fn detach(&mut self, place: Place, kind: Kind, event: Event) -> Summary {
        let existed = self.status(place).kind.is_some();
        let (summary, Presence { exists, .. }) = self.applier.swap(self.locked.get_mut(place.shard), place, kind, None);
        self.address(place, event);
        self.draft.note(Presence { existed, exists });
        summary
    }

    /// Removes the members with these ranks, which are not all. Returns false if that is left to the caller.
    pub fn trim(&mut self, key: &[u8], kind: Kind, ranks: Range<usize>, event: Event) -> bool {
        if !self.is_long(ranks.len()) {
            return false;
        }
        let place = self.place(key);
        match self.order(place, self.ordered(place, kind), Task::Trim(ranks)) {
            Prepared::Ready(job) => {
                let before = self.clear_the_way(place, kind, event);
                self.rewrite(place, kind, event, job, None);
                self.keep_deadline(place, event, before);
                true
            }
            Prepared::Later => true,
            Prepared::Not => false,
        }
    }

    pub(super) fn order_filling(
        &mut self,
        place: Place,
        kind: Kind,
        Sources { keys, ranks, recipe }: Sources,
    ) -> Prepared {
        let source = |key| self.shown(self.place(key)).map(|shown| name(self.place(key), shown.kind));
        let sources = keys.into_iter().map(source).collect();
        self.order(place, kind, Task::Fill(Filling { sources, ranks, recipe }))
    }

    /// Deletes a key, and gives it what a recipe makes. It is declared if the kind is a variant, unless it would be new and empty.
    /// Returns how many elements that is, unless it is left to the caller.
    /// Call it only for work that [is long](Self::is_long).
    pub fn fill(&mut self, key: &[u8], kind: Kind, sources: Sources, event: Event) -> Option<usize> {
        let place = self.place(key);
        let job = match self.order_filling(place, kind, sources) {
            Prepared::Ready(job) => job,
            Prepared::Later => return Some(0),
            Prepared::Not => return None,
        };
        let (count, status) = (self.applier.errand.as_ref()?.count(job), self.status(place));
        let is_declared = kind.is_variant() && (count > 0 || self.variant(place).is_some());
        let ending = match status.shown(self.now_ms()) {
            None => Event::Expired,
            Some(_) if count == 0 && !is_declared => Event::Del,
            Some(_) => Event::Silent,
        };
        let replaced = self.detach(place, kind, ending);
        if count == 0 && !is_declared {
            self.rewrite(place, kind, ending, job, Some(replaced));
            if status.kind.is_some() {
                self.bury(place, ending);
            }
        } else {
            if status.kind.is_some() {
                self.bury(place, ending);
            }
            let found = self.clear_the_way(place, kind, event);
            if is_declared {
                self.assign_declaration(place, kind, event, Intent::Assign);
            }
            self.rewrite(place, kind, event, job, Some(replaced));
            self.record_write(place, event, found);
        }
        Some(count)
    }
}
