//! Times that devices give to their own changes. They are part of a value, and apart from the stamp of the write that
//! brought it, so it does not matter when or where an update arrives.

use super::{Origins, Stamp};
use crate::error::Result;
use crate::json::{Json, Node, Text};

/// A device's time may be this far ahead: a wrong time zone passes, and a wrong year cannot freeze a value.
pub const MAX_LEAD_MS: u64 = 24 * 3_600_000;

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

    /// The first time after this one, for another device.
    pub fn next(&self, device: &str) -> Self {
        let (logical, carry) = self.logical.overflowing_add(1);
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
        let device = object.field("device_id")?.text()?.clone();
        Ok(Self { physical: physical.count()?, logical: time.field("logical")?.count()?, device })
    }

    pub fn time_json(&self) -> Json {
        Json::object([("physical_time", self.physical.into()), ("logical", self.logical.into())])
    }
}
