//! Taking a snapshot's transfer up again after its link has dropped.
//!
//! Both ends put their halves aside for a while. The receiver says how far it had come, and the sender goes on from there
//! if it still has that snapshot, and else begins another.

use std::collections::BTreeMap;

use super::link::{Fault, Link, LinkId};
use super::message::Progress;
use super::{Mesh, Now};
use crate::codec::Malformed;
use crate::crdt::{Clock, OriginId, Time};
use crate::storage::{Cursor, Export, Position, Staged};

const SHELF_MS: u64 = 300_000;
/// The most halves that are kept for peers that are no members yet.
const MAX_STRANGERS: usize = 4;

/// A snapshot that is being sent.
pub struct Outgoing {
    pub export: Export,
    pub progress: Progress,
    /// The log from the snapshot on, which the receiver needs next.
    pub floor: Position,
    pub pins: Vec<Cursor>,
}

/// A snapshot as far as it has arrived.
pub struct Incoming {
    pub staged: Staged,
    pub progress: Progress,
}

/// For each peer, a half and since when it has lain there.
#[derive(Default)]
pub struct Shelf {
    outgoing: BTreeMap<OriginId, (Outgoing, u64)>,
    incoming: BTreeMap<OriginId, (Incoming, u64)>,
}

impl Shelf {
    pub fn put(&mut self, link: &mut Link, now: Now) {
        if link.version < 2 {
            return;
        }
        self.outgoing.extend(link.sender.take_outgoing().map(|half| (link.peer, (half, now.steady_ms))));
        let incoming = link.receiver.incoming.take().filter(|half| half.progress.offset > 0);
        self.incoming.extend(incoming.map(|half| (link.peer, (half, now.steady_ms))));
    }

    pub fn take_incoming(&mut self, peer: OriginId) -> Option<Incoming> {
        self.incoming.remove(&peer).map(|(half, _)| half)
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
        self.outgoing.retain(|peer, (_, since_ms)| is_kept(peer, *since_ms));
        self.incoming.retain(|peer, (_, since_ms)| is_kept(peer, *since_ms));
    }
}

impl Mesh {
    /// Answers a peer that has just asked for a snapshot, and says how far it had come with one.
    pub(super) fn resume_sending(&mut self, id: LinkId, progress: Progress) {
        let Some(peer) = self.links.get(&id).map(|link| link.peer) else { return };
        let shelved = self.shelf.outgoing.remove(&peer).map(|(half, _)| half);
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
