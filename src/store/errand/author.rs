//! Making this node's own rewrite: the edits, and the cells that they come to.

use ahash::AHashMap;
use smallvec::SmallVec;

use super::cuts::Cuts;
use super::order::{Filling, Source};
use super::window::Window;
use crate::collections::{Frozen, Record, ScoreFn};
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
        target.all().filter(|record| packed::has_runs(record.value)).for_each(|record| self.edit(record, None));
    }

    pub fn trim(&mut self, target: &Frozen, window: &Window, score: ScoreFn) {
        let listed = target.listed().count();
        for (index, record) in target.all().enumerate() {
            if index < listed && window.holds(score, record) {
                self.edit(record, None);
            } else {
                (self.put)(record.member, &Cell::skim(record.value));
            }
        }
    }

    pub fn fill(&mut self, target: &Frozen, filling: &Filling, sources: &[Source]) {
        // The target's other elements go without a trace.
        let counted = || target.all().filter(|record| packed::has_runs(record.value));
        let mut unmet: AHashMap<&[u8], &[u8]> = counted().map(|record| (record.member, record.value)).collect();
        filling.recipe.make(sources, &mut |member, payload| {
            let value = if unmet.is_empty() { None } else { unmet.remove(member) };
            self.edit(Record { member, value: value.unwrap_or_default() }, Some(payload));
        });
        if !unmet.is_empty() {
            counted().filter(|record| unmet.contains_key(record.member)).for_each(|record| self.edit(record, None));
        }
    }

    /// Erases an element, and assigns it the payload if there is one.
    #[inline]
    fn edit(&mut self, Record { member, value }: Record, payload: Option<&[u8]>) {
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
        if let Some(payload) = payload {
            cell.assigns.push(Assign { stamp: self.stamp, payload });
        }
        if payload.is_some() || !runs.is_empty() || self.scope == Scope::Listed {
            Edit::write(member, payload.map_or(Action::Remove, Action::Assign), &runs, self.edits);
        }
        (self.put)(member, &cell);
    }
}
