//! What peers say to each other. Each end numbers origins in its own way, and defines a number before it uses it.
//!
//! A later version may add messages at the end, and sends them only to peers whose [`Hello`](super::Hello) shows that
//! they know them.

use serde::{Deserialize, Serialize};

use super::post::{Post, Publication};
use super::profile::Profile;
use crate::crdt::{MemberId, Origin, OriginId, Stamp};
use crate::store::{Op, Piece};

#[derive(Debug, Serialize, Deserialize)]
pub enum Message<'a> {
    /// [`Item`]s of the subscription that was accepted last.
    Batch(#[serde(with = "serde_bytes")] &'a [u8]),
    /// Defines the next origin number, from 0 up.
    Origin(Origin),
    Subscribe(Subscription),
    /// All that follows belongs to the subscription with this number.
    Subscribed(u64),
    SnapshotPart(#[serde(with = "serde_bytes")] &'a [u8]),
    SnapshotEnd,
    Report(Report),
    /// Asks for a report as soon as this write is applied.
    Ask(Stamp),
    Digest {
        clock: Vec<Stamp>,
        digest: u128,
    },
    Publish {
        origin: OriginId,
        sequence: u64,
        #[serde(borrow)]
        publication: Publication<'a>,
    },
    /// Shows that a link with nothing else to carry is alive.
    Heartbeat,
    /// Version 2's `Report`. Version 1 has nothing from here on.
    ReportWith(Report, Remarks),
    /// Version 2's `Publish`.
    #[serde(borrow)]
    Post(Post<'a>),
    /// Follows a subscription to a snapshot: the subscriber has this much of an earlier one.
    Resume(Progress),
    /// The parts that follow are of this snapshot, from here on.
    SnapshotFrom(Progress),
    /// The sender's mesh has forgotten the other end, whose id this is.
    Dismissed(MemberId),
    /// Follows the member's report with this number, if it has changed since the last one on this link.
    Profile {
        origin: OriginId,
        sequence: u64,
        profile: Profile,
    },
}

/// A place in one of the snapshots that an origin has made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub snapshot: u64,
    pub offset: u64,
}

/// What version 2 adds to a report.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Remarks {
    /// How long it has lain on the nodes that it came through.
    pub age_ms: u64,
    /// The member's time, which may differ from its wall clock.
    pub time_ms: u64,
    /// Whether two wall clocks have agreed with that.
    pub is_confirmed: bool,
    /// Whether it has caught up since its start, or has given up on that.
    pub is_serving: bool,
    /// The sender's steady clock, which shows how long the link has held the report up.
    pub sent_ms: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Item<'a> {
    #[serde(borrow)]
    Op(Op<'a>),
    /// The stream moves on by so much of this origin's time without its ops. All that follows comes after them.
    After { origin: OriginId, ahead: u64 },
    /// The stream has reached the end of the log for the first time.
    CaughtUp,
    /// A piece of an op's annex. Version 1 has nothing from here on.
    #[serde(borrow)]
    Piece(Piece<'a>),
    /// An op whose annex is the pieces before it.
    #[serde(borrow)]
    Annexed(Op<'a>),
}

/// Replaces the link's previous subscription.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Subscription {
    pub number: u64,
    pub mode: Mode,
    /// What the subscriber has.
    pub clock: Vec<Stamp>,
    /// The origins that it hears on other links.
    pub direct: Vec<OriginId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// Nothing: another link joins the same two nodes.
    Standby,
    /// The log, but not the ops of the direct origins.
    Stream,
    /// The log, with every origin but the subscriber's own.
    CatchUp,
    /// Nothing yet, but keep the log.
    Hold,
    /// A snapshot, and keep the log from there.
    Snapshot,
}

/// What one member holds, in its own words. Other nodes pass it on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub origin: OriginId,
    pub sequence: u64,
    pub wall_ms: u64,
    /// It made no write before this time that `applied` lacks. This is its time, lowered by each node on the way
    /// to that node's own, so that a clock that is ahead cannot vouch for the future.
    pub until_ms: u64,
    /// Whether the clocks are whole. If not, they list what changed since its last report on this link.
    pub is_whole: bool,
    pub applied: Vec<Stamp>,
    pub durable: Vec<Stamp>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;
    use crate::crdt::{NodeName, Time};

    #[track_caller]
    fn assert_bytes(value: impl Serialize, expected: &[u8]) {
        let mut bytes = Vec::new();
        codec::encode(&value, &mut bytes);
        assert_eq!(bytes, expected);
    }

    /// Nodes of earlier releases read these. The stored data directory does the same for ops' bodies and snapshots.
    #[test]
    fn the_bytes_of_version_1_never_change() {
        let origin = OriginId(20);
        let stamp = |time| Stamp { origin, time: Time(time) };
        assert_bytes(Item::Op(Op { origin, gap: 21, span: 22, body: b"op" }), &[0, 20, 21, 22, 2, b'o', b'p']);
        assert_bytes(Item::After { origin, ahead: 0x1234 }, &[1, 20, 251, 0x34, 0x12]);
        assert_bytes(Item::CaughtUp, &[2]);

        assert_bytes(Message::Batch(&[9]), &[0, 1, 9]);
        assert_bytes(Message::Origin(Origin { node: NodeName::new("a").unwrap(), incarnation: 21 }), &[1, 1, b'a', 21]);
        for (number, mode) in (0..).zip([Mode::Standby, Mode::Stream, Mode::CatchUp, Mode::Hold, Mode::Snapshot]) {
            let subscription = Subscription { number: 21, mode, clock: vec![stamp(22)], direct: vec![OriginId(23)] };
            assert_bytes(Message::Subscribe(subscription), &[2, 21, number, 1, 20, 22, 1, 23]);
        }
        assert_bytes(Message::Subscribed(21), &[3, 21]);
        assert_bytes(Message::SnapshotPart(&[9]), &[4, 1, 9]);
        assert_bytes(Message::SnapshotEnd, &[5]);
        let (applied, durable) = (vec![stamp(24)], vec![stamp(25)]);
        let report = Report { origin, sequence: 21, wall_ms: 22, until_ms: 23, is_whole: true, applied, durable };
        assert_bytes(Message::Report(report), &[6, 20, 21, 22, 23, 1, 1, 20, 24, 1, 20, 25]);
        assert_bytes(Message::Ask(stamp(21)), &[7, 20, 21]);
        assert_bytes(Message::Digest { clock: vec![stamp(21)], digest: 22 }, &[8, 1, 20, 21, 22]);
        let publication = Publication { is_sharded: true, channel: b"c".into(), payload: b"p".into() };
        assert_bytes(Message::Publish { origin, sequence: 21, publication }, &[9, 20, 21, 1, 1, b'c', 1, b'p']);
        assert_bytes(Message::Heartbeat, &[10]);
    }

    #[test]
    fn version_2_adds_its_messages_at_the_end() {
        let (origin, progress) = (OriginId(20), Progress { snapshot: 21, offset: 22 });
        let (applied, durable) = Default::default();
        let report = Report { origin, sequence: 21, wall_ms: 22, until_ms: 23, is_whole: true, applied, durable };
        let remarks = Remarks { age_ms: 24, time_ms: 25, is_confirmed: true, is_serving: false, sent_ms: 26 };
        assert_bytes(Message::ReportWith(report, remarks), &[11, 20, 21, 22, 23, 1, 0, 0, 24, 25, 1, 0, 26]);
        let publication = Publication { is_sharded: true, channel: b"c".into(), payload: b"p".into() };
        let post = Post { origin, sequence: 21, publication, after: vec![Stamp { origin, time: Time(22) }] };
        assert_bytes(Message::Post(post), &[12, 20, 21, 1, 1, b'c', 1, b'p', 1, 20, 22]);
        assert_bytes(Message::Resume(progress), &[13, 21, 22]);
        assert_bytes(Message::SnapshotFrom(progress), &[14, 21, 22]);
        assert_bytes(Message::Dismissed(MemberId(21)), &[15, 21]);
        let profile = Profile { address: "a".into(), release: "r".into(), keys: 22, memory: 23 };
        assert_bytes(Message::Profile { origin, sequence: 21, profile }, &[16, 20, 21, 1, b'a', 1, b'r', 22, 23]);
    }
}
