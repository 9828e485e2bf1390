//! JSON's primitives, which serve as members, tags and times.

use std::cmp::Ordering;
use std::ops::Deref;
use std::sync::Arc;

use serde::de::Visitor;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Ordered as null, false, true, numbers by value, and strings by their bytes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum Primitive {
    #[default]
    Null,
    Boolean(bool),
    /// Every whole number that fits 64 bits, with or without a sign, however it was written.
    Integer(i128),
    Float(f64),
    Text(Text),
}

impl Primitive {
    pub fn number(value: f64) -> Self {
        let fits = value.fract() == 0.0 && (i64::MIN as f64..u64::MAX as f64).contains(&value);
        if fits { Self::Integer(value as i128) } else { Self::Float(value) }
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Boolean(value) => 1 + u8::from(*value),
            Self::Integer(_) | Self::Float(_) => 3,
            Self::Text(_) => 4,
        }
    }

    /// The nearest float, and what tells apart the integers that share it.
    fn magnitude(&self) -> (f64, i128) {
        match *self {
            Self::Integer(value) => (value as f64, value),
            Self::Float(value) => (value, value as i128),
            _ => (0.0, 0),
        }
    }
}

impl Ord for Primitive {
    fn cmp(&self, other: &Self) -> Ordering {
        if let (Self::Text(a), Self::Text(b)) = (self, other) {
            return a.cmp(b);
        }
        let (a, b) = (self.magnitude(), other.magnitude());
        self.rank().cmp(&other.rank()).then(a.0.total_cmp(&b.0)).then(a.1.cmp(&b.1))
    }
}

impl PartialOrd for Primitive {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Primitive {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Primitive {}

impl From<u64> for Primitive {
    fn from(value: u64) -> Self {
        Self::Integer(value.into())
    }
}

impl From<&str> for Primitive {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

/// A string that is cheap to share. Unlike `String`, it is never decoded into room for a length that is only claimed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Text(Arc<str>);

impl From<&str> for Text {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Display for Text {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl Serialize for Text {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self)
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct AnyText;

        impl Visitor<'_> for AnyText {
            type Value = Text;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("a string")
            }

            fn visit_str<E>(self, text: &str) -> Result<Text, E> {
                Ok(text.into())
            }
        }
        input.deserialize_str(AnyText)
    }
}

#[cfg(test)]
mod tests {
    use super::Primitive::{self, *};

    #[test]
    fn numbers_order_by_exact_value_and_before_strings() {
        let big = 1 << 53;
        let ascending = [
            Null,
            Boolean(false),
            Boolean(true),
            Primitive::number(-1e30),
            Integer(-1),
            Primitive::number(-0.0),
            Primitive::number(0.5),
            Integer(big),
            Integer(big + 1),
            u64::MAX.into(),
            Primitive::number(u64::MAX as f64),
            "".into(),
            "10".into(),
            "9".into(),
        ];
        assert!(ascending.is_sorted_by(|a, b| a < b));
        assert!(matches!(Primitive::number(1.0), Integer(1)));
    }
}
