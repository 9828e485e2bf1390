//! The part of a key's [life](super::life) that travels in an assign, as a SET's expiry does, so that it wins or loses
//! with the value.
//!
//! Such an assign's payload opens with a byte of flags, and then the deadline and a birth's time if there are any. The
//! other flags and the rest of the payload are the data type's own.

use super::packed::{Input, put_number};
use super::{Cell, Stamp, Time};

const HAS_DEADLINE: u8 = 1;
const IS_BORN: u8 = 8;
const IS_KEPT: u8 = 16;
/// Its origin may go on to patch the assign. Version 1 does not have it.
pub const IS_OPEN: u8 = 32;

#[inline]
pub fn is_open(payload: &[u8]) -> bool {
    payload.first().is_some_and(|flags| flags & IS_OPEN != 0)
}

/// The payload with the time of the birth that it keeps passed through `moved`, if that changes it.
pub(super) fn with_birth_moved(payload: &[u8], moved: impl Fn(Time) -> Time) -> Option<Vec<u8>> {
    let mut input = Input(payload);
    let [flags] = input.array()?;
    let Lifetime::Kept { born } = Carried::take(flags, &mut input).lifetime else { return None };
    (moved(born) != born).then(|| {
        let mut out = Vec::with_capacity(payload.len());
        Carried { deadline: None, lifetime: Lifetime::Kept { born: moved(born) } }.write(flags, &mut out);
        out.extend_from_slice(input.0);
        out
    })
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Carried {
    /// In milliseconds since 1970.
    pub deadline: Option<u64>,
    pub lifetime: Lifetime,
}

impl Carried {
    /// The flags and two numbers.
    pub const MOST_BYTES: usize = 21;

    /// Opens a payload. `flags` are the data type's own.
    #[inline]
    pub fn write(self, flags: u8, out: &mut Vec<u8>) {
        let lifetime = match self.lifetime {
            Lifetime::Undated => 0,
            Lifetime::Born => IS_BORN,
            Lifetime::Kept { .. } => IS_KEPT,
        };
        out.push(flags | lifetime | if self.deadline.is_some() { HAS_DEADLINE } else { 0 });
        if let Some(deadline) = self.deadline {
            put_number(deadline, out);
        }
        if let Lifetime::Kept { born } = self.lifetime {
            put_number(born.0, out);
        }
    }

    /// Reads what follows the byte of flags. Any bytes read as something.
    #[inline]
    pub fn take(flags: u8, input: &mut Input) -> Self {
        let deadline = if flags & HAS_DEADLINE == 0 { None } else { input.number() };
        if flags & IS_KEPT != 0 {
            let born = Time(input.number().unwrap_or(0) % Time::END.0);
            return Self { deadline: None, lifetime: Lifetime::Kept { born } };
        }
        Self { deadline, lifetime: if flags & IS_BORN != 0 { Lifetime::Born } else { Lifetime::Undated } }
    }

    #[inline]
    pub fn read(payload: &[u8]) -> Self {
        let mut input = Input(payload);
        let [flags] = input.array().unwrap_or_default();
        Self::take(flags, &mut input)
    }
}

/// What an assign says of its key's life.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Lifetime {
    /// It sets the expiry, as every assign of version 1 does.
    #[default]
    Undated,
    /// It is a birth, and sets the expiry.
    Born,
    /// It leaves the expiry alone, and carries on the birth of the SET that it erased. Zero stands for none.
    Kept { born: Time },
}

impl Lifetime {
    /// The time of the birth that an assign with this stamp stands for.
    #[inline]
    pub fn birth(self, stamp: Stamp) -> Option<Time> {
        match self {
            Self::Undated => None,
            Self::Born => Some(stamp.time),
            Self::Kept { born } => (born > Time::ZERO).then_some(born),
        }
    }

    /// For an assign that takes the place of those in `cell`, and does not make the key anew.
    pub fn keeping(cell: &Cell) -> Self {
        let births =
            cell.assigns.iter().filter_map(|assign| Carried::read(assign.payload).lifetime.birth(assign.stamp));
        Self::Kept { born: births.max().unwrap_or_default() }
    }
}
