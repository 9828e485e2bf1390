//! One page of a bitmap: how often each of its bits has been flipped. An odd count is a 1, and the greater count wins.
//!
//! The counts are held as *planes*, of which the first has the lowest binary digit of each. So a page whose bits were only
//! ever set is just those bits.
//!
//! ```text
//! page   length  plane...
//! plane  255  bytes  |  count  (place byte)...
//! ```

use smallvec::SmallVec;

use crate::crdt::packed::Input;

/// So that a write to a full page takes under 100 bytes, and its stamp and index add less than its size.
pub const BYTES: usize = 48;
const DENSE: u8 = u8::MAX;
/// A plane with more bytes that are not zero is written whole. Each change of size moves a record, so a shorter list
/// is filled up, with the first byte, to this length or that of a few.
const SPARSE_BYTES: usize = 10;
const FEW_BYTES: usize = 2;
const MAX_PLANES: usize = 64;

pub type Plane = [u8; BYTES];

const BLANK: Plane = [0; BYTES];

#[derive(Clone, Default)]
pub struct Flips {
    /// How far the string reaches into the page.
    len: usize,
    planes: SmallVec<[Plane; 2]>,
}

#[inline]
fn zip(a: &Plane, b: &Plane, combine: impl Fn(u8, u8) -> u8) -> Plane {
    std::array::from_fn(|at| combine(a[at], b[at]))
}

#[inline]
fn read_plane(input: &mut Input) -> Option<Plane> {
    let [count] = input.array()?;
    if count == DENSE {
        return input.array();
    }
    let mut plane = BLANK;
    for _ in 0..count {
        let [place, byte] = input.array()?;
        *plane.get_mut(usize::from(place))? = byte;
    }
    Some(plane)
}

impl Flips {
    /// The merge of some payloads. Any bytes read as some page.
    #[inline]
    pub fn read<'a>(payloads: impl Iterator<Item = &'a [u8]>) -> Self {
        let read = |payload| {
            let mut input = Input(payload);
            let [len] = input.array().unwrap_or_default();
            let planes = std::iter::from_fn(|| read_plane(&mut input)).take(MAX_PLANES).collect();
            Self { len: usize::from(len).min(BYTES), planes }
        };
        payloads.map(read).reduce(Self::merged).unwrap_or_default()
    }

    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(self.len as u8);
        for plane in &self.planes {
            let count = plane.iter().filter(|&&byte| byte != 0).count();
            if count > SPARSE_BYTES {
                out.push(DENSE);
                out.extend_from_slice(plane);
            } else {
                let (mut pairs, mut at) = ([[0, plane[0]]; SPARSE_BYTES + 1], 0);
                for (place, &byte) in (0..).zip(plane) {
                    pairs[at] = [place, byte];
                    at += usize::from(byte != 0);
                }
                pairs[at] = [0, plane[0]];
                let count = if count <= FEW_BYTES { FEW_BYTES } else { SPARSE_BYTES };
                out.push(count as u8);
                out.extend_from_slice(pairs[..count].as_flattened());
            }
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn bits(&self) -> &Plane {
        self.planes.first().unwrap_or(&BLANK)
    }

    #[cold]
    fn merged(mut self, mut other: Self) -> Self {
        let count = self.planes.len().max(other.planes.len());
        self.planes.resize(count, BLANK);
        other.planes.resize(count, BLANK);
        // From the highest digit down, the first that differs says whose count is greater.
        let (mut is_decided, mut is_theirs) = (BLANK, BLANK);
        for (mine, theirs) in self.planes.iter_mut().zip(&other.planes).rev() {
            for at in 0..BYTES {
                let differs = mine[at] ^ theirs[at];
                is_theirs[at] |= differs & theirs[at] & !is_decided[at];
                is_decided[at] |= differs;
                mine[at] ^= differs & is_theirs[at];
            }
        }
        Self { len: self.len.max(other.len), ..self }
    }

    /// Flips the bits that differ from these bytes, which must fit. Returns whether the page has changed or grown.
    #[inline]
    pub fn set(&mut self, at: usize, bytes: &[u8]) -> bool {
        let (mut wanted, end) = (*self.bits(), at + bytes.len());
        wanted[at..end].copy_from_slice(bytes);
        let mut carry = zip(&wanted, self.bits(), |new, old| new ^ old);
        let is_changed = carry != BLANK || end > self.len;
        self.len = self.len.max(end);
        for plane in &mut self.planes {
            (*plane, carry) =
                (zip(plane, &carry, |digit, carry| digit ^ carry), zip(plane, &carry, |digit, carry| digit & carry));
        }
        if carry != BLANK {
            self.planes.push(carry);
        }
        is_changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_merge_as_plain_counts_of_flips_do() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut sides = [(); 3].map(|()| (Vec::new(), [0u32; BYTES * 8]));
            for _ in 0..200 {
                let (one, other) = (random.usize(..3), random.usize(..3));
                let (theirs, their_counts) = sides[other].clone();
                let (payload, counts) = &mut sides[one];
                let mut page = Flips::read([&payload[..], &theirs].into_iter().take(random.usize(1..=2)));
                if page.planes != Flips::read([&payload[..]].into_iter()).planes {
                    counts.iter_mut().zip(their_counts).for_each(|(mine, theirs)| *mine = theirs.max(*mine));
                }
                let (at, byte) = (random.usize(..=seed as usize % BYTES), random.u8(..));
                page.set(at, &[byte]);
                for bit in 0..8 {
                    counts[at * 8 + bit] += u32::from(counts[at * 8 + bit] % 2 != u32::from(byte >> bit & 1));
                }
                payload.clear();
                page.write(payload);
                let planes = Flips::read([&payload[..]].into_iter()).planes;
                let count = |bit: usize| {
                    planes.iter().rev().fold(0, |count, plane| count * 2 + u32::from(plane[bit / 8] >> (bit % 8) & 1))
                };
                assert_eq!(std::array::from_fn(count), *counts, "seed {seed}");
            }
        }
    }
}
