//! Giving an op later times than those that it was made with.
//!
//! Besides the stamps, a time is held by the records of a key's life, by a term and by an assign that keeps a birth. Any other time in
//! a payload is a value, and stays.

use super::change::Progress;
use super::life::{self, Births, Payload, SetName};
use super::term::Term;
use super::{Cell, Change, OriginId, Origins, Stamp, Time, carried};

/// What an element's assigns hold.
#[derive(Clone, Copy)]
pub enum Contents<'a> {
    Value,
    /// A value, after the life that it carries.
    Carrier,
    /// A record of the key's life, with this member.
    Record(&'a [u8]),
}

/// How the times of one element move.
pub struct Shift<'a, F> {
    pub origin: OriginId,
    /// Gives the new time for one of the op's own, and any other as it is.
    pub moved: F,
    pub contents: Contents<'a>,
    pub origins: &'a Origins,
}

impl<F: Fn(Time) -> Time> Shift<'_, F> {
    fn stamp(&self, stamp: &mut Stamp) {
        if stamp.origin == self.origin {
            stamp.time = (self.moved)(stamp.time);
        }
    }

    /// The new payload of one of the op's assigns, if it may differ.
    pub fn payload(&self, payload: &[u8]) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        match self.contents {
            Contents::Value => return None,
            Contents::Carrier => return carried::with_birth_moved(payload, &self.moved),
            Contents::Record(life::BIRTH) => life::write_birth(life::read_birth(payload).map(&self.moved), &mut out),
            Contents::Record(_) => {
                let Payload { deadline, replaced, saw } = Payload::read(payload);
                let replaced: Vec<_> = replaced.iter().map(|&name| self.name(name)).collect();
                let saw = Births { oldest: (self.moved)(saw.oldest), newest: (self.moved)(saw.newest) };
                Payload { deadline, replaced: &replaced, saw }.write(&mut out);
            }
        }
        Some(out)
    }

    /// The new payload of one of the op's terms.
    pub fn term(&self, payload: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        Term::read(payload).with_times_moved(&self.moved).write(&mut out);
        out
    }

    fn name(&self, name: SetName) -> SetName {
        let named = Stamp { origin: self.origin, time: life::time_of_name(name) };
        let moved = Stamp { time: (self.moved)(named.time), ..named };
        if life::name(named, self.origins) == name { life::name(moved, self.origins) } else { name }
    }

    /// Moves the times that a change names, apart from those in its payload.
    pub fn change(&self, change: &mut Change) {
        let run = |run: &mut Progress| {
            (run.start, run.last) = ((self.moved)(run.start), (self.moved)(run.last));
        };
        match change {
            Change::Assign { erase, .. }
            | Change::Remove { erase }
            | Change::Erase { erase }
            | Change::Term { erase, .. } => {
                erase.assigns.iter_mut().for_each(|stamp| self.stamp(stamp));
                let own = erase.runs.iter_mut().filter(|(origin, _)| *origin == self.origin);
                own.for_each(|(_, progress)| run(progress));
            }
            Change::Increment { before, exact, .. } => {
                before.iter_mut().for_each(run);
                exact.iter_mut().flat_map(|exact| &mut exact.base).for_each(|base| self.stamp(base));
            }
        }
    }

    /// Writes a packed cell that the op has been applied to, as it would be had the op had its new times.
    pub fn cell(&self, packed: &[u8], out: &mut Vec<u8>) {
        let is_moved = |stamp: Stamp| stamp.origin == self.origin && (self.moved)(stamp.time) != stamp.time;
        let (payload, terms);
        let mut cell = Cell::decode(packed);
        if let Some(assign) = cell.assigns.iter_mut().find(|assign| is_moved(assign.stamp)) {
            self.stamp(&mut assign.stamp);
            payload = self.payload(assign.payload);
            assign.payload = payload.as_deref().unwrap_or(assign.payload);
        }
        terms =
            Vec::from_iter(cell.terms.iter().filter(|term| is_moved(term.stamp)).map(|term| self.term(term.payload)));
        for (term, payload) in cell.terms.iter_mut().filter(|term| is_moved(term.stamp)).zip(&terms) {
            self.stamp(&mut term.stamp);
            term.payload = payload;
        }
        for run in cell.runs.iter_mut().filter(|run| run.origin == self.origin) {
            for time in [&mut run.start, &mut run.last, &mut run.cut] {
                *time = (self.moved)(*time);
            }
            run.exact.iter_mut().flat_map(|exact| &mut exact.base).for_each(|base| self.stamp(base));
        }
        cell.assigns.sort_by(|a, b| self.origins.order(a.stamp, b.stamp));
        cell.terms.sort_by(|a, b| self.origins.order(a.stamp, b.stamp));
        cell.runs.sort_by(|a, b| self.origins.order(a.first_stamp(), b.first_stamp()));
        cell.encode(out);
    }
}
