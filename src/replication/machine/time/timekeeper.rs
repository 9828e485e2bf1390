//! A node's time, by which it stamps writes and expires keys.
//!
//! It is the wall clock less a *lead*, which only the tick changes. Between ticks it runs on the steady clock, so no
//! command sees a step of the wall clock. The tick adds such a step to the lead, and drops the lead once the members that
//! are heard now bear the wall clock out.

use super::{Now, SILENCE_MS};
use crate::crdt::Time;

/// A smaller change of the wall clock between two ticks is drift, and is followed.
const STEP_MS: i64 = 250;
/// How long a step forward must stand, on a node that has heard no other clock since its start.
const UNJUDGED_MS: u64 = 10_000;

/// How long the members must go on saying that the time is earlier. Reports of version 1 that lay in a socket while this
/// node was frozen say so too, but only while they are fresh.
const SETBACK_MS: u64 = 4000;

/// One other member's clocks, each as its distance ahead of this node's wall clock.
#[derive(Clone, Copy, Debug)]
pub struct Vote {
    pub wall_ms: i64,
    pub time_ms: i64,
    pub is_confirmed: bool,
}

#[derive(Default)]
pub struct Timekeeper {
    /// How far the wall clock is ahead of the node's time.
    lead_ms: i64,
    /// How far the wall clock was ahead of the steady one at the last tick.
    wall_offset_ms: Option<i64>,
    stepped_ms: u64,
    /// Since when the members have said that the time is earlier.
    setback_ms: Option<u64>,
    /// Since when the node's time has not jumped ahead.
    pub steady_since_ms: u64,
    pub has_heard_others: bool,
    /// Whether two wall clocks have agreed with the node's time, and that has not jumped since.
    pub is_confirmed: bool,
}

/// The earlier and the later of the middle values, which are the same for an odd count.
fn middles(values: impl Iterator<Item = i64>) -> (i64, i64) {
    let mut values: Vec<i64> = values.collect();
    values.sort_unstable();
    (values[(values.len() - 1) / 2], values[values.len() / 2])
}

impl Timekeeper {
    pub fn lead_ms(&self) -> i64 {
        self.lead_ms
    }

    /// The step that the wall clock has made since the last tick.
    fn step_ms(&self, now: Now) -> i64 {
        self.wall_offset_ms.map(|last| now.wall_offset_ms() - last).filter(|step| step.abs() > STEP_MS).unwrap_or(0)
    }

    pub fn time(&self, now: Now) -> Time {
        let millis = now.wall.millis().saturating_add_signed(-(self.lead_ms + self.step_ms(now)));
        Time(Time::from_millis(millis).0 | now.wall.step())
    }

    /// `is_alone` says that there is no other member, heard or not. Clocks agree if they are within `skew_ms`.
    pub fn review(&mut self, now: Now, votes: &[Vote], is_alone: bool, skew_ms: i64) {
        let step_ms = self.step_ms(now);
        if step_ms != 0 {
            (self.lead_ms, self.stepped_ms) = (self.lead_ms + step_ms, now.steady_ms);
        }
        self.wall_offset_ms = Some(now.wall_offset_ms());

        // From here on a time is its distance ahead of the wall clock.
        let old = -self.lead_ms;
        let has_stood = old > 0 || now.steady_ms - self.stepped_ms >= UNJUDGED_MS;
        let new = match votes {
            _ if is_alone => 0,
            [] if !self.has_heard_others && has_stood => 0,
            [] => old,
            _ => self.judge(old, votes, skew_ms),
        };
        let is_setback = new != 0 && new < old && self.has_heard_others;
        self.setback_ms = is_setback.then(|| self.setback_ms.unwrap_or(now.steady_ms));
        let new = if self.setback_ms.is_some_and(|since_ms| now.steady_ms - since_ms < SETBACK_MS) { old } else { new };
        self.lead_ms = if new.abs() <= STEP_MS { 0 } else { -new };
        self.has_heard_others |= !votes.is_empty();

        if new - old > STEP_MS {
            self.steady_since_ms = now.steady_ms;
        }
        let agreeing = votes.iter().map(|vote| vote.wall_ms).chain([0]).filter(|wall| (wall - new).abs() <= skew_ms);
        self.is_confirmed = agreeing.count() >= 2 || (self.is_confirmed && (new - old).abs() <= skew_ms);
    }

    fn judge(&self, own: i64, votes: &[Vote], skew_ms: i64) -> i64 {
        // A report's way here makes its clock look behind, and never ahead.
        let is_off = |other: i64| other - own > skew_ms || own - other > skew_ms.saturating_add(SILENCE_MS as i64);
        let walls = || votes.iter().map(|vote| vote.wall_ms);
        let (common, later) = middles(walls().chain([0]));
        if later - common > skew_ms {
            // The wall clocks are split evenly. Times that two of them once bore out count first, so the clock that
            // stepped or has just started gives way. Failing that the earlier counts, since expiring late loses nothing.
            let own_vote = Vote { wall_ms: 0, time_ms: own, is_confirmed: self.is_confirmed };
            let all = || votes.iter().chain([&own_vote]);
            let any_confirmed = all().any(|vote| vote.is_confirmed);
            let (time, _) = middles(all().filter(|vote| vote.is_confirmed == any_confirmed).map(|vote| vote.time_ms));
            return if is_off(time) { time } else { own };
        }
        if common.abs() > skew_ms {
            return if common - own > STEP_MS || is_off(common) { common } else { own };
        }
        let (peers, _) = middles(walls());
        let is_nearer = peers.abs() <= (peers - own).abs() + STEP_MS;
        if is_nearer || is_off(common) { 0 } else { own }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000;
    const START: i64 = 1000 * HOUR;

    /// A node that ticks once a second. All offsets are from the true time.
    #[derive(Default)]
    struct Node {
        keeper: Timekeeper,
        steady_ms: u64,
    }

    impl Node {
        /// Takes each peer's wall clock, time and confirmation, and returns the node's time.
        fn tick(&mut self, wall: i64, peers: &[(i64, i64, bool)]) -> i64 {
            self.steady_ms += 1000;
            let truth = START + self.steady_ms as i64;
            let now = Now { steady_ms: self.steady_ms, wall: Time::from_millis((truth + wall) as u64) };
            let vote =
                |&(theirs, time, is_confirmed)| Vote { wall_ms: theirs - wall, time_ms: time - wall, is_confirmed };
            self.keeper.review(now, &peers.iter().map(vote).collect::<Vec<_>>(), false, 60_000);
            self.keeper.time(now).millis() as i64 - truth
        }
    }

    const RIGHT: (i64, i64, bool) = (0, 0, true);

    #[test]
    fn a_step_of_one_clock_moves_no_time_with_any_number_of_peers_in_reach() {
        for peers in [&[][..], &[RIGHT], &[RIGHT, RIGHT]] {
            for step in [2 * HOUR, -2 * HOUR, 5000, -5000] {
                let mut node = Node::default();
                node.tick(0, &[RIGHT]);
                assert!((0..30).all(|_| node.tick(step, peers) == 0), "{step} with {peers:?}");
                assert_eq!((node.tick(0, peers), node.keeper.lead_ms), (0, 0));
                assert_eq!(node.tick(0, &[(step, 0, true)]), 0);
            }
        }
    }

    #[test]
    fn a_step_that_the_peers_make_too_or_that_ends_a_skew_is_followed() {
        let mut node = Node::default();
        assert_eq!(node.tick(-9000, &[RIGHT]), -9000);
        assert_eq!(node.tick(0, &[RIGHT]), 0);
        assert_eq!(node.tick(HOUR, &[RIGHT]), 0);
        assert_eq!(node.tick(HOUR, &[(HOUR, 0, true)]), HOUR);
    }

    #[test]
    fn a_node_that_starts_with_a_wrong_clock_takes_the_others_time() {
        for wall in [HOUR, -HOUR] {
            assert_eq!(Node::default().tick(wall, &[RIGHT]), 0);
            assert_eq!(Node::default().tick(wall, &[(0, 0, false), (0, 0, false)]), 0);
            let mut running = Node::default();
            running.tick(0, &[RIGHT]);
            assert_eq!(running.tick(0, &[(wall, wall, false)]), 0);
        }
    }

    #[test]
    fn reports_that_were_held_up_set_no_time_back_and_a_lasting_majority_does() {
        let (mut node, late) = (Node::default(), [(-HOUR, -HOUR, true); 2]);
        node.tick(0, &[RIGHT]);
        assert!((0..3).all(|_| node.tick(0, &late) == 0));
        assert_eq!(node.tick(0, &[]), 0);
        assert_eq!((0..5).map(|_| node.tick(0, &late)).last(), Some(-HOUR));
    }

    #[test]
    fn of_two_clocks_that_nothing_bears_out_the_earlier_counts() {
        assert_eq!(Node::default().tick(HOUR, &[(0, 0, false)]), 0);
        assert_eq!(Node::default().tick(0, &[(HOUR, HOUR, false)]), 0);
    }

    #[test]
    fn a_node_that_has_heard_nobody_follows_a_step_back_at_once_and_one_forward_if_it_stands() {
        let mut node = Node::default();
        node.tick(HOUR, &[]);
        assert_eq!(node.tick(-HOUR, &[]), -HOUR);
        assert!((0..10).all(|_| node.tick(0, &[]) == -HOUR));
        assert_eq!(node.tick(0, &[]), 0);
    }
}
