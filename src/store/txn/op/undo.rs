//! What it takes to undo an op that has not been logged.

use std::ops::Range;

use crate::collections::Outcome;
use crate::crdt::Cell;
use crate::store::entry::{Entry, Kind, Part, Summary};
use crate::store::errand::{Errand, JobId};
use crate::store::keyspace::{Keyspace, Locked, Place, ShardId};

/// Past this an op can no longer be undone.
const MAX_BYTES: usize = 64 << 20;
const KEPT_BYTES: usize = 64 << 10;

/// What is kept of an op's writes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Keeping {
    #[default]
    Nothing,
    Cells,
    /// Their parts' summaries too, which must not name a write of another origin that the clock lacks.
    Summaries,
}

#[derive(Default)]
pub struct Undo {
    pub keeping: Keeping,
    steps: Vec<Step>,
    bytes: Vec<u8>,
}

struct Step {
    shard: ShardId,
    hash: u64,
    kind: Kind,
    key: Range<usize>,
    before: Before,
}

enum Before {
    Cell {
        member: Range<usize>,
        cell: Range<usize>,
    },
    /// The bytes at `at` of a sole cell, and its length.
    Bytes {
        at: usize,
        bytes: Range<usize>,
        len: usize,
    },
    Brief(Range<usize>),
    Summary(Box<Summary>),
    /// With the job whose result took its place.
    Part(Part, Option<JobId>),
}

impl Undo {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.keeping != Keeping::Nothing
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.bytes.len() + size_of_val(self.steps.as_slice()) > MAX_BYTES
    }

    #[inline]
    fn keep(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }

    #[inline]
    fn push(&mut self, place: Place, kind: Kind, before: Before) {
        let key = match self.steps.last() {
            Some(last) if last.hash == place.hash && self.bytes[last.key.clone()] == *place.key => last.key.clone(),
            _ => self.keep(place.key),
        };
        self.steps.push(Step { shard: place.shard, hash: place.hash, kind, key, before });
    }

    #[inline]
    pub fn note_cell(&mut self, place: Place, kind: Kind, member: &[u8], cell: &[u8]) {
        if self.is_on() {
            let before = Before::Cell { member: self.keep(member), cell: self.keep(cell) };
            self.push(place, kind, before);
        }
    }

    /// Notes some bytes of a kind's only cell, and that cell's length.
    pub fn note_bytes(&mut self, place: Place, kind: Kind, cell: &[u8], span: Range<usize>) {
        if self.is_on() {
            let span = span.start.min(cell.len())..span.end.min(cell.len());
            let before = Before::Bytes { at: span.start, bytes: self.keep(&cell[span]), len: cell.len() };
            self.push(place, kind, before);
        }
    }

    #[inline]
    pub fn note_brief(&mut self, place: Place, brief: &[u8]) {
        if self.is_on() {
            let before = Before::Brief(self.keep(brief));
            self.push(place, Kind::LIFE, before);
        }
    }

    pub fn note_summary(&mut self, place: Place, kind: Kind, summary: Summary) {
        self.push(place, kind, Before::Summary(Box::new(summary)));
    }

    /// Takes a part that has been replaced. If it is large, it is freed when no lock is held.
    pub fn note_part(&mut self, place: Place, part: Part, job: Option<JobId>, trash: &mut Vec<Part>) {
        if self.is_on() {
            self.push(place, part.kind(), Before::Part(part, job));
        } else {
            discard(part, trash);
        }
    }

    /// Lets the writes stand.
    #[inline]
    pub fn forget(&mut self, trash: &mut Vec<Part>) {
        self.keeping = Keeping::Nothing;
        for step in self.steps.drain(..) {
            if let Before::Part(part, _) = step.before {
                discard(part, trash);
            }
        }
        self.bytes.clear();
    }

    /// Gives up the room that a large op took.
    pub fn shrink(&mut self) {
        self.bytes.shrink_to(KEPT_BYTES);
        self.steps.shrink_to(KEPT_BYTES / size_of::<Step>());
    }

    pub fn revert(&mut self, keyspace: &Keyspace, locked: &mut Locked, mut errand: Option<&mut Errand>) {
        let (schema, mut scratch) = (keyspace.schema(), Vec::new());
        while let Some(Step { shard, hash, kind, key, before }) = self.steps.pop() {
            let restore = |entry: &mut Entry| match before {
                Before::Cell { member, cell } => {
                    entry.update(kind, &self.bytes[member], schema, &mut scratch, |_, out| {
                        out.extend_from_slice(&self.bytes[cell]);
                        match () {
                            () if out.is_empty() => Outcome::Delete,
                            () if kind.lists(&Cell::skim(out)) => Outcome::Listed,
                            () => Outcome::Hidden,
                        }
                    })
                }
                Before::Bytes { at, bytes, len } => {
                    let bytes = &self.bytes[bytes];
                    match entry.resize_sole_cell(kind, len) {
                        Some(cell) => cell[at..][..bytes.len()].copy_from_slice(bytes),
                        None => entry.update(kind, b"", schema, &mut scratch, |old, out| {
                            out.extend_from_slice(old.unwrap_or_default());
                            out.resize(len, 0);
                            out[at..][..bytes.len()].copy_from_slice(bytes);
                            Outcome::Listed
                        }),
                    }
                }
                Before::Brief(brief) => entry.set_brief(&self.bytes[brief]),
                Before::Summary(summary) => {
                    if let Some(large) = entry.large_mut(kind) {
                        large.set_summary(*summary);
                    }
                }
                Before::Part(part, job) => entry.with_part(kind, schema, |held| {
                    let result = std::mem::replace(held, part);
                    if let Some((errand, job)) = errand.as_deref_mut().zip(job) {
                        errand.take_back(job, result);
                    }
                }),
            };
            locked.get_mut(shard).modify(Place { key: &self.bytes[key], hash, shard }, kind, restore);
        }
        self.bytes.clear();
        self.keeping = Keeping::Nothing;
    }
}

fn discard(part: Part, trash: &mut Vec<Part>) {
    /// A smaller one is freed in well under a millisecond.
    const LARGE: usize = 20_000;
    if part.view().total() >= LARGE {
        trash.push(part);
    }
}
