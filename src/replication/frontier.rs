//! What the members' reports allow this node to let go, and what they say of its wall clock.

use super::{Mesh, Now};
use crate::crdt::{Clock, OriginId, Time};
use crate::storage::Storage;
use crate::store::Store;

/// The most expired keys that one [`Frontier::enforce`] erases.
const EXPIRY_BUDGET: usize = 20_000;
/// A command that read the clock before a report may end after it.
const IN_FLIGHT_MS: u64 = 250;

#[derive(Clone, Debug, Default)]
pub struct Frontier {
    /// Every member holds this durably, and this node has all that each had written by then.
    pub acknowledged: Clock,
    /// A key that expired before this, in milliseconds since 1970, may be erased.
    pub horizon_ms: u64,
    /// How far this node's wall clock is ahead of the mesh's, if that is more than the allowed skew. It is taken off,
    /// or this node would expire everyone's keys early.
    pub lead_ms: u64,
}

impl Frontier {
    /// The time by which to stamp writes and expire keys, given the wall clock.
    pub fn correct(lead_ms: u64, wall: Time) -> Time {
        Time(wall.0.saturating_sub(Time::from_millis(lead_ms).0))
    }

    /// Frees markers, expired keys and backlog. Returns whether more expired keys wait.
    pub fn enforce(&self, store: &Store, storage: &Storage, wall: Time) -> bool {
        store.seal_markers();
        store.collect_markers(&self.acknowledged);
        storage.acknowledged(&self.acknowledged);
        let now = Self::correct(self.lead_ms, wall);
        storage.writable().is_ok() && store.erase_expired(now, self.horizon_ms, EXPIRY_BUDGET) >= EXPIRY_BUDGET
    }
}

/// Since when the wall clock has run without a jump.
#[derive(Default)]
pub struct Steadiness {
    last: Option<Now>,
    since_ms: u64,
}

impl Mesh {
    pub fn frontier(&self) -> &Frontier {
        &self.frontier
    }

    pub(super) fn review_frontier(&mut self, members: &[OriginId], now: Now) {
        self.review_skew(members, now);
        let own_ms = now.wall.millis().saturating_sub(self.frontier.lead_ms);
        let (mut acknowledged, mut horizon_ms) = (self.storage.durable(), own_ms);
        let settled = members.iter().map(|origin| self.reports.others.get(origin)?.settled.as_ref());
        // A node that was wiped or restored may not know the members until it has met one.
        let unmet = (self.settings.expects_peers && !self.has_caught_up).then_some(None);
        for report in settled.chain(unmet) {
            acknowledged = report.map(|report| acknowledged.meet(&report.durable)).unwrap_or_default();
            horizon_ms = horizon_ms.min(report.map_or(0, |report| report.until_ms.saturating_sub(IN_FLIGHT_MS)));
        }
        // The grace must really have passed: a wall clock that jumps ahead does not use it up.
        if now.steady_ms - self.steadiness.since_ms >= self.settings.expire_grace_ms {
            horizon_ms = horizon_ms.max(own_ms.saturating_sub(self.settings.expire_grace_ms));
        }
        (self.frontier.acknowledged, self.frontier.horizon_ms) = (acknowledged, horizon_ms);
    }

    fn review_skew(&mut self, members: &[OriginId], now: Now) {
        let limit = self.settings.max_clock_skew_ms;
        let offset = |now: Now| now.wall.millis() as i64 - now.steady_ms as i64;
        let jump = self.steadiness.last.replace(now).map(|last| offset(now) - offset(last));
        let jump = jump.map_or(Some(0), |jump| (jump.unsigned_abs() > limit).then_some(jump));
        if jump.is_some() {
            self.steadiness.since_ms = now.steady_ms;
        }
        let mut skews = vec![0];
        for (&origin, known) in self.reports.others.iter_mut().filter(|(origin, _)| members.contains(origin)) {
            if known.heard_ms + super::mesh::TICK_MS < now.steady_ms {
                // Measured against this node's clock as it was before the jump.
                known.skew_ms = known.skew_ms.saturating_sub(jump.unwrap_or(0));
            }
            let is_skewed = known.skew_ms.unsigned_abs() > limit;
            if is_skewed != std::mem::replace(&mut known.is_skewed, is_skewed) {
                let (node, seconds) = (self.store.origins().get(origin).node, known.skew_ms / 1000);
                match is_skewed {
                    true => tracing::warn!(
                        "clock skew: {node}'s clock is {seconds:+} s from this node's; check NTP on both"
                    ),
                    false => tracing::info!("{node}'s clock agrees with this node's again"),
                }
            }
            skews.push(known.skew_ms);
        }
        skews.sort_unstable();
        // Of two middle clocks the earlier counts, since expiring late loses nothing.
        let lead_ms = skews[(skews.len() - 1) / 2].min(0).unsigned_abs();
        self.frontier.lead_ms = if lead_ms > limit { lead_ms } else { 0 };
    }
}
