//! What each member is known to hold.
//!
//! Every node reports its clocks and its wall time, and passes on the reports of members that a peer does not hear
//! itself. A report is *settled* once this node has applied all that the member had: nothing that the member wrote
//! before it can still be on its way.

use std::collections::BTreeMap;

use super::link::{Link, Numbering};
use super::message::{Message, Report};
use super::{Mesh, Now};
use crate::codec::Malformed;
use crate::crdt::{Clock, OriginId, Origins, Stamp};

/// The least time between reports, and the most.
const REPORT_MS: std::ops::Range<u64> = 100..500;
/// How long the report of an origin that has stopped is kept.
const KEPT_MS: u64 = 10_000;

/// One report, whole and in this node's numbering.
#[derive(Clone, Default)]
pub struct Held {
    pub sequence: u64,
    pub wall_ms: u64,
    pub until_ms: u64,
    pub applied: Clock,
    pub durable: Clock,
}

#[derive(Default)]
pub struct Known {
    pub latest: Held,
    pub settled: Option<Held>,
    /// The report that will be settled next. It is not replaced by newer ones, which a busy mesh might never reach.
    settling: Option<Held>,
    pub heard_ms: u64,
    /// How far its wall clock was ahead of this node's.
    pub skew_ms: i64,
    pub is_skewed: bool,
    /// A clock of this node that the member has not yet reported, and since when.
    behind: Option<(Clock, u64)>,
}

impl Known {
    /// How long the member has lacked a write that this node has.
    pub fn lag_ms(&self, now: Now) -> u64 {
        self.behind.as_ref().map_or(0, |(_, since)| now.steady_ms - since)
    }

    fn review(&mut self, clock: &Clock, now: Now) {
        if clock.covers(&self.latest.applied) {
            (self.settled, self.settling) = (Some(self.latest.clone()), None);
        } else if let Some(report) = self.settling.take_if(|report| clock.covers(&report.applied)) {
            self.settled = Some(report);
        }
        if self.settling.is_none() && !clock.covers(&self.latest.applied) {
            self.settling = Some(self.latest.clone());
        }
        self.behind.take_if(|(clock, _)| self.latest.applied.covers(clock));
        if self.behind.is_none() && !self.latest.applied.covers(clock) {
            self.behind = Some((clock.clone(), now.steady_ms));
        }
    }
}

#[derive(Default)]
pub struct Reports {
    pub own: Held,
    own_ms: u64,
    pub others: BTreeMap<OriginId, Known>,
}

impl Reports {
    pub fn receive(&mut self, report: &Report, numbering: &Numbering, me: OriginId, now: Now) -> Result<(), Malformed> {
        let origin = numbering.origin(report.origin)?;
        let (applied, durable) = (numbering.clock(&report.applied)?, numbering.clock(&report.durable)?);
        if origin == me || !(report.is_whole || self.others.contains_key(&origin)) {
            return Ok(());
        }
        // An origin's clocks only grow, so joining changes from any number of links gives its newest report.
        let known = self.others.entry(origin).or_default();
        known.latest.applied.join(&applied);
        known.latest.durable.join(&durable);
        if report.sequence > known.latest.sequence {
            (known.latest.sequence, known.latest.wall_ms, known.heard_ms) =
                (report.sequence, report.wall_ms, now.steady_ms);
            known.latest.until_ms = report.until_ms.min(now.wall.millis());
            known.skew_ms = i64::try_from(report.wall_ms).unwrap_or(i64::MAX) - now.wall.millis() as i64;
        }
        Ok(())
    }
}

impl Link {
    /// Sends a report, unless it went out on this link before.
    fn report(&mut self, origin: OriginId, held: &Held, origins: &Origins) {
        let before = self.reported.get(&origin);
        if before.is_some_and(|before| before.sequence >= held.sequence) {
            return;
        }
        let changes = |clock: &Clock, before: Option<&Clock>| -> Vec<Stamp> {
            clock.stamps().filter(|&stamp| !before.is_some_and(|before| before.has(stamp))).collect()
        };
        let report = Report {
            origin,
            sequence: held.sequence,
            wall_ms: held.wall_ms,
            until_ms: held.until_ms,
            is_whole: before.is_none(),
            applied: changes(&held.applied, before.map(|before| &before.applied)),
            durable: changes(&held.durable, before.map(|before| &before.durable)),
        };
        self.wire.send(&Message::Report(report), origins);
        self.reported.insert(origin, held.clone());
    }
}

impl Mesh {
    /// Makes a new report of this node's own.
    fn renew_report(&mut self, now: Now) {
        let own = &mut self.reports.own;
        // The durable clock is read first, so that it never runs ahead of the other.
        own.durable.join(&self.storage.durable());
        (own.sequence, own.wall_ms, own.applied) = (own.sequence + 1, now.wall.millis(), self.store.clock());
        own.until_ms = own.wall_ms.saturating_sub(self.frontier.lead_ms);
        self.reports.own_ms = now.steady_ms;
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
                link.report(store.writer().id, &self.reports.own, store.origins());
            }
        }
    }

    pub(super) fn review_reports(&mut self, members: &[OriginId], now: Now) {
        let (clock, age) = (self.store.clock(), now.steady_ms - self.reports.own_ms);
        let own = &self.reports.own;
        let has_changed = || own.applied != clock || !own.durable.covers(&self.storage.durable());
        if own.sequence == 0 || age >= REPORT_MS.end || (age >= REPORT_MS.start && has_changed()) {
            self.renew_report(now);
        }
        // An origin whose join has not arrived yet is no member either, so it must have written to count as stopped.
        let has_stopped = |origin: &OriginId| !members.contains(origin) && clock.get(*origin).0 > 0;
        self.reports.others.retain(|origin, known| !has_stopped(origin) || now.steady_ms - known.heard_ms < KEPT_MS);
        self.reports.others.values_mut().for_each(|known| known.review(&clock, now));

        let origins = self.store.origins();
        for (_, id) in self.leading_links() {
            let Some(link) = self.links.get_mut(&id).filter(|link| link.has_room()) else { continue };
            link.reported
                .retain(|origin, _| *origin == self.store.writer().id || self.reports.others.contains_key(origin));
            link.report(self.store.writer().id, &self.reports.own, origins);
            for (&origin, known) in &self.reports.others {
                if origin != link.peer && members.contains(&origin) && !link.sender.direct.contains(&origin) {
                    link.report(origin, &known.latest, origins);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crdt::Time;

    #[test]
    fn a_member_whose_clock_leads_vouches_for_no_time_that_has_yet_to_come_here() {
        let (origin, now) = (OriginId(1), Now { steady_ms: 0, wall: Time::from_millis(1000) });
        let (applied, durable) = Default::default();
        let report = Report { origin, sequence: 1, wall_ms: 9000, until_ms: 9000, is_whole: true, applied, durable };
        let mut reports = Reports::default();
        reports.receive(&report, &Numbering(vec![OriginId(0), origin]), OriginId(0), now).unwrap();
        assert_eq!((reports.others[&origin].latest.until_ms, reports.others[&origin].skew_ms), (1000, 8000));
    }
}
