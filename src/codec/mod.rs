//! The one place that knows the serializer. Ops, log records, snapshots and peers' messages all pass through here.
//!
//! Values have the format of bincode 2 with variable-length integers. That crate calls a function for each integer, which
//! was a tenth of what a peer's op costs, so it serves only as the tests' oracle. Decoding borrows from its input and is safe
//! on hostile bytes: no length is believed that is longer than the input.

mod decoder;
mod encoder;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use self::decoder::Decoder;
use self::encoder::Encoder;

/// A number below the first of these is one byte. Any other is one of them, and then 2, 4, 8 or 16 bytes, lowest first.
const U16: u8 = 251;
const U32: u8 = 252;
const U64: u8 = 253;
const U128: u8 = 254;

/// Bytes that are not what they should be. The text says what was wrong, and never quotes the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

/// Any failure within serde. It has no size, so that results stay in registers.
#[derive(Debug, thiserror::Error)]
#[error("a value does not fit the format")]
struct Unfit;

impl serde::ser::Error for Unfit {
    fn custom<T>(_: T) -> Self {
        Self
    }
}

impl serde::de::Error for Unfit {
    fn custom<T>(_: T) -> Self {
        Self
    }
}

/// Appends `value` to `out`.
#[inline]
pub fn encode<T: Serialize>(value: &T, out: &mut Vec<u8>) {
    value.serialize(&mut Encoder(out)).expect("every list that is encoded knows its length");
}

/// Takes one value off the front of `input`.
#[inline]
pub fn take<'a, T: Deserialize<'a>>(input: &mut &'a [u8]) -> Result<T, Malformed> {
    let mut decoder = Decoder(input);
    let value = T::deserialize(&mut decoder).map_err(|Unfit| Malformed("a value does not decode"))?;
    *input = decoder.0;
    Ok(value)
}

/// The values at the front of `input`, as far as they decode.
pub fn peek<'a, T: Deserialize<'a>>(mut input: &'a [u8]) -> impl Iterator<Item = T> {
    std::iter::from_fn(move || take(&mut input).ok())
}

/// Decodes a value that fills `input` exactly.
pub fn decode<'a, T: Deserialize<'a>>(mut input: &'a [u8]) -> Result<T, Malformed> {
    let value = take(&mut input)?;
    if input.is_empty() { Ok(value) } else { Err(Malformed("stray bytes follow a value")) }
}
