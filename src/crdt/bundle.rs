//! Keeping a cell with very many runs quick.
//!
//! A counter gains a run for every start of a node that increments it. The runs cannot be added up for good, since a
//! remove names each one that it saw. But those that have gone quiet are packed as a *bundle*: one run that holds their
//! sum, and their own bytes. Reading the value or going on with a run then copies a bundle without opening it.
//!
//! Bundling changes no value. A sum of floats depends on its order, so only a bundle at the very front has any.

use super::cell::Run;
use super::change::{Exact, Progress};
use super::packed::Input;
use super::{Cell, Change, OriginId, Sum, Time};

/// A cell with fewer runs has no bundles made.
pub const MIN_RUNS: usize = 24;
/// So many of the runs written last stay outside, where their origins can go on with them.
const OPEN_RUNS: usize = 12;
const BUNDLE: OriginId = OriginId(u32::MAX);

impl<'a> Run<'a> {
    /// The packed runs in it, if it is a bundle.
    #[inline]
    pub(super) fn bundled(&self) -> Option<&'a [u8]> {
        self.exact.filter(|_| self.origin == BUNDLE).map(|exact| exact.value)
    }
}

impl Cell<'_> {
    /// Readies a skimmed cell for a write that may name any run.
    #[inline]
    pub fn open(&mut self) {
        if self.runs.len() > 1 {
            self.unbundle();
        }
    }

    /// Readies it for an increment by `origin`, which needs no bundle opened if that has a run outside them.
    #[inline]
    pub fn open_for_increment(&mut self, origin: OriginId) {
        if self.runs.len() > 1 && !self.live_runs().any(|run| run.origin == origin) {
            self.unbundle();
        }
    }

    /// Readies it for a change that `origin` has made.
    #[inline]
    pub fn open_to(&mut self, origin: OriginId, change: &Change) {
        let is_open = |before: &Progress| self.live_runs().any(|run| run.origin == origin && run.start == before.start);
        if !matches!(change, Change::Increment { before: Some(before), .. } if is_open(before)) {
            self.open();
        }
    }

    /// Gives `None` if a bundle does not decode.
    #[inline]
    pub fn unbundle(&mut self) -> Option<()> {
        if self.runs.iter().any(|run| run.origin == BUNDLE) {
            for run in std::mem::take(&mut self.runs) {
                match run.bundled() {
                    Some(runs) => self.read(Input(runs))?,
                    None => self.runs.push(run),
                }
            }
        }
        Some(())
    }
}

#[cold]
pub(super) fn encode(runs: &[Run], out: &mut Vec<u8>) {
    let can_bundle = |run: &Run| run.is_live() && run.origin != BUNDLE;
    let mut times: Vec<Time> = runs.iter().filter(|run| can_bundle(run)).map(|run| run.last).collect();
    times.sort_unstable();
    let quiet_before = times.iter().nth_back(OPEN_RUNS - 1).copied().unwrap_or_default();
    let (mut rest, mut bytes) = (runs, Vec::new());
    while let [first, ..] = rest {
        let is_front = rest.len() == runs.len();
        let fits =
            |run: &&Run| can_bundle(run) && run.last < quiet_before && (is_front || run.amount().integer().is_some());
        let bundled;
        (bundled, rest) = rest.split_at(rest.iter().take_while(fits).count().max(1));
        if bundled.len() == 1 {
            first.encode(out);
            continue;
        }
        bytes.clear();
        bundled.iter().for_each(|run| run.encode(&mut bytes));
        let total = bundled.iter().map(Run::amount).reduce(|sum, amount| sum + amount).unwrap_or_default();
        let (start, exact) = (first.start, Some(Exact { base: None, value: &bytes }));
        Run { origin: BUNDLE, start, last: start, total, cut: Time::ZERO, cut_total: Sum::ZERO, exact }.encode(out);
    }
}
