//! A record and its encoding: varint member length, member, varint value length, value.
//!
//! Only bytes that this module wrote are ever decoded, so decoding cannot fail.

/// Computes a listed record's score from its value. It must be cheap and pure, and never return NaN.
pub type ScoreFn = fn(&[u8]) -> f64;

/// Orders the records of one score, before their members do. It gives a number above 0 and below 2^56.
pub type TieFn = fn(&[u8]) -> u64;

/// How a sorted collection's listed records are ordered.
#[derive(Clone, Copy)]
pub struct Ranking {
    pub score: ScoreFn,
    pub tie: Option<TieFn>,
}

impl Ranking {
    #[inline(always)]
    pub fn key(self, record: Record<'_>) -> SortKey<'_> {
        let tie = self.tie.map_or(0, |tie| tie(record.value));
        SortKey { score: (self.score)(record.value), tie, member: record.member }
    }
}

/// What a record sorts by.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct SortKey<'a> {
    pub score: f64,
    /// Zero in a collection that has no [`TieFn`].
    pub tie: u64,
    pub member: &'a [u8],
}

/// The score of every record of a sequence.
pub(super) fn no_score(_: &[u8]) -> f64 {
    0.0
}

/// A member and its value, borrowed from a collection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub member: &'a [u8],
    pub value: &'a [u8],
}

/// What an `update` does with the record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Leaves it as it was, present or not.
    Keep,
    /// Removes it, if it is present.
    Delete,
    /// Stores the scratch buffer as its value, and hides it.
    Hidden,
    /// Stores the scratch buffer as its value, and lists it.
    Listed,
}

impl<'a> Record<'a> {
    /// Splits `bytes` into the record at their start and what follows it.
    #[inline(always)]
    pub(super) fn read(bytes: &'a [u8]) -> (Self, &'a [u8]) {
        let (member, rest) = read_field(bytes);
        let (value, rest) = read_field(rest);
        (Self { member, value }, rest)
    }

    /// Where the record at `at` ends.
    #[inline(always)]
    pub(super) fn end(bytes: &[u8], at: usize) -> usize {
        let member_len = usize::from(bytes[at]);
        if member_len < 0x80 {
            let value_len = usize::from(bytes[at + 1 + member_len]);
            if value_len < 0x80 {
                return at + 2 + member_len + value_len;
            }
        }
        bytes.len() - Record::read(&bytes[at..]).1.len()
    }

    /// The value of the record at the start of `bytes`.
    #[inline]
    pub(super) fn value_mut(bytes: &mut [u8]) -> &mut [u8] {
        let (record, rest) = Record::read(bytes);
        let (len, end) = (record.value.len(), bytes.len() - rest.len());
        &mut bytes[end - len..end]
    }

    #[inline]
    pub(super) fn encoded_len(self) -> usize {
        varint_len(self.member.len()) + self.member.len() + varint_len(self.value.len()) + self.value.len()
    }

    /// Encodes the record at the start of `out`.
    #[inline]
    pub(super) fn write(self, out: &mut [u8]) {
        let rest = write_field(self.member, out);
        write_field(self.value, rest);
    }
}

/// Splits `bytes` into the length-prefixed field at their start and what follows it.
#[inline(always)]
pub fn read_field(bytes: &[u8]) -> (&[u8], &[u8]) {
    let (len, rest) = read_varint(bytes);
    rest.split_at(len)
}

#[inline]
fn write_field<'a>(field: &[u8], out: &'a mut [u8]) -> &'a mut [u8] {
    let (target, rest) = write_varint(field.len(), out).split_at_mut(field.len());
    target.copy_from_slice(field);
    rest
}

#[inline(always)]
pub fn read_varint(bytes: &[u8]) -> (usize, &[u8]) {
    let mut number = usize::from(bytes[0]);
    if number < 0x80 {
        return (number, &bytes[1..]);
    }
    number &= 0x7f;
    let mut used = 1;
    loop {
        let byte = bytes[used];
        number |= usize::from(byte & 0x7f) << (7 * used);
        used += 1;
        if byte < 0x80 {
            return (number, &bytes[used..]);
        }
    }
}

/// Writes `number` at the start of `out` and returns the rest of `out`.
#[inline]
pub fn write_varint(mut number: usize, mut out: &mut [u8]) -> &mut [u8] {
    while number >= 0x80 {
        out[0] = number as u8 | 0x80;
        out = &mut out[1..];
        number >>= 7;
    }
    out[0] = number as u8;
    &mut out[1..]
}

#[inline]
pub fn varint_len(number: usize) -> usize {
    if number < 0x80 { 1 } else { number.ilog2() as usize / 7 + 1 }
}
