//! Published messages on their way through the mesh. They are not logged: a node that is out of reach misses them.
//!
//! A message names the writes that it comes after, and waits on each node until those are applied there. So it overtakes
//! no write, whichever way each of them travels. A node then passes it on to the peers that do not hear its origin
//! themselves. Each origin numbers its messages, and a node takes only a number higher than any before, so none is
//! delivered twice.

use std::collections::{BTreeMap, VecDeque};

use super::subscriptions::LeadingLink;
use super::{Mesh, Output};
use crate::crdt::OriginId;
use crate::replication::machine::time::Now;
use crate::replication::wire::{MAX_ITEM, Message, Post, Publication};

/// A peer that is this far behind misses messages.
pub const MAX_BACKLOG: usize = 32 << 20;
/// How long a message waits for writes that may have ended with their origin.
const STRANDED_MS: u64 = 10_000;

struct Waiting {
    post: Post<'static>,
    from: OriginId,
    since_ms: u64,
}

impl Waiting {
    fn size(&self) -> usize {
        size_of::<Self>() + self.post.publication.size() + size_of_val(&self.post.after[..])
    }
}

#[derive(Default)]
pub struct Broadcast {
    /// The highest number taken from each origin, this node's own included.
    sequences: BTreeMap<OriginId, u64>,
    /// No queue is empty.
    waiting: BTreeMap<OriginId, VecDeque<Waiting>>,
    pub waiting_bytes: usize,
}

impl Mesh {
    /// Sends a message that a client published here. Call [`Self::poll`] first, and it follows the writes before it
    /// to a peer of version 1 too.
    pub fn publish(&mut self, publication: Publication) {
        let origin = self.store.writer().id;
        let sequence = self.broadcast.sequences.entry(origin).or_default();
        *sequence += 1;
        let post = Post { origin, sequence: *sequence, publication, after: self.store.latest_writes() };
        self.spread(post, origin);
    }

    /// Counts messages that were dropped before they reached the machine.
    pub fn note_dropped(&mut self, count: u64) {
        self.counters.messages_dropped += count;
    }

    pub(super) fn take_post(&mut self, Post { origin, sequence, publication, after }: Post, from: OriginId, now: Now) {
        let highest = self.broadcast.sequences.entry(origin).or_default();
        if origin == self.store.writer().id || sequence <= *highest {
            return;
        }
        *highest = sequence;
        if self.broadcast.waiting_bytes >= MAX_BACKLOG {
            self.release_posts();
        }
        if self.broadcast.waiting_bytes >= MAX_BACKLOG {
            self.counters.messages_dropped += 1;
            return;
        }
        let waiting = Waiting {
            post: Post { origin, sequence, publication: publication.into_owned(), after },
            from,
            since_ms: now.steady_ms,
        };
        self.broadcast.waiting_bytes += waiting.size();
        self.broadcast.waiting.entry(origin).or_default().push_back(waiting);
    }

    /// Delivers and passes on the messages whose writes have arrived.
    pub(super) fn release_posts(&mut self) {
        if self.broadcast.waiting.is_empty() {
            return;
        }
        let (clock, mut waiting) = (self.store.clock(), std::mem::take(&mut self.broadcast.waiting));
        waiting.retain(|_, queue| {
            while queue.front().is_some_and(|first| first.post.after.iter().all(|&stamp| clock.has(stamp))) {
                let Some(first) = queue.pop_front() else { break };
                self.broadcast.waiting_bytes -= first.size();
                self.outputs.push_back(Output::Deliver(first.post.publication.clone()));
                self.spread(first.post, first.from);
            }
            !queue.is_empty()
        });
        self.broadcast.waiting = waiting;
    }

    /// Drops the messages of origins that are out of reach, whose writes may never come.
    pub(super) fn drop_stranded_posts(&mut self, now: Now) {
        let is_silent = |origin: OriginId| self.reports.others.get(&origin).is_none_or(|known| !known.is_fresh(now));
        let is_stranded = |origin: &OriginId| {
            let has_waited = self.broadcast.waiting[origin]
                .front()
                .is_some_and(|first| now.steady_ms - first.since_ms > STRANDED_MS);
            has_waited && !self.is_linked(*origin) && is_silent(*origin)
        };
        let stranded: Vec<_> = self.broadcast.waiting.keys().copied().filter(is_stranded).collect();
        for waiting in stranded.iter().filter_map(|origin| self.broadcast.waiting.remove(origin)).flatten() {
            self.broadcast.waiting_bytes -= waiting.size();
            self.counters.messages_dropped += 1;
        }
    }

    fn spread(&mut self, post: Post, from: OriginId) {
        let (origin, is_small) = (post.origin, post.publication.size() <= MAX_ITEM);
        for LeadingLink { peer, id } in self.leading_links() {
            let Some(link) = self.links.get_mut(&id) else { continue };
            if peer == origin || peer == from || link.sender.direct.contains(&origin) {
                continue;
            }
            if !is_small || link.wire.outbox.backlog() >= MAX_BACKLOG {
                self.counters.messages_dropped += 1;
                continue;
            }
            let Publication { is_sharded, channel, payload } = &post.publication;
            let publication =
                Publication { is_sharded: *is_sharded, channel: channel[..].into(), payload: payload[..].into() };
            let message = match link.version {
                1 => Message::Publish { origin, sequence: post.sequence, publication },
                _ => Message::Post(Post { origin, sequence: post.sequence, publication, after: post.after.clone() }),
            };
            link.wire.send(&message, self.store.origins());
        }
    }
}
