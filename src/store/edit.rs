//! How this node's commands become writes on elements.
//!
//! Besides its own element, a write erases what its node has seen and users no longer do: an expired key's data, the
//! other types of a key that has several, and the expiries of a key that it creates or empties.

use super::apply::{Element, change_cell};
use super::draft::Draft;
use super::entry::Entry;
use super::journal::Aftermath;
use super::keyspace::Place;
use super::op::{Seen, Write};
use super::sweep::Sweep;
use super::{Access, Event, Store, Txn};
use crate::collections::Outcome;
use crate::crdt::{Cell, Change, Kind, Sum};
use crate::error::{Error, Result};

/// What a command wants done to an element. The bytes that go with it are in the transaction's payload buffer.
#[derive(Clone, Copy)]
pub enum Intent {
    /// The payload is the assign's.
    Assign,
    /// An assign of what the element shows already. As in Redis, it breaks no WATCH here and is not announced.
    Reassign,
    /// With `exact`, the payload is the resulting value.
    Increment {
        delta: Sum,
        exact: bool,
    },
    Remove,
}

impl Intent {
    fn is_news(self) -> bool {
        !matches!(self, Self::Reassign)
    }
}

/// Stamps a write, applies it to the element's cell and adds it to the op.
#[inline]
fn write_cell<'a>(
    (store, draft, aftermath): (&Store, &mut Draft, &mut Aftermath),
    (element, event): (Element, Event),
    cell: &mut Cell<'a>,
    (intent, payload): (Intent, &'a [u8]),
    out: &mut Vec<u8>,
) -> Outcome {
    draft.address(element.place, event);
    let stamp = draft.stamp();
    cell.open_for(stamp.origin, matches!(intent, Intent::Increment { .. }));
    let mut change = match intent {
        Intent::Assign | Intent::Reassign => Change::Assign { erase: cell.erase_as(stamp.origin), payload },
        Intent::Increment { delta, exact } => cell.increment_as(stamp.origin, delta, exact.then_some(payload)),
        Intent::Remove => Change::Remove { erase: cell.erase_as(stamp.origin) },
    };
    let outcome = change_cell(store, element, cell, (stamp, &change), aftermath, out);
    change.mirror_times(stamp.time);
    draft.push(&Write::Element { kind: element.kind, member: element.member, change });
    outcome
}

impl Txn<'_> {
    /// Lets `decide` see an element as users do and choose a write to it. It fails if the key shows another type,
    /// unless the write is to `replace` that.
    #[inline]
    pub(super) fn edit(
        &mut self,
        element: Element,
        event: Event,
        replace: bool,
        decide: impl FnOnce(&Cell, &mut Vec<u8>) -> Result<Option<Intent>>,
    ) -> Result<()> {
        let Element { place, kind, member } = element;
        let Self { store, locked, draft, applier, payload, .. } = self;
        payload.clear();
        let is_single = std::mem::take(&mut draft.is_single);
        let (mut decide, mut decided) = (Some(decide), Ok(None));
        // Most keys need nothing erased first, and then one lookup serves to read and to write.
        let (_, presence) = locked.get_mut(place.shard).modify(place, kind, |entry| {
            let Some(decide) = decide.take_if(|_| entry.is_plain(kind, &store.origins)) else { return };
            entry.update(kind, member, &store.thresholds, &mut applier.cell, |old, out| {
                let mut cell = Cell::default();
                cell.fill(old.unwrap_or_default());
                decided = decide(&cell, payload);
                let Ok(Some(intent)) = decided else { return Outcome::Keep };
                let aftermath = &mut applier.aftermath;
                let outcome =
                    write_cell((store, draft, aftermath), (element, event), &mut cell, (intent, payload), out);
                if is_single {
                    draft.log_early(aftermath);
                }
                outcome
            });
        });
        match decide {
            Some(decide) => self.edit_mixed(element, event, replace, decide),
            None => {
                decided.map(|intent| intent.filter(|intent| intent.is_news()).map_or((), |_| self.draft.note(presence)))
            }
        }
    }

    #[cold]
    fn edit_mixed(
        &mut self,
        element: Element,
        event: Event,
        replace: bool,
        decide: impl FnOnce(&Cell, &mut Vec<u8>) -> Result<Option<Intent>>,
    ) -> Result<()> {
        let Element { place, kind, member } = element;
        let mut payload = std::mem::take(&mut self.payload);
        let old = match self.shown(place) {
            Some((entry, shown)) if shown == kind => entry.view(kind).and_then(|view| view.get_any(member)),
            Some(_) if !replace => return Err(Error::WrongType),
            _ => None,
        };
        let intent = decide(&Cell::skim(old.unwrap_or_default()), &mut payload)?;
        self.payload = payload;
        if let Some(intent) = intent {
            self.clear_the_way(place, kind, event, replace);
            self.write(element, event, intent);
            if !self.locked.get(place.shard).presence(place).exists {
                self.erase(place, event, |_| true);
            }
        }
        Ok(())
    }

    /// Erases what a write to the key as `kind` must. To `replace` a key also erases its expiries.
    pub(super) fn clear_the_way(&mut self, place: Place, kind: Kind, event: Event, replace: bool) {
        let is_shown = self.shown(place).is_some();
        if !is_shown {
            return self.erase(place, Event::Expired, |_| true);
        }
        self.erase(place, event, |other| match other {
            Kind::Expiry => replace,
            Kind::Declaration => !kind.has_rule(),
            other => other != kind,
        });
        let declarations = self.locked.get(place.shard).get(place).and_then(|entry| entry.view(Kind::Declaration));
        let declared =
            declarations.into_iter().flat_map(|view| view.listed()).filter_map(|record| Kind::declared(record.member));
        for other in declared.filter(|&other| other != kind).collect::<Vec<_>>() {
            self.write(Element { place, kind: Kind::Declaration, member: &[other as u8] }, event, Intent::Remove);
        }
    }

    /// Makes one write, whose payload is in the buffer.
    pub(super) fn write(&mut self, element: Element, event: Event, intent: Intent) {
        let Self { store, locked, draft, applier, payload, .. } = self;
        let update = |entry: &mut Entry| {
            entry.update(element.kind, element.member, &store.thresholds, &mut applier.cell, |old, out| {
                let cell = &mut Cell::skim(old.unwrap_or_default());
                write_cell((store, draft, &mut applier.aftermath), (element, event), cell, (intent, payload), out)
            });
        };
        let (_, presence) = locked.get_mut(element.place.shard).modify(element.place, element.kind, update);
        if intent.is_news() {
            self.draft.note(presence);
        }
    }

    /// Erases every live write of the chosen kinds in a key.
    pub(super) fn erase(&mut self, place: Place, event: Event, chosen: impl Fn(Kind) -> bool) {
        let Some(entry) = self.locked.get(place.shard).get(place) else { return };
        // Where a kind has a rule, the members that it hides are live writes too.
        let live = entry.parts().filter(|(kind, view, _)| chosen(*kind) && (kind.has_rule() || !view.is_empty()));
        let kinds: smallvec::SmallVec<[Kind; 4]> = live.map(|part| part.0).collect();
        if event == Event::Expired && kinds.iter().any(|&kind| kind != Kind::Expiry) {
            self.store.expired_keys.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        }
        kinds.into_iter().for_each(|kind| self.sweep(place, kind, event));
    }

    fn sweep(&mut self, place: Place, kind: Kind, event: Event) {
        self.draft.yield_turn();
        let (me, mut runs) = (self.store.writer().id, Vec::new());
        let Some(entry) = self.locked.get(place.shard).get(place) else { return };
        let Some((view, summary)) = entry.view(kind).zip(entry.summary(kind)) else { return };
        let sweep = Sweep::of(view, &summary, me, &mut runs);
        // Before the stamp, which makes all other writes on this node wait.
        let presence = self.applier.sweep(self.locked.get_mut(place.shard), place, kind, me, &sweep);
        self.draft.address(place, event);
        self.draft.stamp();
        self.draft.note(presence);
        self.draft.push(&Write::Sweep { kind, sweep });
    }

    /// Erases all that this node has seen in a database. It needs the exclusive gate.
    pub fn flush(&mut self, db: u8) {
        let (keyspace, me) = (&self.store.keyspace, self.store.writer().id);
        if !keyspace.is_used(db) {
            return;
        }
        self.lock_shards(keyspace.shards_of(db), Access::Write);
        if keyspace.shards_of(db).all(|id| self.locked.get(id).entries().len() == 0) {
            return;
        }
        for id in keyspace.shards_of(db) {
            let mut counted = Vec::new();
            for (key, entry) in self.locked.get(id).entries() {
                let has_runs = |kind: &Kind| entry.summary(*kind).is_some_and(|summary| summary.has_runs_of_others(me));
                counted.extend(entry.parts().map(|part| part.0).filter(has_runs).map(|kind| (key.clone(), kind)));
            }
            counted.iter().for_each(|(key, kind)| self.sweep(keyspace.place(db, key), *kind, Event::Silent));
        }
        self.draft.close_subject();
        let seen: Seen = self.store.clock().stamps().filter(|stamp| stamp.origin != me).collect();
        self.draft.stamp();
        self.applier.flush(&mut self.locked, db, me, &seen);
        self.draft.push(&Write::Flush { db, seen });
    }

    /// Makes this node's present origin a member of the mesh.
    pub fn join(&mut self) {
        let id = self.store.writer().member;
        self.applier.aftermath.joined = Some((self.draft.stamp().time, id));
        self.draft.push(&Write::Join(id));
    }

    /// Bans a member, on every node.
    pub fn forget(&mut self, id: crate::crdt::MemberId) {
        self.draft.stamp();
        self.applier.aftermath.forgotten.push(id);
        self.draft.push(&Write::Forget(id));
    }
}
