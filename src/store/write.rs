//! What a command can write to its locked keys.
//!
//! Each method fails, before it changes anything, if the key shows another type. `event` names the keyspace
//! notification; consecutive writes to one key with one event are announced once.

use super::apply::Element;
use super::edit::{Intent, Reach};
use super::{Condition, Edit, Event, Kind, Txn};
use crate::crdt::device::DeviceTime;
use crate::crdt::string::Lifetime;
use crate::crdt::zset::Step;
use crate::crdt::{Stamp, Sum, counter, string, zset};
use crate::error::{Error, Result};
use crate::number::{LongDouble, parse_i64};

/// The expiry that goes with a string's new value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    /// The one in force, as for APPEND and KEEPTTL.
    Keep,
    /// In milliseconds since 1970.
    At(u64),
}

/// Where in a key a counter is.
#[derive(Clone, Copy, Debug)]
pub enum Slot<'a> {
    String,
    Field(&'a [u8]),
}

impl Txn<'_> {
    #[inline]
    fn element<'a>(&self, key: &'a [u8], kind: Kind, member: &'a [u8]) -> Element<'a> {
        Element { place: self.place(key), kind, member }
    }

    /// Assigns a score if `allow` accepts the member's present one, and returns that. `condition` settles a conflict
    /// with a concurrent assign, and does not stop this one.
    #[inline]
    pub fn zadd(
        &mut self,
        key: &[u8],
        (member, score): (&[u8], f64),
        condition: Condition,
        event: Event,
        allow: impl FnOnce(Option<f64>) -> bool,
    ) -> Result<Option<f64>> {
        // Adding zero turns -0 into 0, as Redis's small sorted sets do.
        let (score, mut old) = (score + 0.0, None);
        self.edit(self.element(key, Kind::Zset, member), event, Reach::Element, |cell, payload| {
            old = zset::score(cell);
            zset::write_payload(score, condition, payload);
            Ok(allow(old).then_some(if old == Some(score) { Intent::Reassign } else { Intent::Assign }))
        })?;
        Ok(old)
    }

    /// Adds to a score if `allow` accepts the present score and the sum. Returns the new score if it did. A sum that is
    /// NaN is an error only if `allow` accepts it.
    #[inline]
    pub fn zincr(
        &mut self,
        key: &[u8],
        (member, delta): (&[u8], f64),
        allow: impl FnOnce(Option<f64>, f64) -> bool,
    ) -> Result<Option<f64>> {
        let (me, mut new) = (self.store.writer().id, None);
        self.edit(self.element(key, Kind::Zset, member), Event::Zincr, Reach::Element, |cell, payload| {
            let old = zset::score(cell);
            let sum = old.map_or(delta, |old| old + delta);
            if !allow(old, sum) {
                return Ok(None);
            }
            if sum.is_nan() {
                return Err(Error::NanScore);
            }
            let (result, intent) = match zset::step(cell, me, delta, sum) {
                Step::Increment { result, exact } => {
                    (result, Intent::Increment { delta: Sum::from_float(delta), exact })
                }
                Step::Assign { result } => (result, Intent::Assign),
            };
            zset::write_payload(result, Condition::Always, payload);
            new = Some(result);
            Ok(Some(intent))
        })?;
        Ok(new)
    }

    /// Adds a member to a set, and returns whether it was absent.
    #[inline]
    pub fn sadd(&mut self, key: &[u8], member: &[u8], event: Event) -> Result<bool> {
        match self.assign(self.element(key, Kind::Set, member), b"", event) {
            Err(Error::WrongType) => self.edit_ruled(key, member, Edit::Add, event),
            added => added,
        }
    }

    /// Sets a hash's field, and returns whether it was absent.
    pub fn hset(&mut self, key: &[u8], field: &[u8], value: &[u8]) -> Result<bool> {
        self.assign(self.element(key, Kind::Hash, field), value, Event::Hset)
    }

    #[inline]
    fn assign(&mut self, element: Element, value: &[u8], event: Event) -> Result<bool> {
        let mut is_new = false;
        self.edit(element, event, Reach::Element, |cell, payload| {
            is_new = !cell.is_live();
            payload.extend_from_slice(value);
            Ok(Some(if element.kind == Kind::Set && !is_new { Intent::Reassign } else { Intent::Assign }))
        })?;
        Ok(is_new)
    }

    /// Removes a member of a sorted set or set, or a hash's field, and returns whether it was there.
    #[inline]
    pub fn remove(&mut self, key: &[u8], kind: Kind, member: &[u8], event: Event) -> Result<bool> {
        let mut existed = false;
        let removed = self.edit(self.element(key, kind, member), event, Reach::Element, |cell, _| {
            existed = cell.is_live();
            Ok(existed.then_some(Intent::Remove))
        });
        match removed {
            Err(Error::WrongType) if kind == Kind::Set => self.edit_ruled(key, member, Edit::Remove, event),
            removed => removed.map(|()| existed),
        }
    }

    /// Makes the key a string with this value, whatever it was.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], value: &[u8], expiry: Expiry, event: Event) {
        self.assign_string(key, string::Payload { value, ..Default::default() }, None, expiry, event);
    }

    /// The value competes by `time` if a device gave it one.
    #[inline]
    pub(super) fn assign_string(
        &mut self,
        key: &[u8],
        value: string::Payload,
        time: Option<&DeviceTime>,
        expiry: Expiry,
        event: Event,
    ) {
        let (element, store, born) = (self.element(key, Kind::String, b""), self.store, self.birth_of_set());
        let (reach, deadline) = match expiry {
            Expiry::Never => (Reach::Key, None),
            Expiry::At(deadline) => (Reach::Key, Some(deadline)),
            Expiry::Keep if self.records_lives && self.shown(element.place).is_some() => (Reach::Value, None),
            Expiry::Keep if self.records_lives => (Reach::Element, None),
            Expiry::Keep => (Reach::Key, self.deadline(key)),
        };
        let earliest = Stamp { origin: store.writer().id, time: self.draft.earliest_time() };
        let written = self.edit(element, event, reach, |cell, payload| {
            let lifetime = if reach == Reach::Key { born } else { Lifetime::keeping(cell) };
            let own_time = if time.is_none() { string::time_for_set(cell, earliest, &store.origins) } else { None };
            string::Payload { deadline, lifetime, ..value }.timed(time.or(own_time.as_ref())).write(payload);
            Ok(Some(Intent::Assign))
        });
        debug_assert!(written.is_ok());
    }

    /// What an assign that makes a string anew says of its life.
    #[inline]
    pub(super) fn birth_of_set(&self) -> Lifetime {
        if self.records_lives { Lifetime::Born } else { Lifetime::Undated }
    }

    /// INCRBY and HINCRBY. Returns the new value.
    pub fn increment(&mut self, key: &[u8], slot: Slot, delta: i64) -> Result<i64> {
        let (event, fault) = match slot {
            Slot::String => (Event::IncrBy, Error::NotInteger),
            Slot::Field(_) => (Event::HincrBy, Error::FieldNotInteger),
        };
        let mut new = 0;
        self.count(key, slot, event, Sum::from_integer(delta.into()), |old, text| {
            new = old.map_or(Some(0), parse_i64).ok_or(fault)?.checked_add(delta).ok_or(Error::Overflow)?;
            text.extend_from_slice(itoa::Buffer::new().format(new).as_bytes());
            Ok(())
        })?;
        Ok(new)
    }

    /// INCRBYFLOAT and HINCRBYFLOAT. Returns the new value's text.
    pub fn increment_float(&mut self, key: &[u8], slot: Slot, delta: LongDouble) -> Result<Vec<u8>> {
        let (event, fault) = match slot {
            Slot::String => (Event::IncrByFloat, Error::NotFloat),
            Slot::Field(_) => (Event::HincrByFloat, Error::FieldNotFloat),
        };
        let add = |old: Option<&[u8]>, text: &mut Vec<u8>| {
            let sum = LongDouble::parse(old.unwrap_or(b"0")).ok_or(fault.clone())? + delta;
            if !sum.is_finite() {
                return Err(Error::NanOrInfinity);
            }
            sum.write(text);
            Ok(sum)
        };
        let old = self.counter(key, slot)?;
        let mut new = Vec::new();
        let sum = add(old.as_deref(), &mut new)?;
        if [sum, delta].iter().all(|number| number.to_f64().is_finite())
            && old.is_none_or(|old| crate::number::parse_f64(&old).is_some())
        {
            let exact = delta.to_i128_exact().filter(|whole| whole.unsigned_abs() < 1 << 96);
            let delta = exact.map_or_else(|| Sum::from_float(delta.to_f64()), Sum::from_integer);
            self.count(key, slot, event, delta, |old, text| add(old, text).map(drop))?;
            return Ok(self.counter(key, slot)?.unwrap_or_default());
        }
        // No total can hold a number past a double's range, so that is written as the text that it gives.
        match slot {
            Slot::String => self.set_string(key, &new, Expiry::Keep, event),
            Slot::Field(field) => drop(self.assign(self.element(key, Kind::Hash, field), &new, event)?),
        }
        Ok(new)
    }

    fn counter(&self, key: &[u8], slot: Slot) -> Result<Option<Vec<u8>>> {
        let text = match slot {
            Slot::String => self.string(key)?,
            Slot::Field(field) => self.hash(key)?.and_then(|hash| hash.get(field)),
        };
        Ok(text.map(Vec::from))
    }

    /// Increments text. `add` gets the present text and writes the result as Redis would compute it.
    fn count(
        &mut self,
        key: &[u8],
        slot: Slot,
        event: Event,
        delta: Sum,
        add: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let (me, origins) = (self.store.writer().id, &self.store.origins);
        let element = match slot {
            Slot::String => self.element(key, Kind::String, b""),
            Slot::Field(field) => self.element(key, Kind::Hash, field),
        };
        self.edit(element, event, Reach::Element, |cell, result| {
            let assigned = match slot {
                Slot::String => string::assigned(cell, origins),
                Slot::Field(_) => cell.assigns.last().map(|assign| assign.payload),
            };
            add(counter::text(cell, assigned).as_deref(), result)?;
            let exact =
                cell.has_sole_writer(me) && *counter::total(assigned, cell.increments_after(me, delta)) != **result;
            Ok(Some(Intent::Increment { delta, exact }))
        })
    }

    /// Deletes a key, and returns whether it existed.
    pub fn delete(&mut self, key: &[u8], event: Event) -> bool {
        let place = self.place(key);
        let status = self.status(place);
        let existed = status.shown(self.now_ms()).is_some();
        // Records without data are there for writes that are still on their way.
        if status.kind.is_some() || !self.records_lives {
            self.bury(place, if existed { event } else { Event::Expired });
        }
        existed
    }

    /// Announces one more event for a key that this command has written, as SET with EX does.
    pub fn announce(&mut self, key: &[u8], event: Event) {
        let place = self.place(key);
        self.draft.address(place, event);
        self.draft.note(self.locked.get(place.shard).presence(place));
    }
}
