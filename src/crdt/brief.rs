//! The usual life of a key, in some twenty bytes: one birth, one set expiry and a held one that repeats it, or fewer.
//!
//! It is only a way of holding those records in memory. Ops, snapshots and merges see them as the cells that they are.

use super::life::{self, Births, Expiry, Life, Payload, Role};
use super::packed::{self, Input, put_number};
use super::{OriginId, Stamp, Time};

const HAS_BIRTH: u8 = 1;
const HAS_SET: u8 = 2;
const HAS_HELD: u8 = 4;
const IS_PARTING: u8 = 8;
const HAS_DEADLINE: u8 = 16;
const IS_HEIR: u8 = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Brief {
    /// The time of the birth, which is the only one that the expiries saw.
    pub born: Time,
    /// That of both expiries.
    pub deadline: Option<u64>,
    pub birth: Option<OriginId>,
    pub set: Option<Stamp>,
    held: Option<Stamp>,
    is_parting: bool,
    heir_of: Option<Time>,
}

/// Appends how far `number` is from `base`, either way.
#[inline]
fn put_distance(number: u64, base: u64, out: &mut Vec<u8>) {
    let distance = number.wrapping_sub(base) as i64;
    put_number(((distance << 1) ^ (distance >> 63)) as u64, out);
}

#[inline]
fn take_distance(input: &mut Input, base: u64) -> Option<u64> {
    let folded = input.number()?;
    Some(base.wrapping_add(folded >> 1 ^ (folded & 1).wrapping_neg()))
}

impl Brief {
    /// Of a key that was born then. The birth is a record of this origin, or else a SET.
    #[inline]
    pub fn born(born: Time, birth: Option<OriginId>) -> Self {
        Self { born, birth, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.birth.is_none() && self.set.is_none() && self.held.is_none()
    }

    /// Appends nothing if it is empty.
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        if self.is_empty() {
            return;
        }
        let flag = |is_set: bool, flag| if is_set { flag } else { 0 };
        let flags = flag(self.birth.is_some(), HAS_BIRTH)
            | flag(self.set.is_some(), HAS_SET)
            | flag(self.held.is_some(), HAS_HELD)
            | flag(self.is_parting, IS_PARTING)
            | flag(self.heir_of.is_some(), IS_HEIR)
            | flag(self.deadline.is_some(), HAS_DEADLINE);
        out.extend_from_slice(&(self.born.0 << 8 | u64::from(flags)).to_le_bytes());
        self.deadline.inspect(|&deadline| put_distance(deadline, self.born.millis(), out));
        self.birth.inspect(|origin| put_number(origin.0.into(), out));
        self.heir_of.inspect(|earlier| put_distance(earlier.0, self.born.0, out));
        for stamp in self.set.into_iter().chain(self.held) {
            put_number(stamp.origin.0.into(), out);
            put_distance(stamp.time.0, self.born.0, out);
        }
    }

    /// The deadline of an encoded brief, which is all that most commands need.
    #[inline]
    pub fn deadline_in(bytes: &[u8]) -> Option<u64> {
        let mut input = Input(bytes);
        let head = u64::from_le_bytes(input.array()?);
        if head as u8 & HAS_DEADLINE == 0 { None } else { take_distance(&mut input, Time(head >> 8).millis()) }
    }

    /// The time of its birth.
    #[inline]
    pub fn born_in(bytes: &[u8]) -> Time {
        Time(Input(bytes).array().map_or(0, u64::from_le_bytes) >> 8)
    }

    /// Whether it has a set expiry.
    #[inline]
    pub fn has_set_in(bytes: &[u8]) -> bool {
        bytes.first().is_some_and(|flags| flags & HAS_SET != 0)
    }

    /// Reads what [`Self::encode`] wrote.
    #[inline]
    pub fn decode(bytes: &[u8]) -> Self {
        let mut input = Input(bytes);
        let Some(head) = input.array().map(u64::from_le_bytes) else { return Self::default() };
        let (born, has) = (Time(head >> 8), |flag| head as u8 & flag != 0);
        let deadline = if has(HAS_DEADLINE) { take_distance(&mut input, born.millis()) } else { None };
        let birth = if has(HAS_BIRTH) { input.number().map(|origin| OriginId(origin as u32)) } else { None };
        let heir_of = if has(IS_HEIR) { take_distance(&mut input, born.0).map(Time) } else { None };
        let mut stamp = || {
            let origin = OriginId(input.number()? as u32);
            Some(Stamp { origin, time: Time(take_distance(&mut input, born.0)?) })
        };
        let set = if has(HAS_SET) { stamp() } else { None };
        let held = if has(HAS_HELD) { stamp() } else { None };
        Self { born, deadline, birth, set, held, is_parting: has(IS_PARTING), heir_of }
    }

    fn held_role(&self) -> Role {
        if self.is_parting { Role::Parting } else { Role::Held }
    }

    /// Takes a set or a held expiry in place of the one before, which it returns, and a set one also in place of a held
    /// one, which it returns second. Gives nothing, and stays as it is, if it cannot hold the result.
    #[inline]
    pub fn renew(&mut self, role: Role, deadline: Option<u64>, stamp: Stamp) -> Option<(Option<Stamp>, Option<Stamp>)> {
        let agrees = self.deadline == deadline || (self.set.is_none() && self.held.is_none());
        let replaced = match role {
            _ if self.is_parting || deadline == Some(0) => return None,
            Role::Set => (self.set.replace(stamp), self.held.take()),
            Role::Held if agrees => (self.held.replace(stamp), None),
            _ => return None,
        };
        self.deadline = deadline;
        Some(replaced)
    }

    /// What the assigns of its expiries hold.
    #[inline]
    pub fn payload(&self) -> Payload<'static> {
        Payload { deadline: self.deadline, replaced: &[], saw: Births::only(self.born) }
    }

    /// Appends the packed cell of one element, and returns whether it has one.
    #[inline]
    pub fn write_cell(&self, member: &[u8], out: &mut Vec<u8>) -> bool {
        let stamp = match member {
            life::BIRTH => self.birth.map(|origin| Stamp { origin, time: self.born }),
            life::SET => self.set,
            _ => self.held.filter(|_| self.held_role().member() == Some(member)),
        };
        let Some(stamp) = stamp else { return false };
        packed::begin_sole_assign(stamp, out);
        match member {
            life::BIRTH => life::write_birth(self.heir_of, out),
            _ => self.payload().write(out),
        }
        true
    }

    /// The same without one element.
    #[inline]
    pub fn without(mut self, member: &[u8]) -> Self {
        match member {
            life::BIRTH => (self.birth, self.heir_of) = (None, None),
            life::SET => self.set = None,
            _ if self.held_role().member() == Some(member) => (self.held, self.is_parting) = (None, false),
            _ => {}
        }
        self.deadline = self.deadline.filter(|_| self.set.is_some() || self.held.is_some());
        self
    }

    /// The same with another cell for one element, if that fits.
    #[inline]
    pub fn with(self, member: &[u8], cell: &[u8]) -> Option<Self> {
        let (rest, assign) = (self.without(member), packed::sole_assign(cell)?);
        let mut brief = rest;
        if member == life::BIRTH {
            (brief.born, brief.birth) = (assign.stamp.time, Some(assign.stamp.origin));
            brief.heir_of = life::read_birth(assign.payload);
            let mut payload = Vec::new();
            life::write_birth(brief.heir_of, &mut payload);
            let agrees = rest.is_empty() || rest.born == brief.born;
            return (agrees && assign.payload == payload).then_some(brief);
        }
        let payload = Payload::read(assign.payload);
        (brief.born, brief.deadline) = (payload.saw.newest, payload.deadline);
        match member {
            life::SET => brief.set = Some(assign.stamp),
            _ if rest.held.is_some() => return None,
            _ => (brief.held, brief.is_parting) = (Some(assign.stamp), member == life::PARTING),
        }
        let has_expiry = rest.set.is_some() || rest.held.is_some();
        let agrees = (rest.is_empty() || rest.born == brief.born) && (!has_expiry || rest.deadline == brief.deadline);
        (agrees && payload == brief.payload() && payload.encoded_len() == assign.payload.len()).then_some(brief)
    }

    #[inline]
    pub fn life(&self) -> Life {
        let mut life = Life::default();
        if self.birth.is_some() {
            life.add_birth(self.born, self.heir_of);
        }
        for (stamp, role) in [(self.set, Role::Set), (self.held, self.held_role())] {
            if let Some(stamp) = stamp {
                life.add_expiry(Expiry { stamp, role, deadline: self.deadline, saw: Births::only(self.born) });
            }
        }
        life
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_gives_back_the_cells_that_it_took() {
        let (mut rng, mut taken) = (fastrand::Rng::with_seed(1), 0);
        let (mut brief, mut cells) = (Brief::default(), BTreeMap::new());
        for _ in 0..20_000 {
            let mut time = || Time([1, 9 << 40, Time::END.0 - 1][rng.usize(..3)]);
            let (stamp_time, saw) = (time(), Births { oldest: time(), newest: time() });
            let (member, mut cell) = (life::MEMBERS[rng.usize(..4)], Vec::new());
            packed::begin_sole_assign(Stamp { origin: OriginId(rng.u32(..200)), time: stamp_time }, &mut cell);
            if member != life::BIRTH {
                let deadline = [None, Some(7), Some(u64::MAX)][rng.usize(..3)];
                Payload { deadline, replaced: &[], saw }.write(&mut cell);
            } else {
                life::write_birth(rng.bool().then_some(saw.oldest), &mut cell);
            }
            cell.extend((rng.u8(..9) == 0).then(|| rng.u8(..2)));
            if rng.u8(..4) == 0 {
                brief = brief.without(member);
                cells.remove(member);
            } else if let Some(with) = brief.with(member, &cell) {
                (brief, taken) = (with, taken + 1);
                cells.insert(member, cell);
            }
            let mut bytes = Vec::new();
            brief.encode(&mut bytes);
            assert_eq!(Brief::deadline_in(&bytes), brief.deadline);
            for member in life::MEMBERS {
                let mut cell = Vec::new();
                assert_eq!(Brief::decode(&bytes).write_cell(member, &mut cell).then_some(&cell), cells.get(member));
            }
        }
        assert!(taken > 1000);
    }
}
