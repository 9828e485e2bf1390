//! The 80-bit float in which Redis on x86 computes INCRBYFLOAT and HINCRBYFLOAT.
//!
//! It is done in software, so every machine gets the same bits.

use std::io::Write;

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Status};

use super::parse_i64;
use super::syntax::Literal;

/// The longest text that Redis reads as such a float.
const MAX_TEXT: usize = 5 * 1024 - 1;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    /// Reads a float. NaN, blanks, and numbers too large or too small for 80 bits are refused.
    pub fn parse(text: &[u8]) -> Option<Self> {
        if let Some(integer) = parse_i64(text) {
            return Some(Self::from_i128(integer.into()));
        }
        let literal = Literal::read(text).filter(|_| text.len() <= MAX_TEXT)?;
        let value: X87DoubleExtended = literal.to_float()?;
        (!literal.is_out_of_range(value.is_infinite(), value.is_zero())).then_some(Self(value))
    }

    pub fn from_f64(value: f64) -> Self {
        Self(Double::from_bits(value.to_bits().into()).convert(&mut false).value)
    }

    pub fn from_i128(value: i128) -> Self {
        Self(X87DoubleExtended::from_i128(value).value)
    }

    pub fn to_f64(self) -> f64 {
        let rounded: Double = self.0.convert(&mut false).value;
        f64::from_bits(rounded.to_bits() as u64)
    }

    /// The value, if it is an integer that fits.
    pub fn to_i128_exact(self) -> Option<i128> {
        let converted = self.0.to_i128(128);
        (converted.status == Status::OK).then_some(converted.value)
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    pub fn is_nan(self) -> bool {
        self.0.is_nan()
    }

    /// Appends the value rounded to 17 decimal places, with no exponent and no trailing zeros.
    pub fn write(self, out: &mut Vec<u8>) {
        const PLACES: u128 = 10_u128.pow(17);
        let sign: &[u8] = if self.0.is_negative() { b"-" } else { b"" };
        if self.is_nan() {
            return out.extend_from_slice(b"nan");
        } else if !self.is_finite() {
            return out.extend(sign.iter().chain(b"inf"));
        }
        // The magnitude is `mantissa` times two to the power `exponent`.
        let bits = self.0.to_bits();
        let (mantissa, exponent) = (bits as u64, ((bits >> 64) as i32 & 0x7fff) - 16383 - 63);
        if exponent >= 0 {
            out.extend_from_slice(sign);
            return write_large_integer(out, mantissa, exponent as u32);
        }
        let scaled = shift_rounding_to_even(u128::from(mantissa) * PLACES, exponent.unsigned_abs());
        if scaled != 0 {
            out.extend_from_slice(sign);
        }
        let _ = write!(out, "{}.{:017}", scaled / PLACES, scaled % PLACES);
        while out.pop_if(|byte| *byte == b'0').is_some() {}
        out.pop_if(|byte| *byte == b'.');
    }
}

impl std::ops::Add for LongDouble {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self((self.0 + other.0).value)
    }
}

fn shift_rounding_to_even(value: u128, shift: u32) -> u128 {
    let Some(kept) = value.checked_shr(shift) else { return 0 };
    let (lost, half) = (value - (kept << shift), 1 << (shift - 1));
    kept + u128::from(lost > half || (lost == half && kept % 2 == 1))
}

/// Appends `mantissa` times two to the power `exponent`, which has up to 4933 digits.
fn write_large_integer(out: &mut Vec<u8>, mantissa: u64, mut exponent: u32) {
    const BASE: u128 = 10_u128.pow(18);
    // Eighteen digits each, the least significant first.
    let mut groups = vec![u128::from(mantissa) % BASE, u128::from(mantissa) / BASE];
    while exponent > 0 {
        let step = exponent.min(59);
        let mut carry = 0;
        for group in &mut groups {
            let shifted = (*group << step) + carry;
            (*group, carry) = (shifted % BASE, shifted / BASE);
        }
        groups.extend((carry > 0).then_some(carry));
        exponent -= step;
    }
    for (index, group) in groups.iter().rev().enumerate() {
        let _ = write!(out, "{group:0width$}", width = if index == 0 { 0 } else { 18 });
    }
}

#[cfg(test)]
mod tests {
    use super::LongDouble;

    fn parse(text: &str) -> LongDouble {
        LongDouble::parse(text.as_bytes()).unwrap()
    }

    fn text(value: LongDouble) -> String {
        let mut out = Vec::new();
        value.write(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn sums_print_as_in_redis() {
        for (left, right, sum) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "0.1", "10.6"),
            ("5.0e3", "2.0e2", "5200"),
            ("1", "-1", "0"),
            ("0", "-1e-30", "0"),
            ("0", "-1e-17", "-0.00000000000000001"),
            ("1000", "1.8", "1001.79999999999999999"),
            ("17179869184", "1.5", "17179869185.5"),
            ("0x10", "+.5", "16.5"),
            ("-0x1p100", "0", "-1267650600228229401496703205376"),
            ("-inf", "1", "-inf"),
        ] {
            assert_eq!(text(parse(left) + parse(right)), sum);
        }
    }

    #[test]
    fn printing_agrees_with_the_standard_library_on_doubles() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let value = random.f64() * 2_f64.powi(random.i32(-70..300));
            let expected = format!("{value:.17}");
            assert_eq!(text(LongDouble::from_f64(value)), expected.trim_end_matches('0').trim_end_matches('.'));
            assert_eq!(LongDouble::from_f64(value).to_f64(), value);
        }
    }

    #[test]
    fn what_does_not_fit_is_refused() {
        let long = format!("1.{}", "0".repeat(6000));
        for text in ["", "nan", " 1", "1 ", "1e5000", "1e-5000", "1e99999999999999999999", "1e", &long] {
            assert_eq!(LongDouble::parse(text.as_bytes()), None, "{text}");
        }
        assert_eq!(text(parse("1e4932")).len(), 4933);
        assert!((parse("inf") + parse("-inf")).is_nan());
    }

    #[test]
    fn only_integers_convert_exactly() {
        let exact = ["-3", "-0", "1e20", "1.5", "1e40", "inf"].map(|text| parse(text).to_i128_exact());
        assert_eq!(exact, [Some(-3), Some(0), Some(10_i128.pow(20)), None, None, None]);
    }
}
