//! What each member is known to hold.
//!
//! Every node reports its clocks and its time, and passes on the reports of members that a peer does not hear itself,
//! with their age. A report is *settled* once this node has applied all that the member had: nothing that the member wrote
//! before it can still be on its way.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::time::{Now, Vote};
use crate::codec::Malformed;
use crate::crdt::{Clock, OriginId, Time};
use crate::replication::wire::{Numbering, Profile, Remarks, Report};

/// A member is heard while its last report is younger than this.
pub const FRESH_MS: u64 = 3000;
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
    behind: Option<Behind>,
    /// Whether there is nothing to review until the next report.
    is_at_rest: bool,
}

/// A clock of this node that a member has not yet reported.
struct Behind {
    clock: Arc<Clock>,
    since_ms: u64,
}

impl Known {
    pub fn new(now_ms: u64) -> Self {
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
            Some(behind) => now.steady_ms - behind.since_ms,
            None if self.latest.sequence == 0 => now.steady_ms - self.since_ms,
            None => 0,
        }
    }

    /// Settles what `clock` covers, and notes what the member lacks of it.
    pub fn review(&mut self, clock: &Arc<Clock>, now: Now) {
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
        self.behind.take_if(|behind| self.latest.applied.covers(&behind.clock));
        if self.behind.is_none() && !self.latest.applied.covers(clock) {
            self.behind = Some(Behind { clock: clock.clone(), since_ms: now.steady_ms });
        }
        self.is_at_rest = is_settled && self.behind.is_some();
    }
}

#[derive(Default)]
pub struct Reports {
    pub own: Held,
    /// When `own` was made.
    pub own_ms: u64,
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
        let (mut reports, numbering) = (Reports::default(), &Numbering { ours: vec![OriginId(0), origin] });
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
