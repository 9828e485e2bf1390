//! The ops by which a node joins, forgets a member and moves the mesh to a new version.
//!
//! A node makes them in a transaction whose time is zero. An origin's times only grow, so one early stamp from a clock that is far
//! ahead would stay with all of that origin's writes.

use super::Txn;
use crate::crdt::members::VERSION;
use crate::crdt::{MemberId, Time};
use crate::store::journal::Write;

/// How a join stands to the others under its name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Joining {
    InTheirPlace,
    /// As a twin. Version 1 has none.
    Beside,
}

impl Txn<'_> {
    /// Makes this node's present origin a member of the mesh.
    pub fn join(&mut self, joining: Joining) {
        let (members, me) = (self.replica.journal().members(), self.replica.journal().writer());
        let rank = members.under(&me.origin.node).map(|join| join.rank).max().unwrap_or(0).saturating_add(1);
        if members.version() >= 2 {
            let is_twin = joining == Joining::Beside;
            return self.propose(Write::Enter { id: me.member, rank, version: VERSION, is_twin });
        }
        self.draft.set_now(Time(rank).min(Time::HORIZON));
        self.propose(Write::Join(me.member));
        if self.replica.journal().version_known() >= 2 {
            self.vouch();
        }
    }

    /// Makes the whole mesh write the newest version. Nodes that do not know it are refused from then on.
    pub fn move_on(&mut self) {
        self.propose(Write::MoveOn(VERSION));
    }

    /// Says that this origin knows version 2. As with any op, whoever has it has all that this node has now.
    pub fn vouch(&mut self) {
        self.forget(MemberId::version_mark(&self.replica.journal().writer().origin));
    }

    /// Bans a member, on every node.
    pub fn forget(&mut self, id: MemberId) {
        self.propose(Write::Forget(id));
    }

    pub(super) fn propose(&mut self, write: Write) {
        let stamp = self.draft.stamp();
        self.applier.effects.aftermath.motions.extend(write.motion(stamp, self.replica.origins()));
        self.draft.push(&write);
    }
}
