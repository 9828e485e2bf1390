//! All that one key holds.
//!
//! Nearly always that is one small part, which the table's slot then points to directly. A key has several parts when
//! it has an expiry element, or when concurrent writes gave it several types.

use either::Either::{self, Left, Right};
use smallvec::{SmallVec, smallvec};

use super::part::{self, Large, Part, Summary, Thresholds};
use crate::collections::{Outcome, Pack, PackOr, View};
use crate::crdt::{Cell, Kind, Origins, expiry, string};

/// Sorted by kind, and none of them empty.
pub type Parts = SmallVec<[Part; 2]>;

pub struct Entry(PackOr<Parts>);

/// What a key is, apart from its elements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The type that it shows until it expires.
    pub kind: Option<Kind>,
    /// When it expires. For an expiry that has outlived its data, when that may be erased.
    pub deadline: Option<u64>,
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

impl From<Parts> for Entry {
    fn from(mut parts: Parts) -> Self {
        parts.retain(|part| !part.is_empty());
        match &mut parts[..] {
            [] => Self::new(Kind::String),
            [Part::Pack(pack)] => Self(PackOr::pack(std::mem::replace(pack, Pack::new(0)))),
            _ => Self(PackOr::boxed(parts)),
        }
    }
}

impl Entry {
    #[inline]
    pub fn new(kind: Kind) -> Self {
        Self(PackOr::pack(Pack::new(kind as u8)))
    }

    /// Its one pack, or else its parts.
    #[inline]
    pub fn form(&self) -> Either<&Pack, &Parts> {
        self.0.get()
    }

    /// Takes the parts out, to be put back with `From`.
    pub fn take_parts(&mut self) -> Parts {
        match std::mem::replace(self, Self::new(Kind::String)).0.into_inner() {
            Left(pack) if pack.is_empty() => Parts::new(),
            Left(pack) => smallvec![Part::Pack(pack)],
            Right(parts) => parts,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        matches!(self.form(), Left(pack) if pack.is_empty())
    }

    /// Each part's kind and elements, and its table if it is large.
    #[inline]
    pub fn parts(&self) -> impl Iterator<Item = (Kind, View<'_>, Option<&Large>)> {
        let (packed, parts) = match self.form() {
            Left(pack) => (Some((part::view_of(pack), None)), &[][..]),
            Right(parts) => (None, &parts[..]),
        };
        let parts = parts.iter().map(|part| (part.view(), part.large()));
        packed.into_iter().chain(parts).map(|((kind, view), large)| (kind, view, large))
    }

    #[inline]
    pub fn view(&self, kind: Kind) -> Option<View<'_>> {
        match self.form() {
            Left(pack) => (pack.tag() == kind as u8).then(|| View::Pack(pack, kind.score())),
            Right(parts) => parts.iter().map(Part::view).find(|view| view.0 == kind).map(|view| view.1),
        }
    }

    pub fn large_mut(&mut self, kind: Kind) -> Option<&mut Large> {
        let parts = self.0.get_mut().right()?;
        if let Part::Table(large) = parts.iter_mut().find(|part| part.kind() == kind)? { Some(large) } else { None }
    }

    pub fn summary(&self, kind: Kind) -> Option<Summary> {
        self.parts().find(|part| part.0 == kind).map(|(_, view, large)| part::summary_of(view, large))
    }

    /// The packed cell of a string or an expiry, if it is live.
    #[inline]
    pub fn single(&self, kind: Kind) -> Option<&[u8]> {
        self.view(kind)?.get(b"")
    }

    /// Whether it holds nothing but elements of this kind, and no expiry, so that a write needs nothing erased first.
    #[inline]
    pub fn is_plain(&self, kind: Kind, origins: &Origins) -> bool {
        match self.form() {
            Left(pack) => pack.tag() == kind as u8 && (kind != Kind::String || self.set_deadline(origins).is_none()),
            Right(parts) => matches!(&parts[..], [part] if part.kind() == kind),
        }
    }

    #[inline]
    pub fn status(&self, origins: &Origins) -> Status {
        let (kind, view) = match self.form() {
            Left(pack) => part::view_of(pack),
            Right(parts) if parts.len() == 1 => parts[0].view(),
            Right(_) => return self.mixed_status(origins),
        };
        match kind {
            _ if view.is_empty() => Status::default(),
            _ if !kind.makes_key() => self.mixed_status(origins),
            Kind::String => Status { kind: Some(kind), deadline: self.set_deadline(origins) },
            _ => Status { kind: Some(kind), deadline: None },
        }
    }

    fn mixed_status(&self, origins: &Origins) -> Status {
        let filled = self.parts().find(|(kind, view, _)| kind.makes_key() && !view.is_empty()).map(|part| part.0);
        let declarations = self.view(Kind::Declaration).into_iter().flat_map(View::listed);
        let kind = declarations.filter_map(|record| Kind::declared(record.member)).chain(filled).min();
        let expiries = Cell::decode(self.single(Kind::Expiry).unwrap_or_default());
        let set = self
            .single(Kind::String)
            .filter(|_| kind == Some(Kind::String))
            .and_then(|cell| string::packed_winner(cell, origins));
        let deadline = expiry::deadline(&expiries, set, origins);
        let orphaned = expiries.assigns.last().filter(|_| kind.is_none()).map(|assign| assign.stamp.time.millis());
        Status { kind, deadline: deadline.or(orphaned) }
    }

    /// Changes one element. `change` gets its cell, and writes the new one to its second argument.
    #[inline]
    pub fn update(
        &mut self,
        kind: Kind,
        member: &[u8],
        thresholds: &Thresholds,
        scratch: &mut Vec<u8>,
        change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
    ) {
        match self.0.get_mut() {
            Left(pack) if pack.tag() == kind as u8 => {
                if part::update_pack(pack, member, thresholds, scratch, change) {
                    *self = Self(PackOr::boxed(smallvec![Part::Table(Large::from_pack(pack))]));
                }
            }
            _ => self.with_part(kind, |part| part.update(member, thresholds, scratch, change)),
        }
    }

    /// Changes the part of one kind, which is empty if the key has none.
    #[inline]
    pub fn with_part(&mut self, kind: Kind, change: impl FnOnce(&mut Part)) {
        if self.form().is_left() {
            *self = Self(PackOr::boxed(self.take_parts()));
        }
        let Right(parts) = self.0.get_mut() else { unreachable!("it was just unpacked") };
        let index = parts.iter().take_while(|part| part.kind() < kind).count();
        if parts.get(index).is_none_or(|part| part.kind() != kind) {
            parts.insert(index, Part::new(kind));
        }
        change(&mut parts[index]);
        if parts[index].is_empty() || matches!(parts[..], [Part::Pack(_)]) {
            *self = self.take_parts().into();
        }
    }

    /// The deadline that came with a string's value.
    #[inline]
    fn set_deadline(&self, origins: &Origins) -> Option<u64> {
        string::Payload::read(string::packed_winner(self.single(Kind::String)?, origins)?.payload).deadline
    }
}
