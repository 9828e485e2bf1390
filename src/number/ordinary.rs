//! Long doubles of ordinary size, in integer arithmetic.
//!
//! Each operation rounds as the x87 does, or gives `None` and leaves the number to the general code, which is tens of
//! times slower.

/// The exponent's bias, for a mantissa that is read as an integer.
const BIAS: i32 = 16383 + 63;
/// So far from the format's limits that no result here can pass them, or a double's.
const MAX_EXPONENT: u32 = 900;
/// Five to the power of each number of places that is read here.
const FIVES: [u64; 20] = {
    let (mut powers, mut index) = ([1; 20], 1);
    while index < powers.len() {
        powers[index] = powers[index - 1] * 5;
        index += 1;
    }
    powers
};

/// `mantissa` times two to the power `exponent`. The mantissa's top bit is set, unless it is zero.
#[derive(Clone, Copy)]
pub struct Ordinary {
    is_negative: bool,
    mantissa: u64,
    exponent: i32,
}

impl Ordinary {
    const ZERO: Self = Self { is_negative: false, mantissa: 0, exponent: -BIAS };

    #[inline]
    pub fn from_bits(bits: u128) -> Option<Self> {
        let exponent = ((bits >> 64) as i32 & 0x7fff) - BIAS;
        let number = Self { is_negative: bits >> 79 != 0, mantissa: bits as u64, exponent };
        (bits == 0 || exponent.unsigned_abs() <= MAX_EXPONENT).then_some(number)
    }

    #[inline]
    pub fn to_bits(self) -> u128 {
        u128::from(self.is_negative) << 79 | ((self.exponent + BIAS) as u128) << 64 | u128::from(self.mantissa)
    }

    /// Reads digits with at most a minus sign and a point.
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        let is_negative = unsigned.len() < text.len();
        let (whole, rest) = leading_digits(unsigned)?;
        let (fraction, places) = match rest {
            [] => (0, 0),
            [b'.', digits @ ..] => (leading_digits(digits).filter(|(_, rest)| rest.is_empty())?.0, digits.len()),
            _ => return None,
        };
        // The value is `digits` over five and over two to the power `places`. Thirty-eight digits leave a bit spare.
        let fives = FIVES[places];
        let digits = u128::from(whole) * u128::from(fives << places) + u128::from(fraction);
        if digits == 0 {
            return (!is_negative).then_some(Self::ZERO);
        }
        // Both are shifted so that the quotient has just 64 bits.
        let divisor = fives << fives.leading_zeros();
        let is_high = (digits << digits.leading_zeros() >> 64) as u64 >= divisor;
        let shift = digits.leading_zeros() - u32::from(is_high);
        let quotient = ((digits << shift) / u128::from(divisor)) as u64;
        let remainder = ((digits << shift) as u64).wrapping_sub(quotient.wrapping_mul(divisor));
        let exponent = fives.leading_zeros() as i32 - shift as i32 - places as i32;
        Some(Self { is_negative, mantissa: quotient, exponent }.rounded(remainder.cmp(&(divisor - remainder))))
    }

    #[inline]
    pub fn plus(self, other: Self) -> Option<Self> {
        let is_larger = (self.exponent, self.mantissa) >= (other.exponent, other.mantissa);
        let (large, small) = if is_larger { (self, other) } else { (other, self) };
        if small.mantissa == 0 {
            return Some(large);
        }
        // With 63 bits below each mantissa the sum is exact.
        let room = u32::try_from(63 - (large.exponent - small.exponent)).ok()?;
        let (left, right) = (u128::from(large.mantissa) << 63, u128::from(small.mantissa) << room);
        let sum = if large.is_negative == small.is_negative { left + right } else { left - right };
        if sum == 0 {
            return Some(Self::ZERO);
        }
        let (shifted, exponent) = (sum << sum.leading_zeros(), large.exponent + 1 - sum.leading_zeros() as i32);
        Some(Self { mantissa: (shifted >> 64) as u64, exponent, ..large }.rounded((shifted as u64).cmp(&(1 << 63))))
    }

    /// Rounds to nearest, and a tie to even, given how what was cut off compares with a half.
    #[inline]
    fn rounded(self, lost: std::cmp::Ordering) -> Self {
        let is_up = lost.is_gt() || (lost.is_eq() && self.mantissa % 2 == 1);
        match self.mantissa.checked_add(is_up.into()) {
            Some(mantissa) => Self { mantissa, ..self },
            None => Self { mantissa: 1 << 63, exponent: self.exponent + 1, ..self },
        }
    }

    #[inline]
    pub fn to_f64(self) -> f64 {
        if self.mantissa == 0 {
            return 0.0;
        }
        let scale = f64::from_bits(u64::from(self.is_negative) << 63 | ((self.exponent + 1023) as u64) << 52);
        self.mantissa as f64 * scale
    }

    #[inline]
    pub fn has_fraction(self) -> bool {
        self.mantissa != 0 && (self.mantissa.trailing_zeros() as i32) < -self.exponent
    }

    /// The integer part, if it fits 64 bits and a sign.
    #[inline]
    pub fn truncated(self) -> Option<i128> {
        let magnitude = i128::from(self.mantissa.checked_shr(u32::try_from(-self.exponent).ok()?).unwrap_or(0));
        Some(if self.is_negative { -magnitude } else { magnitude })
    }
}

/// The value of the one to nineteen digits at the front, and what follows them.
#[inline]
fn leading_digits(text: &[u8]) -> Option<(u64, &[u8])> {
    let (mut value, mut count) = (0, 0);
    for digit in text.iter().take(19).map_while(|&byte| super::digit(byte)) {
        value = value * 10 + u64::from(digit);
        count += 1;
    }
    (count > 0).then_some((value, &text[count..]))
}
