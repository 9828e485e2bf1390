//! Each end of a link names origins by its own numbers, and defines a number before it uses it.

use super::frame::Outbox;
use super::message::Message;
use crate::codec::Malformed;
use crate::crdt::{Clock, OriginId, Origins, Stamp, Time};

/// The numbers that the peer has defined.
#[derive(Default)]
pub struct Numbering {
    /// This node's number for each of the peer's.
    pub ours: Vec<OriginId>,
}

impl Numbering {
    #[inline]
    pub fn origin(&self, theirs: OriginId) -> Result<OriginId, Malformed> {
        self.ours.get(theirs.index()).copied().ok_or(Malformed("an origin was used before it was defined"))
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
