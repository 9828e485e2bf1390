//! An or-set's tags, and their two spellings.
//!
//! The plain document has primitives as tags, and the tagged one has objects. A device may keep either, so each tag has
//! exactly one spelling in each, and comes back as the same tag from both.

use crate::crdt::device::DeviceTime;
use crate::error::Result;
use crate::json::{Json, Node, Primitive};

/// In the tagged form, a primitive tag is its JSON text behind this prefix, as the device of a tag at time zero.
const WRAPPED: &str = "json:";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tag {
    Primitive(Primitive),
    /// With the device's sequence number. As a primitive it is `physical.logical.sequence@device`.
    Timed(DeviceTime, u64),
}

impl Tag {
    pub fn from_primitive(primitive: Primitive) -> Self {
        let parse = |text: &str| {
            let (numbers, device) = text.split_once('@')?;
            let mut numbers = numbers.split('.').map(|number| number.parse().ok());
            let time = DeviceTime { physical: numbers.next()??, logical: numbers.next()??, device: device.into() };
            Some(Self::from_time(time, numbers.next()??))
        };
        match if let Primitive::Text(text) = &primitive { parse(text) } else { None } {
            Some(tag @ Self::Timed(..)) if tag.to_primitive() == primitive => tag,
            _ => Self::Primitive(primitive),
        }
    }

    fn from_time(time: DeviceTime, sequence: u64) -> Self {
        let wrapped =
            time.device.strip_prefix(WRAPPED).filter(|_| (time.physical, time.logical, sequence) == (0, 0, 0));
        match wrapped.map(|text| (text, serde_json::from_str(text))) {
            Some((text, Ok(Json::Primitive(primitive))))
                if Json::from(primitive.clone()).to_bytes() == text.as_bytes() =>
            {
                match Self::from_primitive(primitive) {
                    tag @ Self::Primitive(_) => tag,
                    Self::Timed(..) => Self::Timed(time, sequence),
                }
            }
            _ => Self::Timed(time, sequence),
        }
    }

    pub fn to_primitive(&self) -> Primitive {
        match self {
            Self::Primitive(primitive) => primitive.clone(),
            Self::Timed(DeviceTime { physical, logical, device }, sequence) => {
                format!("{physical}.{logical}.{sequence}@{}", &**device).as_str().into()
            }
        }
    }

    pub fn read_object(node: &Node, now_ms: u64) -> Result<Self> {
        Ok(Self::from_time(DeviceTime::read(node, "hlc", now_ms)?, node.field("sequence")?.count()?))
    }

    pub fn to_object(&self) -> Json {
        let (time, sequence) = match self {
            Self::Timed(time, sequence) => (time.clone(), *sequence),
            Self::Primitive(primitive) => {
                let device = format!("{WRAPPED}{}", String::from_utf8_lossy(&Json::from(primitive.clone()).to_bytes()));
                (DeviceTime { physical: 0, logical: 0, device: device.as_str().into() }, 0)
            }
        };
        Json::object([("device_id", (*time.device).into()), ("hlc", time.time_json()), ("sequence", sequence.into())])
    }

    pub fn time(&self) -> Option<&DeviceTime> {
        if let Self::Timed(time, _) = self { Some(time) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_comes_back_from_both_spellings_and_no_two_share_one() {
        let texts = [
            "x",
            "1",
            "5.0.1@tv",
            "05.0.1@tv",
            "5.0.1.2@tv",
            "0.0.0@json:1",
            "0.0.0@json:1.0",
            r#"0.0.0@json:"5.0.1@tv""#,
        ];
        let primitives =
            texts.map(Primitive::from).into_iter().chain([1.into(), Primitive::Null, Primitive::number(0.5)]);
        let mut objects = Vec::new();
        for primitive in primitives {
            let tag = Tag::from_primitive(primitive.clone());
            assert_eq!(tag.to_primitive(), primitive);
            assert_eq!(Tag::read_object(&Node::root(&tag.to_object(), &Default::default()), 0).unwrap(), tag);
            assert!(!objects.contains(&tag.to_object()));
            objects.push(tag.to_object());
        }
    }
}
