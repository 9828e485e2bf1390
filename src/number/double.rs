//! Scores and other 64-bit floats as text.

use serde_json::ser::{CompactFormatter, Formatter};

use super::parse_i64;
use super::syntax::Literal;

/// No two decimals of at most so many digits read as the same float.
const UNIQUE_DIGITS: usize = 15;

/// Reads a float. NaN, blanks, and numbers too large or too small for 64 bits are refused.
#[inline]
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    if let Some(integer) = parse_i64(text) {
        return Some(integer as f64);
    }
    parse_short(text).or_else(|| parse_any(text))
}

/// Reads a few digits with a point among them. They and the power of ten are exact, so one division rounds rightly.
fn parse_short(text: &[u8]) -> Option<f64> {
    const TENS: [f64; UNIQUE_DIGITS + 1] =
        [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    if !(2..=UNIQUE_DIGITS + 1).contains(&unsigned.len()) {
        return None;
    }
    let (mut digits, mut places) = (0, None);
    for (index, &byte) in unsigned.iter().enumerate() {
        match super::digit(byte) {
            Some(digit) => digits = digits * 10 + i64::from(digit),
            None if byte == b'.' && places.is_none() => places = Some(unsigned.len() - 1 - index),
            None => return None,
        }
    }
    let magnitude = digits as f64 / TENS[places?];
    Some(if unsigned.len() < text.len() { -magnitude } else { magnitude })
}

fn parse_any(text: &[u8]) -> Option<f64> {
    let literal = Literal::read(text)?;
    literal.to_f64().filter(|value| !literal.is_out_of_range(value.is_infinite(), *value == 0.0))
}

/// Whether `text` is what `value.to_string()` gives, which is slow. It must be a decimal with no exponent, plus sign
/// or needless zero.
pub fn is_plain_text_of(value: f64, text: &[u8]) -> bool {
    const MOST_DIGITS: usize = 17;
    let significant = &text[text.iter().take_while(|byte| matches!(byte, b'-' | b'0' | b'.')).count()..];
    let has_point = significant.contains(&b'.');
    let digits = significant.len() - usize::from(has_point);
    if digits > MOST_DIGITS && has_point {
        return false;
    }
    parse_f64(text).map(f64::to_bits) == Some(value.to_bits())
        && (digits <= UNIQUE_DIGITS || value.to_string().as_bytes() == text)
}

/// Reads the end of a score range, where Redis takes whatever `strtod` does: leading blanks, empty text for zero,
/// and numbers that round to an infinity or to zero.
pub fn parse_f64_loosely(text: &[u8]) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { Literal::read(text.trim_ascii_start())?.to_f64() }
}

/// Appends the shortest text that reads back as `value`, laid out as Redis 7.2 does.
pub fn write_f64(out: &mut Vec<u8>, value: f64) {
    /// From here on, a number with more places than this gets an exponent.
    const LARGE: f64 = 10_000.0;
    const MOST_PLACES: usize = 6;
    let magnitude = value.abs();
    if !(0.001..1e15).contains(&magnitude) {
        return write_any(out, value);
    }
    if magnitude as i64 as f64 == magnitude {
        return out.extend_from_slice(itoa::Buffer::new().format(value as i64).as_bytes());
    }
    // serde_json finds the shortest digits faster than ryu, and in this range writes them with no exponent.
    let first = out.len() + usize::from(value < 0.0);
    let _ = CompactFormatter.write_f64(out, value);
    if magnitude >= LARGE {
        let text = &mut out[first..];
        let point = text.iter().take_while(|&&byte| byte != b'.').count();
        if text.len() - point - 1 > MOST_PLACES {
            text.copy_within(1..point, 2);
            text[1] = b'.';
            out.extend_from_slice(b"e+");
            out.extend_from_slice(itoa::Buffer::new().format(point - 1).as_bytes());
        }
    }
}

fn write_any(out: &mut Vec<u8>, value: f64) {
    const LARGEST_INTEGER: f64 = (i64::MAX / 2) as f64;
    if value.is_nan() {
        return out.extend_from_slice(b"nan");
    }
    if value.is_sign_negative() {
        out.push(b'-');
    }
    let value = value.abs();
    if value <= LARGEST_INTEGER && value as i64 as f64 == value {
        out.extend_from_slice(itoa::Buffer::new().format(value as i64).as_bytes());
    } else if value.is_infinite() {
        out.extend_from_slice(b"inf");
    } else {
        let mut buffer = ryu::Buffer::new();
        let (digits, scale) = significant_digits(buffer.format_finite(value));
        lay_out(out, itoa::Buffer::new().format(digits).as_bytes(), scale);
    }
}

/// Takes ryu's text for a positive number apart, into digits that end in no zero and the power of ten of the last.
fn significant_digits(text: &str) -> (u64, i32) {
    let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut digits = whole.bytes().chain(fraction.bytes()).fold(0, |sum, byte| sum * 10 + u64::from(byte - b'0'));
    let mut scale = exponent.parse().unwrap_or(0) - fraction.len() as i32;
    while digits % 10 == 0 {
        digits /= 10;
        scale += 1;
    }
    (digits, scale)
}

/// Writes `digits` times ten to the power `scale`.
fn lay_out(out: &mut Vec<u8>, digits: &[u8], scale: i32) {
    let zeros = |count: i32| std::iter::repeat_n(b'0', count as usize);
    let whole = digits.len() as i32 + scale;
    let exponent = whole - 1;
    if (0..8).contains(&scale) {
        out.extend_from_slice(digits);
        out.extend(zeros(scale));
    } else if scale < 0 && (scale > -7 || exponent.abs() < 4) {
        let (before, after) = digits.split_at(whole.max(0) as usize);
        out.extend_from_slice(if before.is_empty() { b"0" } else { before });
        out.push(b'.');
        out.extend(zeros((-whole).max(0)));
        out.extend_from_slice(after);
    } else {
        out.push(digits[0]);
        if digits.len() > 1 {
            out.push(b'.');
            out.extend_from_slice(&digits[1..]);
        }
        out.extend_from_slice(if exponent < 0 { b"e-" } else { b"e+" });
        out.extend_from_slice(itoa::Buffer::new().format(exponent.abs()).as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(value: f64) -> String {
        let mut out = Vec::new();
        write_f64(&mut out, value);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn floats_are_read_as_strtod_reads_them() {
        let infinity = f64::INFINITY;
        for (text, value) in [
            ("1", 1.0),
            ("+1.5", 1.5),
            ("-.5", -0.5),
            ("5.", 5.0),
            ("007", 7.0),
            ("1E3", 1000.0),
            ("0e999999999999999999999", 0.0),
            ("5e-324", 5e-324),
            ("+INF", infinity),
            ("-Infinity", -infinity),
            ("0x10", 16.0),
            ("-0X1.8p1", -3.0),
            ("0x.8", 0.5),
        ] {
            assert_eq!(parse_f64(text.as_bytes()), Some(value), "{text}");
        }
        assert!(parse_f64(b"-0").unwrap().is_sign_negative());
    }

    #[test]
    fn what_is_no_float_is_refused() {
        for text in ["", ".", "-", "nan", "-NaN", " 1", "1 ", "1e", "1e+", "e1", "1.2.3", "--1", "0x", "0x1p", "infi"] {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn only_the_loose_reading_takes_numbers_out_of_range() {
        let infinity = f64::INFINITY;
        for (text, value) in
            [("1e309", infinity), ("0x1p99999999999", infinity), ("1e-400", 0.0), ("", 0.0), (" 2", 2.0)]
        {
            assert_eq!((parse_f64(text.as_bytes()), parse_f64_loosely(text.as_bytes())), (None, Some(value)), "{text}");
        }
    }

    #[test]
    fn floats_are_laid_out_as_redis_does() {
        for expected in [
            "0",
            "-0",
            "inf",
            "-inf",
            "3",
            "-3.1",
            "0.30000000000000004",
            "0.000001",
            "1e-7",
            "1.2345e-4",
            "12345.678901",
            "1.23456789012e+4",
            "4000000000000000000",
            "5e+18",
            "9223372036854776000",
            "1.7976931348623157e+308",
            "5e-324",
        ] {
            assert_eq!(text(expected.parse().unwrap()), expected);
        }
    }

    /// Short decimals, sums of them, exact binary fractions and any digits, of every ordinary size.
    fn ordinary_floats() -> impl Iterator<Item = f64> {
        let mut random = fastrand::Rng::with_seed(1);
        (0..50_000).flat_map(move |_| {
            let digits = (random.i64(..) >> random.u32(..64)) as f64;
            let decimal = digits / 10_f64.powi(random.i32(0..20));
            [
                decimal,
                decimal + 0.1,
                digits / 2_f64.powi(random.i32(0..40)),
                random.f64() * 10_f64.powi(random.i32(-5..18)),
            ]
        })
    }

    #[test]
    fn the_short_ways_read_and_write_the_same() {
        for value in ordinary_floats() {
            let mut expected = Vec::new();
            write_any(&mut expected, value);
            assert_eq!(text(value).as_bytes(), expected, "{value}");
            for text in [value.to_string(), format!("{value:.3}")] {
                assert_eq!(parse_f64(text.as_bytes()).map(f64::to_bits), parse_any(text.as_bytes()).map(f64::to_bits));
            }
        }
    }

    #[test]
    fn plain_text_is_known_without_printing() {
        for value in ordinary_floats().chain([0.0, -0.0, 1e30, f64::INFINITY]) {
            let rounded = [3, 15, 16, 17].map(|places| format!("{value:.places$}"));
            let trimmed = rounded.iter().map(|text| text.trim_end_matches('0').trim_end_matches('.'));
            for text in trimmed.chain([&*value.to_string(), &value.next_up().min(1e40).to_string(), "0"]) {
                assert_eq!(is_plain_text_of(value, text.as_bytes()), value.to_string() == text, "{value} {text}");
            }
        }
    }

    #[test]
    fn every_float_reads_back_unchanged() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            for value in [f64::from_bits(random.u64(..)), random.f64() * 10_f64.powi(random.i32(-9..25))] {
                assert_eq!(parse_f64(text(value).as_bytes()), (!value.is_nan()).then_some(value));
            }
        }
    }
}
