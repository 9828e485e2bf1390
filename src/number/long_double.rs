//! The 80-bit float in which Redis on x86 computes INCRBYFLOAT and HINCRBYFLOAT.
//!
//! It is done in software, so every machine gets the same bits. The usual numbers take the short way, in
//! [`Ordinary`].

use std::io::Write;

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Status};

use super::ordinary::Ordinary;
use super::syntax::Literal;

/// The longest text that Redis reads as such a float.
const MAX_TEXT: usize = 5 * 1024 - 1;

/// Its bits, as the x87 stores them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LongDouble(u128);

impl LongDouble {
    /// Reads a float. NaN, blanks, and numbers too large or too small for 80 bits are refused.
    pub fn parse(text: &[u8]) -> Option<Self> {
        Ordinary::parse(text).map(|number| Self(number.to_bits())).or_else(|| Self::parse_any(text))
    }

    #[inline(never)]
    fn parse_any(text: &[u8]) -> Option<Self> {
        let literal = Literal::read(text).filter(|_| text.len() <= MAX_TEXT)?;
        let value: X87DoubleExtended = literal.to_float()?;
        (!literal.is_out_of_range(value.is_infinite(), value.is_zero())).then(|| Self(value.to_bits()))
    }

    pub fn from_f64(value: f64) -> Self {
        let wide: X87DoubleExtended = Double::from_bits(value.to_bits().into()).convert(&mut false).value;
        Self(wide.to_bits())
    }

    #[inline]
    fn ordinary(self) -> Option<Ordinary> {
        Ordinary::from_bits(self.0)
    }

    fn general(self) -> X87DoubleExtended {
        X87DoubleExtended::from_bits(self.0)
    }

    #[inline]
    pub fn to_f64(self) -> f64 {
        self.ordinary().map_or_else(|| self.any_to_f64(), Ordinary::to_f64)
    }

    #[inline(never)]
    fn any_to_f64(self) -> f64 {
        let rounded: Double = self.general().convert(&mut false).value;
        f64::from_bits(rounded.to_bits() as u64)
    }

    /// The value, if it is an integer that fits.
    #[inline]
    pub fn to_i128_exact(self) -> Option<i128> {
        match self.ordinary() {
            Some(number) if number.has_fraction() => None,
            number => number.and_then(Ordinary::truncated).or_else(|| self.any_to_i128_exact()),
        }
    }

    #[inline(never)]
    fn any_to_i128_exact(self) -> Option<i128> {
        let converted = self.general().to_i128(128);
        (converted.status == Status::OK).then_some(converted.value)
    }

    #[inline]
    pub fn is_finite(self) -> bool {
        (self.0 >> 64) & 0x7fff != 0x7fff
    }

    pub fn is_nan(self) -> bool {
        self.general().is_nan()
    }

    /// Appends the value rounded to 17 decimal places, with no exponent and no trailing zeros.
    pub fn write(self, out: &mut Vec<u8>) {
        const PLACES: u64 = 10_u64.pow(17);
        let sign: &[u8] = if self.0 >> 79 != 0 { b"-" } else { b"" };
        if !self.is_finite() {
            return if self.is_nan() { out.extend_from_slice(b"nan") } else { out.extend(sign.iter().chain(b"inf")) };
        }
        // The magnitude is `mantissa` times two to the power `exponent`.
        let (mantissa, exponent) = (self.0 as u64, ((self.0 >> 64) as i32 & 0x7fff) - 16383 - 63);
        if exponent >= 0 {
            out.extend_from_slice(sign);
            return write_large_integer(out, mantissa, exponent as u32);
        }
        let shift = exponent.unsigned_abs();
        let whole = mantissa.checked_shr(shift).unwrap_or(0);
        let below_point = mantissa - whole.checked_shl(shift).unwrap_or(0);
        let scaled = shift_rounding_to_even(u128::from(below_point) * u128::from(PLACES), shift) as u64;
        let (whole, fraction) = if scaled == PLACES { (whole + 1, 0) } else { (whole, scaled) };
        if (whole, fraction) != (0, 0) {
            out.extend(sign.first());
        }
        let mut buffer = itoa::Buffer::new();
        out.extend_from_slice(buffer.format(whole).as_bytes());
        if fraction != 0 {
            // A leading one keeps the zeros after the point, and then gives it its place.
            let point = out.len();
            out.extend_from_slice(buffer.format(PLACES + fraction).as_bytes());
            out[point] = b'.';
            while out.pop_if(|byte| *byte == b'0').is_some() {}
        }
    }

    #[inline(never)]
    fn any_sum(self, other: Self) -> Self {
        Self((self.general() + other.general()).value.to_bits())
    }
}

impl std::ops::Add for LongDouble {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        let sum = self.ordinary().zip(other.ordinary()).and_then(|(left, right)| left.plus(right));
        sum.map_or_else(|| self.any_sum(other), |sum| Self(sum.to_bits()))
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
    use super::*;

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

    /// Decimal text of any length, with long stretches of zeros and nines.
    fn any_decimal(random: &mut fastrand::Rng) -> String {
        let mut digits = || -> String {
            let alphabet = random.choice(["0123456789", "0123456789", "0", "9", "09", "05"]).unwrap();
            let most = random.usize(..23);
            (0..random.usize(..=most)).map(|_| random.choice(alphabet.bytes()).map(char::from).unwrap()).collect()
        };
        let (whole, fraction) = (digits(), digits());
        let (sign, point) = (random.choice(["", "-"]).unwrap(), random.choice([".", ".", ".", ""]).unwrap());
        format!("{sign}{whole}{point}{fraction}")
    }

    /// Numbers whose sums often carry, cancel or tie.
    fn any_number(random: &mut fastrand::Rng) -> LongDouble {
        let sparse = 1 << random.u32(..64) | 1 << random.u32(..64) | random.u64(..2);
        let any = random.u64(..);
        let mantissa = random.choice([any, sparse, !sparse, 0, u64::MAX]).unwrap() | 1 << 63;
        let spread = random.choice([1, 4, 70, 70, 1100]).unwrap();
        let exponent = (16383 + random.i32(-spread..=spread)) as u128;
        let magnitude = if random.u8(..30) == 0 { 0 } else { exponent << 64 | u128::from(mantissa) };
        LongDouble(u128::from(random.bool()) << 79 | magnitude)
    }

    #[test]
    fn the_short_way_reads_the_same_bits() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            // Halves of 19 digits lie just between two long doubles.
            let tie = format!("{}.5", random.u64(1 << 63..10_u64.pow(19)));
            for text in [any_decimal(&mut random), tie] {
                assert_eq!(LongDouble::parse(text.as_bytes()), LongDouble::parse_any(text.as_bytes()), "{text}");
            }
        }
    }

    #[test]
    fn the_short_way_computes_the_same_bits() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200_000 {
            let (left, right) = (any_number(&mut random), any_number(&mut random));
            let sum = left + right;
            assert_eq!(sum, left.any_sum(right), "{left:x?} + {right:x?}");
            assert_eq!(sum.to_f64().to_bits(), sum.any_to_f64().to_bits(), "{sum:x?}");
            assert_eq!(sum.to_i128_exact(), sum.any_to_i128_exact(), "{sum:x?}");
        }
    }

    #[test]
    fn printing_in_two_parts_agrees_with_scaling_the_whole() {
        const PLACES: u128 = 10_u128.pow(17);
        let mut random = fastrand::Rng::with_seed(1);
        for number in std::iter::repeat_with(|| any_number(&mut random)).take(100_000) {
            let Ok(shift @ 1..) = u32::try_from(16383 + 63 - ((number.0 >> 64) as i32 & 0x7fff)) else { continue };
            let scaled = shift_rounding_to_even(u128::from(number.0 as u64) * PLACES, shift);
            let sign = if number.general().is_negative() && scaled != 0 { "-" } else { "" };
            let expected = format!("{sign}{}.{:017}", scaled / PLACES, scaled % PLACES);
            assert_eq!(text(number), expected.trim_end_matches('0').trim_end_matches('.'));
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
