//! Making this node's own rewrite: the edits, and the cells that they come to.

use ahash::AHashMap;
use smallvec::SmallVec;

use super::cuts::Cuts;
use super::order::{Filling, Source};
use super::window::Window;
use crate::collections::{Frozen, Record};
use crate::crdt::cell::Assign;
use crate::crdt::change::Progress;
use crate::crdt::{Cell, Stamp, packed};
use crate::store::journal::{Action, Edit, Scope};

pub struct Author<'a, P> {
    /// That of its assigns.
    pub stamp: Stamp,
    pub scope: Scope,
    pub edits: &'a mut Vec<u8>,
    pub cuts: &'a mut Cuts,
    /// Takes each cell of the result.
    pub put: P,
}

impl<P: FnMut(&[u8], &Cell)> Author<'_, P> {
    pub fn erase(&mut self, target: &Frozen) {
        target
            .all()
            .filter(|record| packed::has_runs(record.value))
            .for_each(|record| self.edit(record, Action::Remove));
    }

    pub fn trim(&mut self, target: &Frozen, window: &Window) {
        let listed = target.listed().count();
        for (index, record) in target.all().enumerate() {
            if index < listed && window.holds(record) {
                self.edit(record, Action::Remove);
            } else {
                (self.put)(record.member, &Cell::skim(record.value));
            }
        }
    }

    pub fn fill(&mut self, target: &Frozen, filling: &Filling, sources: &[Source]) {
        // The target's other elements go without a trace.
        let counted = || target.all().filter(|record| packed::has_runs(record.value));
        let mut unmet: AHashMap<&[u8], &[u8]> = counted().map(|record| (record.member, record.value)).collect();
        filling.recipe.make(sources, &mut |member, payload, deadline| {
            let value = if unmet.is_empty() { None } else { unmet.remove(member) };
            self.edit(Record { member, value: value.unwrap_or_default() }, Action::Assign(payload, deadline));
        });
        if !unmet.is_empty() {
            counted()
                .filter(|record| unmet.contains_key(record.member))
                .for_each(|record| self.edit(record, Action::Remove));
        }
    }

    /// Erases an element, and then assigns it if that is the action.
    #[inline]
    fn edit(&mut self, Record { member, value }: Record, action: Action) {
        let term = action.term();
        let (mut cell, mut runs) = (Cell::default(), SmallVec::<[_; 4]>::new());
        if packed::has_runs(value) {
            cell.fill(value);
            cell.open();
            cell.sweep(self.stamp.origin, |_| true);
            for run in cell.runs.iter_mut().filter(|run| run.is_live()) {
                runs.push((
                    self.cuts.position(run.origin),
                    Progress { start: run.start, last: run.last, total: run.total },
                ));
                (run.cut, run.cut_total) = (run.last, run.total);
            }
            self.cuts.add(member, runs.iter().map(|&(position, _)| position));
        }
        if let Action::Assign(payload, _) = action {
            cell.assigns.push(Assign { stamp: self.stamp, payload });
            cell.terms.extend(term.as_deref().map(|payload| Assign { stamp: self.stamp, payload }));
        }
        if action != Action::Remove || !runs.is_empty() || self.scope == Scope::Listed {
            Edit::write(member, action, &runs, self.edits);
        }
        (self.put)(member, &cell);
    }
}
