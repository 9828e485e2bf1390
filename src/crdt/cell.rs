//! The cell: one element's live writes, and the rule that every data type follows.
//!
//! > An assign or a remove erases the writes to that element that its node had seen, and no others. An element exists
//! > while one of its assigns or increments is not erased. Its value is the newest such assign (or zero) plus all such
//! > increments.
//!
//! For each origin a cell holds at most one assign and one *run* of increments. An erased assign leaves nothing
//! behind, since a node's clock already says that it saw it. An erased run stays as a *marker*, since its origin may
//! have added to it meanwhile, and the marker says how much of the new total is erased.
//!
//! An element that expires also has [terms](super::term). They are erased and merged as assigns are, and are no part of
//! its value.
//!
//! Assigns and runs are kept oldest first, in an order that is the same on every node. So a value is a function of
//! the cell alone, and nodes that have seen the same writes agree on it bit for bit.

use smallvec::SmallVec;

use super::change::{Erase, Exact, Progress};
use super::term::Term;
use super::{Change, Clock, OriginId, Origins, Stamp, Sum, Time};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cell<'a> {
    pub assigns: SmallVec<[Assign<'a>; 2]>,
    pub runs: SmallVec<[Run<'a>; 3]>,
    pub terms: Vec<Assign<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Assign<'a> {
    pub stamp: Stamp,
    /// The value, in the form of the element's type.
    pub payload: &'a [u8],
}

/// One origin's increments from `start` to `last`, of which those up to `cut` are erased.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run<'a> {
    pub origin: OriginId,
    pub start: Time,
    pub last: Time,
    pub total: Sum,
    pub cut: Time,
    pub cut_total: Sum,
    pub exact: Option<Exact<'a>>,
}

impl Run<'_> {
    pub fn is_live(&self) -> bool {
        self.cut < self.last
    }

    /// What the increments that are not erased add up to.
    #[inline]
    pub fn amount(&self) -> Sum {
        self.total - self.cut_total
    }

    pub fn first_stamp(&self) -> Stamp {
        Stamp { origin: self.origin, time: self.start }
    }

    pub fn last_stamp(&self) -> Stamp {
        Stamp { origin: self.origin, time: self.last }
    }

    fn progress(&self) -> Progress {
        Progress { start: self.start, last: self.last, total: self.total }
    }

    fn raise_cut(&mut self, cut: Time, total: Sum) {
        if self.cut < cut && (self.start..=self.last).contains(&cut) {
            (self.cut, self.cut_total) = (cut, total);
        }
    }
}

impl<'a> Cell<'a> {
    /// Whether the element exists.
    #[inline]
    pub fn is_live(&self) -> bool {
        !self.assigns.is_empty() || self.runs.iter().any(Run::is_live)
    }

    /// Whether it holds nothing, not even a marker.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.assigns.is_empty() && self.runs.is_empty() && self.terms.is_empty()
    }

    pub fn live_runs(&self) -> impl Iterator<Item = &Run<'a>> {
        self.runs.iter().filter(|run| run.is_live())
    }

    /// The last increment of each run that is wholly erased.
    pub fn markers(&self) -> impl Iterator<Item = Stamp> {
        self.runs.iter().filter(|run| !run.is_live()).map(Run::last_stamp)
    }

    /// The sum of the live increments, if there are any.
    #[inline]
    pub fn increments(&self) -> Option<Sum> {
        self.live_runs().map(Run::amount).reduce(|sum, amount| sum + amount)
    }

    /// What [`Self::increments`] will be once `origin` has added `delta`.
    #[inline]
    pub fn increments_after(&self, origin: OriginId, delta: Sum) -> Sum {
        let amount = |run: &Run| if run.origin == origin { run.total + delta - run.cut_total } else { run.amount() };
        let started = self.live_runs().all(|run| run.origin != origin).then_some(delta);
        self.live_runs().map(amount).chain(started).reduce(|sum, amount| sum + amount).unwrap_or_default()
    }

    /// Whether the live writes are at most one assign and one uncut run of `origin`.
    #[inline]
    pub fn has_sole_writer(&self, origin: OriginId) -> bool {
        self.assigns.len() <= 1 && self.live_runs().all(|run| run.origin == origin && run.cut == Time::ZERO)
    }

    /// The value that the only writer computed, while it still accounts for every live write.
    #[inline]
    pub fn exact(&self) -> Option<&'a [u8]> {
        let run = self.live_runs().next()?;
        let exact = run.exact?;
        (self.has_sole_writer(run.origin) && exact.base == self.base()).then_some(exact.value)
    }

    fn base(&self) -> Option<Stamp> {
        self.assigns.last().map(|assign| assign.stamp)
    }

    /// What an assign or a remove by `origin` erases.
    #[inline]
    pub fn erase_as(&self, origin: OriginId) -> Erase {
        let mut erase = Erase::default();
        for assign in self.assigns.iter().chain(&self.terms).filter(|assign| assign.stamp.origin != origin) {
            erase.assigns.push(assign.stamp);
        }
        for run in self.live_runs().filter(|run| run.origin != origin) {
            erase.runs.push((run.origin, run.progress()));
        }
        erase
    }

    /// The chosen assigns and terms, and the live runs whose last increment is chosen.
    pub fn erase_where(&self, is_chosen: impl Fn(Stamp) -> bool) -> Erase {
        let runs = self.live_runs().filter(|run| is_chosen(run.last_stamp()));
        Erase {
            assigns: self
                .assigns
                .iter()
                .chain(&self.terms)
                .map(|assign| assign.stamp)
                .filter(|&stamp| is_chosen(stamp))
                .collect(),
            runs: runs.map(|run| (run.origin, run.progress())).collect(),
        }
    }

    /// An increment by `origin`: it goes on with its run if that is live, and otherwise starts one.
    #[inline]
    pub fn increment_as(&self, origin: OriginId, delta: Sum, exact: Option<&'a [u8]>) -> Change<'a> {
        let before = self.live_runs().find(|run| run.origin == origin).map(Run::progress);
        Change::Increment { before, delta, exact: exact.map(|value| Exact { base: self.base(), value }) }
    }

    /// Applies a write, once, and after every write that its node had seen.
    #[inline]
    pub fn apply(&mut self, stamp: Stamp, change: &Change<'a>, origins: &Origins) {
        match *change {
            Change::Assign { ref erase, payload } => {
                self.erase(stamp.origin, erase);
                self.insert_assign(Assign { stamp, payload }, origins);
            }
            Change::Remove { ref erase } => self.erase(stamp.origin, erase),
            Change::Erase { ref erase } => {
                self.assigns.retain(|assign| !erase.assigns.contains(&assign.stamp));
                self.terms.retain(|term| !erase.assigns.contains(&term.stamp));
                erase.runs.iter().for_each(|&(origin, seen)| _ = self.cut(origin, seen));
            }
            Change::Term { ref erase, payload } => self.set_term(Assign { stamp, payload }, erase, origins),
            Change::Increment { before, delta, exact } => {
                let Progress { start, last: cut, total: cut_total } =
                    before.unwrap_or(Progress { start: stamp.time, last: Time::ZERO, total: Sum::ZERO });
                let (origin, last, total) = (stamp.origin, stamp.time, cut_total + delta);
                match self.runs.iter_mut().find(|run| run.origin == origin && run.start == start) {
                    Some(run) => (run.last, run.total, run.exact) = (last, total, exact),
                    None => {
                        self.runs.retain(|run| run.origin != origin);
                        self.insert_run(Run { origin, start, last, total, cut, cut_total, exact }, origins);
                    }
                }
            }
        }
    }

    #[cold]
    fn set_term(&mut self, new: Assign<'a>, erase: &Erase, origins: &Origins) {
        let is_own_replaced = |old: &Assign| {
            old.stamp.origin == new.stamp.origin && Term::read(new.payload).replaces(Term::read(old.payload))
        };
        self.terms.retain(|old| !erase.assigns.contains(&old.stamp) && !is_own_replaced(old));
        self.terms.insert(place_among(&self.terms, new.stamp, origins), new);
    }

    #[inline]
    fn erase(&mut self, eraser: OriginId, erase: &Erase) {
        // An assign that lost but was not seen stays: removing the winner uncovers it.
        self.sweep(eraser, |stamp| erase.assigns.contains(&stamp));
        for &(origin, seen) in &erase.runs {
            self.cut(origin, seen);
        }
    }

    /// Erases a run as far as it had been seen. Returns whether that leaves it a marker.
    #[inline]
    pub fn cut(&mut self, origin: OriginId, seen: Progress) -> bool {
        self.runs.iter_mut().find(|run| run.origin == origin && run.start == seen.start).is_some_and(|run| {
            run.raise_cut(seen.last, seen.total);
            !run.is_live()
        })
    }

    /// Erases the assigns that `eraser` had seen, and its own writes. Its run needs no marker: only it could go on
    /// with that run, and it will not.
    #[inline]
    pub fn sweep(&mut self, eraser: OriginId, seen: impl Fn(Stamp) -> bool) {
        self.assigns.retain(|assign| assign.stamp.origin != eraser && !seen(assign.stamp));
        self.runs.retain(|run| run.origin != eraser);
        if !self.terms.is_empty() {
            self.terms.retain(|term| term.stamp.origin != eraser && !seen(term.stamp));
        }
    }

    /// Drops the markers to whose last increment nothing can have been added unheard. Returns whether there were any.
    pub fn collect(&mut self, is_final: impl Fn(Stamp) -> bool) -> bool {
        let count = self.runs.len();
        self.runs.retain(|run| run.is_live() || !is_final(run.last_stamp()));
        self.runs.len() < count
    }

    /// Merges another node's cell. What only one side holds stays exactly if the other side has not seen it.
    ///
    /// Returns the runs whose cut is lost: one side has collected a marker, and the other has later increments of that
    /// run, from a backup or an old machine. Nothing says how much of such a run was erased, so all of it is. That is a
    /// remove of this node's own, which it must pass on.
    #[must_use]
    pub fn merge(&mut self, clock: &Clock, other: &Self, other_clock: &Clock, origins: &Origins) -> Erase {
        let mut lost = Erase::default();
        let mut check_cut = |run: &mut Run, holder: &Clock, collector: &Clock| {
            let has_cut = || run.cut >= collector.get(run.origin) || holder.covers(collector);
            if run.is_live() && collector.has(run.first_stamp()) && !has_cut() {
                lost.runs.push((run.origin, run.progress()));
                run.raise_cut(run.last, run.total);
            }
        };
        // A side that holds an assign live has not collected its ghost.
        let ghosts: SmallVec<[Run; 1]> = other.runs.iter().filter(|run| self.is_haunted_by(run)).copied().collect();
        self.assigns.retain(|mine| !other_clock.has(mine.stamp) || other.assigns.iter().any(|a| a.stamp == mine.stamp));
        for &theirs in other.assigns.iter().filter(|theirs| !clock.has(theirs.stamp)) {
            self.insert_assign(theirs, origins);
        }
        self.terms.retain(|mine| !other_clock.has(mine.stamp) || other.terms.iter().any(|a| a.stamp == mine.stamp));
        for &theirs in other.terms.iter().filter(|theirs| !clock.has(theirs.stamp)) {
            self.terms.insert(place_among(&self.terms, theirs.stamp, origins), theirs);
        }
        self.runs.retain(|mine| match other.runs.iter().find(|theirs| theirs.first_stamp() == mine.first_stamp()) {
            Some(theirs) => {
                if mine.last < theirs.last {
                    (mine.last, mine.total, mine.exact) = (theirs.last, theirs.total, theirs.exact);
                }
                mine.raise_cut(theirs.cut, theirs.cut_total);
                true
            }
            None if other_clock.has(mine.last_stamp()) => other.is_haunted_by(mine),
            None => {
                check_cut(mine, clock, other_clock);
                true
            }
        });
        for mut theirs in other.runs.iter().copied().filter(|theirs| !clock.has(theirs.last_stamp())) {
            if self.runs.iter().all(|mine| mine.origin != theirs.origin) {
                check_cut(&mut theirs, other_clock, clock);
                self.insert_run(theirs, origins);
            }
        }
        ghosts.into_iter().for_each(|ghost| self.insert_run(ghost, origins));
        lost
    }

    #[inline]
    fn insert_assign(&mut self, new: Assign<'a>, origins: &Origins) {
        self.assigns.insert(place_among(&self.assigns, new.stamp, origins), new);
    }

    pub(super) fn insert_run(&mut self, new: Run<'a>, origins: &Origins) {
        let is_older = |old: &&Run| origins.order(old.first_stamp(), new.first_stamp()).is_lt();
        let place = self.runs.iter().take_while(is_older).count();
        self.runs.insert(place, new);
    }
}

#[inline]
fn place_among(assigns: &[Assign], new: Stamp, origins: &Origins) -> usize {
    assigns.iter().take_while(|old| origins.order(old.stamp, new).is_lt()).count()
}
