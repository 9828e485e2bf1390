//! A part that a job depends on: its elements at the start, and which of them have changed since.

use std::sync::Arc;

use ahash::AHashSet;

use super::order::Name;
use crate::collections::{Frozen, Record, Sorting, Table, TableBuilder, View};
use crate::crdt::packed;
use crate::store::entry::{Key, PartRef, Watch};
use crate::store::keyspace::{Keyspace, Locked};

/// The members that a job has yet to look at again.
#[derive(Default)]
pub struct Backlog {
    order: Vec<Key>,
    members: AHashSet<Key>,
}

impl Backlog {
    pub fn add(&mut self, member: Key) {
        if self.members.insert(member.clone()) {
            self.order.push(member);
        }
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn take(&mut self, most: usize) -> Vec<Key> {
        let taken = self.order.split_off(self.order.len().saturating_sub(most));
        taken.iter().for_each(|member| _ = self.members.remove(member));
        taken
    }

    pub fn reserve(&mut self, more: usize) {
        self.order.reserve(more);
        self.members.reserve(more);
    }
}

pub enum Input {
    /// A small part as it was last seen. It need not stay the same part.
    Copied(Box<Table>),
    Watched(Arc<Watch>),
}

/// Shows `look` a part whose shard is locked.
pub fn inspect<R>(keyspace: &Keyspace, locked: &Locked, name: &Name, look: impl FnOnce(PartRef) -> R) -> Option<R> {
    let place = keyspace.place(name.db, &name.key);
    locked.get(place.shard).get(place)?.inspect(name.kind, keyspace.schema(), look)
}

fn empty() -> Table {
    TableBuilder::new(Sorting::None).finish().expect("it has no members")
}

fn copy(view: View) -> Table {
    let mut copy = TableBuilder::new(Sorting::None);
    view.all().enumerate().for_each(|(index, record)| copy.push(record, index < view.len()));
    copy.finish().expect("a part holds no member twice")
}

impl Input {
    /// Begins to follow a part, and returns its elements. A table is copied only if it has no more than `may_copy`.
    pub fn follow(
        keyspace: &Keyspace,
        locked: &mut Locked,
        name: Option<&Name>,
        may_copy: &mut usize,
    ) -> (Self, Frozen) {
        let mut copied = None;
        if let Some(name) = name {
            let is_small = |part: PartRef| part.large.is_none() || part.view.total() <= *may_copy;
            match inspect(keyspace, locked, name, |part| is_small(part).then(|| copy(part.view))) {
                Some(None) => {
                    let place = keyspace.place(name.db, &name.key);
                    let watched = locked.get_mut(place.shard).modify(place, name.kind, |entry| {
                        let large = entry.large_mut(name.kind).expect("it was just seen");
                        (Self::Watched(large.add_watch()), large.table().freeze())
                    });
                    return watched.result;
                }
                small => copied = small.flatten(),
            }
        }
        let copied = copied.unwrap_or_else(empty);
        let frozen = copied.freeze();
        *may_copy = may_copy.saturating_sub(frozen.total());
        (Self::Copied(Box::new(copied)), frozen)
    }

    /// How many changes it has heard of, and not yet passed on.
    pub fn heard(&self) -> usize {
        if let Self::Watched(watch) = self { watch.count() } else { 0 }
    }

    /// Passes those on. It needs no lock.
    pub fn gather(&self, backlog: &mut Backlog) {
        if let Self::Watched(watch) = self {
            watch.take().for_each(|member| backlog.add(member));
        }
    }

    /// Finds the changes that it cannot hear of. Returns false if it has lost track of the part.
    pub fn review(&mut self, keyspace: &Keyspace, locked: &Locked, name: &Name, backlog: &mut Backlog) -> bool {
        let old = match self {
            Self::Copied(old) => old,
            Self::Watched(watch) => {
                let is_watched = |part: PartRef| part.large.is_some_and(|large| large.has_watch(watch));
                return inspect(keyspace, locked, name, is_watched) == Some(true);
            }
        };
        let mut compare = |new: View| {
            let was = View::Table(old);
            if new.total() > was.total() + keyspace.short_work() && matches!(new, View::Table(_)) {
                return false;
            }
            let is_kept = |one: View, other: View, record: &Record| {
                // An element that expires is hidden with no change to its cell.
                other.get_any(record.member) == Some(record.value)
                    && (!packed::has_terms(record.value) || one.get(record.member) == other.get(record.member))
            };
            if new.total() != was.total() || !new.all().all(|record| is_kept(new, was, &record)) {
                let new = copy(new);
                for (one, other) in [(was, View::Table(&new)), (View::Table(&new), was)] {
                    one.all()
                        .filter(|record| !is_kept(one, other, record))
                        .for_each(|record| backlog.add(record.member.into()));
                }
                **old = new;
            }
            true
        };
        inspect(keyspace, locked, name, |part| compare(part.view)).unwrap_or_else(|| compare(View::Table(&empty())))
    }

    /// The present elements with these members. It must just have been reviewed.
    pub fn pick(&self, keyspace: &Keyspace, locked: &Locked, name: Option<&Name>, members: &[Key]) -> Frozen {
        let pick = |table: &Table| {
            let (view, mut picked) = (View::Table(table), TableBuilder::new(Sorting::None));
            for batch in members.chunks(32) {
                batch.iter().for_each(|member| table.prefetch(member));
                batch.iter().for_each(|member| table.prefetch_record(member));
                for member in batch {
                    let listed = view.get(member);
                    if let Some(value) = listed.or_else(|| view.get_any(member)) {
                        picked.push(Record { member, value }, listed.is_some());
                    }
                }
            }
            picked.finish().expect("no member is wanted twice").freeze()
        };
        match self {
            Self::Copied(table) => pick(table),
            Self::Watched(_) => {
                let live =
                    name.and_then(|name| inspect(keyspace, locked, name, |part| Some(pick(part.large?.table()))));
                live.flatten().unwrap_or_default()
            }
        }
    }
}
