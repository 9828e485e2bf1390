//! What a key's parts come to: the type that it shows, and when it expires.

use super::form::Entry;
use super::kind::Kind;
use super::part::PartRef;
use super::schema::Schema;
use crate::collections::View;
use crate::crdt::brief::Brief;
use crate::crdt::carried::{Carried, Lifetime};
use crate::crdt::life::{self, Life, Showing};
use crate::crdt::{Cell, packed};

/// What a key is, apart from its elements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The type that it shows until it expires.
    pub kind: Option<Kind>,
    /// When it expires. For records that have outlived their data, when they may be erased.
    pub deadline: Option<u64>,
    /// The first deadline among its void expiries.
    pub void_ms: Option<u64>,
}

impl Status {
    #[inline]
    pub fn is_expired(self, now_ms: u64) -> bool {
        self.deadline.is_some_and(|deadline| deadline < now_ms)
    }

    /// The type that users see.
    #[inline]
    pub fn shown(self, now_ms: u64) -> Option<Kind> {
        self.kind.filter(|_| !self.is_expired(now_ms))
    }
}

impl Entry {
    /// Its status, if it holds nothing but elements of this kind and a life that is plainly theirs. Then a write needs
    /// nothing erased first, unless the key has expired.
    #[inline]
    pub fn plain_status(&self, kind: Kind) -> Option<Status> {
        self.status_of_sole(kind, self.sole_view(kind)?)
    }

    #[inline]
    pub fn status(&self, schema: &Schema) -> Status {
        let usual = self.sole_part(schema).and_then(|part| self.status_of_sole(part.kind, part.view));
        usual.unwrap_or_else(|| self.judge(schema))
    }

    /// What [`Self::judge`] would give, for the usual keys.
    #[inline]
    fn status_of_sole(&self, kind: Kind, view: View) -> Option<Status> {
        let brief = self.brief();
        if view.is_empty() {
            return brief.is_empty().then(Status::default);
        }
        if !kind.makes_key() {
            return None;
        }
        let assigns = if kind.carries_life() { packed::without_runs(view.get(b"")?) } else { &[] };
        if assigns.is_empty() {
            return Some(Status { kind: Some(kind), deadline: Brief::deadline_in(brief), void_ms: None });
        }
        let assign = packed::sole_assign(assigns)?;
        let Carried { deadline, lifetime } = Carried::read(assign.payload);
        if brief.is_empty() {
            return Some(Status { kind: Some(kind), deadline, void_ms: None });
        }
        let brief = Brief::decode(brief);
        let deadline = match (lifetime, lifetime.birth(assign.stamp)) {
            (Lifetime::Undated, _) => return None,
            (_, Some(born)) if born != brief.born => return None,
            (Lifetime::Born, _) if brief.set.is_none() => deadline,
            _ => brief.deadline,
        };
        Some(Status { kind: Some(kind), deadline, void_ms: None })
    }

    /// The kinds that it is declared to be.
    pub fn declared<'a>(&'a self, schema: &'a Schema) -> impl Iterator<Item = Kind> + 'a {
        let declarations = self.view(Kind::DECLARATION).into_iter().flat_map(View::listed);
        declarations.filter_map(|record| schema.declared(record.member))
    }

    /// The type that it shows until it expires.
    fn kind(&self, schema: &Schema) -> Option<Kind> {
        let filled = self.parts(schema).find(|part| part.kind.makes_key() && !part.view.is_empty());
        self.declared(schema).chain(filled.map(|part| part.kind)).min()
    }

    fn judge(&self, schema: &Schema) -> Status {
        let life = self.life(schema);
        match self.kind(schema) {
            None => Status { kind: None, deadline: life.spent_ms(), void_ms: None },
            kind => Status { kind, deadline: life.deadline(), void_ms: life.void().map(life::Expiry::ends_ms).min() },
        }
    }

    /// The assigns that carry a life, as a packed cell, and their kind.
    #[inline]
    pub fn carriers(&self, schema: &Schema) -> Option<(Kind, &[u8])> {
        let PartRef { kind, view, .. } = self.part_where(schema, Kind::carries_life)?;
        Some((kind, packed::without_runs(view.get(b"")?))).filter(|(_, assigns)| !assigns.is_empty())
    }

    pub fn life(&self, schema: &Schema) -> Life {
        let mut life = Brief::decode(self.brief()).life();
        for record in self.view(Kind::LIFE).into_iter().flat_map(View::listed) {
            Cell::skim(record.value).assigns.iter().for_each(|assign| life.add_record(record.member, assign));
        }
        if let Some((kind, assigns)) = self.carriers(schema) {
            let cell = Cell::skim(assigns);
            let winner = kind.winner(&cell, schema.origins());
            for assign in &cell.assigns {
                let showing = if winner != Some(assign.stamp) {
                    Showing::Lost
                } else if self.kind(schema) == Some(kind) {
                    Showing::Shown
                } else {
                    Showing::BehindAnotherType
                };
                life.add_carried(assign, showing, schema.origins());
            }
        }
        life
    }
}
