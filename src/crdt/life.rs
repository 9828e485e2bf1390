//! A key's life: when it was born, and when it expires.
//!
//! Its *records* are ordinary assigns to four elements beside the key's data, so they converge as all else does.
//!
//! | record | made by | says |
//! | --- | --- | --- |
//! | birth | a write that creates the key | the key is this old. A SET is its own birth |
//! | set expiry | EXPIRE and PERSIST. A SET carries its own | the key ends then, or never |
//! | held expiry | any other assign or increment on a key that has a deadline | this write ends then too, should a concurrent DEL take the set one |
//! | parting expiry | a delete, while some member lacks the expiry | the same, for writes that saw the key and not its expiry |
//!
//! Each expiry names the oldest and the newest birth that it saw. It is *void* if a live birth is later than its deadline
//! and than those: it was meant for a key that had ended by then. Of the others, the longest set one is in force. Failing
//! that the longest held or parting one is, unless the key has a birth that none of them names.

use smallvec::SmallVec;

use super::carried::{Carried, Lifetime};
use super::cell::Assign;
use super::packed::{Input, put_number, put_time};
use super::{Origins, Stamp, Time};

/// The members of the four elements.
pub const SET: &[u8] = b"";
pub const BIRTH: &[u8] = b"b";
pub const HELD: &[u8] = b"h";
pub const PARTING: &[u8] = b"p";
pub const MEMBERS: [&[u8]; 4] = [SET, BIRTH, HELD, PARTING];

/// The payload of a birth. It is empty, unless the birth took the place of an expiry which some member lacked. That
/// member may be writing to the earlier key with no deadline, and only this key's can end those writes. So this one is
/// its *heir*, and counts as having been born with it.
pub fn write_birth(heir_of: Option<Time>, out: &mut Vec<u8>) {
    heir_of.inspect(|born| put_time(*born, out));
}

pub fn read_birth(payload: &[u8]) -> Option<Time> {
    Input(payload).time()
}

/// Long enough for every member to have acknowledged a parting expiry, so that it is mostly looked at once.
pub(super) const PARTING_MS: u64 = 2000;
const TIME_BYTES: usize = 7;

/// The times of the oldest and the newest birth that an expiry saw. They are zero if it saw none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Births {
    pub oldest: Time,
    pub newest: Time,
}

impl Births {
    pub fn only(time: Time) -> Self {
        Self { oldest: time, newest: time }
    }

    pub(super) fn spanning(times: impl Iterator<Item = Time> + Clone) -> Option<Self> {
        Some(Self { oldest: times.clone().min()?, newest: times.max()? })
    }

    pub fn names(self, time: Time) -> bool {
        time == self.oldest || time == self.newest
    }
}

/// Names a SET in a way that is the same on every node.
pub type SetName = [u8; 16];

pub(super) fn time_of_name(name: SetName) -> Time {
    Time((u128::from_le_bytes(name) >> 64) as u64)
}

pub(super) fn name(stamp: Stamp, origins: &Origins) -> SetName {
    (u128::from(stamp.time.0) << 64 | u128::from(origins.get(stamp.origin).incarnation)).to_le_bytes()
}

/// What the assign of an expiry holds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Payload<'a> {
    /// In milliseconds since 1970.
    pub deadline: Option<u64>,
    /// A set expiry cannot erase a SET, which also holds the value. It replaces those that it names here or in `saw`.
    pub replaced: &'a [SetName],
    pub saw: Births,
}

impl<'a> Payload<'a> {
    pub fn write(&self, out: &mut Vec<u8>) {
        put_number(self.deadline.map_or(0, |deadline| deadline.max(1)), out);
        out.extend_from_slice(self.replaced.as_flattened());
        // Both times together are shorter than a name, so they need no flag.
        if self.saw.newest > Time::ZERO {
            put_time(self.saw.newest, out);
        }
        if self.saw.oldest != self.saw.newest {
            put_time(self.saw.oldest, out);
        }
    }

    /// How many bytes [`Self::write`] appends.
    #[inline]
    pub fn encoded_len(&self) -> usize {
        let times = usize::from(self.saw.newest > Time::ZERO) + usize::from(self.saw.oldest != self.saw.newest);
        self.deadline.unwrap_or(0).max(1).ilog2() as usize / 7 + 1 + size_of_val(self.replaced) + times * TIME_BYTES
    }

    /// Any bytes read as some expiry.
    #[inline]
    pub fn read(payload: &'a [u8]) -> Self {
        let mut input = Input(payload);
        let deadline = input.number().filter(|&deadline| deadline > 0);
        let (replaced, times) = input.0.as_chunks();
        let mut times = Input(times);
        let newest = times.time().unwrap_or_default();
        Self { deadline, replaced, saw: Births { oldest: times.time().unwrap_or(newest), newest } }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Set,
    /// A set expiry that is part of the SET whose value the key shows.
    Carried,
    Held,
    Parting,
}

impl Role {
    pub fn is_set(self) -> bool {
        matches!(self, Self::Set | Self::Carried)
    }

    /// The member of the element that holds such records.
    pub fn member(self) -> Option<&'static [u8]> {
        match self {
            Self::Set => Some(SET),
            Self::Carried => None,
            Self::Held => Some(HELD),
            Self::Parting => Some(PARTING),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Expiry {
    pub stamp: Stamp,
    pub role: Role,
    pub deadline: Option<u64>,
    pub saw: Births,
}

impl Expiry {
    /// Its deadline, where never is the latest.
    #[inline]
    pub fn ends_ms(&self) -> u64 {
        self.deadline.unwrap_or(u64::MAX)
    }
}

#[derive(Clone, Copy, Debug)]
struct Birth {
    time: Time,
    showing: Showing,
}

/// What has become of the value that came with a birth. One that does not show has no say in how long the key lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Showing {
    Shown,
    BehindAnotherType,
    /// It lost to another SET, and so makes no expiry void either.
    Lost,
}

/// The live records of one key.
#[derive(Clone, Debug, Default)]
pub struct Life {
    births: SmallVec<[Birth; 2]>,
    expiries: SmallVec<[Expiry; 2]>,
    replaced: Vec<SetName>,
    heir_of: Option<Time>,
}

impl Life {
    #[inline]
    pub fn add_birth(&mut self, time: Time, heir_of: Option<Time>) {
        self.births.push(Birth { time, showing: Showing::Shown });
        self.heir_of = self.heir_of.into_iter().chain(heir_of).min();
    }

    #[inline]
    pub fn add_expiry(&mut self, expiry: Expiry) {
        self.expiries.push(expiry);
    }

    /// Takes in an assign to one of the four elements.
    pub fn add_record(&mut self, member: &[u8], assign: &Assign) {
        let role = match member {
            BIRTH => return self.add_birth(assign.stamp.time, read_birth(assign.payload)),
            HELD => Role::Held,
            PARTING => Role::Parting,
            _ => Role::Set,
        };
        let Payload { deadline, replaced, saw } = Payload::read(assign.payload);
        self.replaced.extend_from_slice(replaced);
        self.add_expiry(Expiry { stamp: assign.stamp, role, deadline, saw });
    }

    /// Takes in an assign that carries a life, after the records.
    #[inline]
    pub fn add_carried(&mut self, assign: &Assign, showing: Showing, origins: &Origins) {
        let payload = Carried::read(assign.payload);
        let born = payload.lifetime.birth(assign.stamp);
        self.births.extend(born.map(|time| Birth { time, showing }));
        if showing != Showing::Shown || matches!(payload.lifetime, Lifetime::Kept { .. }) {
            return;
        }
        let is_seen = |time| self.expiries.iter().any(|expiry| expiry.role == Role::Set && expiry.saw.names(time));
        let is_named = || !self.replaced.is_empty() && self.replaced.contains(&name(assign.stamp, origins));
        if !born.is_some_and(is_seen) && !is_named() {
            let saw = Births::only(born.unwrap_or_default());
            self.add_expiry(Expiry { stamp: assign.stamp, role: Role::Carried, deadline: payload.deadline, saw });
        }
    }

    pub fn expiries(&self) -> &[Expiry] {
        &self.expiries
    }

    #[inline]
    pub fn is_void(&self, expiry: &Expiry) -> bool {
        let is_later = |time: Time| time.millis() > expiry.ends_ms() && time > expiry.saw.newest;
        self.births.iter().any(|birth| birth.showing != Showing::Lost && is_later(birth.time))
    }

    /// The expiries that decide the deadline.
    #[inline]
    pub fn deciding(&self) -> impl Iterator<Item = &Expiry> + Clone {
        let standing = self.expiries.iter().filter(|expiry| !self.is_void(expiry));
        let has_set = standing.clone().any(|expiry| expiry.role.is_set());
        let has_say = has_set || self.are_births_named(standing.clone());
        standing.filter(move |expiry| has_say && expiry.role.is_set() == has_set)
    }

    fn are_births_named<'a>(&self, expiries: impl Iterator<Item = &'a Expiry> + Clone) -> bool {
        self.births
            .iter()
            .all(|birth| birth.showing != Showing::Shown || expiries.clone().any(|expiry| expiry.saw.names(birth.time)))
    }

    /// The deadline in force.
    #[inline]
    pub fn deadline(&self) -> Option<u64> {
        self.deciding().max_by_key(|expiry| expiry.ends_ms())?.deadline
    }

    /// Whether the key has a birth that its deadline was not set for. Were that expiry deleted, none would be left.
    pub fn has_unseen_birth(&self) -> bool {
        !self.are_births_named(self.deciding())
    }

    /// Whether what a void expiry would end was kept alive past it.
    fn is_outrun(&self, void: &Expiry) -> bool {
        let was_born = |time: Time| time.millis() <= void.ends_ms();
        let runs_past = |set: &Expiry| set.role.is_set() && was_born(set.saw.oldest) && set.ends_ms() > void.ends_ms();
        // A held expiry was never in force beside a birth: either a set one was, or none.
        self.expiries.iter().any(runs_past) || (!void.role.is_set() && self.births.iter().any(|b| was_born(b.time)))
    }

    /// The void expiries that end the writes from before their deadline. One that is outrun does no harm, and stays until
    /// a later expiry replaces it: to remove it could uncover a SET that it had replaced.
    pub fn void(&self) -> impl Iterator<Item = &Expiry> {
        self.expiries.iter().filter(|expiry| self.is_void(expiry) && !self.is_outrun(expiry))
    }

    /// Those whose deadline has passed. No local write replaces them, or what they ended would stay.
    pub fn ending(&self, now_ms: u64) -> impl Iterator<Item = &Expiry> {
        self.void().filter(move |void| void.ends_ms() < now_ms)
    }

    /// The births that a new expiry names: the live ones that have not ended, or else those that the key is known by.
    pub fn births_to_name(&self, now_ms: u64) -> Births {
        let ended_ms = self.ending(now_ms).map(Expiry::ends_ms).max();
        let live = self.births.iter().map(|birth| birth.time).filter(|time| Some(time.millis()) > ended_ms);
        let named = self.deciding().flat_map(|expiry| [expiry.saw.oldest, expiry.saw.newest]);
        Births::spanning(live).or_else(|| Births::spanning(named)).unwrap_or_default()
    }

    /// The SETs among `assigns` that a new set expiry must name, apart from those whose births it `saw`.
    pub fn sets_to_name(&self, assigns: &[Assign], saw: Births, now_ms: u64, origins: &Origins) -> Vec<SetName> {
        let needs_name = |set: &&Assign| match Carried::read(set.payload).lifetime {
            _ if self.ending(now_ms).any(|void| void.stamp == set.stamp) => false,
            Lifetime::Born => !saw.names(set.stamp.time),
            Lifetime::Undated => true,
            Lifetime::Kept { .. } => false,
        };
        assigns.iter().filter(needs_name).map(|set| name(set.stamp, origins)).collect()
    }

    /// When the oldest part of the key was born. It is zero if that is not known.
    pub fn born(&self) -> Time {
        let named = self.expiries.iter().map(|expiry| expiry.saw.oldest).chain(self.heir_of);
        let oldest = self.births.iter().map(|birth| birth.time).chain(named).min().unwrap_or_default();
        // Only a clock that was far ahead gives a birth after the deadline.
        if self.deadline().is_some_and(|deadline| deadline < oldest.millis()) { Time::ZERO } else { oldest }
    }

    /// The births that a parting expiry names.
    pub fn births_to_leave(&self, now_ms: u64) -> Births {
        let births = self.births_to_name(now_ms);
        Births { oldest: self.heir_of.map_or(births.oldest, |born| born.min(births.oldest)), ..births }
    }

    /// When the records may go, if the key has no data.
    pub fn spent_ms(&self) -> Option<u64> {
        let stamps = self.expiries.iter().map(|expiry| expiry.stamp.time);
        let written_ms = stamps.chain(self.births.iter().map(|birth| birth.time)).max()?.millis();
        let is_parting = self.expiries.iter().all(|expiry| expiry.role == Role::Parting);
        Some(match self.deadline() {
            Some(deadline) if is_parting => deadline.min(written_ms) + PARTING_MS,
            deadline => deadline.unwrap_or(written_ms),
        })
    }
}
