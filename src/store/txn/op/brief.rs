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
use crate::store::keyspace::Place;

/// One key's life, and the op that writes to it.
pub struct Briefing<'a, 's> {
    pub draft: &'a mut Draft<'s>,
    pub applier: &'a mut Applier<'s>,
    pub place: Place<'a>,
    pub event: Event,
}

impl Briefing<'_, '_> {
    /// Records a birth that is no heir, of a key that has no records and was written last.
    #[inline]
    pub fn give_birth(mut self, entry: &mut Entry) {
        let stamp = self.write(life::BIRTH, Change::Assign { erase: Erase::default(), payload: &[] });
        self.store(entry, Brief::born(stamp.time, Some(stamp.origin)));
    }

    /// Writes a set or a held expiry of a key that is plainly of this kind. Gives nothing, and writes nothing, if its brief
    /// cannot hold that.
    #[inline]
    pub fn renew(mut self, entry: &mut Entry, kind: Kind, role: Role, deadline: Option<u64>) -> Option<()> {
        let (me, mut brief, member) = (self.draft.origin(), entry.plain_life(kind)?, role.member()?);
        let (replaced, held) = brief.renew(role, deadline, Stamp { origin: me, time: brief.born })?;
        if role == Role::Held && replaced.is_some_and(|held| held.origin == me && self.draft.contains(held.time)) {
            return Some(());
        }
        self.draft.address(self.place, self.event, &mut self.applier.effects);
        if let Some(held) = held {
            self.write(life::HELD, Change::Erase { erase: Erase { assigns: smallvec![held], runs: Vec::new() } });
        }
        let (mut payload, mut erase) = (std::mem::take(&mut self.applier.cell), Erase::default());
        payload.clear();
        brief.payload().write(&mut payload);
        if let Some(replaced) = replaced.filter(|stamp| stamp.origin != me) {
            erase.assigns.push(replaced);
        }
        let stamp = self.write(member, Change::Assign { erase, payload: &payload });
        self.applier.cell = payload;
        brief.renew(role, deadline, stamp);
        self.store(entry, brief);
        Some(())
    }

    #[inline]
    fn write(&mut self, member: &[u8], change: Change) -> Stamp {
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
