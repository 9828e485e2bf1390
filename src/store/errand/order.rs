//! What is wanted of a large part.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use super::window::Window;
use crate::collections::{Frozen, Record};
use crate::crdt::{Origins, Stamp, Time};
use crate::store::entry::{Key, Kind, Seen};
use crate::store::journal::Scope;

/// Names one part.
#[derive(Clone)]
pub struct Name {
    pub db: u8,
    pub key: Key,
    pub kind: Kind,
}

/// What was prepared for a part in one order does not serve for it in another.
impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        (self.db, &self.key, self.kind.code()) == (other.db, &other.key, other.kind.code())
    }
}

/// Takes a member of a result, the payload of its assign, and its deadline.
pub type Assigner<'r, 'a> = &'r mut dyn FnMut(&'a [u8], &[u8], Option<u64>);

pub struct Order {
    pub target: Name,
    pub task: Task,
}

pub enum Task {
    Erase,
    /// Removes the members with these ranks.
    Trim(Range<usize>),
    Fill(Filling),
    Apply(Received),
}

/// Erases a part, and assigns what a recipe makes of some others.
pub struct Filling {
    /// Nothing stands for a key that is absent.
    pub sources: Vec<Option<Name>>,
    /// Only the members of the first source that have these ranks count.
    pub ranks: Option<Range<usize>>,
    pub recipe: Arc<dyn Recipe>,
}

/// A write of another origin.
pub struct Received {
    pub stamp: Stamp,
    pub scope: Scope,
    pub seen: Seen,
    pub assigned_at: Option<Time>,
    pub list: List,
}

/// What a received write says of single elements.
pub enum List {
    /// The edits of a rewrite, at these places in an annex.
    Edits(Arc<Vec<u8>>, Vec<Range<usize>>),
    /// The runs of a sweep.
    Runs(Vec<u8>),
}

/// Makes a key's elements from those of other keys. What it makes of one member must depend on that member alone, since
/// it is asked again for those that have changed.
pub trait Recipe: Any + Send + Sync {
    /// Whether the two make the same.
    fn is_same(&self, other: &dyn Any) -> bool;

    /// Gives `assign` each member of the result once.
    fn make<'a>(&self, sources: &[Source<'a>], assign: Assigner<'_, 'a>);
}

/// Some or all of the elements of one key.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub(super) records: &'a Frozen,
    pub(super) window: Option<&'a Window>,
    pub(super) origins: &'a Origins,
}

impl<'a> Source<'a> {
    /// Those that users see.
    pub fn listed(self) -> impl Iterator<Item = Record<'a>> {
        let is_in = move |record: &Record| self.window.is_none_or(|window| window.holds(*record));
        self.records.listed().filter(is_in)
    }

    /// Hidden ones too, whatever their ranks.
    pub fn all(self) -> impl Iterator<Item = Record<'a>> {
        self.records.all()
    }

    pub fn origins(self) -> &'a Origins {
        self.origins
    }

    /// There are no more than so many.
    pub fn most(self) -> usize {
        self.records.total()
    }
}

impl Order {
    /// Whether what was prepared for one serves for the other. The ranks may differ.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        match (&self.task, &other.task) {
            (Task::Erase, Task::Erase) | (Task::Trim(_), Task::Trim(_)) => true,
            (Task::Fill(one), Task::Fill(other)) => {
                one.sources == other.sources
                    && one.ranks.is_some() == other.ranks.is_some()
                    && one.recipe.is_same(&*other.recipe)
            }
            (Task::Apply(one), Task::Apply(other)) => one.stamp == other.stamp,
            _ => false,
        }
    }

    /// The parts that the result depends on, the target first.
    pub(super) fn inputs(&self) -> impl Iterator<Item = Option<&Name>> {
        let sources = if let Task::Fill(filling) = &self.task { &filling.sources[..] } else { &[] };
        [Some(&self.target)].into_iter().chain(sources.iter().map(Option::as_ref))
    }

    /// The input that is taken by its ranks, and those.
    pub(super) fn ranks(&self) -> Option<(&Name, Range<usize>)> {
        match &self.task {
            Task::Trim(ranks) => Some((&self.target, ranks.clone())),
            Task::Fill(filling) => filling.sources.first()?.as_ref().zip(filling.ranks.clone()),
            Task::Erase | Task::Apply(_) => None,
        }
    }

    pub fn scope(&self) -> Scope {
        match &self.task {
            Task::Erase | Task::Fill(_) => Scope::All,
            Task::Trim(_) => Scope::Listed,
            Task::Apply(received) => received.scope,
        }
    }
}
