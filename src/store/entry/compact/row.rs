//! An integer and the stamp of its assign, in as few whole bytes as all the others of its set need.
//!
//! A *column* is rows of one width, in the order of their integers, and then the [`Frame`] by which they are read. From
//! its lowest bit up, a row holds how far its integer, its origin and its time are above the frame's. The frame comes
//! last so that sixteen bytes can be read at any row.

use crate::crdt::{OriginId, Stamp, Time};

pub const FRAME_BYTES: usize = 26;
const WIDEST: u32 = u128::BITS;

#[derive(Clone, Copy)]
pub struct Row {
    pub integer: i64,
    pub stamp: Stamp,
}

impl Row {
    /// Its integer, origin and time, as unsigned numbers of the same order.
    #[inline(always)]
    fn fields(self) -> [u64; 3] {
        [unsigned(self.integer), self.stamp.origin.0.into(), self.stamp.time.0]
    }
}

#[inline(always)]
fn unsigned(integer: i64) -> u64 {
    (integer ^ i64::MIN) as u64
}

/// The numbers that one field of a row can hold.
#[derive(Clone, Copy)]
struct Field {
    least: u64,
    bits: u32,
}

impl Field {
    #[inline(always)]
    fn mask(self) -> u64 {
        !u64::MAX.unbounded_shl(self.bits)
    }

    #[inline(always)]
    fn offset(self, number: u64) -> Option<u64> {
        number.checked_sub(self.least).filter(|&offset| offset <= self.mask())
    }
}

#[derive(Clone, Copy)]
pub struct Frame {
    /// For the integer, the origin and the time.
    fields: [Field; 3],
    /// The bytes of a row.
    pub width: usize,
    pub count: usize,
}

impl Frame {
    /// The frame at the end of a column.
    #[inline(always)]
    pub fn of(column: &[u8]) -> Self {
        let bytes: &[u8; FRAME_BYTES] = column.last_chunk().expect("a column ends with its frame");
        let word = |at: usize| u64::from_le_bytes(std::array::from_fn(|index| bytes[at + index]));
        let (integer, time, rest) = (word(0), word(8), word(16));
        let fields = [
            Field { least: integer, bits: bytes[20].into() },
            Field { least: rest & u64::from(u32::MAX), bits: bytes[21].into() },
            Field { least: time, bits: bytes[22].into() },
        ];
        Self { fields, width: bytes[23].into(), count: u16::from_le_bytes([bytes[24], bytes[25]]).into() }
    }

    #[inline]
    pub fn write(self, column: &mut [u8]) {
        let bytes: &mut [u8; FRAME_BYTES] = column.last_chunk_mut().expect("a column ends with its frame");
        let [integer, origin, time] = self.fields;
        bytes[..8].copy_from_slice(&integer.least.to_le_bytes());
        bytes[8..16].copy_from_slice(&time.least.to_le_bytes());
        bytes[16..20].copy_from_slice(&(origin.least as u32).to_le_bytes());
        bytes[20..24].copy_from_slice(&[integer.bits as u8, origin.bits as u8, time.bits as u8, self.width as u8]);
        bytes[24..].copy_from_slice(&(self.count as u16).to_le_bytes());
    }

    /// One that holds these rows, unless they differ too widely. Each field has room to spare, on the side where the
    /// `newest` row has come to lie, so that a set which drifts one way seldom needs a new frame.
    pub fn around(rows: &[Row], newest: Row) -> Option<Self> {
        let (mut least, mut most) = (newest.fields(), newest.fields());
        for row in rows {
            for (index, number) in row.fields().into_iter().enumerate() {
                (least[index], most[index]) = (least[index].min(number), most[index].max(number));
            }
        }
        let mut bits: [u32; 3] = std::array::from_fn(|index| {
            let span = most[index] - least[index];
            u64::BITS - span.saturating_add(span / 8).leading_zeros()
        });
        let width = bits.iter().sum::<u32>().next_multiple_of(u8::BITS).max(u8::BITS);
        // What is left of the last byte goes to the time, which only ever moves on.
        bits[2] = (width - bits[0] - bits[1]).min(u64::BITS);
        let fields = std::array::from_fn(|index| {
            let field = Field { least: least[index], bits: bits[index] };
            let is_falling = newest.fields()[index] == least[index] && least[index] < most[index];
            if is_falling { Field { least: most[index].saturating_sub(field.mask()), ..field } } else { field }
        });
        (width <= WIDEST).then_some(Self { fields, width: (width / u8::BITS) as usize, count: rows.len() })
    }

    #[inline(always)]
    pub fn with_count(self, count: usize) -> Self {
        Self { count, ..self }
    }

    /// The length of its column.
    #[inline(always)]
    pub fn column_len(self) -> usize {
        self.count * self.width + FRAME_BYTES
    }

    #[inline(always)]
    fn integer_offset(self, column: &[u8], index: usize) -> u64 {
        let bytes = column[index * self.width..].first_chunk().expect("the frame follows every row");
        u64::from_le_bytes(*bytes) & self.fields[0].mask()
    }

    #[inline(always)]
    pub fn integer(self, column: &[u8], index: usize) -> i64 {
        (self.fields[0].least + self.integer_offset(column, index)) as i64 ^ i64::MIN
    }

    #[inline(always)]
    pub fn row(self, column: &[u8], index: usize) -> Row {
        let [integer, origin, time] = self.fields;
        let bytes = column[index * self.width..].first_chunk().expect("the frame follows every row");
        let rest = u128::from_le_bytes(*bytes) >> integer.bits;
        let stamp = Stamp {
            origin: OriginId((origin.least + (rest as u64 & origin.mask())) as u32),
            time: Time(time.least + ((rest >> origin.bits) as u64 & time.mask())),
        };
        Row { integer: self.integer(column, index), stamp }
    }

    /// Where an integer is, or else where it belongs.
    #[inline]
    pub fn search(self, column: &[u8], integer: i64) -> Result<usize, usize> {
        let Some(wanted) = unsigned(integer).checked_sub(self.fields[0].least) else { return Err(0) };
        let (mut first, mut len) = (0, self.count);
        while len > 1 {
            let middle = first + len / 2;
            first = std::hint::select_unpredictable(self.integer_offset(column, middle) <= wanted, middle, first);
            len -= len / 2;
        }
        let found = self.integer_offset(column, first);
        if found == wanted { Ok(first) } else { Err(first + usize::from(found < wanted)) }
    }

    /// The bits of a row, if it fits.
    #[inline(always)]
    pub fn encode(self, row: Row) -> Option<u128> {
        let ([integer, origin, time], numbers) = (self.fields, row.fields());
        let stamp = u128::from(time.offset(numbers[2])?) << origin.bits | u128::from(origin.offset(numbers[1])?);
        Some(stamp << integer.bits | u128::from(integer.offset(numbers[0])?))
    }

    #[inline(always)]
    pub fn put(self, column: &mut [u8], index: usize, bits: u128) {
        let bytes = column[index * self.width..].first_chunk_mut().expect("the frame follows every row");
        let beyond = u128::MAX.unbounded_shl(self.width as u32 * u8::BITS);
        *bytes = (u128::from_le_bytes(*bytes) & beyond | bits).to_le_bytes();
    }
}
