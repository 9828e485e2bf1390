//! One order being carried out: the part that will take the target's place, and what keeps that up to date.

use std::ops::Range;

use super::author::Author;
use super::cuts::Cuts;
use super::input::{Backlog, Input, inspect};
use super::order::{Order, Source, Task};
use super::reader::{Edits, Reader};
use super::window::Window;
use crate::collections::{Frozen, Outcome, Record};
use crate::crdt::{Cell, Stamp, Time, packed};
use crate::store::entry::{Key, Part, PartBuilder, Schema, Seen, Summary, store_cell};
use crate::store::journal::{Action, Edit, Marker, Rewrite, Scope};
use crate::store::keyspace::{Keyspace, Locked};

pub struct Job {
    pub order: Order,
    /// In the order of [`Order::inputs`].
    inputs: Vec<Input>,
    /// Their elements at the start, until the result has been made of them.
    frozen: Option<Vec<Frozen>>,
    window: Option<Window>,
    /// It is lent to the keyspace for an attempt.
    pub result: Option<Part>,
    /// Whether the result holds assigns of this errand.
    pub has_assigns: bool,
    /// Whether this attempt has put the result in place.
    pub is_used: bool,
    backlog: Backlog,
    cuts: Cuts,
    /// Its own edits: those that are not in the annex yet, and where the others are.
    fresh: Vec<u8>,
    annexed: Vec<Range<usize>>,
    received: Option<Edits>,
    seen: Seen,
}

/// What a job comes to that was brought up to date.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// So many members are left.
    Behind(usize),
    /// An input was replaced.
    Lost,
}

impl Job {
    /// Takes the inputs as they are now. Their shards must be locked for writing.
    pub fn new(keyspace: &Keyspace, locked: &mut Locked, order: Order) -> Self {
        let mut may_copy = keyspace.short_work();
        let (inputs, frozen) = order.inputs().map(|name| Input::follow(keyspace, locked, name, &mut may_copy)).unzip();
        let window = order
            .ranks()
            .and_then(|(name, ranks)| inspect(keyspace, locked, name, |part| Window::new(part, ranks)).flatten());
        let seen = if let Task::Apply(received) = &order.task { received.seen.clone() } else { Seen::new() };
        Self {
            inputs,
            frozen: Some(frozen),
            window,
            result: None,
            has_assigns: matches!(order.task, Task::Fill(_)),
            is_used: false,
            backlog: Backlog::default(),
            cuts: Cuts::new(order.scope(), seen.iter().map(|stamp| stamp.origin)),
            fresh: Vec::new(),
            annexed: Vec::new(),
            received: None,
            seen,
            order,
        }
    }

    pub fn is_built(&self) -> bool {
        self.frozen.is_none()
    }

    /// Makes the result, unless that is done. It needs no lock. `stamp` is for this node's own assigns.
    pub fn build(&mut self, schema: &Schema, stamp: Stamp) {
        let Some(frozen) = self.frozen.take() else { return };
        let kind = self.order.target.kind;
        let mut result = PartBuilder::new(schema, kind);
        let put = |member: &[u8], cell: &Cell| result.push(member, cell);
        if let Task::Apply(received) = &self.order.task {
            let edits = self.received.insert(Edits::new(received));
            Reader { kind, received, edits, origins: schema.origins(), cuts: &mut self.cuts, put }
                .apply_to_all(&frozen[0]);
        } else {
            self.write(schema, &frozen, stamp, put);
        }
        drop(frozen);
        self.result = Some(result.finish().expect("each member is made once"));
    }

    /// Makes this node's own edits for some or all of the members.
    fn write(&mut self, schema: &Schema, frozen: &[Frozen], stamp: Stamp, put: impl FnMut(&[u8], &Cell)) {
        let (scope, target) = (self.order.scope(), &frozen[0]);
        let window = self.window.as_ref();
        let mut author = Author { stamp, scope, edits: &mut self.fresh, cuts: &mut self.cuts, put };
        match (&self.order.task, window) {
            (Task::Trim(_), Some(window)) => author.trim(target, window),
            (Task::Fill(filling), mut window) => {
                let sources: Vec<_> = frozen[1..]
                    .iter()
                    .map(|records| Source { records, window: window.take(), origins: schema.origins() })
                    .collect();
                author.fill(target, filling, &sources);
            }
            _ => author.erase(target),
        }
    }

    /// Takes in the changes that it has heard of, and makes room for a step of `slice`. It needs no lock.
    pub fn gather(&mut self, slice: usize) {
        self.inputs.iter().for_each(|input| input.gather(&mut self.backlog));
        self.backlog.reserve(4 * slice);
        self.cuts.reserve(slice);
    }

    pub fn is_level(&self) -> bool {
        self.backlog.len() == 0
    }

    /// Looks again at up to `budget` of the members that have changed. `order` is its own, with the present ranks.
    pub fn advance(
        &mut self,
        keyspace: &Keyspace,
        locked: &Locked,
        order: &Order,
        stamp: Stamp,
        budget: &mut usize,
    ) -> Standing {
        let mut named = self.inputs.iter_mut().zip(order.inputs()).filter_map(|(input, name)| Some((input, name?)));
        if !named.all(|(input, name)| input.review(keyspace, locked, name, &mut self.backlog)) {
            return Standing::Lost;
        }
        let mut left = self.inputs.iter().map(Input::heard).sum();
        if left <= budget.saturating_mul(2) {
            left = 0;
            self.inputs.iter().for_each(|input| input.gather(&mut self.backlog));
        }
        if let Some((window, (name, ranks))) = self.window.as_mut().zip(order.ranks()) {
            let passed = |member: &[u8]| self.backlog.add(member.into());
            left +=
                inspect(keyspace, locked, name, |part| window.approach(part.view, ranks, *budget, passed)).unwrap_or(0);
        }
        let members = self.backlog.take(*budget);
        *budget -= members.len();
        if !members.is_empty() {
            let pick = |(input, name): (&Input, _)| input.pick(keyspace, locked, name, &members);
            let frozen: Vec<_> = self.inputs.iter().zip(order.inputs()).map(pick).collect();
            self.redo(keyspace.schema(), &members, &frozen, stamp);
        }
        Standing::Behind(left + self.backlog.len())
    }

    /// Makes some members anew, of their present elements.
    fn redo(&mut self, schema: &Schema, members: &[Key], frozen: &[Frozen], stamp: Stamp) {
        let Some(mut result) = self.result.take() else { return };
        let (kind, mut scratch, mut made) = (result.kind(), Vec::new(), ahash::AHashSet::with_capacity(members.len()));
        let put = |member: &[u8], cell: &Cell| {
            made.insert(Key::from(member));
            result.update(member, schema, &mut scratch, |_, out| store_cell(kind, cell, out));
        };
        if let (Task::Apply(received), Some(edits)) = (&self.order.task, &mut self.received) {
            let cells: ahash::AHashMap<_, _> = frozen[0].all().map(|record| (record.member, record.value)).collect();
            let mut reader = Reader { kind, received, edits, origins: schema.origins(), cuts: &mut self.cuts, put };
            for member in members {
                reader.apply_to_one(Record { member, value: cells.get(&member[..]).copied().unwrap_or_default() });
            }
        } else {
            let as_unlisted = if self.order.scope() == Scope::All { Action::Remove } else { Action::Keep };
            for member in members {
                Edit::write(member, as_unlisted, &[], &mut self.fresh);
                self.cuts.strike(member);
            }
            self.write(schema, frozen, stamp, put);
        }
        for member in members.iter().filter(|&member| !made.contains(member)) {
            result.update(member, schema, &mut scratch, |_, _| Outcome::Delete);
        }
        self.result = Some(result);
    }

    /// Moves its fresh edits to the annex.
    pub fn annex(&mut self, annex: impl FnOnce(Vec<u8>) -> Range<usize>) {
        if self.fresh.is_empty() {
            return;
        }
        let range = annex(std::mem::take(&mut self.fresh));
        match self.annexed.last_mut().filter(|last| last.end == range.start) {
            Some(last) => last.end = range.end,
            None => self.annexed.push(range),
        }
    }

    /// The write that it comes to, once its edits are in the annex. `replaced` is of the target as it is now.
    pub fn rewrite(&mut self, replaced: &Summary, stamp: Stamp) -> Rewrite {
        let seen = replaced.seen_as(stamp.origin);
        let time_of = |origin| seen.iter().find(|stamp| stamp.origin == origin).map_or(Time::ZERO, |stamp| stamp.time);
        let named = self.cuts.origins().map(|origin| Stamp { origin, time: time_of(origin) });
        let others = seen.iter().filter(|stamp| self.cuts.origins().all(|origin| origin != stamp.origin));
        self.seen = named.chain(others.copied()).collect();
        Rewrite {
            scope: self.order.scope(),
            seen: self.seen.clone(),
            assigned_at: matches!(self.order.task, Task::Fill(_)).then_some(stamp.time),
            edits: self.annexed.clone(),
        }
    }

    pub fn take_markers(&mut self) -> Vec<Marker> {
        std::mem::replace(&mut self.cuts, Cuts::new(Scope::All, [])).into_markers(&self.order.target, &self.seen)
    }

    /// About how much memory it holds.
    pub fn bytes(&self) -> usize {
        self.result.as_ref().map_or(0, |part| part.view().bytes()) + self.received.as_ref().map_or(0, Edits::bytes)
    }
}

/// Gives the assigns that have one stamp another time, where each is its element's only one.
pub fn restamp(part: &mut Part, schema: &Schema, from: Stamp, to: Time) {
    if let Part::Table(_, large) = part {
        return large.restamp(from, to);
    }
    let mut scratch = Vec::new();
    let listed = part.view().len();
    for (index, member) in
        part.view().all().map(|record| Key::from(record.member)).collect::<Vec<_>>().iter().enumerate()
    {
        part.update(member, schema, &mut scratch, |old, out| {
            out.extend_from_slice(old.unwrap_or_default());
            packed::restamp(out, from, to);
            if index < listed { Outcome::Listed } else { Outcome::Hidden }
        });
    }
}
