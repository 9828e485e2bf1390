//! How long one element lives. Its *terms* are assigns of a second sort in its own cell, so they converge as all else does,
//! and whatever erases the element's writes erases the terms that it saw too.
//!
//! | term | made by |
//! | --- | --- |
//! | set | HEXPIRE, HPERSIST and their kin |
//! | carried | a write that assigns a value and a deadline together. It counts only while that value is the newest |
//! | held | an increment of an element that has a deadline; a remove, while some member lacks that deadline |
//!
//! The rules are those of a key's [`life`](super::life). Every assign and every run counts as a birth, and an assign that no
//! term saw has no deadline.

use smallvec::SmallVec;

use super::change::Erase;
use super::life::{Births, PARTING_MS, Role};
use super::packed::{self, Input, put_number, put_time};
use super::{Cell, Stamp, Time};

const IS_CARRIED: u8 = 1;
const IS_HELD: u8 = 2;
const HAS_OLDEST: u8 = 4;
const HAS_ASSIGNED: u8 = 8;

/// What the assign of a term holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Term {
    pub role: Role,
    /// In milliseconds since 1970.
    pub deadline: Option<u64>,
    saw: Births,
    /// The time of the newest assign that it saw, or zero.
    assigned: Time,
}

impl Term {
    /// It names no times: it saw its origin's assign, and nothing else is live.
    pub fn carried(deadline: u64) -> Self {
        Self { role: Role::Carried, deadline: Some(deadline), saw: Births::default(), assigned: Time::ZERO }
    }

    pub fn write(self, out: &mut Vec<u8>) {
        let Self { role, deadline, saw, assigned } = self;
        let flag = |is_set: bool, flag| if is_set { flag } else { 0 };
        let (has_oldest, has_assigned) = (saw.oldest != saw.newest, assigned != saw.newest);
        let role_flags = flag(role == Role::Carried, IS_CARRIED) | flag(!role.is_set(), IS_HELD);
        out.push(role_flags | flag(has_oldest, HAS_OLDEST) | flag(has_assigned, HAS_ASSIGNED));
        put_number(deadline.map_or(0, |deadline| deadline.max(1)), out);
        let times = [(role != Role::Carried, saw.newest), (has_oldest, saw.oldest), (has_assigned, assigned)];
        times.into_iter().filter(|&(is_there, _)| is_there).for_each(|(_, time)| put_time(time, out));
    }

    /// Any bytes read as some term.
    pub fn read(payload: &[u8]) -> Self {
        let mut input = Input(payload);
        let [flags] = input.array().unwrap_or_default();
        let role = match flags & (IS_CARRIED | IS_HELD) {
            0 => Role::Set,
            IS_CARRIED => Role::Carried,
            _ => Role::Held,
        };
        let deadline = input.number().filter(|&deadline| deadline > 0);
        let newest = input.time().unwrap_or_default();
        let mut optional = |flag| if flags & flag == 0 { newest } else { input.time().unwrap_or_default() };
        Self { role, deadline, saw: Births { oldest: optional(HAS_OLDEST), newest }, assigned: optional(HAS_ASSIGNED) }
    }

    pub(super) fn with_times_moved(self, moved: impl Fn(Time) -> Time) -> Self {
        let saw = Births { oldest: moved(self.saw.oldest), newest: moved(self.saw.newest) };
        Self { saw, assigned: moved(self.assigned), ..self }
    }

    /// Whether it takes the place of an earlier one that it saw.
    pub fn replaces(self, earlier: Self) -> bool {
        self.role.is_set() || !earlier.role.is_set()
    }

    /// Its deadline, where never is the latest.
    fn ends_ms(self) -> u64 {
        self.deadline.unwrap_or(u64::MAX)
    }

    /// A birth that it saw has ended too, whatever that clock said.
    fn ends(self, time: Time) -> bool {
        time.millis() <= self.ends_ms() || self.saw.names(time)
    }
}

/// The deadline of a packed cell's element.
#[inline]
pub fn deadline(cell: &[u8]) -> Option<u64> {
    if packed::has_terms(cell) { Terms::of(cell).deadline() } else { None }
}

/// The terms of one element, and as much of its other writes as they depend on.
pub struct Terms {
    terms: SmallVec<[(Stamp, Term); 2]>,
    births: SmallVec<[Time; 2]>,
    /// The time of the newest assign, or zero.
    assigned: Time,
    is_live: bool,
}

impl Terms {
    pub fn of(packed: &[u8]) -> Self {
        let cell = Cell::decode(packed);
        let newest = cell.assigns.last().map(|assign| assign.stamp);
        let terms = cell.terms.iter().filter_map(|assign| match Term::read(assign.payload) {
            term @ Term { role: Role::Carried, .. } => {
                let assigned = newest.filter(|newest| newest.origin == assign.stamp.origin)?.time;
                Some((assign.stamp, Term { saw: Births::only(assigned), assigned, ..term }))
            }
            term => Some((assign.stamp, term)),
        });
        let starts = cell.live_runs().filter(|run| run.cut == Time::ZERO).map(|run| run.start);
        Self {
            terms: terms.collect(),
            births: cell.assigns.iter().map(|assign| assign.stamp.time).chain(starts).collect(),
            assigned: newest.map_or(Time::ZERO, |stamp| stamp.time),
            is_live: cell.is_live(),
        }
    }

    pub fn is_live(&self) -> bool {
        self.is_live
    }

    pub fn stamps(&self) -> impl Iterator<Item = Stamp> {
        self.terms.iter().map(|&(stamp, _)| stamp)
    }

    fn is_void(&self, term: Term) -> bool {
        self.births.iter().any(|&birth| birth.millis() > term.ends_ms() && birth > term.saw.newest)
    }

    fn standing(&self) -> impl Iterator<Item = (Stamp, Term)> + Clone {
        self.terms.iter().copied().filter(|&(_, term)| !self.is_void(term))
    }

    /// The term in force.
    pub fn deciding(&self) -> Option<(Stamp, Term)> {
        self.standing().find(|(_, term)| term.assigned >= self.assigned)?;
        self.standing().max_by_key(|(_, term)| (term.role.is_set(), term.ends_ms()))
    }

    pub fn deadline(&self) -> Option<u64> {
        self.deciding()?.1.deadline
    }

    /// Whether the element exists, and is not due.
    pub fn is_shown(&self, now_ms: u64) -> bool {
        self.is_live && self.deadline().is_none_or(|deadline| deadline >= now_ms)
    }

    /// Whether what a void term would end was kept alive past it: by a longer one, or by an assign that it did not see.
    fn is_outrun(&self, void: Term) -> bool {
        let was_born = |time: Time| time.millis() <= void.ends_ms();
        let runs_past = |set: Term| set.role.is_set() && was_born(set.saw.oldest) && set.ends_ms() > void.ends_ms();
        self.terms.iter().any(|&(_, term)| runs_past(term))
            || (self.assigned > void.assigned && was_born(self.assigned))
    }

    /// The void terms that end the writes from before their deadline, once that has passed.
    pub fn ending(&self, now_ms: u64) -> impl Iterator<Item = (Stamp, Term)> {
        let is_ending = move |term: Term| term.ends_ms() < now_ms && self.is_void(term) && !self.is_outrun(term);
        self.terms.iter().copied().filter(move |&(_, term)| is_ending(term))
    }

    /// The first deadline among those, whatever the time.
    pub fn void_ms(&self) -> Option<u64> {
        self.ending(u64::MAX).map(|(_, void)| void.ends_ms()).min()
    }

    /// What erases the chosen ones among those, and the writes that they ended.
    pub fn erase_ended(&self, packed: &[u8], now_ms: u64, is_chosen: impl Fn(Stamp) -> bool) -> Erase {
        let cell = Cell::decode(packed);
        let is_term = |stamp| cell.terms.iter().any(|term| term.stamp == stamp);
        cell.erase_where(|stamp| {
            let mut chosen = self.ending(now_ms).filter(|&(void, _)| is_chosen(void));
            chosen.any(|(void, term)| void == stamp || (term.ends(stamp.time) && !is_term(stamp)))
        })
    }

    /// A new set or held term, which names the births that have not ended.
    pub fn next(&self, role: Role, deadline: Option<u64>, now_ms: u64) -> Term {
        let live = self.births.iter().copied().filter(|&time| !self.ending(now_ms).any(|(_, void)| void.ends(time)));
        let saw = Births::spanning(live).or_else(|| Some(self.deciding()?.1.saw)).unwrap_or_default();
        Term { role, deadline, saw, assigned: self.assigned }
    }

    /// When its oldest part was born, in milliseconds since 1970. It is zero if that is not known.
    pub fn born_ms(&self) -> u64 {
        let named = self.terms.iter().map(|(_, term)| term.saw.oldest);
        let born_ms = self.births.iter().copied().chain(named).min().unwrap_or_default().millis();
        // Only a clock that was far ahead gives a birth after the deadline.
        if self.deadline().is_some_and(|deadline| deadline < born_ms) { 0 } else { born_ms }
    }

    /// When its terms may go, if the element does not exist.
    pub fn spent_ms(&self) -> u64 {
        let written_ms = self.stamps().map(|stamp| stamp.time.millis()).max().unwrap_or(0);
        self.deadline().unwrap_or(u64::MAX).min(written_ms + PARTING_MS)
    }
}
