//! One link: its peer, its buffers, and a stream each way.
//!
//! The [`Sender`] serves the peer's subscription from the log, and the [`Receiver`] applies what this node's subscription
//! brings. A link knows nothing of the others: the mesh decides what to ask of each.
//!
//! - Ops are sent in the log's order. Where some are left out, the stream says what the later ones come after.
//! - An op is applied once, and only after all that it comes after.
//! - Memory is bounded both ways: the sender stops reading the log, and the receiver stops taking input.

mod ahead;
mod fault;
mod receiver;
mod sender;

use std::collections::BTreeMap;

pub use fault::Fault;
pub use receiver::{Applying, Incoming, Intake, LongOp, Receiver, Tally, Wait};
pub use sender::{HIGH_WATER, Outgoing, Sender, Wish};

use super::reports::{FRESH_MS, Held};
use super::time::{Delay, Now};
use crate::crdt::{Clock, OriginId, Origins, Stamp};
use crate::replication::wire::{Hello, Inbox, Message, Numbering, Remarks, Report, Wire};
use crate::storage::Position;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

pub struct Link {
    pub hello: Hello,
    /// The version that both ends speak.
    pub version: u32,
    /// This node's number for the peer's origin.
    pub peer: OriginId,
    pub inbox: Inbox,
    pub wire: Wire,
    pub numbering: Numbering,
    pub sender: Sender,
    pub receiver: Receiver,
    /// The last report of each member that went out here.
    pub reported: BTreeMap<OriginId, Held>,
    /// The write whose arrival the peer wants to hear of at once.
    pub asked: Option<Stamp>,
    /// Whether any of its streams has reached the end of the peer's log.
    pub has_caught_up: bool,
    pub delay: Delay,
    pub heard_ms: u64,
    pub spoke_ms: u64,
}

impl Link {
    /// The log before `floor` is not served on this link.
    pub fn new(hello: Hello, version: u32, peer: OriginId, floor: Position, now_ms: u64) -> Self {
        Self {
            hello,
            version,
            peer,
            inbox: Inbox::default(),
            wire: Wire::default(),
            numbering: Numbering::default(),
            sender: Sender::new(floor, version),
            receiver: Receiver::default(),
            reported: BTreeMap::new(),
            asked: None,
            has_caught_up: false,
            delay: Delay::default(),
            heard_ms: now_ms,
            spoke_ms: now_ms,
        }
    }

    /// Whether the peer keeps up well enough for messages that can as well be sent later.
    pub fn has_room(&self) -> bool {
        self.wire.outbox.backlog() < 4 * HIGH_WATER
    }

    pub fn buffered_bytes(&self) -> usize {
        self.inbox.allocated() + self.receiver.held_bytes() + self.wire.outbox.allocated() + self.sender.allocated()
    }

    /// Sends a report, unless it went out on this link before.
    pub fn report(&mut self, origin: OriginId, held: &Held, age_ms: u64, origins: &Origins, now: Now) {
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
