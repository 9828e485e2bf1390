//! The one place that knows the serializer. Ops, log records, snapshots and peers' messages all pass through here.
//!
//! Values are bincode with variable-length integers. Decoding borrows from its input and is safe on hostile bytes:
//! serde caps what a claimed length reserves, and byte strings are always borrowed, never allocated.

use bincode::config::{self, Config};
use bincode::enc::write::Writer;
use bincode::error::EncodeError;
use serde::{Deserialize, Serialize};

/// More than any one value needs: a key, a member and a value of the largest size, with room to spare.
const LIMIT: usize = 3 << 30;

/// Bytes that are not what they should be. The text says what was wrong, and never quotes the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

fn settings() -> impl Config {
    config::standard().with_limit::<LIMIT>()
}

struct Appender<'a>(&'a mut Vec<u8>);

impl Writer for Appender<'_> {
    /// Most lengths are known where this is called, and then it is a store or two.
    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) -> Result<(), EncodeError> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }
}

/// Appends `value` to `out`.
#[inline]
pub fn encode<T: Serialize>(value: &T, out: &mut Vec<u8>) {
    bincode::serde::encode_into_writer(value, Appender(out), settings()).expect("a Vec takes any value");
}

/// Takes one value off the front of `input`.
#[inline]
pub fn take<'a, T: Deserialize<'a>>(input: &mut &'a [u8]) -> Result<T, Malformed> {
    let (value, length) = bincode::serde::borrow_decode_from_slice(input, settings())
        .map_err(|_| Malformed("a value does not decode"))?;
    *input = &input[length..];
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claimed_length_is_not_allocated() {
        let mut claim = Vec::new();
        encode(&(1u64 << 31), &mut claim);
        assert!(decode::<Vec<u64>>(&claim).is_err());
        assert!(decode::<&[u8]>(&claim).is_err());
        assert!(decode::<&str>(&claim).is_err());
    }

    #[test]
    fn stray_bytes_are_refused() {
        assert_eq!(decode::<u8>(&[7]), Ok(7));
        assert!(decode::<u8>(&[7, 0]).is_err());
    }
}
