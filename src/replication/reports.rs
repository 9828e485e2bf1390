//! What each member is known to hold.
//!
//! Every node reports its clocks and its time, and passes on the reports of members that a peer does not hear itself,
//! with their age. A report is *settled* once this node has applied all that the member had: nothing that the member wrote
//! before it can still be on its way.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::link::{Link, Numbering};
use super::message::{Message, Remarks, Report};
use super::timekeeper::Vote;
use super::{Mesh, Now, Profile, Stage};
use crate::codec::Malformed;
use crate::crdt::{Clock, OriginId, Origins, Stamp, Time};

/// The least time between reports, and the most.
const REPORT_MS: std::ops::Range<u64> = 100..500;
/// A member is heard while its last report is younger than this.
const FRESH_MS: u64 = 3000;
/// How long the report of an origin that has stopped is kept.
const KEPT_MS: u64 = 10_000;
/// The age of a report that version 1 passed on, which does not say.
const UNKNOWN_AGE_MS: u64 = Time::HORIZON.millis();

/// One report, whole and in this node's numbering.
#[derive(Clone, Default)]
pub struct Held {
    pub sequence: u64,
    pub wall_ms: u64,
    pub time_ms: u64,
    pub until_ms: u64,
    pub is_confirmed: bool,
    pub is_serving: bool,
    /// When it was made, by this node's steady clock, unless that was before the clock began.
    pub made_ms: Option<u64>,
    pub applied: Arc<Clock>,
    pub durable: Arc<Clock>,
    pub profile: Option<Arc<Profile>>,
}

#[derive(Default)]
pub struct Known {
    pub latest: Held,
    pub settled: Option<Held>,
    /// The report that will be settled next. It is not replaced by newer ones, which a busy mesh might never reach.
    settling: Option<Held>,
    /// When this node learnt of the member.
    pub since_ms: u64,
    pub received_ms: u64,
    /// When a byte last came on a link with it. A link that is slow can bring its reports much later.
    pub linked_ms: Option<u64>,
    /// How old the latest report was by then.
    delay_ms: u64,
    pub is_skewed: bool,
    /// The number of the report that its profile came with.
    pub profiled: u64,
    /// A clock of this node that the member has not yet reported, and since when.
    behind: Option<(Arc<Clock>, u64)>,
    /// Whether there is nothing to review until the next report.
    is_at_rest: bool,
}

impl Known {
    fn new(now_ms: u64) -> Self {
        Self { since_ms: now_ms, received_ms: now_ms, delay_ms: UNKNOWN_AGE_MS, is_at_rest: true, ..Self::default() }
    }

    /// How long there has been no sign of the member.
    pub fn silence_ms(&self, now: Now) -> u64 {
        self.linked_ms.map_or(u64::MAX, |linked_ms| now.steady_ms - linked_ms).min(self.age_ms(now))
    }

    /// How long ago the member made its latest report.
    pub fn age_ms(&self, now: Now) -> u64 {
        now.steady_ms - self.received_ms + self.delay_ms
    }

    pub fn is_fresh(&self, now: Now) -> bool {
        self.age_ms(now) < FRESH_MS
    }

    /// What its clocks show now, if they ran on steadily.
    pub fn vote(&self, now: Now) -> Option<Vote> {
        let ahead = |then_ms: u64| (then_ms + self.age_ms(now)) as i64 - now.wall.millis() as i64;
        let Held { wall_ms, time_ms, is_confirmed, .. } = self.latest;
        (self.delay_ms < UNKNOWN_AGE_MS).then(|| Vote {
            wall_ms: ahead(wall_ms),
            time_ms: ahead(time_ms),
            is_confirmed,
        })
    }

    /// A measure of what `clock` lacks of the report that will be settled next. It changes as that arrives.
    pub fn shortfall(&self, clock: &Clock) -> u64 {
        let stamps = self.settling.iter().flat_map(|report| report.applied.stamps());
        stamps.map(|stamp| stamp.time.0.saturating_sub(clock.get(stamp.origin).0)).fold(0, u64::wrapping_add)
    }

    /// How long the member has lacked a write that this node has.
    pub fn lag_ms(&self, now: Now) -> u64 {
        match &self.behind {
            Some((_, since_ms)) => now.steady_ms - since_ms,
            None if self.latest.sequence == 0 => now.steady_ms - self.since_ms,
            None => 0,
        }
    }

    fn review(&mut self, clock: &Arc<Clock>, now: Now) {
        if self.is_at_rest {
            return;
        }
        let is_settled = clock.covers(&self.latest.applied);
        if is_settled {
            (self.settled, self.settling) = (Some(self.latest.clone()), None);
        } else {
            if let Some(report) = self.settling.take_if(|report| clock.covers(&report.applied)) {
                self.settled = Some(report);
            }
            self.settling.get_or_insert_with(|| self.latest.clone());
        }
        self.behind.take_if(|(clock, _)| self.latest.applied.covers(clock));
        if self.behind.is_none() && !self.latest.applied.covers(clock) {
            self.behind = Some((clock.clone(), now.steady_ms));
        }
        self.is_at_rest = is_settled && self.behind.is_some();
    }
}

#[derive(Default)]
pub struct Reports {
    pub own: Held,
    own_ms: u64,
    pub others: BTreeMap<OriginId, Known>,
}

/// Where a report arrived, and when.
pub struct Arrived<'a> {
    pub numbering: &'a Numbering,
    pub from: OriginId,
    pub me: OriginId,
    pub steady_ms: u64,
    /// This node's time.
    pub time_ms: u64,
}

impl Reports {
    pub fn receive(&mut self, report: &Report, remarks: Option<Remarks>, at: Arrived) -> Result<(), Malformed> {
        let origin = at.numbering.origin(report.origin)?;
        let (applied, durable) = (at.numbering.clock(&report.applied)?, at.numbering.clock(&report.durable)?);
        if origin == at.me
            || !(report.is_whole || self.others.get(&origin).is_some_and(|known| known.latest.sequence > 0))
        {
            return Ok(());
        }
        // An origin's clocks only grow, so joining changes from any number of links gives its newest report.
        let known = self.others.entry(origin).or_insert_with(|| Known::new(at.steady_ms));
        for (held, changes) in [(&mut known.latest.applied, applied), (&mut known.latest.durable, durable)] {
            if !held.covers(&changes) {
                Arc::make_mut(held).join(&changes);
            }
        }
        known.is_at_rest = false;
        if report.sequence > known.latest.sequence {
            // The first of a member's reports on a link is whatever the peer last heard, however long ago.
            let age_ms = if report.is_whole && origin != at.from { UNKNOWN_AGE_MS } else { 0 };
            let unsaid =
                Remarks { age_ms, time_ms: report.until_ms, is_confirmed: false, is_serving: true, sent_ms: 0 };
            let Remarks { age_ms, time_ms, is_confirmed, is_serving, .. } = remarks.unwrap_or(unsaid);
            let bounded = |millis: u64| millis.min(Time::HORIZON.millis());
            (known.received_ms, known.delay_ms) = (at.steady_ms, bounded(age_ms));
            known.latest = Held {
                sequence: report.sequence,
                wall_ms: bounded(report.wall_ms),
                time_ms: bounded(time_ms),
                until_ms: report.until_ms.min(at.time_ms),
                is_confirmed,
                is_serving,
                made_ms: at.steady_ms.checked_sub(age_ms),
                ..std::mem::take(&mut known.latest)
            };
        }
        Ok(())
    }
}

impl Link {
    /// Sends a report, unless it went out on this link before.
    fn report(&mut self, origin: OriginId, held: &Held, age_ms: u64, origins: &Origins, now: Now) {
        let before = self.reported.get(&origin);
        // Version 1 would take an old report's age for the skew of its clock.
        if before.is_some_and(|before| before.sequence >= held.sequence) || (self.version < 2 && age_ms >= FRESH_MS) {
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
            applied: changes(&held.applied, before.map(|before| &*before.applied)),
            durable: changes(&held.durable, before.map(|before| &*before.durable)),
        };
        let Held { time_ms, is_confirmed, is_serving, .. } = *held;
        let message = match self.version {
            1 => Message::Report(report),
            _ => Message::ReportWith(
                report,
                Remarks { age_ms, time_ms, is_confirmed, is_serving, sent_ms: now.steady_ms },
            ),
        };
        self.wire.send(&message, origins);
        let is_news = self.version >= 2 && before.is_none_or(|before| before.profile != held.profile);
        if let Some(profile) = held.profile.as_deref().filter(|_| is_news) {
            self.wire.send(&Message::Profile { origin, sequence: held.sequence, profile: profile.clone() }, origins);
        }
        self.reported.insert(origin, held.clone());
    }
}

impl Mesh {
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
        let has_new_peer = leading.iter().any(|(_, id)| !self.links[id].reported.contains_key(&me));
        let has_changed = || {
            *own.applied != self.store.clock()
                || !own.durable.covers(&self.storage.durable())
                || own.is_serving != (self.stage() == Stage::Serving)
        };
        if own.sequence == 0 || has_new_peer || age >= REPORT_MS.end || (age >= REPORT_MS.start && has_changed()) {
            self.renew_report(now);
        }

        let (origins, age) = (self.store.origins(), now.steady_ms - self.reports.own_ms);
        for (_, id) in leading {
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

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Now = Now { steady_ms: 0, wall: Time(1_000_000 << 12) };

    /// What node 0 knows of node 1, once it has had this report from `from`.
    fn heard(wall_ms: u64, age_ms: Option<u64>, from: u32) -> Known {
        let (origin, (applied, durable)) = (OriginId(1), Default::default());
        let report = Report { origin, sequence: 1, wall_ms, until_ms: wall_ms, is_whole: true, applied, durable };
        let remarks =
            age_ms.map(|age_ms| Remarks { age_ms, time_ms: wall_ms, is_confirmed: true, is_serving: true, sent_ms: 0 });
        let (mut reports, numbering) = (Reports::default(), &Numbering(vec![OriginId(0), origin]));
        let at = Arrived { numbering, from: OriginId(from), me: OriginId(0), steady_ms: 0, time_ms: 1_000_000 };
        reports.receive(&report, remarks, at).unwrap();
        reports.others.remove(&origin).unwrap()
    }

    #[test]
    fn a_member_whose_clock_leads_vouches_for_no_time_that_has_yet_to_come_here() {
        let known = heard(1_008_000, None, 1);
        assert_eq!((known.latest.until_ms, known.vote(NOW).unwrap().wall_ms), (1_000_000, 8000));
    }

    #[test]
    fn the_age_of_a_relayed_report_is_no_skew() {
        let old = heard(100_000, Some(900_000), 2);
        assert_eq!((old.is_fresh(NOW), old.vote(NOW).unwrap().wall_ms), (false, 0));
        assert!(heard(999_000, Some(1000), 2).is_fresh(NOW));
        let from_version_1 = heard(100_000, None, 2);
        assert!(!from_version_1.is_fresh(NOW) && from_version_1.vote(NOW).is_none());
    }
}
