//! Putting the members' clocks before the timekeeper, and telling the operator what it finds.

use std::collections::BTreeMap;

use super::Mesh;
use super::arrival::Stage;
use crate::crdt::{NodeName, OriginId, Time};
use crate::replication::machine::time::{Now, Vote};

impl Mesh {
    /// The time by which this node stamps writes and expires keys.
    pub fn time(&self, now: Now) -> Time {
        self.timekeeper.time(now)
    }

    pub(super) fn review_time(&mut self, members: &[OriginId], now: Now) {
        self.log_skews(members, now);
        let (votes, lead_ms) = (self.votes(members, now), self.timekeeper.lead_ms());
        let is_alone = members.is_empty() && !self.settings.expects_peers;
        self.timekeeper.review(now, &votes, is_alone, self.settings.max_clock_skew_ms.min(i64::MAX as u64) as i64);
        log_lead(lead_ms, self.timekeeper.lead_ms());
        // Until its own time has been judged, it cannot judge others' stamps.
        if self.timekeeper.has_heard_others || self.stage() > Stage::Greeting {
            self.store.set_time(self.time(now));
        }
    }

    /// One for each other name that is heard now. A node that has just started again is two origins for a moment.
    fn votes(&self, members: &[OriginId], now: Now) -> Vec<Vote> {
        let mut newest = BTreeMap::<NodeName, (u64, Vote)>::new();
        for (&origin, known) in self.reports.others.iter().filter(|(origin, _)| members.contains(origin)) {
            let Some(vote) = known.vote(now).filter(|_| known.is_fresh(now)) else { continue };
            let (node, age_ms) = (self.store.origins().get(origin).node, known.age_ms(now));
            if node != self.store.writer().origin.node && newest.get(&node).is_none_or(|&(held_ms, _)| age_ms < held_ms)
            {
                newest.insert(node, (age_ms, vote));
            }
        }
        newest.into_values().map(|(_, vote)| vote).collect()
    }

    fn log_skews(&mut self, members: &[OriginId], now: Now) {
        for (&origin, known) in self.reports.others.iter_mut().filter(|(origin, _)| members.contains(origin)) {
            let Some(vote) = known.vote(now).filter(|_| known.is_fresh(now)) else { continue };
            let is_skewed = vote.wall_ms.unsigned_abs() > self.settings.max_clock_skew_ms;
            if is_skewed == std::mem::replace(&mut known.is_skewed, is_skewed) {
                continue;
            }
            let (node, seconds) = (self.store.origins().get(origin).node, vote.wall_ms / 1000);
            if is_skewed {
                tracing::warn!("clock skew: {node}'s clock is {seconds:+} s from this node's; check NTP on both");
            } else {
                tracing::info!("{node}'s clock agrees with this node's again");
            }
        }
    }
}

fn log_lead(before_ms: i64, after_ms: i64) {
    match (before_ms, after_ms) {
        (0, 0) => {}
        (_, 0) => tracing::info!("this node follows its wall clock again"),
        (0, _) => tracing::warn!(
            "the wall clock is {:+.1} s from the mesh's time, and is not followed until other members bear it out; \
             check NTP",
            after_ms as f64 / 1000.0
        ),
        _ => {}
    }
}
