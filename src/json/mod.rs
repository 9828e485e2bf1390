//! JSON documents as devices keep them: read leniently, checked with errors that say where, and written in one form.

mod exactness;
mod node;
mod primitive;
mod text;

use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub use node::Node;
pub use primitive::{Primitive, Text};
pub use text::parse;

use crate::error::Error;

#[derive(Clone, Debug, PartialEq)]
pub enum Json {
    Primitive(Primitive),
    Array(Vec<Json>),
    /// In the document's order. A name may occur twice.
    Object(Vec<(Text, Json)>),
    /// An integer that neither 64 bits nor a float can hold. Only a field that is passed over may have one.
    Inexact,
}

impl Json {
    pub fn object<const N: usize>(fields: [(&str, Json); N]) -> Self {
        Self::Object(fields.into_iter().map(|(name, value)| (name.into(), value)).collect())
    }

    pub fn array<T: Into<Json>>(items: impl IntoIterator<Item = T>) -> Self {
        Self::Array(items.into_iter().map(Into::into).collect())
    }

    /// Compact text.
    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("names are strings, and a Vec takes any bytes")
    }

    /// Sorts every object by name, and keeps the last of equal names, so that equal values have equal text.
    pub fn normalize(&mut self) {
        match self {
            Self::Primitive(_) | Self::Inexact => {}
            Self::Array(items) => items.iter_mut().for_each(Self::normalize),
            Self::Object(fields) => {
                fields.reverse();
                fields.sort_by(|a, b| a.0.cmp(&b.0));
                fields.dedup_by(|a, b| a.0 == b.0);
                fields.iter_mut().for_each(|(_, value)| value.normalize());
            }
        }
    }
}

impl<T: Into<Primitive>> From<T> for Json {
    fn from(value: T) -> Self {
        Self::Primitive(value.into())
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Primitive(Primitive::Null) | Self::Inexact => out.serialize_unit(),
            Self::Primitive(Primitive::Boolean(value)) => out.serialize_bool(*value),
            Self::Primitive(Primitive::Integer(value)) => out.serialize_i128(*value),
            Self::Primitive(Primitive::Float(value)) => out.serialize_f64(*value),
            Self::Primitive(Primitive::Text(text)) => out.serialize_str(text),
            Self::Array(items) => out.collect_seq(items),
            Self::Object(fields) => out.collect_map(fields.iter().map(|(name, value)| (name, value))),
        }
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(AnyValue)
    }
}

struct AnyValue;

impl<'de> Visitor<'de> for AnyValue {
    type Value = Json;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Primitive::Null.into())
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json, E> {
        Ok(Primitive::Boolean(value).into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Json, E> {
        Ok(Primitive::Integer(value.into()).into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Json, E> {
        Ok(Primitive::number(value).into())
    }

    fn visit_str<E>(self, text: &str) -> Result<Json, E> {
        Ok(text.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Json, A::Error> {
        let mut items: Vec<_> = std::iter::from_fn(|| input.next_element().transpose()).collect::<Result<_, _>>()?;
        // Most arrays are short, and there are many.
        items.shrink_to_fit();
        Ok(Json::Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Json, A::Error> {
        let mut fields: Vec<_> = std::iter::from_fn(|| input.next_entry().transpose()).collect::<Result<_, _>>()?;
        fields.shrink_to_fit();
        Ok(Json::Object(fields))
    }
}

/// The error for bytes that JSON cannot hold.
pub fn not_text(what: &str, bytes: &[u8]) -> Error {
    let shown = bytes[..bytes.len().min(128)].escape_ascii();
    Error::err(format_args!("cannot export {what} \"{shown}\": it is not UTF-8, which JSON needs"))
}
