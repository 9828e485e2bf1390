//! One link: its peer, its buffers, and each end's numbering of origins.

use std::collections::BTreeMap;

use super::Hello;
use super::delay::Delay;
use super::frame::{Inbox, Outbox};
use super::message::Message;
use super::receiver::Receiver;
use super::reports::Held;
use super::sender::{HIGH_WATER, Sender};
use crate::codec::Malformed;
use crate::crdt::{Clock, OriginId, Origins, Stamp, Time};
use crate::storage::{Position, StorageError};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

/// Why a node closes a link.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("it sent nonsense: {0}")]
    Nonsense(#[from] Malformed),
    #[error("it went silent")]
    Silent,
    #[error("it does not read what is sent to it")]
    Stuck,
    #[error("it started again, and has a new link")]
    Restarted,
    #[error("one of the two was forgotten")]
    Forgotten,
    #[error("it knows only protocol version 1, and the mesh has moved on")]
    Outdated,
    #[error("the snapshot that was asked for did not come")]
    NoSnapshot,
    #[error("a state merge failed: {0}")]
    Merge(#[from] StorageError),
}

/// This node's number for each of the peer's.
#[derive(Default)]
pub struct Numbering(pub Vec<OriginId>);

impl Numbering {
    #[inline]
    pub fn origin(&self, theirs: OriginId) -> Result<OriginId, Malformed> {
        self.0.get(theirs.index()).copied().ok_or(Malformed("an origin was used before it was defined"))
    }

    pub fn stamp(&self, theirs: Stamp) -> Result<Stamp, Malformed> {
        if theirs.time >= Time::END {
            return Err(Malformed("a time is impossible"));
        }
        Ok(Stamp { origin: self.origin(theirs.origin)?, ..theirs })
    }

    pub fn clock(&self, theirs: &[Stamp]) -> Result<Clock, Malformed> {
        theirs.iter().map(|&stamp| self.stamp(stamp)).collect()
    }
}

/// The sending half's buffer.
#[derive(Default)]
pub struct Wire {
    pub outbox: Outbox,
    /// How many of this node's origins the peer has been told.
    defined: usize,
}

impl Wire {
    /// Sends a message, after any origin that it might name and the peer does not know yet.
    pub fn send(&mut self, message: &Message, origins: &Origins) {
        for origin in origins.list_from(self.defined) {
            self.outbox.push(&Message::Origin(origin));
            self.defined += 1;
        }
        self.outbox.push(message);
    }
}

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
    pub(super) fn has_room(&self) -> bool {
        self.wire.outbox.backlog() < 4 * HIGH_WATER
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.inbox.allocated() + self.receiver.held_bytes() + self.wire.outbox.allocated()
    }
}
