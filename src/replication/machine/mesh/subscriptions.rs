//! What to ask of each link.
//!
//! One link to each peer is subscribed, and skips the origins of the others. When a stream stalls, the node first asks
//! that peer for everything, and if its log cannot give that, for a snapshot. It merges one snapshot at a time, since
//! the first will most likely bring what the other streams wait for.

use std::cmp::Reverse;

use super::Mesh;
use crate::crdt::OriginId;
use crate::replication::machine::link::{Fault, Incoming, Link, LinkId, Receiver, Wait};
use crate::replication::machine::time::Now;
use crate::replication::wire::{Message, Mode, Progress, Subscription};

/// How long a stream waits with no progress on what it lacks.
const STALL_MS: u64 = 200;
/// A catch-up lasts at least this long, so that a link that is slow for good does not flap.
const MIN_CATCH_UP_MS: u64 = 1000;
/// How long a peer may take to begin a snapshot, or to send its next part.
const SNAPSHOT_PATIENCE_MS: u64 = 600_000;

/// The link that serves a peer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LeadingLink {
    pub peer: OriginId,
    pub id: LinkId,
}

impl Mesh {
    /// For each peer, the link that brings a snapshot, or else the newest, which is likeliest to work.
    pub(super) fn leading_links(&self) -> Vec<LeadingLink> {
        let mut links: Vec<_> = self.links.iter().map(|(&id, link)| LeadingLink { peer: link.peer, id }).collect();
        links.sort_unstable_by_key(|link| (link.peer, self.merging != Some(link.id), Reverse(link.id)));
        links.dedup_by_key(|link| link.peer);
        links
    }

    pub(super) fn review_subscriptions(&mut self, now: Now) {
        let leading = self.leading_links();
        let can_write = self.storage.writable().is_ok();
        for id in self.links.keys().copied().collect::<Vec<_>>() {
            let link = &self.links[&id];
            let direct: Vec<OriginId> =
                leading.iter().map(|other| other.peer).filter(|&peer| peer != link.peer).collect();
            let receiver = &link.receiver;
            let mode = if self.merging == Some(id) {
                if receiver.incoming.is_some() && now.steady_ms - receiver.since_ms > SNAPSHOT_PATIENCE_MS {
                    self.close(id, Fault::NoSnapshot, now);
                }
                continue;
            } else if !leading.contains(&LeadingLink { peer: link.peer, id }) {
                Mode::Standby
            } else if !can_write {
                Mode::Hold
            } else {
                self.wanted_mode(link, direct.is_empty(), now)
            };
            if mode != receiver.mode || (mode == Mode::Stream && direct != receiver.direct) {
                self.subscribe(id, mode, direct, now);
            }
        }
    }

    fn wanted_mode(&self, link: &Link, is_only_peer: bool, now: Now) -> Mode {
        let receiver = &link.receiver;
        let is_stalled = |wait: &Wait| is_only_peer || now.steady_ms - wait.since_ms >= STALL_MS;
        // What it waits for may be behind the op that is being applied.
        let stalled = receiver.wait.filter(is_stalled).filter(|_| self.applying.is_none());
        match (receiver.mode, stalled) {
            (Mode::Hold, _) if self.merging.is_some() => Mode::Hold,
            (Mode::Standby | Mode::Hold | Mode::Snapshot, _) => Mode::Stream,
            (_, Some(_)) if self.merging.is_some() => Mode::Hold,
            (Mode::Stream, Some(wait)) if receiver.direct.contains(&wait.needed.origin) => Mode::CatchUp,
            (_, Some(_)) => Mode::Snapshot,
            (Mode::CatchUp, None) if receiver.is_caught_up && now.steady_ms - receiver.since_ms >= MIN_CATCH_UP_MS => {
                Mode::Stream
            }
            (mode, None) => mode,
        }
    }

    fn subscribe(&mut self, id: LinkId, mode: Mode, direct: Vec<OriginId>, now: Now) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let number = link.receiver.number + 1;
        link.receiver = Receiver::new(number, mode, direct.clone(), now.steady_ms);
        if mode == Mode::Snapshot {
            tracing::info!(
                "asking {} for a snapshot: its log lacks writes that this node needs",
                link.hello.origin.node
            );
            let begin = || self.storage.stage().map(|staged| Incoming { staged, progress: Progress::default() });
            match self.shelf.take_incoming(link.peer).map_or_else(begin, Ok) {
                Ok(incoming) => (link.receiver.incoming, self.merging) = (Some(incoming), Some(id)),
                Err(error) => return self.close(id, error.into(), now),
            }
        }
        let clock = self.store.clock().stamps().collect();
        link.wire.send(&Message::Subscribe(Subscription { number, mode, clock, direct }), self.store.origins());
        if let Some(Incoming { progress, .. }) = link.receiver.incoming.as_ref().filter(|half| half.progress.offset > 0)
        {
            link.wire.send(&Message::Resume(*progress), self.store.origins());
        }
    }
}
