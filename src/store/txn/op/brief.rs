//! This node's writes to the usual life of a key. They come to what the general ones do, without unfolding its brief.

use smallvec::smallvec;

use super::apply::{Applier, Element};
use super::draft::Draft;
use crate::crdt::brief::Brief;
use crate::crdt::change::Erase;
use crate::crdt::life::{self, Role};
use crate::crdt::{Change, Stamp};
use crate::store::entry::{Entry, Kind};
use crate::store::event::Event;
use crate::store::keyspace::{Place, Shard};

/// One key's life, and the op that writes to it.
pub struct Briefing<'a, 's> {
    pub draft: &'a mut Draft<'s>,
    pub applier: &'a mut Applier<'s>,
    pub place: Place<'a>,
    pub event: Event,
}

impl Briefing<'_, '_> {
    /// Records a birth that is no heir. Returns false, and writes nothing, if the key has records.
    #[inline]
    pub fn give_birth(mut self, shard: &mut Shard) -> bool {
        let modified = shard.modify(self.place, Kind::LIFE, |entry| {
            (!entry.has_records()).then(|| {
                let stamp = self.write(life::BIRTH, Change::Assign { erase: Erase::default(), payload: &[] });
                self.store(entry, Brief::born(stamp.time, Some(stamp.origin)));
            })
        });
        modified.result.is_some()
    }

    /// Writes a set or a held expiry. Returns false, and writes nothing, unless the key's life is plain and stays so.
    #[inline]
    pub fn renew(mut self, shard: &mut Shard, role: Role, deadline: Option<u64>, payload: &mut Vec<u8>) -> bool {
        let modified = shard.modify(self.place, Kind::LIFE, |entry| {
            let (me, mut brief) = (self.draft.origin(), entry.plain_life(self.applier.keyspace.schema())?);
            let (replaced, held) = brief.renew(role, deadline, Stamp { origin: me, time: brief.born })?;
            if role == Role::Held && replaced.is_some_and(|held| held.origin == me && self.draft.contains(held.time)) {
                return Some(());
            }
            if let Some(held) = held {
                self.write(life::HELD, Change::Erase { erase: Erase { assigns: smallvec![held], runs: Vec::new() } });
            }
            payload.clear();
            brief.payload().write(payload);
            let erase =
                Erase { assigns: replaced.filter(|stamp| stamp.origin != me).into_iter().collect(), runs: Vec::new() };
            let stamp = self.write(role.member()?, Change::Assign { erase, payload });
            brief.renew(role, deadline, stamp);
            self.store(entry, brief);
            Some(())
        });
        modified.result.is_some()
    }

    #[inline]
    fn write(&mut self, member: &[u8], change: Change) -> Stamp {
        self.draft.address(self.place, self.event, &mut self.applier.effects);
        let stamp = self.draft.stamp();
        self.draft.push_change(Element { place: self.place, kind: Kind::LIFE, member }, stamp, change);
        stamp
    }

    #[inline]
    fn store(&mut self, entry: &mut Entry, brief: Brief) {
        let Applier { cell, effects, .. } = self.applier;
        effects.undo.note_brief(self.place, entry.brief());
        cell.clear();
        brief.encode(cell);
        entry.set_brief(cell);
    }
}
