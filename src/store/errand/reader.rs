//! Applying another origin's sweep or rewrite to one element at a time.

use std::ops::Range;
use std::sync::Arc;

use ahash::RandomState;
use hashbrown::HashTable;

use super::cuts::Cuts;
use super::order::{List, Received};
use crate::collections::{Frozen, Record};
use crate::crdt::change::Erase;
use crate::crdt::packed::Input;
use crate::crdt::{Cell, Change, Origins, Stamp};
use crate::store::entry::{Kind, Seen, Sweep, covers};
use crate::store::journal::{Action, Edit, Scope};

/// Each member's last edit.
pub struct Edits {
    bytes: Arc<Vec<u8>>,
    /// Where they begin, in their order. Those that a later one has replaced, or that have been used, are taken out.
    unused: Vec<Option<usize>>,
    index: HashTable<Indexed>,
    hasher: RandomState,
    sorted_seen: Seen,
}

struct Indexed {
    start: usize,
    /// Its place among the unused.
    number: u32,
    /// Part of its member's hash, which saves reading that again.
    hash: u32,
}

fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn member_at(bytes: &[u8], start: usize) -> &[u8] {
    Input(&bytes[start..]).bytes().unwrap_or_default()
}

/// A sweep's runs as edits.
fn transcribe(sweep: &Sweep) -> Vec<u8> {
    let mut bytes = Vec::new();
    sweep.for_each_counted(|member, runs| Edit::write(member, Action::Remove, runs, &mut bytes));
    bytes
}

impl Edits {
    pub fn new(received: &Received) -> Self {
        let (bytes, ranges) = match &received.list {
            List::Edits(annex, ranges) => (annex.clone(), ranges.clone()),
            List::Runs(runs) => {
                let bytes = transcribe(&Sweep { seen: received.seen.clone(), runs });
                let whole = 0..bytes.len();
                (Arc::new(bytes), vec![whole])
            }
        };
        let (hasher, mut starts) = (RandomState::new(), Vec::new());
        for Range { start, end } in ranges {
            let mut input = Input(&bytes[start..end]);
            while let (start, Some(edit)) = (end - input.0.len(), Edit::read(&mut input)) {
                starts.push((start, hasher.hash_one(edit.member) as u32));
            }
        }
        let (mut index, mut unused) = (HashTable::with_capacity(starts.len()), vec![None; starts.len()]);
        for (&(start, hash), number) in starts.iter().zip(0..u32::MAX) {
            let is_same =
                |held: &Indexed| held.hash == hash && member_at(&bytes, held.start) == member_at(&bytes, start);
            let new = Indexed { start, number, hash };
            match index.find_mut(widen(hash), is_same) {
                Some(held) => unused[std::mem::replace(held, new).number as usize] = None,
                None => _ = index.insert_unique(widen(hash), new, |held| widen(held.hash)),
            }
            unused[number as usize] = Some(start);
        }
        let mut sorted_seen = received.seen.clone();
        sorted_seen.sort_unstable_by_key(|stamp| stamp.origin);
        Self { bytes, unused, index, hasher, sorted_seen }
    }

    pub fn bytes(&self) -> usize {
        self.index.capacity() * size_of::<Indexed>()
    }

    fn find(&self, member: &[u8]) -> Option<&Indexed> {
        let hash = self.hasher.hash_one(member) as u32;
        self.index.find(widen(hash), |held| held.hash == hash && member_at(&self.bytes, held.start) == member)
    }

    fn read(&self, start: usize) -> Option<Edit<'_>> {
        Edit::read(&mut Input(&self.bytes[start..]))
    }
}

pub struct Reader<'a, P> {
    pub kind: Kind,
    pub received: &'a Received,
    pub edits: &'a mut Edits,
    pub origins: &'a Origins,
    pub cuts: &'a mut Cuts,
    /// Takes each cell of the result.
    pub put: P,
}

impl<P: FnMut(&[u8], &Cell)> Reader<'_, P> {
    /// Applies it to a whole part. That can be done once.
    pub fn apply_to_all(&mut self, target: &Frozen) {
        let mut unused = std::mem::take(&mut self.edits.unused);
        for record in target.all() {
            let start = self.edits.find(record.member).and_then(|found| unused[found.number as usize].take());
            self.apply(Some(record), start);
        }
        unused.into_iter().flatten().for_each(|start| self.apply(None, Some(start)));
    }

    pub fn apply_to_one(&mut self, record: Record) {
        self.apply(Some(record), self.edits.find(record.member).map(|found| found.start));
    }

    #[inline]
    fn apply(&mut self, record: Option<Record>, start: Option<usize>) {
        let Received { stamp: Stamp { origin, .. }, scope, ref seen, assigned_at, .. } = *self.received;
        let edit = start.and_then(|start| self.edits.read(start));
        let Some(member) = record.map(|record| record.member).or(edit.as_ref().map(|edit| edit.member)) else { return };
        let unlisted = if scope == Scope::All { Action::Remove } else { Action::Keep };
        let action = edit.as_ref().map_or(unlisted, |edit| edit.action);
        let term = action.term().filter(|_| self.kind.may_expire());
        let mut cell = Cell::default();
        cell.fill(record.map_or(&[], |record| record.value));
        if action != Action::Keep {
            cell.open();
            cell.sweep(origin, |stamp| covers(&self.edits.sorted_seen, stamp));
            let runs = edit.iter().flat_map(|edit| &edit.runs);
            let marked = runs.filter(|&&(position, run)| seen.get(position).is_some_and(|of| cell.cut(of.origin, run)));
            self.cuts.add(member, marked.map(|&(position, _)| position));
        }
        if let (Action::Assign(payload, _), Some(time)) = (action, assigned_at) {
            let stamp = Stamp { origin, time };
            cell.apply(stamp, &Change::Assign { erase: Erase::default(), payload }, self.origins);
            if let Some(payload) = &term {
                cell.apply(stamp, &Change::Term { erase: Erase::default(), payload }, self.origins);
            }
        }
        (self.put)(member, &cell);
    }
}
