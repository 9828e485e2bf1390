//! Where a new marker is. The journal keeps these beside the clock, which covers their cuts, until they are sealed.

use crate::crdt::{OriginId, Stamp, Time};
use crate::store::entry::{Key, Kind, KindNumber};

/// One origin's run in one element. It is listed once, however often it is cut.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Site {
    pub db: u8,
    pub key: Key,
    pub kind: KindNumber,
    /// None stands for all elements, so that the DEL of a large key makes one site and not millions.
    pub member: Option<Key>,
    pub origin: OriginId,
}

#[derive(Clone, Copy, Default)]
pub struct Runs {
    /// None of them goes on past this.
    pub last: Time,
    pub count: usize,
}

pub struct Marker {
    pub site: Site,
    pub runs: Runs,
}

impl Marker {
    pub fn new(db: u8, key: &[u8], kind: Kind, member: Option<&[u8]>, last: Stamp) -> Self {
        let site =
            Site { db, key: key.into(), kind: kind.number(), member: member.map(Key::from), origin: last.origin };
        Self { site, runs: Runs { last: last.time, count: 1 } }
    }

    pub fn count_another(&mut self) {
        self.runs.count += 1;
    }
}
