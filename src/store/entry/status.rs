//! What a key's parts come to: the type that it shows, and when it expires.

use super::compact::Glance;
use super::form::{Entry, Stored};
use super::kind::Kind;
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

    /// What [`Entry::judge`] would give, for the usual keys.
    #[inline(always)]
    fn of_sole(kind: Kind, Glance { brief, is_empty, cell }: Glance) -> Option<Self> {
        if is_empty {
            return brief.is_empty().then(Self::default);
        }
        let deadline = match kind.carries_life() {
            true => carried_deadline(cell?, brief)?,
            false => Brief::deadline_in(brief),
        };
        kind.makes_key().then_some(Self { kind: Some(kind), deadline, void_ms: None })
    }
}

/// The deadline of a key whose one cell may carry a life, if that cell and the brief plainly agree.
#[inline]
fn carried_deadline(cell: &[u8], brief: &[u8]) -> Option<Option<u64>> {
    let assign = match packed::sole_assign(cell) {
        Some(assign) => assign,
        None => match packed::without_runs(cell) {
            [] => return Some(Brief::deadline_in(brief)),
            assigns => packed::sole_assign(assigns)?,
        },
    };
    let Carried { deadline, lifetime } = Carried::read(assign.payload);
    if brief.is_empty() {
        return Some(deadline);
    }
    match (lifetime, lifetime.birth(assign.stamp)) {
        (Lifetime::Undated, _) => None,
        (_, Some(born)) if born != Brief::born_in(brief) => None,
        (Lifetime::Born, _) if !Brief::has_set_in(brief) => Some(deadline),
        _ => Some(Brief::deadline_in(brief)),
    }
}

impl Entry {
    /// Its status, if it holds nothing but elements of this kind and a life that is plainly theirs. Then a write needs
    /// nothing erased first, unless the key has expired.
    #[inline]
    pub fn plain_status(&self, kind: Kind) -> Option<Status> {
        Status::of_sole(kind, self.glance(kind)?)
    }

    /// The same, or else its status if it is a collection of this kind whose life is too involved for a brief, as that of a
    /// board is which two nodes began at once.
    #[inline]
    pub fn unmixed_status(&self, kind: Kind, schema: &Schema) -> Option<Status> {
        self.plain_status(kind).or_else(|| {
            let is_unmixed = self.parts(schema).all(|part| [kind, Kind::LIFE, Kind::DECLARATION].contains(&part.kind))
                && self.declared(schema).all(|declared| declared == kind);
            (is_unmixed && !kind.carries_life()).then(|| self.judge(schema)).filter(|status| status.kind == Some(kind))
        })
    }

    #[inline]
    pub fn status(&self, schema: &Schema) -> Status {
        self.usual_status(schema).unwrap_or_else(|| self.judge(schema))
    }

    /// Its plain status, whatever its kind.
    #[inline]
    pub fn usual_status(&self, schema: &Schema) -> Option<Status> {
        self.plain_status(self.sole_kind(schema)?)
    }

    /// All the life of a key with a plain status, if it has a birth or an expiry. A SET's own expiry is not in it.
    #[inline]
    pub fn plain_life(&self, kind: Kind) -> Option<Brief> {
        let brief = self.brief();
        if !brief.is_empty() {
            return Some(Brief::decode(brief));
        }
        let assign =
            packed::sole_assign(packed::without_runs(self.glance(kind)?.cell.filter(|_| kind.carries_life())?))?;
        Some(Brief::born(Carried::read(assign.payload).lifetime.birth(assign.stamp)?, None))
    }

    /// The kinds that it is declared to be.
    pub fn declared<'a>(&'a self, schema: &'a Schema) -> impl Iterator<Item = Kind> + 'a {
        let declarations = self.view(Kind::DECLARATION).into_iter().flat_map(View::listed);
        declarations.filter_map(|record| schema.declared(record.member))
    }

    /// The type that it shows until it expires.
    fn kind(&self, schema: &Schema) -> Option<Kind> {
        let filled = self.parts(schema).find(|part| part.kind.makes_key() && !part.view.is_empty());
        let filled = filled.map(|part| schema.kind(part.kind.number()));
        self.declared(schema).chain(filled).min_by_key(|kind| (kind.rank(), !kind.is_variant(), kind.code()))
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
        let Stored { kind, view, .. } = self.part_where(schema, Kind::carries_life)?;
        Some((kind, packed::without_runs(view.cells()?.get(b"")?))).filter(|(_, assigns)| !assigns.is_empty())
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
