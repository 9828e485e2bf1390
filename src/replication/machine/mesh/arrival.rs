//! A node's first moments. What it read from its disk may be long out of date, and its clock may be wrong.

use super::Mesh;
use crate::crdt::OriginId;
use crate::replication::machine::time::Now;

/// How long writes wait for a first word from the addresses that the node dials.
const GREETING_MS: u64 = 1000;
/// The same where it dials none. Its peers try again more often than this.
const LISTENING_MS: u64 = 300;
/// A wall clock that is further than this from the newest write on disk may be wrong. Writes then wait for a peer's
/// clock for as long as one may take to come.
const PLAUSIBLE_MS: u64 = 60_000;
/// How long it waits without progress. After a power cut, its peers take 4 s to give up their old links.
const PATIENCE_MS: u64 = 4800;

/// A member that runs reports more often than this.
const REPORT_GAP_MS: u64 = 700;

/// What a node does with its clients' commands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Writes wait, until it knows whether its clock is right and which version the mesh writes.
    #[default]
    Greeting,
    /// Writes to keys that look expired wait. They would erase what the others may have kept alive.
    CatchingUp,
    Serving,
}

pub struct Arrival {
    stage: Stage,
    /// Whether it started with no history.
    pub began_empty: bool,
    /// Whether it has met nobody since. Then it has yet to catch up, when it does meet someone.
    is_new: bool,
    /// A measure of what it lacks, and when that last changed.
    shortfall: u64,
    progress_ms: u64,
}

impl Arrival {
    pub fn new(began_empty: bool) -> Self {
        Self { stage: Stage::Greeting, began_empty, is_new: began_empty, shortfall: 0, progress_ms: 0 }
    }
}

impl Mesh {
    pub fn stage(&self) -> Stage {
        self.arrival.stage
    }

    pub(super) fn review_arrival(&mut self, members: &[OriginId], now: Now) {
        let uptime_ms = now.steady_ms - self.started_ms;
        if self.arrival.stage == Stage::Greeting {
            let is_informed = self.timekeeper.has_heard_others && !self.is_version_open();
            let is_plausible =
                self.store.clock().newest().millis().abs_diff(now.wall.millis()) <= PLAUSIBLE_MS + uptime_ms;
            // A new node has no write to judge its clock by, and waits only for a clock that is on its way.
            let may_hear = if self.arrival.began_empty { !self.links.is_empty() } else { !members.is_empty() };
            let is_in_doubt = !is_plausible && may_hear && !self.timekeeper.has_heard_others;
            let patience_ms = match (self.links.is_empty(), self.settings.expects_peers) {
                _ if is_in_doubt => PATIENCE_MS,
                (true, true) if self.has_tried_addresses => 0,
                (true, false) if members.is_empty() => 0,
                (true, false) => LISTENING_MS,
                _ => GREETING_MS,
            };
            if is_informed || self.is_paused || uptime_ms >= patience_ms {
                self.arrival.stage = Stage::CatchingUp;
            }
        }
        if self.arrival.is_new && !self.links.is_empty() {
            self.arrival.is_new = false;
            (self.arrival.stage, self.arrival.progress_ms) = (self.arrival.stage.min(Stage::CatchingUp), uptime_ms);
        }
        if self.arrival.stage != Stage::CatchingUp {
            return;
        }

        let known = |origin| self.reports.others.get(origin);
        let is_level = |origin: &OriginId| self.is_level_with(*origin);
        // A member that died a moment ago is not waited for.
        let is_heard = |origin| {
            known(origin).is_some_and(|known| known.is_fresh(now) && known.age_ms(now) <= uptime_ms.max(REPORT_GAP_MS))
        };
        let is_behind = members.iter().any(|origin| !is_level(origin) && (is_heard(origin) || self.is_linked(*origin)));
        // A peer that has just started too may lack what a third member has.
        let can_vouch =
            |origin| is_level(origin) && is_heard(origin) && known(origin).is_some_and(|k| k.latest.is_serving);
        let has_all = members.iter().all(|origin| is_level(origin) && is_heard(origin));
        let has_caught_up = has_all || (!is_behind && members.iter().any(can_vouch));

        let clock = self.store.clock();
        let awaited = members.iter().filter(|origin| !is_level(origin)).filter_map(known);
        let shortfall = awaited.map(|known| known.shortfall(&clock)).fold(0, u64::wrapping_add);
        if is_behind && (shortfall != self.arrival.shortfall || self.merging.is_some()) {
            (self.arrival.shortfall, self.arrival.progress_ms) = (shortfall, uptime_ms);
        }
        // A large op takes long to arrive, and counts for nothing until it has.
        let awaited = self.links.values().filter(|link| link.inbox.is_midway() && !self.is_level_with(link.peer));
        let fed_ms = awaited.map(|link| link.heard_ms - self.started_ms).max();
        self.arrival.progress_ms = self.arrival.progress_ms.max(fed_ms.unwrap_or(0));
        if has_caught_up || self.is_paused {
            self.arrival.stage = Stage::Serving;
        } else if uptime_ms - self.arrival.progress_ms >= PATIENCE_MS {
            tracing::warn!("no peer has brought this node up to date; it goes on with what it has");
            self.arrival.stage = Stage::Serving;
        }
    }
}
