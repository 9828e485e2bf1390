//! A HyperLogLog's registers: how an element is hashed to one, the count that they estimate, and the string that Redis
//! holds them in. All three are Redis's, so a sketch can go from either server to the other.

use crate::error::{Error, Result};

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
/// The bits of a hash that are left for counting zeros.
const RUN_BITS: usize = 64 - INDEX_BITS as usize;
pub const MAX_VALUE: u8 = 63;

const MAGIC: &[u8] = b"HYLL";
const HEADER: usize = 16;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const DENSE_BYTES: usize = HEADER + REGISTERS * 6 / 8;
/// Redis's default `hll-sparse-max-bytes`.
const MAX_SPARSE_BYTES: usize = 3000;
/// In the header's last byte: the count that it holds must be worked out again.
const IS_STALE: u8 = 0x80;
// The sparse form's three codes: up to 64 zeros, up to 16,384 zeros, and up to four times a value of up to 32.
const SHORT_ZEROS: usize = 64;
const LONG_ZEROS: u8 = 0x40;
const VALUES: u8 = 0x80;
const MAX_SPARSE_VALUE: u8 = 32;

/// MurmurHash64A, with Redis's seed.
#[inline]
fn hash(bytes: &[u8]) -> u64 {
    const FACTOR: u64 = 0xc6a4_a793_5bd1_e995;
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = 0xadc8_3b19 ^ (bytes.len() as u64).wrapping_mul(FACTOR);
    for &word in words {
        hash = (hash ^ fold(u64::from_le_bytes(word).wrapping_mul(FACTOR)).wrapping_mul(FACTOR)).wrapping_mul(FACTOR);
    }
    if !tail.is_empty() {
        hash = (hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))).wrapping_mul(FACTOR);
    }
    fold(fold(hash).wrapping_mul(FACTOR))
}

/// An element's register, and the least value that it gives that.
#[inline]
pub fn place(element: &[u8]) -> (usize, u8) {
    let hash = hash(element);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << RUN_BITS).trailing_zeros() as u8 + 1)
}

/// Appends registers, four to three bytes.
#[inline]
pub fn pack(registers: &[u8], out: &mut Vec<u8>) {
    for four in registers.as_chunks::<4>().0 {
        let word = four.iter().rev().fold(0u32, |word, &value| word << 6 | u32::from(value));
        out.extend_from_slice(&word.to_le_bytes()[..3]);
    }
}

/// The four registers in three such bytes.
#[inline]
pub fn unpack(&[low, middle, high]: &[u8; 3]) -> [u8; 4] {
    let word = u32::from_le_bytes([low, middle, high, 0]);
    [0, 6, 12, 18].map(|shift| (word >> shift) as u8 & MAX_VALUE)
}

pub struct Sketch(pub Box<[u8; REGISTERS]>);

impl Default for Sketch {
    fn default() -> Self {
        Self(Box::new([0; REGISTERS]))
    }
}

impl Sketch {
    /// Raises its registers to those of a string.
    pub fn absorb_string(&mut self, string: &[u8]) -> Result<()> {
        let invalid = || Error::coded("WRONGTYPE Key is not a valid HyperLogLog string value.");
        let (header, body) =
            string.split_at_checked(HEADER).filter(|_| string.starts_with(MAGIC)).ok_or_else(invalid)?;
        match header[MAGIC.len()] {
            DENSE if string.len() == DENSE_BYTES => {
                let values = body.as_chunks().0.iter().flat_map(unpack);
                self.0.iter_mut().zip(values).for_each(|(held, value)| *held = value.max(*held));
                Ok(())
            }
            SPARSE => self.absorb_sparse(body).ok_or_else(|| Error::coded("INVALIDOBJ Corrupted HLL object detected")),
            _ => Err(invalid()),
        }
    }

    fn absorb_sparse(&mut self, mut body: &[u8]) -> Option<()> {
        let mut rest = &mut self.0[..];
        while let Some(&code) = body.split_off_first() {
            let (count, value) = match code {
                VALUES.. => (usize::from(code & 3), (code >> 2 & 31) + 1),
                LONG_ZEROS.. => (usize::from(code - LONG_ZEROS) << 8 | usize::from(*body.split_off_first()?), 0),
                _ => (code.into(), 0),
            };
            rest.split_off_mut(..count + 1)?.iter_mut().for_each(|held| *held = value.max(*held));
        }
        rest.is_empty().then_some(())
    }

    pub fn to_string_value(&self) -> Vec<u8> {
        let mut out = [MAGIC, &[SPARSE], &[0; HEADER - MAGIC.len() - 2], &[IS_STALE]].concat();
        if self.write_sparse(&mut out).is_none() {
            out.truncate(HEADER);
            out[MAGIC.len()] = DENSE;
            pack(&self.0[..], &mut out);
        }
        out
    }

    fn write_sparse(&self, out: &mut Vec<u8>) -> Option<()> {
        for run in self.0.chunk_by(|a, b| a == b) {
            match (run[0], run.len()) {
                (0, count @ ..=SHORT_ZEROS) => out.push(count as u8 - 1),
                (0, count) => out.extend_from_slice(&((count as u16 - 1) | u16::from(LONG_ZEROS) << 8).to_be_bytes()),
                (value @ ..=MAX_SPARSE_VALUE, _) => {
                    out.extend(run.chunks(4).map(|four| VALUES | (value - 1) << 2 | (four.len() as u8 - 1)));
                }
                _ => return None,
            }
        }
        (out.len() <= MAX_SPARSE_BYTES).then_some(())
    }

    /// By the estimator of Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog sketches" (2017).
    pub fn count(&self) -> u64 {
        let mut histogram = [0u32; MAX_VALUE as usize + 1];
        self.0.iter().for_each(|&value| histogram[usize::from(value & MAX_VALUE)] += 1);
        let (all, having) = (REGISTERS as f64, |value: usize| f64::from(histogram[value]));
        let saturated = all * tau((all - having(RUN_BITS + 1)) / all);
        let sum = (1..=RUN_BITS).rev().fold(saturated, |sum, value| (sum + having(value)) * 0.5);
        (0.5 / std::f64::consts::LN_2 * all * all / (sum + all * sigma(having(0) / all))).round() as u64
    }
}

/// The correction for the share of registers that are zero.
fn sigma(mut share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut weight, mut sum) = (1.0, share);
    loop {
        share *= share;
        let next = sum + share * weight;
        if next == sum {
            return sum;
        }
        (weight, sum) = (weight * 2.0, next);
    }
}

/// The correction for the share that are not saturated.
fn tau(mut share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut weight, mut sum) = (1.0, 1.0 - share);
    loop {
        (share, weight) = (share.sqrt(), weight * 0.5);
        let next = sum - (1.0 - share).powi(2) * weight;
        if next == sum {
            return sum / 3.0;
        }
        sum = next;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sketch_comes_back_from_its_string_and_damage_is_an_error_or_another_sketch() {
        for seed in 0..40 {
            let (mut random, mut sketch) = (fastrand::Rng::with_seed(seed), Sketch::default());
            let count = (1u64 << (seed % 17)) - 1;
            for (index, value) in (0..count).map(|_| place(&random.u64(..).to_le_bytes())) {
                sketch.0[index] = sketch.0[index].max(value);
            }
            assert!(sketch.count().abs_diff(count) <= count / 30, "seed {seed}");
            let (mut string, mut back) = (sketch.to_string_value(), Sketch::default());
            assert!(back.absorb_string(&string).is_ok() && back.0 == sketch.0, "seed {seed}");
            assert!(back.absorb_string(&string[..string.len() - 1]).is_err(), "seed {seed}");
            for _ in 0..20 {
                let at = random.usize(..string.len());
                string[at] = random.u8(..);
                let _ = back.absorb_string(&string);
                assert!(back.0.iter().zip(&sketch.0[..]).all(|(after, before)| (*before..=MAX_VALUE).contains(after)));
            }
        }
    }
}
