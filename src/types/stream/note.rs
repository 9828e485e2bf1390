//! The *notes* that a stream keeps beside its entries, and how concurrent ones combine.
//!
//! A payload is the note's form and then the note. One that cannot be read counts as the default.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::id::Id;
use crate::codec;

pub trait Note<'a>: Serialize + Deserialize<'a> + Default {
    const FORM: u8;

    fn merge(self, newer: Self) -> Self {
        newer
    }

    /// What the payloads of a cell's assigns come to, oldest first.
    #[inline]
    fn read(payloads: impl Iterator<Item = &'a [u8]>) -> Self {
        let notes = payloads.filter_map(|payload| codec::decode(payload.strip_prefix(&[Self::FORM])?).ok());
        notes.reduce(Self::merge).unwrap_or_default()
    }

    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        out.push(Self::FORM);
        codec::encode(self, out);
    }
}

/// What is remembered of the entries that have gone. It also keeps a stream that has none in being.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    /// The stream's last id is no lower.
    pub last: Id,
    pub removed: u64,
    pub max_deleted: Id,
}

impl Note<'_> for Tally {
    const FORM: u8 = 2;

    fn merge(self, newer: Self) -> Self {
        Self {
            last: self.last.max(newer.last),
            removed: self.removed.max(newer.removed),
            max_deleted: self.max_deleted.max(newer.max_deleted),
        }
    }
}

/// Where one origin's entries are. They arrive in the order of their ids, so none up to `top` is still to come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Writer {
    pub top: Id,
    /// It has no entry between these two, which are the ends of its latest pause.
    pub pause: (Id, Id),
}

impl Note<'_> for Writer {
    const FORM: u8 = 3;
}

/// How far a group has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Mark {
    pub last: Id,
    /// How many entries that is since the stream began, if it is known.
    pub read: Option<u64>,
    /// The cursor of every writer that has none of its own.
    pub floor: Id,
    /// Writers' tags, each with the id up to which its entries have been delivered.
    pub cursors: SmallVec<[(u32, Id); 3]>,
}

impl Mark {
    #[inline]
    pub fn cursor(&self, tag: u32) -> Id {
        self.cursors.iter().find(|cursor| cursor.0 == tag).map_or(self.floor, |cursor| cursor.1)
    }

    /// Takes the earlier or the later of each.
    fn combine(&self, other: &Self, pick: fn(Id, Id) -> Id) -> Self {
        let mut tags: SmallVec<[u32; 6]> = self.cursors.iter().chain(&other.cursors).map(|cursor| cursor.0).collect();
        tags.sort_unstable();
        tags.dedup();
        let last = pick(self.last, other.last);
        Self {
            last,
            read: [self, other].iter().filter(|mark| mark.last == last).filter_map(|mark| mark.read).max(),
            floor: pick(self.floor, other.floor),
            cursors: tags.into_iter().map(|tag| (tag, pick(self.cursor(tag), other.cursor(tag)))).collect(),
        }
    }

    pub fn furthest(&self, other: &Self) -> Self {
        self.combine(other, Id::max)
    }
}

/// Where a group was created or set. It exists while it has this. Of concurrent ones the earliest counts.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Start(pub Mark);

impl Note<'_> for Start {
    const FORM: u8 = 4;

    fn merge(self, newer: Self) -> Self {
        Self(self.0.combine(&newer.0, Id::min))
    }
}

/// Where it has come since. Of concurrent ones the furthest counts.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Progress(pub Mark);

impl Note<'_> for Progress {
    const FORM: u8 = 5;

    fn merge(self, newer: Self) -> Self {
        Self(self.0.furthest(&newer.0))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Consumer {
    /// When it last tried to read or claim, and when it last got something.
    pub seen_ms: u64,
    pub active_ms: Option<u64>,
}

impl Note<'_> for Consumer {
    const FORM: u8 = 6;
}

/// An entry that was delivered, and is not acknowledged.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Pending<'a> {
    #[serde(with = "serde_bytes")]
    pub consumer: &'a [u8],
    pub delivered_ms: u64,
    pub deliveries: u64,
}

impl<'a> Note<'a> for Pending<'a> {
    const FORM: u8 = 7;
}

/// One payload for all of a cell's, whichever note or entry that is.
pub fn merged<'a>(payloads: impl DoubleEndedIterator<Item = &'a [u8]> + Clone) -> Option<Vec<u8>> {
    let (newest, mut out) = (payloads.clone().next_back()?, Vec::new());
    match newest.first() {
        Some(&Tally::FORM) => Tally::read(payloads).write(&mut out),
        Some(&Start::FORM) => Start::read(payloads).write(&mut out),
        Some(&Progress::FORM) => Progress::read(payloads).write(&mut out),
        _ => out.extend_from_slice(newest),
    }
    Some(out)
}

/// Whether all of a cell's assigns count, if this is one of their payloads.
pub fn is_merged(payload: &[u8]) -> bool {
    matches!(payload.first(), Some(&(Tally::FORM | Start::FORM | Progress::FORM)))
}

/// A note in words, unless this is an entry's payload.
pub fn describe(payload: &[u8]) -> Option<String> {
    let one = std::iter::once(payload);
    Some(match *payload.first()? {
        Tally::FORM => {
            let Tally { last, removed, .. } = Tally::read(one);
            format!("{removed} removed up to {last}")
        }
        Writer::FORM => format!("up to {}", Writer::read(one).top),
        Start::FORM => format!("after {}", Start::read(one).0.last),
        Progress::FORM => format!("up to {}", Progress::read(one).0.last),
        Consumer::FORM => format!("seen at {}", Consumer::read(one).seen_ms),
        Pending::FORM => {
            let Pending { consumer, deliveries, .. } = Pending::read(one);
            format!("delivery {deliveries}, to {}", consumer.escape_ascii())
        }
        _ => return None,
    })
}
