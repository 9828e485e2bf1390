//! Erasing a whole part, as DEL does.
//!
//! Assigns are named by a clock, and the sweeper's own runs need no name, so most sweeps are a few bytes and drop the
//! part unread. Another origin may have added to a run meanwhile, so each of its live runs is listed with its total.

use std::borrow::Cow;
use std::cell::LazyCell;

use ahash::{AHashMap, AHashSet};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::builder::PartBuilder;
use super::kind::Kind;
use super::large::Large;
use super::part::{Part, PartRef, store_cell};
use super::schema::Schema;
use super::summary::{Seen, Summary, covers};
use crate::codec::{self, Malformed};
use crate::collections::View;
use crate::crdt::change::Progress;
use crate::crdt::{Cell, OriginId, Stamp, Sum, Time};

/// A part is mostly markers if fewer than one in this many of its elements are live.
const MOSTLY_MARKERS: usize = 2;

/// Erases the assigns up to `seen`, the listed runs as far as they had come, and the writes of the op's own origin.
#[derive(Debug, Serialize, Deserialize)]
pub struct Sweep<'a> {
    /// In the sweeper's order, by which `runs` refers to it. So only this needs another node's origin numbers.
    pub seen: Seen,
    /// A sequence of [`Counted`].
    #[serde(with = "serde_bytes")]
    pub runs: &'a [u8],
}

/// Hears what a sweep does.
pub trait Sweeping {
    /// It has made a marker, which goes no further than `seen`. The member is given if it is one of a few among many.
    fn marked(&mut self, seen: Stamp, member: Option<&[u8]>);

    /// It is about to change one cell of a part that stays.
    fn changes(&mut self, member: &[u8], cell: &[u8]);

    /// It has put another part in the place of this one.
    fn replaced(&mut self, part: Part);
}

/// An element that other origins have incremented.
#[derive(Serialize, Deserialize)]
struct Counted<'a> {
    #[serde(with = "serde_bytes")]
    member: &'a [u8],
    runs: SmallVec<[SeenRun; 4]>,
}

#[derive(Serialize, Deserialize)]
struct SeenRun {
    /// The position of its origin in `seen`.
    origin: usize,
    /// From its last increment to its origin's time in `seen`.
    age: u64,
    /// From its first increment to its last.
    length: u64,
    total: Sum,
}

impl SeenRun {
    fn resolve(&self, seen: &[Stamp]) -> Option<(OriginId, Progress)> {
        let newest = seen.get(self.origin)?;
        let last = newest.time.0.checked_sub(self.age)?;
        let start = last.checked_sub(self.length)?;
        Some((newest.origin, Progress { start: Time(start), last: Time(last), total: self.total }))
    }
}

fn is_mostly_markers(part: PartRef) -> bool {
    !part.kind.is_declared() && part.view.len() < part.view.total() / MOSTLY_MARKERS && !part.summary().has_terms()
}

impl<'a> Sweep<'a> {
    /// The sweep by which `origin` erases all of a part.
    pub fn of(part: PartRef, origin: OriginId, buffer: &'a mut Vec<u8>) -> Self {
        let (view, summary) = (part.view, part.summary());
        let seen = summary.seen_as(origin);
        let maybe_live = view.all().take(if summary.has_terms() { view.total() } else { view.len() });
        for record in maybe_live.take_while(|_| summary.has_runs_of_others(origin)) {
            let mut counted = Counted { member: record.member, runs: SmallVec::new() };
            let mut cell = Cell::default();
            cell.fill(record.value);
            cell.open();
            for run in cell.live_runs() {
                if let Ok(origin) = seen.binary_search_by_key(&run.origin, |seen| seen.origin) {
                    let (age, length) = (seen[origin].time.0 - run.last.0, run.last.0 - run.start.0);
                    counted.runs.push(SeenRun { origin, age, length, total: run.total });
                }
            }
            if !counted.runs.is_empty() {
                codec::encode(&counted, buffer);
            }
        }
        Self { seen, runs: buffer }
    }

    fn counted(&self) -> impl Iterator<Item = Result<Counted<'a>, Malformed>> {
        let mut rest = self.runs;
        std::iter::from_fn(move || (!rest.is_empty()).then(|| codec::take(&mut rest)))
    }

    /// Fails unless a node could have made it.
    pub fn check(&self) -> Result<(), Malformed> {
        self.counted().try_for_each(|counted| {
            let is_sound = counted?.runs.iter().all(|run| run.resolve(&self.seen).is_some());
            if is_sound { Ok(()) } else { Err(Malformed("a sweep names an impossible run")) }
        })
    }

    /// Visits the elements that it lists, each with the runs that it cuts. Their origins are positions in `seen`.
    pub fn for_each_counted(&self, mut visit: impl FnMut(&[u8], &[(usize, Progress)])) {
        for Counted { member, runs } in self.counted().map_while(Result::ok) {
            let resolve = |run: &SeenRun| Some((run.origin, run.resolve(&self.seen)?.1));
            visit(member, &runs.iter().filter_map(resolve).collect::<SmallVec<[_; 4]>>());
        }
    }

    fn sorted_seen(&self) -> Cow<'_, [Stamp]> {
        let mut seen = Cow::from(&self.seen[..]);
        if !seen.is_sorted_by_key(|stamp| stamp.origin) {
            seen.to_mut().sort_unstable_by_key(|stamp| stamp.origin);
        }
        seen
    }

    /// How many elements it must go through to be applied.
    pub fn effort(&self, kind: Kind, large: &Large, origin: OriginId) -> usize {
        let part = PartRef { kind, view: View::Table(large.table()), large: Some(large) };
        match () {
            () if part.summary().is_swept_by(origin, &self.sorted_seen()) => 0,
            () if is_mostly_markers(part) => part.view.len(),
            () => part.view.total(),
        }
    }

    /// Whether it leaves nothing at all of a part with this summary, not even a ghost.
    pub fn clears(&self, kind: Kind, summary: &Summary, origin: OriginId) -> bool {
        (!kind.carries_life() || self.seen.is_empty()) && summary.is_swept_by(origin, &self.sorted_seen())
    }

    pub fn apply(&self, part: &mut Part, origin: OriginId, schema: &Schema, hearer: &mut impl Sweeping) {
        let (seen, PartRef { kind, view, .. }) = (self.sorted_seen(), part.borrowed());
        let may_leave_ghosts = kind.carries_life()
            && view.listed().any(|record| !Cell::skim(record.value).open_assigns(origin).is_empty());
        if !may_leave_ghosts && part.summary().is_swept_by(origin, &seen) {
            return hearer.replaced(std::mem::replace(part, Part::new(kind)));
        }
        if may_leave_ghosts || is_mostly_markers(part.borrowed()) {
            return self.apply_in_place(part, origin, &seen, schema, hearer);
        }
        let swept = |bytes, cell: &mut _| {
            Cell::fill(cell, bytes);
            cell.open();
            cell.sweep(origin, |stamp| covers(&seen, stamp));
        };
        // Building anew from what is left is quicker than taking members out of a tree.
        let (mut rest, mut found) = (PartBuilder::new(schema, kind), 0);
        for Counted { member, runs } in self.counted().map_while(Result::ok) {
            let (Some(bytes), mut cell) = (view.get_any(member), Cell::default()) else { continue };
            swept(bytes, &mut cell);
            for run in &runs {
                if run.resolve(&self.seen).is_some_and(|(origin, progress)| cell.cut(origin, progress)) {
                    hearer.marked(self.seen[run.origin], None);
                }
            }
            rest.push(member, &cell);
            found += 1;
        }
        let counted: LazyCell<AHashSet<_>, _> =
            LazyCell::new(|| self.counted().map_while(Result::ok).map(|counted| counted.member).collect());
        for record in view.all().take_while(|_| found != view.total()) {
            let mut cell = Cell::default();
            swept(record.value, &mut cell);
            if !cell.is_empty() && !counted.contains(record.member) {
                rest.push(record.member, &cell);
            }
        }
        // No node lists a member twice. A sweep that does changes nothing.
        if let Some(rest) = rest.finish() {
            hearer.replaced(std::mem::replace(part, rest));
        }
    }

    /// The same, without reading the markers that the part has already. An absent member may hold up very many.
    fn apply_in_place(
        &self,
        part: &mut Part,
        origin: OriginId,
        seen: &[Stamp],
        schema: &Schema,
        hearer: &mut impl Sweeping,
    ) {
        let PartRef { kind, view, .. } = part.borrowed();
        let mut runs: AHashMap<_, _> =
            self.counted().map_while(Result::ok).map(|counted| (counted.member, counted.runs)).collect();
        let mut scratch = Vec::new();
        for member in view.listed().map(|record| record.member.to_vec()).collect::<Vec<_>>() {
            part.update(&member, schema, &mut scratch, |old, out| {
                let mut cell = Cell::decode(old.unwrap_or_default());
                hearer.changes(&member, old.unwrap_or_default());
                let open = if kind.carries_life() { cell.open_assigns(origin) } else { SmallVec::new() };
                cell.sweep(origin, |stamp| covers(seen, stamp));
                for run in runs.remove(&member[..]).unwrap_or_default() {
                    if run.resolve(&self.seen).is_some_and(|(origin, progress)| cell.cut(origin, progress)) {
                        hearer.marked(self.seen[run.origin], Some(&member));
                    }
                }
                for assign in open.into_iter().filter(|&assign| cell.keep_ghost(assign, schema.origins())) {
                    hearer.marked(assign.stamp, Some(&member));
                }
                store_cell(kind, &cell, out)
            });
        }
    }
}
