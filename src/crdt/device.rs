//! Times that devices give to their own changes. They are part of a value, and apart from the stamp of the write that
//! brought it, so it does not matter when or where an update arrives.

use std::ops::Range;

use super::{Origins, Stamp};
use crate::error::Result;
use crate::json::{Json, Node, Text};

/// A device's time may be this far ahead: a wrong time zone passes, and a wrong year cannot freeze a value.
pub const MAX_LEAD_MS: u64 = 24 * 3_600_000;

/// As seconds these are the years 2001 to 2286, and as milliseconds the first months of 1970.
pub const LIKE_SECONDS: Range<u64> = 1_000_000_000..10_000_000_000;
pub const SECONDS_DOUBT: &str = "the time looks like seconds, and counts as 1970; count milliseconds";

/// Whether a time can only be the present in seconds. An older one may be a test's.
pub fn is_recent_in_seconds(time: u64, now_ms: u64) -> bool {
    const RECENT: u64 = 10 * 365 * 86_400;
    LIKE_SECONDS.contains(&time) && time.abs_diff(now_ms / 1000) < RECENT
}

/// Ordered by time, and then by device.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DeviceTime {
    /// Milliseconds since 1970.
    pub physical: u64,
    pub logical: u64,
    pub device: Text,
}

impl DeviceTime {
    /// A node's own write, as if the node were a device.
    pub fn of(stamp: Stamp, origins: &Origins) -> Self {
        Self {
            physical: stamp.time.millis(),
            logical: stamp.time.step(),
            device: origins.get(stamp.origin).node.as_str().into(),
        }
    }

    /// The time so many logical steps after this one, for another device.
    pub fn after(&self, steps: u64, device: &str) -> Self {
        let (logical, carry) = self.logical.overflowing_add(steps);
        Self { physical: self.physical.saturating_add(carry.into()), logical, device: device.into() }
    }

    /// Reads an object's `device_id`, and the time in its field `name`.
    pub fn read(object: &Node, name: &str, now_ms: u64) -> Result<Self> {
        let time = object.field(name)?;
        let physical = time.field("physical_time")?;
        if physical.count()? > now_ms.saturating_add(MAX_LEAD_MS) {
            return Err(physical.fault(
                "the time is more than 24 hours in the future; check the device's clock, and that it counts milliseconds",
            ));
        }
        if LIKE_SECONDS.contains(&physical.count()?) {
            physical.doubt(SECONDS_DOUBT);
        }
        let device = object.field("device_id")?.text()?.clone();
        Ok(Self { physical: physical.count()?, logical: time.field("logical")?.count()?, device })
    }

    pub fn time_json(&self) -> Json {
        Json::object([("physical_time", self.physical.into()), ("logical", self.logical.into())])
    }
}
