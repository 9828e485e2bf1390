//! Where the keys are in a request. Locking and COMMAND both read these descriptions.

use std::ops::Range;

use super::Keyword;
use crate::number::parse_i64;
use crate::resp::Request;

/// A run of keys that a command uses in the same way.
#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub find: Find,
    /// Redis's key flags, with spaces between.
    pub usage: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Find {
    /// The word at this place.
    At(usize),
    /// Every `step`th word from `first`, short of the last `spare` words.
    From { first: usize, step: usize, spare: usize },
    /// The word at this place counts the keys that follow it.
    Counted(usize),
    /// The same, where a value follows each key.
    CountedPairs(usize),
    /// The word after the last STORE or STOREDIST among the options, which start at this place.
    Stored(usize),
    /// The same for SORT, whose options may have STORE as a pattern.
    Sorted,
    /// The first half of the words after STREAMS, which comes no earlier than this place.
    Streams(usize),
}

impl KeySpec {
    #[inline]
    pub fn is_written(&self) -> bool {
        !self.usage.starts_with("RO")
    }

    #[inline]
    pub fn keys<'a>(&self, request: Request<'a>) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        let step = match self.find {
            Find::From { step, .. } => step,
            Find::CountedPairs(_) => 2,
            _ => 1,
        };
        let Range { mut start, end } = self.places(request).unwrap_or(0..0);
        std::iter::from_fn(move || {
            let key = request.get(start).filter(|_| start < end);
            start += step;
            key
        })
    }

    /// The words that the keys lie among, or `None` if their count is wrong.
    #[inline]
    pub fn places(&self, request: Request) -> Option<Range<usize>> {
        match self.find {
            Find::At(place) => Some(place..place + 1),
            Find::From { first, spare, .. } => Some(first..request.len().saturating_sub(spare)),
            Find::Counted(place) | Find::CountedPairs(place) => {
                let count = usize::try_from(parse_i64(request.get(place)?)?).ok()?;
                let count = if let Find::CountedPairs(_) = self.find { count * 2 } else { count };
                (count < request.len() - place).then(|| place + 1..place + 1 + count)
            }
            Find::Stored(mut place) => {
                let mut found = 0..0;
                while let Some(word) = request.get(place) {
                    place += 1;
                    if word.eq_ignore_ascii_case(b"store") || word.eq_ignore_ascii_case(b"storedist") {
                        found = place..place + 1;
                        place += 1;
                    }
                }
                Some(found)
            }
            Find::Sorted => {
                let (mut place, mut found) = (2, 0..0);
                while let Some(option) = request.get(place).map(Keyword::new) {
                    if *option == *b"store" {
                        found = place + 1..place + 2;
                    }
                    place += match &*option {
                        b"limit" => 3,
                        b"store" | b"by" | b"get" => 2,
                        _ => 1,
                    };
                }
                Some(found)
            }
            Find::Streams(_) => {
                let mut place = 1;
                loop {
                    place += match &*Keyword::new(request.get(place)?) {
                        b"streams" => break,
                        b"group" => 3,
                        b"count" | b"block" => 2,
                        _ => 1,
                    };
                }
                let words = request.len() - place - 1;
                words.is_multiple_of(2).then(|| place + 1..place + 1 + words / 2)
            }
        }
    }
}

/// The layouts that the table uses.
pub(super) mod layout {
    use super::Find::{self, At, Counted, Sorted, Stored, Streams};
    use super::KeySpec;

    type Layout = &'static [KeySpec];

    const fn keys(find: Find, usage: &'static str) -> KeySpec {
        KeySpec { find, usage }
    }

    const fn from(first: usize) -> Find {
        Find::From { first, step: 1, spare: 0 }
    }

    const READ: &str = "RO access";
    const TAKE: &str = "RW access delete";
    const OVERWRITE: &str = "OW update";
    const PAIRS: Find = Find::From { first: 1, step: 2, spare: 0 };

    pub const NO_KEYS: Layout = &[];
    pub const PROBES: Layout = &[keys(At(1), "RO")];
    pub const PROBES_ALL: Layout = &[keys(from(1), "RO")];
    pub const PROBES_2ND: Layout = &[keys(At(2), "RO")];
    pub const READS: Layout = &[keys(At(1), READ)];
    pub const READS_TWO: Layout = &[keys(At(1), READ), keys(At(2), READ)];
    pub const READS_ALL: Layout = &[keys(from(1), READ)];
    pub const READS_N: Layout = &[keys(Counted(1), READ)];
    pub const INSERTS: Layout = &[keys(At(1), "RW insert")];
    pub const UPDATES: Layout = &[keys(At(1), "RW update")];
    pub const MODIFIES: Layout = &[keys(At(1), "RW access update")];
    pub const SETS: Layout = &[keys(At(1), OVERWRITE)];
    pub const SETS_PAIRS: Layout = &[keys(PAIRS, OVERWRITE)];
    pub const SETS_N: Layout = &[keys(Find::CountedPairs(1), OVERWRITE)];
    pub const CREATES: Layout = &[keys(At(1), "OW insert")];
    pub const CREATES_PAIRS: Layout = &[keys(PAIRS, "OW insert")];
    pub const DELETES: Layout = &[keys(At(1), "RW delete")];
    pub const DROPS_ALL: Layout = &[keys(from(1), "RM delete")];
    pub const TAKES: Layout = &[keys(At(1), TAKE)];
    pub const TAKES_N: Layout = &[keys(Counted(1), TAKE)];
    pub const AWAITS_ALL: Layout = &[keys(Find::From { first: 1, step: 1, spare: 1 }, TAKE)];
    pub const AWAITS_N: Layout = &[keys(Counted(2), TAKE)];
    pub const STORES: Layout = &[keys(At(1), OVERWRITE), keys(At(2), READ)];
    pub const STORES_ALL: Layout = &[keys(At(1), OVERWRITE), keys(from(2), READ)];
    pub const STORES_2ND: Layout = &[keys(At(2), OVERWRITE), keys(from(3), READ)];
    pub const UNITES: Layout = &[keys(At(1), "RW access insert"), keys(from(2), READ)];
    pub const STORES_N: Layout = &[keys(At(1), OVERWRITE), keys(Counted(2), READ)];
    pub const MAY_STORE_5: Layout = &[keys(At(1), READ), keys(Stored(5), OVERWRITE)];
    pub const MAY_STORE_6: Layout = &[keys(At(1), READ), keys(Stored(6), OVERWRITE)];
    pub const COPIES: Layout = &[keys(At(1), READ), keys(At(2), OVERWRITE)];
    pub const RENAMES: Layout = &[keys(At(1), TAKE), keys(At(2), OVERWRITE)];
    pub const MOVES: Layout = &[keys(At(1), TAKE), keys(At(2), "RW insert")];
    pub const SORTS: Layout = &[keys(At(1), READ), keys(Sorted, OVERWRITE)];
    pub const READS_2ND: Layout = &[keys(At(2), READ)];
    pub const INSERTS_2ND: Layout = &[keys(At(2), "RW insert")];
    pub const UPDATES_2ND: Layout = &[keys(At(2), "RW update")];
    pub const DELETES_2ND: Layout = &[keys(At(2), "RW delete")];
    pub const READS_STREAMS: Layout = &[keys(Streams(1), READ)];
    pub const DELIVERS: Layout = &[keys(Streams(4), "RW access")];
    pub const CHANNEL: Layout = &[keys(At(1), "not_key")];
    pub const CHANNELS: Layout = &[keys(from(1), "not_key")];
    pub const SCRIPT: Layout = &[keys(Counted(2), "RW access update")];
    pub const SCRIPT_RO: Layout = &[keys(Counted(2), READ)];
}
