//! All that one key holds.
//!
//! Nearly always that is one small part, which the table's slot then points to directly, with the key's life as a
//! [`Brief`] in the same allocation. A key has several parts when its life is too involved for that, or when concurrent
//! writes gave it several types.

use either::Either::{self, Left, Right};
use smallvec::{SmallVec, smallvec};

use super::part::{self, Large, Part, Summary, Thresholds};
use crate::collections::{Outcome, Pack, PackOr, View};
use crate::crdt::brief::Brief;
use crate::crdt::life::{self, Life, Showing};
use crate::crdt::string::{self, Lifetime};
use crate::crdt::{Cell, Kind, Origins, packed};

/// Sorted by kind, and none of them empty.
pub type Parts = SmallVec<[Part; 2]>;

pub struct Entry(PackOr<Several>);

#[derive(Default)]
struct Several {
    parts: Parts,
    /// An encoded brief. It is empty if the records are among the parts.
    brief: SmallVec<[u8; 24]>,
}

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

/// The records of a brief, as a part.
fn unfold(brief: &[u8]) -> Option<Part> {
    let brief = Some(Brief::decode(brief)).filter(|brief| !brief.is_empty())?;
    let (mut pack, mut scratch) = (Pack::new(Kind::Expiry as u8), Vec::with_capacity(32));
    for member in life::MEMBERS {
        let write = |_: Option<&[u8]>, out: &mut Vec<u8>| match brief.write_cell(member, out) {
            true => Outcome::Listed,
            false => Outcome::Keep,
        };
        pack.update(None, member, &mut scratch, write);
    }
    Some(Part::Pack(pack))
}

impl Several {
    /// Moves the records from the brief to a part.
    fn unfold(&mut self) {
        if let Some(records) = unfold(&std::mem::take(&mut self.brief)) {
            self.parts.insert(self.parts.iter().take_while(|part| part.kind() < Kind::Expiry).count(), records);
        }
    }

    /// Moves them back, if they fit.
    fn fold(&mut self) {
        let Some(index) = self.parts.iter().position(|part| part.kind() == Kind::Expiry) else { return };
        let with = |brief: Brief, record: crate::collections::Record| brief.with(record.member, record.value);
        let Some(brief) = self.parts[index].view().1.all().try_fold(Brief::default(), with) else { return };
        let mut bytes = Vec::new();
        brief.encode(&mut bytes);
        self.brief = bytes[..].into();
        self.parts.remove(index);
    }
}

impl From<Several> for Entry {
    fn from(mut several: Several) -> Self {
        several.parts.retain(|part| !part.is_empty());
        several.fold();
        let mut pack = match several.parts.pop() {
            None => Pack::new(Kind::String as u8),
            Some(Part::Pack(pack)) if several.parts.is_empty() => pack,
            Some(last) => {
                several.parts.push(last);
                return Self(PackOr::boxed(several));
            }
        };
        pack.set_note(&several.brief);
        Self(PackOr::pack(pack))
    }
}

impl From<Parts> for Entry {
    fn from(parts: Parts) -> Self {
        Several { parts, brief: SmallVec::new() }.into()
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
        self.0.get().map_right(|several| &several.parts)
    }

    #[inline]
    fn brief(&self) -> &[u8] {
        self.0.get().either(Pack::note, |several| &several.brief)
    }

    fn take(&mut self) -> Several {
        match std::mem::replace(self, Self::new(Kind::String)).0.into_inner() {
            Left(mut pack) => {
                let brief = pack.note().into();
                pack.set_note(&[]);
                Several { parts: if pack.is_empty() { Parts::new() } else { smallvec![Part::Pack(pack)] }, brief }
            }
            Right(several) => several,
        }
    }

    /// Takes all the parts out, the records of its life too, to be put back with `From`.
    pub fn take_parts(&mut self) -> Parts {
        let mut several = self.take();
        several.unfold();
        several.parts
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        matches!(self.form(), Left(pack) if pack.is_empty() && pack.note().is_empty())
    }

    /// Each part's kind and elements, and its table if it is large. Records that are held in brief are not among them.
    #[inline]
    pub fn parts(&self) -> impl Iterator<Item = (Kind, View<'_>, Option<&Large>)> {
        let (packed, parts) = match self.form() {
            Left(pack) => ((!pack.is_empty()).then(|| (part::view_of(pack), None)), &[][..]),
            Right(parts) => (None, &parts[..]),
        };
        let parts = parts.iter().map(|part| (part.view(), part.large()));
        packed.into_iter().chain(parts).map(|((kind, view), large)| (kind, view, large))
    }

    /// Visits every part, the records of its life too.
    pub fn for_each_part(&self, mut visit: impl FnMut(Kind, View, Option<&Large>)) {
        self.parts().for_each(|(kind, view, large)| visit(kind, view, large));
        if let Some(records) = unfold(self.brief()) {
            visit(Kind::Expiry, records.view().1, None);
        }
    }

    /// Shows `look` one part and its summary. That may be the records of its life.
    pub fn inspect<R>(&self, kind: Kind, look: impl FnOnce(View, &Summary) -> R) -> Option<R> {
        let records = if kind == Kind::Expiry { unfold(self.brief()) } else { None };
        let unfolded = records.as_ref().map(|records| (kind, records.view().1, None));
        let (_, view, large) = unfolded.or_else(|| self.parts().find(|part| part.0 == kind))?;
        Some(look(view, &part::summary_of(view, large)))
    }

    /// Whether it holds any record of its life.
    #[inline]
    pub fn has_records(&self) -> bool {
        !self.brief().is_empty() || self.view(Kind::Expiry).is_some_and(|view| !view.is_empty())
    }

    #[inline]
    pub fn view(&self, kind: Kind) -> Option<View<'_>> {
        match self.form() {
            Left(pack) => (pack.tag() == kind as u8).then(|| View::Pack(pack, kind.score())),
            Right(parts) => parts.iter().map(Part::view).find(|view| view.0 == kind).map(|view| view.1),
        }
    }

    pub fn large_mut(&mut self, kind: Kind) -> Option<&mut Large> {
        let parts = &mut self.0.get_mut().right()?.parts;
        if let Part::Table(large) = parts.iter_mut().find(|part| part.kind() == kind)? { Some(large) } else { None }
    }

    /// The string's packed cell without its runs, which is empty if it has no assign.
    #[inline]
    pub fn string_assigns(&self) -> &[u8] {
        packed::without_runs(self.view(Kind::String).and_then(|view| view.get(b"")).unwrap_or_default())
    }

    /// Its only part, apart from a brief.
    #[inline]
    fn sole_part(&self) -> Option<(Kind, View<'_>)> {
        match self.form() {
            Left(pack) => Some(part::view_of(pack)),
            Right(parts) if parts.len() == 1 => Some(parts[0].view()),
            Right(_) => None,
        }
    }

    /// Its status, if it holds nothing but elements of this kind and a life that is plainly theirs. Then a write needs
    /// nothing erased first, unless the key has expired.
    #[inline]
    pub fn plain_status(&self, kind: Kind) -> Option<Status> {
        let (held, view) = self.sole_part()?;
        if held == kind { self.status_of_sole(kind, view) } else { None }
    }

    #[inline]
    pub fn status(&self, origins: &Origins) -> Status {
        self.sole_part().and_then(|(kind, view)| self.status_of_sole(kind, view)).unwrap_or_else(|| self.judge(origins))
    }

    /// What [`Self::judge`] would give, for the usual keys.
    #[inline]
    fn status_of_sole(&self, kind: Kind, view: View) -> Option<Status> {
        let brief = self.brief();
        let deadline = match kind {
            _ if view.is_empty() => return brief.is_empty().then(Status::default),
            Kind::String => match packed::without_runs(view.get(b"")?) {
                [] => Brief::deadline_in(brief),
                assigns => {
                    let set = packed::sole_assign(assigns)?;
                    let payload = string::Payload::read(set.payload);
                    if brief.is_empty() {
                        return Some(Status { kind: Some(kind), deadline: payload.deadline, void_ms: None });
                    }
                    let brief = Brief::decode(brief);
                    match (payload.lifetime, payload.lifetime.birth(set.stamp)) {
                        (Lifetime::Undated, _) => return None,
                        (_, Some(born)) if born != brief.born => return None,
                        (Lifetime::Born, _) if brief.set.is_none() => payload.deadline,
                        _ => brief.deadline,
                    }
                }
            },
            _ if kind.makes_key() => Brief::deadline_in(brief),
            _ => return None,
        };
        Some(Status { kind: Some(kind), deadline, void_ms: None })
    }

    /// The type that it shows until it expires.
    fn kind(&self) -> Option<Kind> {
        let filled = self.parts().find(|(kind, view, _)| kind.makes_key() && !view.is_empty()).map(|part| part.0);
        let declarations = self.view(Kind::Declaration).into_iter().flat_map(View::listed);
        declarations.filter_map(|record| Kind::declared(record.member)).chain(filled).min()
    }

    fn judge(&self, origins: &Origins) -> Status {
        let life = self.life(origins);
        match self.kind() {
            None => Status { kind: None, deadline: life.spent_ms(), void_ms: None },
            kind => Status { kind, deadline: life.deadline(), void_ms: life.void().map(life::Expiry::ends_ms).min() },
        }
    }

    pub fn life(&self, origins: &Origins) -> Life {
        let mut life = Brief::decode(self.brief()).life();
        for record in self.view(Kind::Expiry).into_iter().flat_map(View::listed) {
            Cell::skim(record.value).assigns.iter().for_each(|assign| life.add_record(record.member, assign));
        }
        let assigns = self.string_assigns();
        if !assigns.is_empty() {
            let cell = Cell::skim(assigns);
            let winner = string::winner(&cell, origins).map(|winner| winner.stamp);
            for assign in &cell.assigns {
                let showing = match self.kind() {
                    _ if winner != Some(assign.stamp) => Showing::Lost,
                    Some(Kind::String) => Showing::Shown,
                    _ => Showing::BehindAnotherType,
                };
                life.add_string(assign, showing, origins);
            }
        }
        life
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
        if kind == Kind::Expiry && self.view(kind).is_none_or(View::is_empty) {
            return self.update_brief(member, thresholds, scratch, change);
        }
        match self.0.get_mut() {
            Left(pack) if pack.tag() == kind as u8 && kind != Kind::Expiry => {
                if part::update_pack(pack, member, thresholds, scratch, change) {
                    let parts = smallvec![Part::Table(Large::from_pack(pack))];
                    *self = Self(PackOr::boxed(Several { parts, brief: pack.note().into() }));
                }
            }
            _ => self.with_part(kind, |part| part.update(member, thresholds, scratch, change)),
        }
    }

    fn update_brief(
        &mut self,
        member: &[u8],
        thresholds: &Thresholds,
        scratch: &mut Vec<u8>,
        change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
    ) {
        let (brief, mut bytes) = (Brief::decode(self.brief()), Vec::with_capacity(48));
        let was_there = brief.write_cell(member, &mut bytes);
        scratch.clear();
        let changed = match change(was_there.then_some(&bytes), scratch) {
            Outcome::Keep => return,
            Outcome::Delete => Some(brief.without(member)),
            Outcome::Listed | Outcome::Hidden => brief.with(member, scratch),
        };
        let Some(changed) = changed else {
            let put = |_: Option<&[u8]>, out: &mut Vec<u8>| {
                out.extend_from_slice(scratch);
                Outcome::Listed
            };
            return self.with_part(Kind::Expiry, |part| part.update(member, thresholds, &mut bytes, put));
        };
        bytes.clear();
        changed.encode(&mut bytes);
        match self.0.get_mut() {
            Left(pack) if pack.tag() == Kind::Expiry as u8 => {
                *pack = Pack::new(Kind::String as u8);
                pack.set_note(&bytes);
            }
            Left(pack) => pack.set_note(&bytes),
            Right(several) => several.brief = bytes[..].into(),
        }
    }

    /// Changes the part of one kind, which is empty if the key has none.
    #[inline]
    pub fn with_part(&mut self, kind: Kind, change: impl FnOnce(&mut Part)) {
        if self.form().is_left() {
            *self = Self(PackOr::boxed(self.take()));
        }
        let Right(several) = self.0.get_mut() else { unreachable!("it was just unpacked") };
        if kind == Kind::Expiry {
            several.unfold();
        }
        let parts = &mut several.parts;
        let index = parts.iter().take_while(|part| part.kind() < kind).count();
        if parts.get(index).is_none_or(|part| part.kind() != kind) {
            parts.insert(index, Part::new(kind));
        }
        change(&mut parts[index]);
        if kind == Kind::Expiry || parts[index].is_empty() || matches!(parts[..], [Part::Pack(_)]) {
            *self = std::mem::take(several).into();
        }
    }
}
