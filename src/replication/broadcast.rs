//! Published messages on their way through the mesh. They are not logged: a node that is out of reach misses them.
//!
//! A node passes a message on to the peers that do not hear its origin themselves. Each origin numbers its messages,
//! and a node takes only a number higher than any before, so none is delivered twice.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::frame::MAX_ITEM;
use super::message::Message;
use super::{Mesh, Output};
use crate::crdt::OriginId;

/// A peer that is this far behind misses messages.
pub const MAX_BACKLOG: usize = 32 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Publication<'a> {
    pub is_sharded: bool,
    #[serde(borrow, with = "serde_bytes")]
    pub channel: Cow<'a, [u8]>,
    #[serde(borrow, with = "serde_bytes")]
    pub payload: Cow<'a, [u8]>,
}

impl Publication<'_> {
    pub fn into_owned(self) -> Publication<'static> {
        let Self { is_sharded, channel, payload } = self;
        Publication { is_sharded, channel: channel.into_owned().into(), payload: payload.into_owned().into() }
    }

    pub fn size(&self) -> usize {
        self.channel.len() + self.payload.len()
    }
}

/// The highest number taken from each origin, this node's own included.
pub type Sequences = BTreeMap<OriginId, u64>;

impl Mesh {
    /// Sends a message that a client published here. Call [`Self::poll`] first, and it follows the writes before it.
    pub fn publish(&mut self, publication: Publication) {
        let me = self.store.writer().id;
        let sequence = self.published.entry(me).or_default();
        *sequence += 1;
        let sequence = *sequence;
        self.spread(me, sequence, publication, me);
    }

    pub(super) fn take_publication(
        &mut self,
        origin: OriginId,
        sequence: u64,
        publication: Publication,
        from: OriginId,
    ) {
        let highest = self.published.entry(origin).or_default();
        if origin != self.store.writer().id && sequence > *highest {
            *highest = sequence;
            self.outputs.push_back(Output::Deliver(publication.clone().into_owned()));
            self.spread(origin, sequence, publication, from);
        }
    }

    fn spread(&mut self, origin: OriginId, sequence: u64, publication: Publication, from: OriginId) {
        let is_small = publication.size() <= MAX_ITEM;
        let message = Message::Publish { origin, sequence, publication };
        for (peer, id) in self.leading_links() {
            let Some(link) = self.links.get_mut(&id) else { continue };
            if peer == origin || peer == from || link.sender.direct.contains(&origin) {
                continue;
            }
            if is_small && link.wire.outbox.backlog() < MAX_BACKLOG {
                link.wire.send(&message, self.store.origins());
            } else {
                self.counters.messages_dropped += 1;
            }
        }
    }
}
