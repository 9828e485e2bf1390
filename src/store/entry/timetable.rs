//! When elements that expire need looking at. A table keeps this by its members, and a shard by its keys.
//!
//! An element is *due* once its deadline has passed, and is then hidden before any command sees its key. Hiding is no write:
//! whatever stores a cell lists it again, and it is due again. Erasing it, or terms that are void or spent, is a *chore*,
//! which waits for the other members.

use std::collections::BTreeSet;
use std::ops::Bound;

use super::key::Key;
use crate::collections::View;
use crate::crdt::packed;
use crate::crdt::term::Terms;

/// The first moments, in milliseconds since 1970, after which there is something to hide and something to erase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Times {
    pub due_ms: u64,
    pub chore_ms: u64,
}

impl Default for Times {
    fn default() -> Self {
        Self::NEVER
    }
}

impl Times {
    pub const NEVER: Self = Self { due_ms: u64::MAX, chore_ms: u64::MAX };

    pub(super) fn of_element(terms: &Terms, is_listed: bool) -> Self {
        let deadline = terms.deadline().unwrap_or(u64::MAX);
        match (terms.is_live(), is_listed) {
            (true, true) => Self { due_ms: deadline, chore_ms: terms.void_ms().unwrap_or(u64::MAX) },
            (true, false) => Self { chore_ms: deadline, ..Self::NEVER },
            (false, _) => Self { chore_ms: terms.spent_ms(), ..Self::NEVER },
        }
    }

    /// Those of each element that has terms.
    pub(super) fn of_elements<'a>(view: View<'a>) -> impl Iterator<Item = (&'a [u8], Self)> {
        let listed = view.len();
        let expiring = view.all().enumerate().filter(|(_, record)| packed::has_terms(record.value));
        expiring.map(move |(index, record)| (record.member, Self::of_element(&Terms::of(record.value), index < listed)))
    }

    #[inline]
    pub(super) fn earlier(self, other: Self) -> Self {
        Self { due_ms: self.due_ms.min(other.due_ms), chore_ms: self.chore_ms.min(other.chore_ms) }
    }
}

type Line = (u64, Key);

#[derive(Default)]
pub struct Timetable {
    due: BTreeSet<Line>,
    chores: BTreeSet<Line>,
    /// The last chore of a round that is under way, and where that ends. Very many may have to wait for a long time.
    round: Option<(Line, u64)>,
}

impl Timetable {
    pub fn insert(&mut self, name: &[u8], times: Times) {
        self.lines(name, times).for_each(|(list, line)| _ = list.insert(line));
    }

    pub fn remove(&mut self, name: &[u8], times: Times) {
        self.lines(name, times).for_each(|(list, line)| _ = list.remove(&line));
    }

    fn lines(&mut self, name: &[u8], times: Times) -> impl Iterator<Item = (&mut BTreeSet<Line>, Line)> {
        let lists = [(&mut self.due, times.due_ms), (&mut self.chores, times.chore_ms)];
        lists.into_iter().filter(|&(_, time)| time < u64::MAX).map(move |(list, time)| (list, (time, name.into())))
    }

    pub fn first(&self) -> Times {
        let first = |list: &BTreeSet<Line>| list.first().map_or(u64::MAX, |&(time, _)| time);
        Times { due_ms: first(&self.due), chore_ms: first(&self.chores) }
    }

    /// How many will fall due.
    pub fn expiring(&self) -> usize {
        self.due.len()
    }

    /// The first of those that are due.
    pub fn due(&self, now_ms: u64, most: usize) -> Vec<Key> {
        self.due.iter().take_while(|&&(time, _)| time < now_ms).take(most).map(|(_, name)| name.clone()).collect()
    }

    /// Goes on with a round of the chores before `end_ms`, or begins one.
    pub fn next_chores(&mut self, end_ms: u64, most: usize) -> Vec<Key> {
        let (from, end_ms) = match self.round.take() {
            Some((last, round_end_ms)) => (Bound::Excluded(last), round_end_ms.min(end_ms)),
            None => (Bound::Unbounded, end_ms),
        };
        let mut lines = self.chores.range((from, Bound::Unbounded)).take_while(|&&(time, _)| time < end_ms);
        let taken: Vec<&Line> = lines.by_ref().take(most).collect();
        self.round = lines.next().and(taken.last()).map(|&last| (last.clone(), end_ms));
        taken.into_iter().map(|(_, name)| name.clone()).collect()
    }
}
