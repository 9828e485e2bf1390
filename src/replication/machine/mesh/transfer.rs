//! Taking a snapshot's transfer up again after its link has dropped.
//!
//! Both ends put their halves aside for a while. The receiver says how far it had come, and the sender goes on from there
//! if it still has that snapshot, and else begins another.

use std::collections::BTreeMap;

use super::Mesh;
use crate::codec::Malformed;
use crate::crdt::{Clock, OriginId, Time};
use crate::replication::machine::link::{Fault, Incoming, Link, LinkId, Outgoing};
use crate::replication::machine::time::Now;
use crate::replication::wire::Progress;

const SHELF_MS: u64 = 300_000;
/// The most halves that are kept for peers that are no members yet.
const MAX_STRANGERS: usize = 4;

struct Shelved<T> {
    half: T,
    since_ms: u64,
}

/// The halves that were put aside, by peer.
#[derive(Default)]
pub struct Shelf {
    outgoing: BTreeMap<OriginId, Shelved<Outgoing>>,
    incoming: BTreeMap<OriginId, Shelved<Incoming>>,
}

impl Shelf {
    pub fn put(&mut self, link: &mut Link, now: Now) {
        if link.version < 2 {
            return;
        }
        if let Some(half) = link.sender.take_outgoing() {
            self.outgoing.insert(link.peer, Shelved { half, since_ms: now.steady_ms });
        }
        if let Some(half) = link.receiver.incoming.take().filter(|half| half.progress.offset > 0) {
            self.incoming.insert(link.peer, Shelved { half, since_ms: now.steady_ms });
        }
    }

    pub fn take_incoming(&mut self, peer: OriginId) -> Option<Incoming> {
        self.incoming.remove(&peer).map(|shelved| shelved.half)
    }

    /// After a merge, the halves that were put aside would bring nothing.
    pub fn clear_incoming(&mut self) {
        self.incoming.clear();
    }

    /// A peer that has just started is no member until its join has arrived, which may take this very transfer. So only
    /// an origin that `clock` knows has ended by being none.
    pub fn tidy(&mut self, members: &[OriginId], clock: &Clock, now: Now) {
        let mut strangers = 0;
        let mut is_kept = |peer: &OriginId, since_ms: u64| {
            let is_stranger = !members.contains(peer) && clock.get(*peer) == Time::ZERO;
            strangers += usize::from(is_stranger);
            let is_awaited = members.contains(peer) || (is_stranger && strangers <= MAX_STRANGERS);
            is_awaited && now.steady_ms - since_ms < SHELF_MS
        };
        self.outgoing.retain(|peer, shelved| is_kept(peer, shelved.since_ms));
        self.incoming.retain(|peer, shelved| is_kept(peer, shelved.since_ms));
    }
}

impl Mesh {
    /// Answers a peer that has just asked for a snapshot, and says how far it had come with one.
    pub(super) fn resume_sending(&mut self, id: LinkId, progress: Progress) {
        let Some(peer) = self.links.get(&id).map(|link| link.peer) else { return };
        let shelved = self.shelf.outgoing.remove(&peer).map(|shelved| shelved.half);
        // This end may not have noticed yet that the other link is dead.
        let mut siblings = self.links.values_mut().filter(|link| link.peer == peer);
        let half = siblings.find_map(|link| link.sender.take_outgoing()).or(shelved);
        let is_same =
            |half: &Outgoing| half.progress.snapshot == progress.snapshot && progress.offset <= half.export.len();
        if let (Some(half), Some(link)) = (half.filter(is_same), self.links.get_mut(&id)) {
            link.sender.resume(Outgoing { progress, ..half });
        }
    }

    /// Takes the sender's word on where its parts begin.
    pub(super) fn begin_receiving(&mut self, id: LinkId, progress: Progress) -> Result<(), Fault> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        let incoming = link.receiver.incoming.as_mut().ok_or(Malformed("a snapshot came unasked"))?;
        match progress.offset {
            0 if incoming.progress.offset > 0 => *incoming = Incoming { staged: self.storage.stage()?, progress },
            0 => incoming.progress = progress,
            _ if progress == incoming.progress => {
                tracing::info!("{}'s snapshot goes on from byte {}", link.hello.origin.node, progress.offset);
                self.counters.transfers_resumed += 1;
            }
            _ => return Err(Malformed("a snapshot goes on where it never was").into()),
        }
        Ok(())
    }
}
