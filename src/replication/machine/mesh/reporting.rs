//! When this node reports, which reports it passes on, and what it makes of those that it holds.

use std::sync::Arc;

use super::Mesh;
use super::arrival::Stage;
use super::subscriptions::LeadingLink;
use crate::codec::Malformed;
use crate::crdt::{OriginId, Stamp, Time};
use crate::replication::machine::reports::{Held, Known};
use crate::replication::machine::time::Now;
use crate::replication::wire::{Message, Profile};

/// The least time between reports, and the most.
const REPORT_MS: std::ops::Range<u64> = 100..500;
/// How long the report of an origin that has stopped is kept.
const KEPT_MS: u64 = 10_000;

impl Mesh {
    /// The profile goes out with the next report.
    pub fn set_profile(&mut self, profile: Profile) {
        self.reports.own.profile = Some(Arc::new(profile));
    }

    pub(super) fn take_profile(&mut self, origin: OriginId, sequence: u64, profile: Profile) -> Result<(), Malformed> {
        if !profile.is_plain() {
            return Err(Malformed("a profile is impossible"));
        }
        // An older one may come late, over another route.
        if let Some(known) = self.reports.others.get_mut(&origin).filter(|known| known.profiled < sequence) {
            (known.latest.profile, known.profiled) = (Some(Arc::new(profile)), sequence);
        }
        Ok(())
    }

    /// Makes a new report of this node's own.
    fn renew_report(&mut self, now: Now) {
        // The durable clock is read first, so that it never runs ahead of the other.
        let mut durable = self.storage.durable();
        durable.join(&self.reports.own.durable);
        let time_ms = self.time(now).millis();
        self.reports.own = Held {
            sequence: self.reports.own.sequence + 1,
            wall_ms: now.wall.millis(),
            time_ms,
            until_ms: time_ms,
            is_confirmed: self.timekeeper.is_confirmed,
            is_serving: self.stage() == Stage::Serving,
            made_ms: Some(now.steady_ms),
            applied: Arc::new(self.store.clock()),
            durable: Arc::new(durable),
            profile: self.reports.own.profile.take(),
        };
        self.reports.own_ms = now.steady_ms;
    }

    /// Asks the peers to report as soon as they have this node's write at `time`.
    pub fn ask(&mut self, time: Time) {
        let ask = Message::Ask(Stamp { origin: self.store.writer().id, time });
        for LeadingLink { id, .. } in self.leading_links() {
            if let Some(link) = self.links.get_mut(&id).filter(|link| link.has_room()) {
                link.wire.send(&ask, self.store.origins());
            }
        }
    }

    /// Reports at once to the peers whose awaited write has arrived.
    pub(super) fn answer_asks(&mut self, now: Now) {
        let store = self.store.clone();
        let has_arrived = |stamp: &mut Stamp| store.time_of(stamp.origin) >= stamp.time;
        let asking = self.links.iter_mut().filter_map(|(&id, link)| link.asked.take_if(has_arrived).map(|_| id));
        let asking: Vec<_> = asking.collect();
        if !asking.is_empty() {
            self.renew_report(now);
            for (_, link) in self.links.iter_mut().filter(|(id, _)| asking.contains(id)) {
                link.report(store.writer().id, &self.reports.own, 0, store.origins(), now);
            }
        }
    }

    /// Whether this node has all that a member held at some time since this node's start.
    pub(super) fn is_level_with(&self, origin: OriginId) -> bool {
        let settled = self.reports.others.get(&origin).and_then(|known| known.settled.as_ref());
        // A report that came by way of others may be older than it says.
        let has_streamed = self.links.values().filter(|link| link.peer == origin).map(|link| link.has_caught_up).max();
        settled.is_some_and(|report| report.made_ms >= Some(self.started_ms)) && has_streamed != Some(false)
    }

    /// Settles the reports that have arrived.
    pub(super) fn review_reports(&mut self, members: &[OriginId], now: Now) {
        let clock = Arc::new(self.store.clock());
        // An origin whose join has not arrived yet is no member either, so it must have written to count as stopped.
        self.reports.others.retain(|origin, known| {
            let may_count = || clock.get(*origin) == Time::ZERO || now.steady_ms - known.received_ms < KEPT_MS;
            members.binary_search(origin).is_ok() || (known.latest.sequence > 0 && may_count())
        });
        self.reports.others.values_mut().for_each(|known| known.review(&clock, now));
        for &member in members {
            self.reports.others.entry(member).or_insert_with(|| Known::new(now.steady_ms));
        }
        for link in self.links.values() {
            self.reports
                .others
                .entry(link.peer)
                .and_modify(|known| known.linked_ms = known.linked_ms.max(Some(link.heard_ms)));
        }
    }

    pub(super) fn send_reports(&mut self, members: &[OriginId], now: Now) {
        let (own, age) = (&self.reports.own, now.steady_ms - self.reports.own_ms);
        let me = self.store.writer().id;
        let leading = self.leading_links();
        // A new peer takes the first report for all that it must catch up with.
        let has_new_peer = leading.iter().any(|leading| !self.links[&leading.id].reported.contains_key(&me));
        let has_changed = || {
            *own.applied != self.store.clock()
                || !own.durable.covers(&self.storage.durable())
                || own.is_serving != (self.stage() == Stage::Serving)
        };
        if own.sequence == 0 || has_new_peer || age >= REPORT_MS.end || (age >= REPORT_MS.start && has_changed()) {
            self.renew_report(now);
        }

        let (origins, age) = (self.store.origins(), now.steady_ms - self.reports.own_ms);
        for LeadingLink { id, .. } in leading {
            let Some(link) = self.links.get_mut(&id).filter(|link| link.has_room()) else { continue };
            link.reported.retain(|origin, _| *origin == me || self.reports.others.contains_key(origin));
            link.report(me, &self.reports.own, age, origins, now);
            for (&origin, known) in &self.reports.others {
                let is_member = known.latest.sequence > 0 && members.binary_search(&origin).is_ok();
                if origin != link.peer && is_member && !link.sender.direct.contains(&origin) {
                    link.report(origin, &known.latest, known.age_ms(now), origins, now);
                }
            }
        }
    }
}
