//! What the members' reports allow this node to let go.

use std::sync::Arc;

use super::Mesh;
use super::arrival::Stage;
use crate::crdt::{OriginId, Time};
use crate::replication::machine::reports::Known;
use crate::replication::machine::time::{Now, SILENCE_MS};
use crate::storage::Storage;
use crate::store::{Acknowledged, Store, Witness, Witnesses};

/// The most keys that one [`Frontier::erase_expired`] deals with.
const EXPIRY_BUDGET: usize = 20_000;
/// A command that read the clock before a report may end after it.
const IN_FLIGHT_MS: u64 = 250;

#[derive(Clone, Debug, Default)]
pub struct Frontier {
    pub acknowledged: Acknowledged,
    pub witnesses: Arc<Witnesses>,
}

impl Frontier {
    /// Frees markers and backlog.
    pub fn collect(&self, store: &Store, storage: &Storage) -> usize {
        storage.acknowledged(&self.acknowledged.by_all);
        store.collect_markers(&self.acknowledged)
    }

    /// Frees some expired keys. Returns whether more of them wait.
    pub fn erase_expired(&self, store: &Store, storage: &Storage, now: Time) -> bool {
        storage.writable().is_ok() && store.erase_expired(now, &self.witnesses, EXPIRY_BUDGET) >= EXPIRY_BUDGET
    }

    /// For a node whose data is near its limit. The keys that no absent member can have seen go first.
    pub fn waive_grace(&mut self) {
        Arc::make_mut(&mut self.witnesses).graced_ms = u64::MAX;
    }

    /// For a node whose data is past its limit all the same. An absent member's chance to have extended a key is worth
    /// less than room for new writes.
    pub fn wait_for_nobody(&mut self) {
        self.witnesses = Arc::new(Witnesses::none());
    }
}

impl Mesh {
    pub fn frontier(&self) -> &Frontier {
        &self.frontier
    }

    pub(super) fn review_frontier(&mut self, members: &[OriginId], now: Now) {
        let own_ms = self.time(now).millis();
        let known = |origin: &OriginId| self.reports.others.get(origin);
        // A member's link outlives its last word, and a birth is stamped by a clock that may be ahead of this one.
        let leads = members.iter().filter_map(known).filter_map(|known| known.vote(now));
        let lead_ms = leads.map(|vote| vote.time_ms + self.timekeeper.lead_ms()).max().unwrap_or(0);
        let margin_ms = SILENCE_MS + (lead_ms.max(0) as u64).min(self.settings.max_clock_skew_ms);
        let blind_ms = |known: Option<&Known>| (own_ms + margin_ms).saturating_sub(self.silence_ms(known, now));

        let mut acknowledged = Acknowledged { by_all: self.storage.durable(), ..Acknowledged::default() };
        let mut witnesses = Witnesses::none();
        for origin in members {
            let settled = known(origin).and_then(|known| known.settled.clone()).unwrap_or_default();
            acknowledged.by_all = acknowledged.by_all.meet(&settled.durable);
            acknowledged.by_origin.insert(*origin, settled.applied);
            witnesses.members.push(Witness {
                node: Some(self.store.origins().get(*origin).node),
                holds: settled.durable,
                until_ms: settled.until_ms.saturating_sub(IN_FLIGHT_MS),
                blind_ms: blind_ms(known(origin)),
            });
        }
        // A node that was wiped or restored may not know the members until it has met one.
        if self.stage() < Stage::Serving || (self.settings.expects_peers && !self.has_caught_up) {
            acknowledged.by_all = Default::default();
            let blind_ms = if self.links.is_empty() { blind_ms(None) } else { u64::MAX };
            witnesses.members.push(Witness { node: None, holds: Arc::default(), until_ms: 0, blind_ms });
        }
        // The grace must really have passed: a time that jumps ahead does not use it up.
        if now.steady_ms - self.timekeeper.steady_since_ms >= self.settings.expire_grace_ms {
            witnesses.graced_ms = own_ms.saturating_sub(self.settings.expire_grace_ms);
        }
        self.frontier = Frontier { acknowledged, witnesses: Arc::new(witnesses) };
        self.store.set_witnesses(self.frontier.witnesses.clone());
    }

    /// How long a member has not been heard. What came before this node learnt of it, or started, is not known.
    pub(super) fn silence_ms(&self, known: Option<&Known>, now: Now) -> u64 {
        known.map_or(now.steady_ms - self.started_ms, |known| known.silence_ms(now).min(now.steady_ms - known.since_ms))
    }
}
