//! Where a segment of the log, or a snapshot, starts from.

use crate::codec::{self, Malformed};
use crate::crdt::members::{FirstRoll, Roll, VERSION};
use crate::crdt::{Clock, Members, Origin, Stamp, Time};

/// What a node knows at one point of its log, apart from its keys. It heads each segment and snapshot.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Checkpoint {
    /// In the order of their numbers.
    pub origins: Vec<Origin>,
    pub clock: Clock,
    pub members: Members,
}

impl Checkpoint {
    /// Version 2 leaves version 1's members empty, and adds its own.
    pub fn encode(&self, out: &mut Vec<u8>) {
        codec::encode(&(&self.origins, &self.clock), out);
        match self.members.version() {
            1 => codec::encode(&self.members.first_roll(), out),
            _ => codec::encode(&(FirstRoll::default(), self.members.roll()), out),
        }
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, Malformed> {
        let (origins, clock, first): (_, _, FirstRoll) = codec::take(&mut bytes)?;
        let members: Members = if bytes.is_empty() { first.into() } else { codec::decode::<Roll>(bytes)?.into() };
        if members.version() > VERSION {
            return Err(Malformed("the mesh has a version that this node does not know"));
        }
        let checkpoint = Self { origins, clock, members };
        let is_sound = |stamp: Stamp| stamp.origin.index() < checkpoint.origins.len() && stamp.time < Time::END;
        if checkpoint.clock.stamps().all(is_sound) { Ok(checkpoint) } else { Err(Malformed("a clock is impossible")) }
    }
}
