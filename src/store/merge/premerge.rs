//! Merging large parts ahead of a state merge, so that no request waits while a million members are compared.
//!
//! The node's table is read a few cells at a time, each time with the cells that have changed meanwhile. Then those are
//! read in shorter and shorter rounds, so that only the last few are left when the state merge reaches the shard. If the
//! merge changes little, the outcome is an [`Amendment`]. Otherwise the node's cells are merged into the snapshot's
//! table, which nobody else can see, and that is a [`Replacement`] for the live one.
//!
//! The table is not frozen for this, since clients' writes would soon make a third copy of it.

use std::collections::BTreeSet;

use super::amendment::{self, Amendment};
use super::cells::{Clocks, Target};
use super::image::{Image, Offer, Prepared};
use super::mending::Losses;
use super::replacement::{Replacement, latest};
use crate::collections::{Bookmark, View};
use crate::crdt::Clock;
use crate::store::entry::{Changes, Entry, Key, Kind, Large, Part};
use crate::store::keyspace::{Access, Keyspace, ShardId};
use crate::store::txn::Replica;

/// Rounds end when one had no more changes than this, or after so many.
const FEW_CHANGES: usize = 1000;
const MAX_ROUNDS: usize = 8;
/// About this much of a table is read under one lock.
const BATCH_BYTES: usize = 16 << 10;

pub fn prepare(replica: &Replica, losses: &Losses, image: &mut Image) {
    let (keyspace, schema) = (replica.keyspace(), replica.schema());
    for id in keyspace.used_shards() {
        let mut parts = large_parts(keyspace, id);
        if parts.is_empty() {
            continue;
        }
        let offer = image.shards.entry(id).or_default();
        // These were small a moment ago.
        for name in offer.rivals.names() {
            parts.remove(&(name.key.into(), schema.kind(name.kind)));
        }
        for (key, kind) in parts {
            let target = Target { schema, losses, db: id.db, key: &key, kind };
            LiveTable { replica, target }.prepare(offer, &image.clock);
        }
    }
    // Once more, since the first parts went on changing while the others were merged.
    for (id, offer) in &mut image.shards {
        for ((key, kind), prepared) in &mut offer.prepared {
            let live = LiveTable { replica, target: Target { schema, losses, db: id.db, key, kind: *kind } };
            let entry = offer.entries.entry(key.clone()).or_insert_with(|| Entry::new(*kind, key));
            entry.with_part(*kind, schema, |theirs| live.catch_up(prepared, theirs, &image.clock));
        }
    }
}

fn large_parts(keyspace: &Keyspace, id: ShardId) -> BTreeSet<(Key, Kind)> {
    keyspace.visit(id, Access::Read, |shard| {
        let mut found = BTreeSet::new();
        for (key, entry) in shard.entries().filter(|(_, entry)| entry.form().is_right()) {
            let large = entry.parts(keyspace.schema()).filter(|part| part.large.is_some());
            found.extend(large.map(|part| (key.into(), part.kind)));
        }
        found
    })
}

/// Copies the next few cells of a pass, and moves its bookmark on.
fn next_batch(view: View, bookmark: &mut Bookmark) -> Changes {
    let (mut cells, mut bytes) = (Changes::new(), 0);
    loop {
        *bookmark = view.pass(bookmark, |record| {
            bytes += record.member.len() + record.value.len();
            cells.push((record.member.into(), record.value.into()));
        });
        if *bookmark == Bookmark::End || bytes >= BATCH_BYTES {
            return cells;
        }
    }
}

/// How a pass over a table ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    Complete,
    /// It was asked to stop.
    Stopped,
    /// The table was swept meanwhile.
    Lost,
}

/// One of this node's large parts, which clients may be writing to.
#[derive(Clone, Copy)]
struct LiveTable<'a> {
    replica: &'a Replica,
    target: Target<'a>,
}

impl LiveTable<'_> {
    /// Shows `look` the node's table, and returns the clock that it has at that moment.
    fn with_large<R>(self, look: impl FnOnce(&mut Large) -> Option<R>) -> Option<(R, Clock)> {
        let (keyspace, Target { db, key, kind, .. }) = (self.replica.keyspace(), self.target);
        let place = keyspace.place(db, key);
        keyspace.visit(place.shard, Access::Write, |shard| {
            let found = shard.modify(place, kind, |entry| look(entry.large_mut(kind)?)).result?;
            Some((found, self.replica.journal().clock()))
        })
    }

    /// The cells that `pick` finds in the node's table and those that changed since the last call, with the clock that
    /// they have. There are none if the table has been swept.
    fn read_cells(self, pick: impl FnOnce(View) -> Changes) -> Option<(Changes, Clock)> {
        let ((changes, mut cells), clock) = self.with_large(|mine| {
            let changes = mine.take_changes()?;
            Some((changes, pick(View::Table(mine.table()))))
        })?;
        cells.extend(latest(changes));
        Some((cells, clock))
    }

    /// Shows `visit` the node's cells with its clock, for as long as that returns true. A cell may come many times.
    fn read_mine(self, mut visit: impl FnMut(&Changes, &Clock) -> bool) -> Pass {
        let mut bookmark = Bookmark::Start;
        loop {
            let Some((cells, clock)) = self.read_cells(|mine| next_batch(mine, &mut bookmark)) else {
                return Pass::Lost;
            };
            if !visit(&cells, &clock) {
                return Pass::Stopped;
            }
            if bookmark == Bookmark::End {
                return Pass::Complete;
            }
        }
    }

    /// As [`Self::read_mine`], for the empty cells of the members that only `theirs` holds.
    fn read_missing(self, theirs: &mut Part, mut visit: impl FnMut(&mut Part, &Changes, &Clock)) {
        let mut bookmark = Bookmark::Start;
        loop {
            let members = next_batch(theirs.view(), &mut bookmark).into_iter().map(|(member, _)| member);
            let pick = |mine: View| {
                let missing = members.filter(|member| mine.get_any(member).is_none());
                missing.map(|member| (member, Key::from(&[][..]))).collect()
            };
            let Some((cells, clock)) = self.read_cells(pick) else { return };
            visit(theirs, &cells, &clock);
            if bookmark == Bookmark::End {
                return;
            }
        }
    }

    fn prepare(self, offer: &mut Offer, their_clock: &Clock) {
        let Target { schema, key, kind, .. } = self.target;
        let name = (Key::from(key), kind);
        let is_large = offer.prepared.contains_key(&name)
            || offer.entries.get_mut(key).is_some_and(|entry| entry.large_mut(kind).is_some());
        let watch = |mine: &mut Large| {
            // Then the merge has only their few elements to look at.
            if !is_large && mine.summary().is_unseen_by(their_clock) {
                return None;
            }
            mine.watch();
            Some(View::Table(mine.table()).total())
        };
        let Some((total, watched_from)) = self.with_large(watch) else { return };
        let mut amendment = match offer.prepared.remove(&name) {
            Some(Prepared::Amendment(amendment)) => amendment,
            _ => Box::default(),
        };
        let entry = offer.entries.entry(key.into()).or_insert_with(|| Entry::new(kind, key));
        entry.with_part(kind, schema, |theirs| {
            let mut prepared =
                if self.try_amendment(&mut amendment, theirs, their_clock, amendment::limit(self.replica, total)) {
                    Prepared::Amendment(amendment)
                } else {
                    let rest = std::mem::replace(theirs, Part::new(kind));
                    *theirs = amendment.into_whole(rest, schema);
                    Prepared::Replacement(self.merge_mine_into(theirs, their_clock, &watched_from))
                };
            self.catch_up(&mut prepared, theirs, their_clock);
            offer.prepared.insert(name, prepared);
        });
    }

    /// Reviews every cell, and returns whether an amendment will do. It will if the table is swept meanwhile.
    fn try_amendment(self, amendment: &mut Amendment, rest: &mut Part, theirs: &Clock, limit: usize) -> bool {
        if rest.view().total() > limit {
            return false;
        }
        self.read_missing(rest, |rest, cells, mine| {
            amendment.review(self.target, Clocks { mine, theirs }, rest, cells)
        });
        let pass = self.read_mine(|cells, mine| {
            amendment.review(self.target, Clocks { mine, theirs }, rest, cells);
            amendment.effort() <= limit
        });
        pass != Pass::Stopped
    }

    fn merge_mine_into(self, theirs: &mut Part, their_clock: &Clock, watched_from: &Clock) -> Replacement {
        let mut replacement = Replacement { clock: their_clock.clone(), is_news: false };
        // First, since it may shrink their table, while the other pass may grow it.
        self.read_missing(theirs, |theirs, cells, clock| replacement.take(self.target, theirs, cells, clock));
        let pass = self.read_mine(|cells, clock| {
            replacement.take(self.target, theirs, cells, clock);
            true
        });
        if pass == Pass::Complete {
            replacement.clock.join(watched_from);
        }
        replacement
    }

    /// Takes in what has changed in the live table, in shorter and shorter rounds.
    fn catch_up(self, prepared: &mut Prepared, theirs: &mut Part, their_clock: &Clock) {
        for _ in 0..MAX_ROUNDS {
            let Some((changes, clock)) = self.read_cells(|_| Changes::new()) else { break };
            let count = changes.len();
            match prepared {
                Prepared::Amendment(amendment) => {
                    amendment.review(self.target, Clocks { mine: &clock, theirs: their_clock }, theirs, &changes);
                }
                Prepared::Replacement(replacement) => replacement.take_changes(self.target, theirs, changes, &clock),
            }
            if count <= FEW_CHANGES {
                break;
            }
        }
    }
}
