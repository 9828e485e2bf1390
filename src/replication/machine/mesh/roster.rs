//! Keeping the list of members true: this node's own place in it, and members that stay away.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Mesh;
use crate::crdt::members::Join;
use crate::crdt::{NodeName, OriginId, Time};
use crate::replication::machine::time::{Now, TICK_MS};
use crate::replication::wire::Refusal;
use crate::store::{Gate, Joining, Txn};

/// The least time between two joins. In version 1 two live nodes of one name displace each other without end.
const REJOIN_MS: u64 = 500;
const FIRST_REJOIN_MS: u64 = 5000;
/// Members report at different moments, so two that were in reach at once may have been heard this far apart.
const TOGETHER_MS: u64 = 1000;
const VOUCH_MS: u64 = 200;
/// A `CRDT.CLOCK` token lists at most so many members that are away.
const MAX_ABSENT_IN_TOKEN: usize = 2;

#[derive(Default)]
pub struct Roster {
    rejoined_ms: Option<u64>,
    vouched_ms: u64,
    /// Since when this node has been able to hear its members.
    pub listening_ms: u64,
    /// Since when this node has known of a member of each name, through that member's restarts.
    known_ms: BTreeMap<NodeName, u64>,
    /// Whether a peer has spoken of members of version 1, and this node has yet to learn which they are.
    pub is_warned: bool,
    dismissal: Option<Dismissal>,
}

/// How this node was told that it is forgotten.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dismissal {
    /// By an error, as version 1 does it. Anyone at the address could send that, so it counts only until a restart.
    Hearsay,
    /// By a node that has shown who it is.
    Proved,
}

impl Mesh {
    /// The present origin of every other member, and of every linked node, whose join may be on its way.
    pub(super) fn other_members(&self) -> Vec<OriginId> {
        let members = self.store.members();
        let joined = members.present().iter().filter_map(|join| self.store.origins().find(&join.origin));
        let mut origins: Vec<_> = joined.chain(self.links.values().map(|link| link.peer)).collect();
        origins.retain(|&origin| origin != self.store.writer().id);
        origins.sort_unstable();
        origins.dedup();
        origins
    }

    pub(super) fn is_linked(&self, origin: OriginId) -> bool {
        self.links.values().any(|link| link.peer == origin)
    }

    /// Whether the mesh has forgotten this node.
    pub fn is_forgotten(&self) -> bool {
        self.roster.dismissal.is_some() || self.store.members().is_banned(self.store.writer().member)
    }

    /// Notes that the node or address `by` says that this node was forgotten.
    pub fn dismiss(&mut self, by: &str, dismissal: Dismissal) {
        let before = self.roster.dismissal;
        self.roster.dismissal = before.max(Some(dismissal));
        if before.is_none() {
            let refusal = Refusal::Forgotten(self.store.writer().origin.node.clone()).to_string();
            tracing::error!("{by} says: {}. Data commands are refused", refusal.trim_start_matches("ERR "));
        }
    }

    pub(super) fn review_roster(&mut self, members: &[OriginId], now: Now) {
        self.roster.is_warned &= !self.knows_peers_members();
        let store = self.store.clone();
        // While a script has the store, this can wait and the links cannot.
        let Some(txn) = &mut store.enter(Time::ZERO, Gate::Shared, Duration::ZERO) else { return };
        if self.storage.writable().is_err() || store.members().is_banned(store.writer().member) {
            return;
        }
        match self.roster.dismissal {
            Some(Dismissal::Proved) => txn.forget(store.writer().member),
            Some(Dismissal::Hearsay) => {}
            None if self.should_move_on() => txn.move_on(),
            None => {
                self.rejoin_if_displaced(txn, now);
                self.forget_the_absent(txn, members, now);
                self.keep_tokens_short(txn, members, now);
            }
        }
    }

    /// A node that was wiped or restored may find a join under its name that outranks its own. So does one whose name
    /// another live node has taken, which shows in that node having seen this one's start.
    fn rejoin_if_displaced(&mut self, txn: &mut Txn, now: Now) {
        let (members, me) = (self.store.members(), self.store.writer());
        let pause_ms = if members.version() < 2 { FIRST_REJOIN_MS } else { REJOIN_MS };
        let is_too_soon = self.roster.rejoined_ms.is_some_and(|last| now.steady_ms - last < pause_ms);
        if members.find(&me.origin).is_some() || is_too_soon {
            return;
        }
        let has_seen_me = |join: &Join| {
            let known = self.store.origins().find(&join.origin).and_then(|origin| self.reports.others.get(&origin));
            known.is_some_and(|known| known.latest.applied.get(me.id) > Time::ZERO)
        };
        let has_twin = members.present().iter().any(|join| join.origin.node == me.origin.node && has_seen_me(join));
        if has_twin {
            tracing::warn!("another node in this mesh is named {} too; give one another node-id", me.origin.node);
        }
        self.roster.rejoined_ms = Some(now.steady_ms);
        txn.join(if has_twin { Joining::Beside } else { Joining::InTheirPlace });
    }

    /// Applies `forget-after`. A node that is cut off must not forget the rest, so members that went away together are
    /// forgotten only by at least as many.
    fn forget_the_absent(&mut self, txn: &mut Txn, members: &[OriginId], now: Now) {
        // A member that is only cut off may be using a baton, which would be claimed if it were forgotten.
        let Some(limit_ms) = self.settings.forget_after_ms.filter(|_| !self.store.custody().has_rules()) else {
            return;
        };
        let (origins, before) = (self.store.origins(), std::mem::take(&mut self.roster.known_ms));
        for origin in members {
            let name = origins.get(*origin).node;
            let since_ms = self.reports.others.get(origin).map_or(now.steady_ms, |known| known.since_ms);
            self.roster.known_ms.insert(name.clone(), before.get(&name).map_or(since_ms, |&held| held.min(since_ms)));
        }
        let silence_ms = |origin: &OriginId| self.silence_ms(self.reports.others.get(origin), now);
        let is_heard = |origin| self.reports.others.get(origin).is_some_and(|known| known.is_fresh(now));
        let (present, absent): (Vec<OriginId>, Vec<OriginId>) =
            members.iter().partition(|&origin| self.is_linked(*origin) || is_heard(origin));
        // How long ago each was last heard, and was learnt of. Those that were never members at once did not go together.
        let span = |origin: &OriginId| {
            let known_ms = now.steady_ms - self.roster.known_ms[&origins.get(*origin).node];
            silence_ms(origin).min(known_ms)..=known_ms + 2 * TICK_MS
        };
        let listened_ms = now.steady_ms - self.roster.listening_ms;
        for origin in absent.iter().filter(|origin| listened_ms.min(*span(origin).start()) >= limit_ms) {
            let own = span(origin);
            let together =
                absent.iter().map(span).filter(|other| other.start() <= own.end() && own.start() <= other.end());
            // One that has not been heard since may have gone too, and has yet to be missed.
            let stayed = present.iter().filter(|other| silence_ms(other) + TOGETHER_MS < *own.start()).count();
            let gone = together.count() + present.len() - stayed;
            let (roll, origin) = (self.store.members(), self.store.origins().get(*origin));
            let Some(join) = roll.find(&origin).filter(|_| gone <= stayed + 1) else { continue };
            let is_in_use = |other: &Join| {
                let id = self.store.origins().find(&other.origin);
                other.id == join.id && id.is_none_or(|id| !absent.contains(&id))
            };
            if !roll.present().iter().any(is_in_use) && self.links.values().all(|link| link.hello.member != join.id) {
                tracing::warn!("forgetting {}, which has been away for longer than forget-after", origin.node);
                txn.forget(join.id);
            }
        }
    }

    /// A token lists each origin that has written since this node last did. One that has gone would stay in it.
    fn keep_tokens_short(&mut self, txn: &mut Txn, members: &[OriginId], now: Now) {
        if now.steady_ms - self.roster.vouched_ms < VOUCH_MS || self.store.version_known() < 2 {
            return;
        }
        self.roster.vouched_ms = now.steady_ms;
        let is_away = |&origin: &OriginId| {
            origin != self.store.writer().id && !self.is_linked(origin) && !self.is_relayed(origin, now)
        };
        let away: Vec<_> = self.store.latest_writes().iter().map(|stamp| stamp.origin).filter(is_away).collect();
        if away.len() > MAX_ABSENT_IN_TOKEN || away.iter().any(|origin| !members.contains(origin)) {
            txn.vouch();
        }
    }
}
