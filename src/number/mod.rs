//! Numbers as text, read and written as Redis does.
//!
//! An integer has one spelling only, so text that parses prints back unchanged. Floats follow C's `strtod`.

mod double;
mod long_double;
mod ordinary;
mod syntax;

pub use double::{is_plain_text_of, parse_f64, parse_f64_loosely, write_f64};
pub use long_double::LongDouble;

/// Reads an integer with no plus sign, blanks or leading zeros.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    let (negative, digits) = split_integer(text)?;
    // Nineteen digits cannot overflow the unsigned sum.
    if digits.len() > 19 {
        return None;
    }
    let magnitude = digits.iter().try_fold(0, |sum: u64, &byte| Some(sum * 10 + u64::from(digit(byte)?)))?;
    if negative { 0_i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// As [`parse_i64`], for a counter that merged past 64 bits.
pub fn parse_i128(text: &[u8]) -> Option<i128> {
    let (negative, digits) = split_integer(text)?;
    let magnitude =
        digits.iter().try_fold(0, |sum: u128, &byte| sum.checked_mul(10)?.checked_add(digit(byte)?.into()))?;
    if negative { 0_i128.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

#[inline]
fn split_integer(text: &[u8]) -> Option<(bool, &[u8])> {
    match text {
        [b'0'] | [b'1'..=b'9', ..] => Some((false, text)),
        [b'-', b'1'..=b'9', ..] => Some((true, &text[1..])),
        _ => None,
    }
}

#[inline]
fn digit(byte: u8) -> Option<u8> {
    byte.is_ascii_digit().then(|| byte - b'0')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_parse_up_to_their_limits() {
        for value in [0, 7, -7, 1000, i64::MAX, i64::MIN] {
            assert_eq!(parse_i64(value.to_string().as_bytes()), Some(value));
        }
        for value in [i128::from(i64::MAX) + 1, i128::from(i64::MIN) - 1, 1 << 64, i128::MAX, i128::MIN] {
            assert_eq!(parse_i64(value.to_string().as_bytes()), None);
            assert_eq!(parse_i128(value.to_string().as_bytes()), Some(value));
        }
        assert_eq!(parse_i128(b"170141183460469231731687303715884105728"), None);
        assert_eq!(parse_i128(&[b'9'; 50]), None);
    }

    #[test]
    fn an_integer_has_one_spelling() {
        for text in ["", "-", "-0", "+1", "01", "-01", " 1", "1 ", "1.0", "1e3", "0x1", "1\0"] {
            assert_eq!((parse_i64(text.as_bytes()), parse_i128(text.as_bytes())), (None, None), "{text}");
        }
    }
}
