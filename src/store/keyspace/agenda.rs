//! When the keys of one shard need looking at. It lists each key by a part of its hash, which is enough to find the
//! key in the shard's table and a fraction of the size of its name.

use smallvec::SmallVec;

use crate::collections::SortedList;
use crate::store::entry::Status;

/// The table takes a key's tag from the top of its hash, and its position from the bottom.
const TAG_BITS: u32 = 7;
const POSITION_MASK: u32 = u32::MAX >> TAG_BITS;
/// Later times are listed as this one, which is past the year 6000.
const LAST_MS: u64 = (1 << 47) - 1;

/// A time, whether the key has data, and the key's hash in brief, in ten bytes that sort in that order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(2))]
pub struct Due {
    /// All but the last 16 bits. They seldom tie, so most comparisons are of this word alone.
    high: u64,
    low: u16,
}

impl Due {
    fn new(time_ms: u64, has_data: bool, hash: u64) -> Self {
        let time = time_ms.min(LAST_MS) << 1 | u64::from(has_data);
        let brief = (hash >> 32) as u32 & !POSITION_MASK | hash as u32 & POSITION_MASK;
        Self { high: time << 16 | u64::from(brief >> 16), low: brief as u16 }
    }

    pub fn time_ms(self) -> u64 {
        self.high >> 17
    }

    fn has_data(self) -> bool {
        self.high >> 16 & 1 == 1
    }

    /// A hash by which the table's search passes the key.
    pub fn probe(self) -> u64 {
        let brief = (self.high as u32) << 16 | u32::from(self.low);
        u64::from(brief & !POSITION_MASK) << 32 | u64::from(brief & POSITION_MASK)
    }

    /// How a key with this status is listed for its deadline.
    pub fn of_deadline(status: Status, hash: u64) -> Option<Self> {
        status.deadline.map(|deadline| Self::new(deadline, status.kind.is_some(), hash))
    }

    /// How it is listed for its void expiries.
    pub fn of_void(status: Status, hash: u64) -> Option<Self> {
        status.void_ms.map(|void_ms| Self::new(void_ms, false, hash))
    }
}

/// How a key is listed, given its status and hash.
pub type Listing = fn(Status, u64) -> Option<Due>;

/// A list that is gone through again and again, a little at a time.
#[derive(Default)]
pub struct Round {
    list: SortedList<Due>,
    last: Option<Due>,
    /// How many more steps this round has. Without a limit, it would follow new arrivals and never begin again.
    left: usize,
}

impl Round {
    /// Its next entry whose time is before `end_ms`. After the last it gives `None` once.
    pub fn next(&mut self, end_ms: u64) -> Option<Due> {
        if self.last.is_none() {
            self.left = self.list.len();
        }
        self.last = self.list.iter_after(self.last).next().filter(|due| self.left > 0 && due.time_ms() < end_ms);
        self.left = self.left.saturating_sub(1);
        self.last
    }
}

#[derive(Default)]
pub struct Agenda {
    /// Deadlines that have yet to be dealt with.
    coming: SortedList<Due>,
    /// Keys that were due, and had to be kept for some member.
    pub kept: Round,
    /// Keys that have a void expiry.
    pub void: Round,
}

impl Agenda {
    #[inline]
    pub fn update(&mut self, hash: u64, before: Status, after: Status) {
        let (old, new) = (Due::of_deadline(before, hash), Due::of_deadline(after, hash));
        if old != new {
            if let Some(due) = old
                && !self.coming.remove(due)
            {
                self.kept.list.remove(due);
            }
            if let Some(due) = new {
                self.coming.insert(due);
            }
        }
        if before.void_ms != after.void_ms {
            if let Some(due) = Due::of_void(before, hash) {
                self.void.list.remove(due);
            }
            if let Some(due) = Due::of_void(after, hash) {
                self.void.list.insert(due);
            }
        }
    }

    #[inline]
    pub fn prefetch(&self, due: Due) {
        self.coming.prefetch(due);
    }

    /// The first deadline that has yet to be dealt with, if it is before `end_ms`.
    pub fn first(&self, end_ms: u64) -> Option<Due> {
        self.coming.iter_after(None).next().filter(|due| due.time_ms() < end_ms)
    }

    /// The deadlines in a span that have yet to be dealt with.
    pub fn within(&self, span_ms: std::ops::Range<u64>) -> Vec<Due> {
        let before = span_ms.start.checked_sub(1).map(|before_ms| Due::new(before_ms, true, u64::MAX));
        self.coming.iter_after(before).take_while(|due| due.time_ms() < span_ms.end).collect()
    }

    /// Up to `most` deadlines of keys that have data: the first, or else some in a row at random.
    pub fn sample(&self, most: usize, random: Option<&mut fastrand::Rng>) -> SmallVec<[Due; 8]> {
        let from = random.and_then(|random| self.coming.any(random));
        let later = from.into_iter().chain(self.coming.iter_after(from));
        let earlier = self.coming.iter_after(None).take_while(|&due| Some(due) < from);
        later.chain(earlier).chain(self.kept.list.iter_after(None)).filter(|due| due.has_data()).take(most).collect()
    }

    /// Moves a deadline out of the way of later ones.
    pub fn keep(&mut self, due: Due) {
        if self.coming.remove(due) {
            self.kept.list.insert(due);
        }
    }

    /// Whether there is nothing to look at, given that deadlines are dealt with up to `end_ms`.
    pub fn is_idle(&self, end_ms: u64) -> bool {
        self.first(end_ms).is_none() && self.kept.list.len() + self.void.list.len() == 0
    }

    /// How many keys have data and a deadline before `now_ms`.
    pub fn count_expired(&self, now_ms: u64) -> usize {
        let count = |list: &SortedList<Due>| {
            list.iter_after(None).take_while(|due| due.time_ms() < now_ms).filter(|due| due.has_data()).count()
        };
        count(&self.coming) + count(&self.kept.list)
    }
}
