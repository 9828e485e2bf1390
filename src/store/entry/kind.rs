//! All that the store knows of a data type: the trait that a type implements, and the handle by which it is asked.

use std::cmp::Ordering;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::collections::{Ranking, ScoreFn, Sorting};
use crate::crdt::carried::Carried;
use crate::crdt::cell::Assign;
use crate::crdt::device::DeviceTime;
use crate::crdt::{Cell, Origins, Stamp};
use crate::store::event::Event;

/// How one type's elements are read, ordered, packed, copied and explained. Replication needs nothing more, since every
/// element is a cell.
pub trait DataType {
    /// What CRDT.EXPLAIN calls it, and TYPE too if it has no family.
    const NAME: &'static str;
    /// The type that commands take it for, and whose threshold it has unless it has its own.
    const FAMILY: Option<Kind> = None;
    const EXISTENCE: Existence = Existence::WhileFilled;
    /// Whether its elements take increments.
    const COUNTS: bool = false;
    /// Whether it has one element, with an empty member, whose assigns open with a [`Carried`].
    const CARRIES_LIFE: bool = false;
    /// The order of its elements. A score is read from a packed cell.
    const SORTING: Sorting = Sorting::None;
    /// The same for [short](crate::crdt::short) cells.
    const SHORT_SORTING: Sorting = Self::SORTING;
    /// Where its elements move from a pack to a table, until that is set otherwise. With none they never do.
    const THRESHOLD: Option<Threshold> = None;
    /// What a state merge announces. It does not know which commands made the difference, so this is the plainest write.
    const MERGE_EVENT: Event;
    /// What is announced when one of its elements has expired. Only with this can they.
    const EXPIRED_EVENT: Event = Event::Silent;

    /// Whether there can be an element with this member.
    fn admits(_member: &[u8]) -> bool {
        true
    }

    /// Whether users see an element with this cell.
    fn lists(cell: &Cell) -> bool {
        cell.is_live()
    }

    /// The length of a packed cell's value, as far as the threshold counts it.
    fn value_len(_cell: &[u8]) -> usize {
        0
    }

    /// The assign that shows, or none if all of them count.
    fn winner(cell: &Cell, _origins: &Origins) -> Option<Stamp> {
        cell.assigns.last().map(|assign| assign.stamp)
    }

    /// The payload of an assign that gives another element the value of this cell, if it has one.
    fn copy(cell: &Cell, life: Carried, origins: &Origins) -> Option<Vec<u8>>;

    fn describe(_member: &[u8], assign: &Assign, _origins: &Origins) -> Description {
        Description::assign(assign.payload.into())
    }

    /// What CRDT.EXPLAIN calls an element whose member is no user's word.
    fn label(_member: &[u8]) -> Option<Vec<u8>> {
        None
    }

    /// What CRDT.EXPLAIN says of its declaration.
    fn describe_declaration() -> String {
        Self::NAME.into()
    }
}

/// When elements of a kind make their key exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Existence {
    /// While users see one of them.
    WhileFilled,
    /// While the kind is declared, even with no element. Those that it does not list are live writes too.
    WhileDeclared,
    Never,
}

/// The most that a packed collection holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Threshold {
    pub entries: usize,
    /// The length of a member or a value.
    pub value: usize,
    /// The entries of one whose members are all integers, with no values.
    pub integers: usize,
}

/// One write, in words for CRDT.EXPLAIN.
pub struct Description {
    pub write: &'static str,
    pub value: Vec<u8>,
    /// The time by which it competes, if that is not its stamp.
    pub device: Option<DeviceTime>,
}

impl Description {
    pub fn assign(value: Vec<u8>) -> Self {
        Self { write: "assign", value, device: None }
    }
}

/// A kind as files, ops and packs name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct KindNumber(pub u8);

/// A data type, with its number and its rank. If concurrent writes give a key several, every node shows the least.
#[derive(Clone, Copy)]
pub struct Kind(&'static Row);

/// One [`DataType`], to be asked at run time.
struct Row {
    number: KindNumber,
    code: KindNumber,
    rank: u8,
    name: &'static str,
    family: Option<Kind>,
    existence: Existence,
    counts: bool,
    carries_life: bool,
    sorting: Sorting,
    ranking: Option<Ranking>,
    short_ranking: Option<Ranking>,
    threshold: Option<Threshold>,
    merge_event: Event,
    expired_event: Event,
    admits: fn(&[u8]) -> bool,
    lists: fn(&Cell) -> bool,
    value_len: fn(&[u8]) -> usize,
    winner: fn(&Cell, &Origins) -> Option<Stamp>,
    copy: fn(&Cell, Carried, &Origins) -> Option<Vec<u8>>,
    describe: fn(&[u8], &Assign, &Origins) -> Description,
    label: fn(&[u8]) -> Option<Vec<u8>>,
    describe_declaration: fn() -> String,
}

impl Kind {
    pub const fn of<T: DataType, const NUMBER: u8, const RANK: u8>() -> Self {
        Self::variant::<T, NUMBER, RANK, NUMBER>()
    }

    /// A *variant* of the kind with this number and rank: the same elements, in an order that their key declares by `CODE`.
    /// It is equal to that kind, and ops know nothing of it.
    pub const fn variant<T: DataType, const NUMBER: u8, const RANK: u8, const CODE: u8>() -> Self {
        Self(
            &const {
                Row {
                    number: KindNumber(NUMBER),
                    code: KindNumber(CODE),
                    rank: RANK,
                    name: T::NAME,
                    family: T::FAMILY,
                    existence: T::EXISTENCE,
                    counts: T::COUNTS,
                    carries_life: T::CARRIES_LIFE,
                    sorting: T::SORTING,
                    ranking: T::SORTING.ranking(),
                    short_ranking: T::SHORT_SORTING.ranking(),
                    threshold: T::THRESHOLD,
                    merge_event: T::MERGE_EVENT,
                    expired_event: T::EXPIRED_EVENT,
                    admits: T::admits,
                    lists: T::lists,
                    value_len: T::value_len,
                    winner: T::winner,
                    copy: T::copy,
                    describe: T::describe,
                    label: T::label,
                    describe_declaration: T::describe_declaration,
                }
            },
        )
    }

    #[inline]
    pub const fn number(self) -> KindNumber {
        self.0.number
    }

    /// Its number, unless it is a variant.
    #[inline]
    pub const fn code(self) -> KindNumber {
        self.0.code
    }

    #[inline]
    pub const fn is_variant(self) -> bool {
        self.0.code.0 != self.0.number.0
    }

    pub const fn rank(self) -> u8 {
        self.0.rank
    }

    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// The type that commands see.
    #[inline]
    pub fn family(self) -> Self {
        self.0.family.unwrap_or(self)
    }

    /// Whether a key exists while it has such an element.
    #[inline]
    pub fn makes_key(self) -> bool {
        self.0.existence == Existence::WhileFilled
    }

    /// Whether a key is of this kind only by a declaration.
    #[inline]
    pub fn is_declared(self) -> bool {
        self.0.existence == Existence::WhileDeclared
    }

    #[inline]
    pub fn counts(self) -> bool {
        self.0.counts
    }

    #[inline]
    pub fn carries_life(self) -> bool {
        self.0.carries_life
    }

    #[inline]
    pub fn sorting(self) -> Sorting {
        self.0.sorting
    }

    #[inline]
    pub fn ranking(self) -> Option<Ranking> {
        self.0.ranking
    }

    #[inline]
    pub fn score(self) -> Option<ScoreFn> {
        self.0.ranking.map(|ranking| ranking.score)
    }

    #[inline]
    pub(super) fn short_ranking(self) -> Option<Ranking> {
        self.0.short_ranking
    }

    /// The kind whose threshold it has, if it may have very many elements: itself, or else its family.
    #[inline]
    pub fn threshold_owner(self) -> Option<Self> {
        [self, self.family()].into_iter().find(|kind| kind.first_threshold().is_some())
    }

    #[inline]
    pub fn first_threshold(self) -> Option<Threshold> {
        self.0.threshold
    }

    pub fn merge_event(self) -> Event {
        self.0.merge_event
    }

    /// Whether its elements may have terms.
    #[inline]
    pub fn may_expire(self) -> bool {
        self.0.expired_event != Event::Silent
    }

    pub fn expired_event(self) -> Event {
        self.0.expired_event
    }

    #[inline]
    pub(super) fn admits(self, member: &[u8]) -> bool {
        (self.0.admits)(member)
    }

    #[inline]
    pub fn lists(self, cell: &Cell) -> bool {
        (self.0.lists)(cell)
    }

    #[inline]
    pub fn value_len(self, cell: &[u8]) -> usize {
        (self.0.value_len)(cell)
    }

    pub fn winner(self, cell: &Cell, origins: &Origins) -> Option<Stamp> {
        (self.0.winner)(cell, origins)
    }

    pub fn copy(self, cell: &Cell, life: Carried, origins: &Origins) -> Option<Vec<u8>> {
        (self.0.copy)(cell, life, origins)
    }

    pub fn describe(self, member: &[u8], assign: &Assign, origins: &Origins) -> Description {
        (self.0.describe)(member, assign, origins)
    }

    pub fn label(self, member: &[u8]) -> Option<Vec<u8>> {
        (self.0.label)(member)
    }

    pub fn describe_declaration(self) -> String {
        (self.0.describe_declaration)()
    }
}

impl PartialEq for Kind {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.number() == other.number()
    }
}

impl Eq for Kind {}

impl PartialOrd for Kind {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Kind {
    fn cmp(&self, other: &Self) -> Ordering {
        self.rank().cmp(&other.rank())
    }
}

impl fmt::Debug for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.describe_declaration())
    }
}
