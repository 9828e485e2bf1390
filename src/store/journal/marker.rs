//! Where a new marker is. The journal keeps these beside the clock, which covers their cuts, until they are sealed.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ahash::AHashSet;

use crate::crdt::packed::{Input, put_number};
use crate::crdt::{OriginId, Stamp, Time};
use crate::store::entry::{Key, Kind, KindNumber};

/// One origin's run in one element. It is listed once, however often it is cut.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Site {
    pub db: u8,
    pub key: Key,
    pub kind: KindNumber,
    pub members: Marked,
    pub origin: OriginId,
}

/// The elements of a site. The DEL of a large key makes one site and not millions.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Marked {
    All,
    One(Key),
    Listed(Arc<MemberList>),
}

/// Very many members. Two lists are the same only if they are one.
pub struct MemberList {
    number: u64,
    /// Each is led by its length.
    members: Vec<u8>,
    /// Those of them that have been taken back.
    struck: AHashSet<Key>,
}

impl Default for MemberList {
    fn default() -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        Self { number: COUNT.fetch_add(1, Relaxed), members: Vec::new(), struck: AHashSet::new() }
    }
}

impl MemberList {
    pub fn add(&mut self, member: &[u8]) {
        put_number(member.len() as u64, &mut self.members);
        self.members.extend_from_slice(member);
        if !self.struck.is_empty() {
            self.struck.remove(member);
        }
    }

    pub fn strike(&mut self, member: Key) {
        self.struck.insert(member);
    }

    /// Makes room for so many more bytes of members, and for as many strikes.
    pub fn reserve(&mut self, bytes: usize, strikes: usize) {
        self.members.reserve(bytes);
        self.struck.reserve(strikes);
    }

    pub fn members(&self) -> impl Iterator<Item = &[u8]> {
        let mut input = Input(&self.members);
        std::iter::from_fn(move || input.bytes()).filter(|&member| !self.struck.contains(member))
    }
}

impl PartialEq for MemberList {
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

impl Eq for MemberList {}

impl PartialOrd for MemberList {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for MemberList {
    fn cmp(&self, other: &Self) -> Ordering {
        self.number.cmp(&other.number)
    }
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
    pub fn new(db: u8, key: &[u8], kind: Kind, members: Marked, last: Stamp) -> Self {
        let site = Site { db, key: key.into(), kind: kind.number(), members, origin: last.origin };
        Self { site, runs: Runs { last: last.time, count: 1 } }
    }

    pub fn count_another(&mut self) {
        self.runs.count += 1;
    }
}
