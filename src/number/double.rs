//! Scores and other 64-bit floats as text.

use super::parse_i64;
use super::syntax::Literal;

/// Reads a float. NaN, blanks, and numbers too large or too small for 64 bits are refused.
#[inline]
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    if let Some(integer) = parse_i64(text) {
        return Some(integer as f64);
    }
    let literal = Literal::read(text)?;
    literal.to_f64().filter(|value| !literal.is_out_of_range(value.is_infinite(), *value == 0.0))
}

/// Reads the end of a score range, where Redis takes whatever `strtod` does: leading blanks, empty text for zero,
/// and numbers that round to an infinity or to zero.
pub fn parse_f64_loosely(text: &[u8]) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { Literal::read(text.trim_ascii_start())?.to_f64() }
}

/// Appends the shortest text that reads back as `value`, laid out as Redis 7.2 does.
pub fn write_f64(out: &mut Vec<u8>, value: f64) {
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
    } else if (0.001..10_000.0).contains(&value) {
        // Here ryu's layout is Redis's, however many digits there are.
        out.extend_from_slice(ryu::Buffer::new().format_finite(value).as_bytes());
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
