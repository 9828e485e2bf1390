//! A total of increments that can be cut: taking a prefix away leaves what came after it.
//!
//! One float would not do. After `1e17` or `+inf`, a float swallows the next `1`, and removing the first increment
//! would then remove both. So whole numbers are summed exactly in 128 bits, fractions in a compensated pair of
//! floats, and infinities are counted.

use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

use crate::number::write_f64;

/// `high` and `low` are always finite.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Wire", into = "Wire")]
pub struct Sum {
    pub whole: i128,
    pub high: f64,
    pub low: f64,
    /// How many positive and negative infinities were added.
    pub infinities: [u32; 2],
}

impl Sum {
    pub const ZERO: Self = Self { whole: 0, high: 0.0, low: 0.0, infinities: [0; 2] };

    #[inline]
    pub fn from_integer(whole: i128) -> Self {
        Self { whole, ..Self::ZERO }
    }

    #[inline]
    pub fn from_float(value: f64) -> Self {
        if value.abs() < i64::MAX as f64 && (value as i64) as f64 == value {
            Self::from_integer((value as i64).into())
        } else {
            Self::ZERO.plus(value)
        }
    }

    /// The total, if only whole numbers remain in it.
    #[inline]
    pub fn integer(&self) -> Option<i128> {
        (self.high == 0.0 && self.low == 0.0 && self.infinities == [0; 2]).then_some(self.whole)
    }

    /// Whether infinities of both signs were added. Such a total reads as zero.
    pub fn is_undefined(&self) -> bool {
        self.infinities.iter().all(|&count| count > 0)
    }

    /// The nearest float. It is never NaN.
    #[inline]
    pub fn float(&self) -> f64 {
        /// Whole numbers below this are floats, and sums below that are far from overflowing.
        const EXACT: u64 = 1 << 53;
        const SAFE: f64 = 1e300;
        if let Ok(whole) = i64::try_from(self.whole)
            && self.infinities == [0; 2]
        {
            // The same as the general way, less the steps that add zero.
            let (rough, error) = two_sum(self.high, whole as f64);
            if (whole.unsigned_abs() < EXACT || self.integer().is_some()) && rough.abs().max(self.low.abs()) < SAFE {
                return rough + (error + self.low);
            }
        }
        self.any_float()
    }

    #[inline(never)]
    fn any_float(&self) -> f64 {
        let rounded = self.whole as f64;
        let total = self.plus(rounded).plus(self.whole.wrapping_sub(rounded as i128) as f64);
        match total.infinities {
            [0, 0] => total.high + total.low,
            [_, 0] => f64::INFINITY,
            [0, _] => f64::NEG_INFINITY,
            _ => 0.0,
        }
    }

    /// Adds to the compensated pair. A sum that overflows counts as one more infinity, as it would in one float.
    #[inline]
    fn plus(mut self, value: f64) -> Self {
        let (rough, error) = two_sum(self.high, value);
        let (high, low) = two_sum(rough, error + self.low);
        if high.is_finite() && low.is_finite() {
            (self.high, self.low) = (high, low);
        } else {
            let count = &mut self.infinities[usize::from(rough < 0.0)];
            *count = count.wrapping_add(1);
        }
        self
    }

    #[inline]
    fn combine(mut self, other: Self, sign: i32) -> Self {
        self.whole = if sign > 0 { self.whole.wrapping_add(other.whole) } else { self.whole.wrapping_sub(other.whole) };
        if other.integer().is_some() {
            return self;
        }
        for (count, more) in self.infinities.iter_mut().zip(other.infinities) {
            *count = count.wrapping_add(more.wrapping_mul(sign as u32));
        }
        self.plus(other.high * f64::from(sign)).plus(other.low * f64::from(sign))
    }

    /// As a person would read it.
    pub fn text(&self) -> Vec<u8> {
        let mut text = Vec::new();
        match self.integer() {
            Some(whole) => text.extend_from_slice(whole.to_string().as_bytes()),
            None => write_f64(&mut text, self.float()),
        }
        text
    }
}

/// The rounded sum and what the rounding lost.
#[inline]
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let from_b = sum - a;
    (sum, (a - (sum - from_b)) + (b - from_b))
}

impl Add for Sum {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        self.combine(other, 1)
    }
}

impl Sub for Sum {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        self.combine(other, -1)
    }
}

/// The common totals take few bytes in an op.
#[derive(Serialize, Deserialize)]
enum Wire {
    Whole(i128),
    Float(f64),
    Full(i128, f64, f64, [u32; 2]),
}

impl From<Sum> for Wire {
    #[inline]
    fn from(sum: Sum) -> Self {
        match sum.integer() {
            Some(whole) => Self::Whole(whole),
            None if sum == (Sum { high: sum.high, ..Sum::ZERO }) => Self::Float(sum.high),
            None => Self::Full(sum.whole, sum.high, sum.low, sum.infinities),
        }
    }
}

impl TryFrom<Wire> for Sum {
    type Error = &'static str;

    #[inline]
    fn try_from(wire: Wire) -> Result<Self, Self::Error> {
        let sum = match wire {
            Wire::Whole(whole) => Self::from_integer(whole),
            Wire::Float(high) => Self { high, ..Self::ZERO },
            Wire::Full(whole, high, low, infinities) => Self { whole, high, low, infinities },
        };
        if sum.high.is_finite() && sum.low.is_finite() { Ok(sum) } else { Err("a total is not finite") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn total(values: &[f64]) -> Sum {
        values.iter().fold(Sum::ZERO, |sum, &value| sum + Sum::from_float(value))
    }

    #[test]
    fn cutting_a_huge_increment_leaves_the_small_ones() {
        for huge in [1e17, 1e30, -1e300, f64::INFINITY, f64::NEG_INFINITY] {
            assert_eq!((total(&[huge, 1.0, 0.25]) - total(&[huge])).float(), 1.25, "after {huge}");
        }
    }

    #[test]
    fn opposite_infinities_read_as_zero() {
        let sum = total(&[f64::INFINITY, 3.0, f64::NEG_INFINITY]);
        assert!(sum.is_undefined());
        assert_eq!(sum.float(), 0.0);
    }

    #[test]
    fn an_overflow_is_an_infinity() {
        assert_eq!(total(&[f64::MAX, f64::MAX, -f64::MAX]).float(), f64::INFINITY);
        assert_eq!(total(&[-f64::MAX, -f64::MAX]).float(), f64::NEG_INFINITY);
    }

    #[test]
    fn the_short_way_to_a_float_gives_the_same_bits() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            let mut float = || (random.f64() - 0.5) * 10_f64.powi(random.i32(-20..20)) * f64::from(random.u8(..3));
            let fractions = total(&[float(), float(), float()]);
            let sum = fractions + Sum::from_integer((random.i64(..) >> random.u32(..64)).into());
            assert_eq!(sum.float().to_bits(), sum.any_float().to_bits(), "{sum:?}");
        }
    }

    #[test]
    fn integers_are_exact_past_64_bits() {
        let sum = Sum::from_integer(i64::MAX.into()) + Sum::from_integer(1);
        assert_eq!(sum.integer(), Some(1 << 63));
    }
}
