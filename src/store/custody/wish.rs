//! The batons that one command needs, while it waits for them.

use std::sync::Arc;

use smallvec::SmallVec;

use super::slot::{Grip, Slot, Ticket};
use crate::crdt::Time;

pub type Grips = SmallVec<[Grip; 2]>;

/// It waits for one baton at a time, and keeps only those before that one. So no two can wait for each other.
#[derive(Default)]
pub struct Wish {
    /// In the order of their patterns.
    needed: Vec<Arc<Slot>>,
    grips: Grips,
    ticket: Option<Ticket>,
}

impl Wish {
    /// Makes it a wish for these, some of which it may have already. It keeps its place in a queue that it still needs.
    pub(in crate::store) fn renew(&mut self, grips: Grips, lacking: Vec<Arc<Slot>>, now: Time) {
        self.needed = grips.iter().map(|grip| grip.slot().clone()).chain(lacking).collect();
        self.needed.sort_by(|a, b| a.pattern().cmp(b.pattern()));
        self.needed.dedup_by(|a, b| Arc::ptr_eq(a, b));
        self.grips = grips;
        self.advance(now);
    }

    /// Takes the batons that it can, and returns whether it has all.
    pub fn advance(&mut self, now: Time) -> bool {
        if let Some(grip) = self.ticket.as_ref().and_then(|ticket| ticket.redeem(now)) {
            self.grips.push(grip);
            self.ticket = None;
        }
        self.needed.retain(|slot| !slot.has_ended());
        self.grips.retain(|grip| grip.holds(grip.slot()));
        // One that cannot be had is waited for with empty hands.
        if let Some(away) = self.needed.iter().find(|slot| slot.is_away() && !self.has(slot)).cloned() {
            self.grips.clear();
            if !self.take(&away, now) {
                return false;
            }
        }
        for at in 0..self.needed.len() {
            let slot = self.needed[at].clone();
            if !self.has(&slot) && !self.take(&slot, now) {
                self.grips.retain(|grip| grip.slot().pattern() < slot.pattern());
                return false;
            }
        }
        self.ticket = None;
        true
    }

    fn has(&self, slot: &Arc<Slot>) -> bool {
        self.grips.iter().any(|grip| grip.holds(slot))
    }

    /// Takes a grip, or else a place in the queue. Returns whether it has the grip.
    fn take(&mut self, slot: &Arc<Slot>, now: Time) -> bool {
        if self.ticket.as_ref().is_some_and(|ticket| Arc::ptr_eq(ticket.slot(), slot)) {
            return false;
        }
        slot.grip_or_wait(now).map(|grip| self.grips.push(grip)).map_err(|ticket| self.ticket = Some(ticket)).is_ok()
    }

    /// Whether it was waiting for a baton when it was last advanced.
    pub fn is_waiting(&self) -> bool {
        self.ticket.is_some()
    }

    /// Ends its wait, and returns the pattern whose baton did not come.
    pub fn time_out(&mut self, now: Time) -> Option<Vec<u8>> {
        let ticket = self.ticket.take()?;
        let pattern = ticket.slot().pattern().into();
        ticket.time_out(now);
        Some(pattern)
    }

    /// Gives up the batons that it has, which it can take again.
    pub fn take_grips(&mut self) -> Grips {
        std::mem::take(&mut self.grips)
    }

    /// The same, with its place in a queue too, since that turns into a grip by itself.
    pub fn let_go(&mut self) {
        self.grips.clear();
        self.ticket = None;
    }
}
