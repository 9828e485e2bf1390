//! The live writes behind a key's value, for CRDT.EXPLAIN.

use super::form::Entry;
use super::kind::{Description, Kind};
use super::schema::Schema;
use super::status::Status;
use crate::collections::Record;
use crate::crdt::cell::Assign;
use crate::crdt::device::DeviceTime;
use crate::crdt::life::Life;
use crate::crdt::term::{Term, Terms};
use crate::crdt::{Cell, Origin, Stamp};

/// What part a live write has in the value that users see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The assign that shows.
    Won,
    /// An assign that a concurrent one beat. It shows if that one is erased by a node that has not seen it.
    Lost,
    /// The state of a member of a set that has a kind. All such assigns count, by the kind's merge.
    Merged,
    /// Increments, which all count.
    Added,
    /// The key shows another type, or has expired.
    Hidden,
    /// An expiry of a key that had ended before this one was born.
    Void,
}

impl Standing {
    pub fn name(self) -> &'static str {
        match self {
            Self::Won => "won",
            Self::Lost => "lost",
            Self::Merged => "merged",
            Self::Added => "added",
            Self::Hidden => "hidden",
            Self::Void => "void",
        }
    }
}

/// An assign, or one node's run of increments.
#[derive(Debug)]
pub struct LiveWrite<'a> {
    pub kind: Kind,
    pub member: &'a [u8],
    pub origin: Origin,
    /// When the assign or the run's last increment was made, in milliseconds since 1970.
    pub time_ms: u64,
    /// Orders the writes of one millisecond.
    pub step: u64,
    /// `assign`, `assign-gt`, `assign-lt` `increment`, `expiry` or `held`; among the records of a life also `birth` or `parting`.
    pub write: &'static str,
    /// The assigned value, or the sum of the increments, as text.
    pub value: Vec<u8>,
    pub standing: Standing,
    /// The time by which a register's update competes, if that is not its own.
    pub device: Option<DeviceTime>,
}

impl LiveWrite<'_> {
    /// Whether it is a record of the key's life that no command asked for, and that does not decide the deadline.
    pub fn is_routine(&self) -> bool {
        self.kind == Kind::LIFE && self.write != "assign" && self.standing != Standing::Won
    }
}

impl Entry {
    /// Visits the live writes of every element, or of those with one member, until `visit` returns false.
    pub fn explain(
        &self,
        schema: &Schema,
        now_ms: u64,
        member: Option<&[u8]>,
        mut visit: impl FnMut(LiveWrite) -> bool,
    ) {
        let judge = Judge { schema, status: self.status(schema), life: self.life(schema), now_ms };
        let mut goes_on = true;
        self.for_each_part(schema, |part| {
            let one = member.and_then(|member| Some(Record { member, value: part.view.get_any(member)? }));
            let all = member.is_none().then(|| part.view.all());
            let mut records = one.into_iter().chain(all.into_iter().flatten());
            goes_on = goes_on && records.all(|record| judge.explain(part.kind, record, &mut visit));
        });
    }
}

/// What decides the standing of one key's writes.
struct Judge<'s> {
    schema: &'s Schema,
    status: Status,
    life: Life,
    now_ms: u64,
}

impl Judge<'_> {
    /// Visits one element's live writes, and returns whether `visit` wants more.
    fn explain(&self, kind: Kind, record: Record, visit: &mut impl FnMut(LiveWrite) -> bool) -> bool {
        let (cell, origins) = (Cell::decode(record.value), self.schema.origins());
        let declared = self.schema.declared(record.member).filter(|_| kind == Kind::DECLARATION);
        let member = if declared.is_some() || kind == Kind::LIFE { &[] } else { record.member };
        let terms = Terms::of(record.value);
        let is_shown = if kind == Kind::LIFE {
            self.status.kind.is_some()
        } else {
            self.status.shown(self.now_ms) == Some(declared.unwrap_or(kind)) && terms.is_shown(self.now_ms)
        };
        let mut visit = |stamp: Stamp, Description { write, value, device }, standing| {
            let standing = if is_shown { standing } else { Standing::Hidden };
            let (origin, time_ms, step) = (origins.get(stamp.origin), stamp.time.millis(), stamp.time.step());
            visit(LiveWrite { kind, member, origin, time_ms, step, write, value, standing, device })
        };
        let winner = kind.winner(&cell, origins);
        let goes_on = cell.assigns.iter().all(|assign| {
            let description = match declared {
                Some(declared) => Description::assign(declared.describe_declaration().into()),
                None => kind.describe(record.member, assign, origins),
            };
            let standing = match winner {
                _ if kind == Kind::LIFE => self.standing_of_record(assign),
                None => Standing::Merged,
                Some(winner) if winner == assign.stamp => Standing::Won,
                Some(_) => Standing::Lost,
            };
            visit(assign.stamp, description, standing)
        });
        let deciding = terms.deciding().map(|(stamp, _)| stamp);
        goes_on
            && cell.terms.iter().all(|assign| {
                let Term { role, deadline, .. } = Term::read(assign.payload);
                let value = deadline.map_or("never".into(), |at| at.to_string()).into();
                let standing = match () {
                    () if deciding == Some(assign.stamp) => Standing::Won,
                    () if terms.ending(u64::MAX).any(|(void, _)| void == assign.stamp) => Standing::Void,
                    () => Standing::Lost,
                };
                let write = if role.is_set() { "expiry" } else { "held" };
                visit(assign.stamp, Description { write, value, device: None }, standing)
            })
            && cell.live_runs().all(|run| {
                let description = Description { write: "increment", value: run.amount().text(), device: None };
                visit(run.last_stamp(), description, Standing::Added)
            })
    }

    fn standing_of_record(&self, assign: &Assign) -> Standing {
        let life = &self.life;
        if life.deciding().any(|won| won.stamp == assign.stamp && won.deadline == life.deadline()) {
            Standing::Won
        } else if life.expiries().iter().any(|void| void.stamp == assign.stamp && life.is_void(void)) {
            Standing::Void
        } else {
            Standing::Lost
        }
    }
}
