//! A string: one element, whose assigns carry a value and the expiry that was set with it.
//!
//! The expiry travels in the assign so that it wins or loses with its value. A string is also a *register* that devices
//! update: an assign may carry the device's own time, and then competes by that in place of its stamp.
//!
//! A payload is a byte of flags, the deadline and the device's time if there are any, and the value.

use std::borrow::Cow;

use super::cell::Assign;
use super::device::DeviceTime;
use super::packed::{self, Input, put_number};
use super::{Cell, Origins, counter};

const HAS_DEADLINE: u8 = 1;
const HAS_TIME: u8 = 2;
const IS_JSON: u8 = 4;

/// What one SET or register update assigned.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Payload<'a> {
    /// In milliseconds since 1970.
    pub deadline: Option<u64>,
    /// The physical time, logical time and device.
    pub time: Option<(u64, u64, &'a str)>,
    /// Whether the value is the text of some JSON other than a string.
    pub is_json: bool,
    pub value: &'a [u8],
}

impl<'a> Payload<'a> {
    pub fn timed(self, time: Option<&'a DeviceTime>) -> Self {
        Self { time: time.map(|time| (time.physical, time.logical, &*time.device)), ..self }
    }

    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        let flag = |is_set: bool, flag| if is_set { flag } else { 0 };
        out.push(
            flag(self.deadline.is_some(), HAS_DEADLINE)
                | flag(self.time.is_some(), HAS_TIME)
                | flag(self.is_json, IS_JSON),
        );
        self.deadline.inspect(|&deadline| put_number(deadline, out));
        if let Some((physical, logical, device)) = self.time {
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
        let deadline = if flags & HAS_DEADLINE == 0 { None } else { input.number() };
        let mut read_time = || Some((input.number()?, input.number()?, str::from_utf8(input.bytes()?).ok()?));
        let time = if flags & HAS_TIME == 0 { None } else { read_time() };
        Self { deadline, time, is_json: flags & IS_JSON != 0, value: input.0 }
    }
}

/// The time by which an assign competes.
pub fn time_of(assign: &Assign, origins: &Origins) -> DeviceTime {
    match Payload::read(assign.payload).time {
        Some((physical, logical, device)) => DeviceTime { physical, logical, device: device.into() },
        None => DeviceTime::of(assign.stamp, origins),
    }
}

/// How an assign ranks. A device that gave two values one time is wrong, but the order of arrival must still not count.
pub fn rank<'a>(assign: &Assign<'a>, origins: &Origins) -> (DeviceTime, &'a [u8], bool) {
    let Payload { value, is_json, .. } = Payload::read(assign.payload);
    (time_of(assign, origins), value, is_json)
}

/// The assign whose value shows.
#[inline]
pub fn winner<'a>(cell: &Cell<'a>, origins: &Origins) -> Option<Assign<'a>> {
    if cell.assigns.len() > 1 && cell.assigns.iter().any(|assign| Payload::read(assign.payload).time.is_some()) {
        return cell.assigns.iter().max_by_key(|assign| rank(assign, origins)).copied();
    }
    cell.assigns.last().copied()
}

/// [`winner`] of a packed cell.
#[inline]
pub fn packed_winner<'a>(bytes: &'a [u8], origins: &Origins) -> Option<Assign<'a>> {
    let assigns = packed::without_runs(bytes);
    packed::sole_assign(assigns).or_else(|| winner(&Cell::decode(assigns), origins))
}

/// The time of the string's value: that of its winning assign or its last increment.
pub fn time(cell: &Cell, origins: &Origins) -> Option<DeviceTime> {
    let mut cell = cell.clone();
    cell.unbundle();
    let counted = cell.live_runs().map(|run| DeviceTime::of(run.last_stamp(), origins));
    winner(&cell, origins).map(|assign| time_of(&assign, origins)).into_iter().chain(counted).max()
}

/// The time that a SET by `node` must carry to rank above all that it erases, if its stamp may not.
#[inline]
pub fn time_for_set(cell: &Cell, now_ms: u64, node: &str, origins: &Origins) -> Option<DeviceTime> {
    let is_ahead = |assign: &Assign| Payload::read(assign.payload).time.is_some_and(|time| time.0 >= now_ms);
    if cell.assigns.iter().any(is_ahead) { Some(time(cell, origins)?.next(node)) } else { None }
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
