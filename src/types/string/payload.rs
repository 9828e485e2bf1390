//! A string's cell read as a value.
//!
//! A payload opens with the life that it [carries](Carried). Then come the device's time, if there is one, and the value.
//! An assign with such a time competes by that in place of its stamp.

use std::borrow::Cow;

use crate::crdt::carried::{Carried, IS_OPEN};
use crate::crdt::cell::{Assign, Run};
use crate::crdt::device::{DeviceTime, MAX_LEAD_MS};
use crate::crdt::packed::{self, Input, put_number};
use crate::crdt::{Cell, Origins, Stamp};
use crate::types::counter;

const HAS_TIME: u8 = 2;
const IS_JSON: u8 = 4;

/// A [`DeviceTime`] that is borrowed from a payload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GivenTime<'a> {
    physical: u64,
    logical: u64,
    device: &'a str,
}

/// What one SET or register update assigned.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Payload<'a> {
    pub life: Carried,
    pub time: Option<GivenTime<'a>>,
    /// Whether the value is the text of some JSON other than a string.
    pub is_json: bool,
    /// Whether its origin may go on to patch it.
    pub is_open: bool,
    pub value: &'a [u8],
}

impl<'a> Payload<'a> {
    pub fn timed(self, time: Option<&'a DeviceTime>) -> Self {
        Self {
            time: time.map(|time| GivenTime { physical: time.physical, logical: time.logical, device: &time.device }),
            ..self
        }
    }

    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        let flag = |is_set: bool, flag| if is_set { flag } else { 0 };
        // A patch would keep a time that is not its own.
        let is_open = self.is_open && self.time.is_none();
        self.life
            .write(flag(self.time.is_some(), HAS_TIME) | flag(self.is_json, IS_JSON) | flag(is_open, IS_OPEN), out);
        if let Some(GivenTime { physical, logical, device }) = self.time {
            [physical, logical, device.len() as u64].into_iter().for_each(|number| put_number(number, out));
            out.extend_from_slice(device.as_bytes());
        }
        out.extend_from_slice(self.value);
    }

    /// Any bytes read as some payload.
    #[inline]
    pub fn read(payload: &'a [u8]) -> Self {
        let mut input = Input(payload);
        let [flags] = input.array().unwrap_or_default();
        let life = Carried::take(flags, &mut input);
        let mut read_time = || {
            Some(GivenTime {
                physical: input.number()?,
                logical: input.number()?,
                device: str::from_utf8(input.bytes()?).ok()?,
            })
        };
        let time = if flags & HAS_TIME == 0 { None } else { read_time() };
        Self { life, time, is_json: flags & IS_JSON != 0, is_open: flags & IS_OPEN != 0, value: input.0 }
    }
}

/// The time by which an assign competes.
pub fn time_of(assign: &Assign, origins: &Origins) -> DeviceTime {
    match Payload::read(assign.payload).time {
        Some(GivenTime { physical, logical, device }) => DeviceTime { physical, logical, device: device.into() },
        None => DeviceTime::of(assign.stamp, origins),
    }
}

/// How an assign competes. A device that gave two values one time is wrong, but the order of arrival must still not count.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank<'a> {
    pub time: DeviceTime,
    pub value: &'a [u8],
    pub is_json: bool,
}

pub fn rank<'a>(assign: &Assign<'a>, origins: &Origins) -> Rank<'a> {
    let Payload { value, is_json, .. } = Payload::read(assign.payload);
    Rank { time: time_of(assign, origins), value, is_json }
}

/// The assign whose value shows.
#[inline]
pub fn winner<'a>(cell: &Cell<'a>, origins: &Origins) -> Option<Assign<'a>> {
    if cell.assigns.len() > 1 && cell.assigns.iter().any(|assign| Payload::read(assign.payload).time.is_some()) {
        return cell.assigns.iter().max_by_key(|assign| rank(assign, origins)).copied();
    }
    cell.assigns.last().copied()
}

/// The time of the string's value: that of its last increment, or of its winning assign.
///
/// A device takes a value only with a later time, so every increment must move it. One that is not the newest write, being
/// behind the assign or another node's increment, does so by the steps that its run spans.
pub fn time(cell: &Cell, origins: &Origins) -> Option<DeviceTime> {
    let mut cell = cell.clone();
    cell.unbundle();
    let assigned = winner(&cell, origins).map(|assign| time_of(&assign, origins));
    let Some(counted) = cell.live_runs().map(|run| DeviceTime::of(run.last_stamp(), origins)).max() else {
        return assigned;
    };
    let steps = cell.live_runs().map(|run| run.last.0.saturating_sub(run.start.0) + 1).fold(0, u64::saturating_add);
    Some(match assigned.filter(|assigned| *assigned >= counted) {
        Some(assigned) => assigned.after(steps, &counted.device),
        None if cell.live_runs().count() > 1 => counted.after(steps, &counted.device),
        None => counted,
    })
}

/// The time that a SET must carry to rank above all that it erases, if its stamp, which is no earlier than `earliest`,
/// may not. A device that holds what it erases would otherwise bring that back. None can bring a time from the far future.
#[inline]
pub fn time_for_set(cell: &Cell, earliest: Stamp, origins: &Origins) -> Option<DeviceTime> {
    let now_ms = earliest.time.millis();
    let is_near = |time_ms: u64| time_ms <= now_ms + MAX_LEAD_MS;
    let is_stamp_ahead =
        |Stamp { origin, time }| origin != earliest.origin && time >= earliest.time && is_near(time.millis());
    let is_ahead = |assign: &Assign| match Payload::read(assign.payload).time {
        Some(time) => time.physical >= now_ms,
        None => is_stamp_ahead(assign.stamp),
    };
    // The steps that several runs add reach past every stamp of their last millisecond.
    let is_run_ahead = |run: &Run| {
        is_stamp_ahead(run.last_stamp()) || (run.last.millis() == now_ms && cell.live_runs().nth(1).is_some())
    };
    if cell.assigns.iter().any(is_ahead) || cell.live_runs().any(is_run_ahead) {
        return Some(time(cell, origins)?.after(1, origins.get(earliest.origin).node.as_str()));
    }
    None
}

/// The text of the winning assign, without the increments.
pub fn assigned<'a>(cell: &Cell<'a>, origins: &Origins) -> Option<&'a [u8]> {
    winner(cell, origins).map(|assign| Payload::read(assign.payload).value)
}

/// The value of a packed cell.
#[inline]
pub fn packed_value<'a>(bytes: &'a [u8], origins: &Origins) -> Option<Cow<'a, [u8]>> {
    if let Some(assign) = packed::sole_assign(bytes) {
        return Some(Cow::Borrowed(Payload::read(assign.payload).value));
    }
    let cell = Cell::skim(bytes);
    counter::text(&cell, assigned(&cell, origins))
}
