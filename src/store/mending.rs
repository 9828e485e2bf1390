//! Passing on the runs that a state merge removed because their cut was lost. See [`Cell::merge`](crate::crdt::Cell::merge).
//!
//! The remove comes from the node's *scribe*, an origin that makes no other writes. An ordinary remove also erases all
//! that its own origin wrote to the element, and version 1 has no other kind.

use std::collections::BTreeSet;

use super::key::Key;
use super::op::Write;
use super::{Event, Kind, Op, Store};
use crate::codec;
use crate::crdt::change::Erase;
use crate::crdt::{Change, Origin, OriginId, Time};

/// The runs that one element has lost.
pub(super) struct Loss {
    pub db: u8,
    pub key: Key,
    pub kind: Kind,
    pub member: Key,
    pub erase: Erase,
}

impl Store {
    pub fn scribe(&self) -> Origin {
        let Origin { node, incarnation } = self.writer().origin.clone();
        Origin { node, incarnation: !incarnation }
    }

    /// Whether merges have removed runs that no op has yet. No snapshot may be taken then: after a crash, only the replay
    /// of the merge would find them again.
    pub fn needs_mending(&self) -> bool {
        !self.losses.lock().is_empty()
    }

    /// Makes the op that removes them. Only one thread at a time may call this, once the merges are finished.
    pub fn mend(&self) {
        let losses = std::mem::take(&mut *self.losses.lock());
        let Some(first) = losses.first() else { return };
        let Ok(scribe) = self.intern(&self.scribe()) else { return };
        let origins = losses.iter().flat_map(|loss| &loss.erase.runs).map(|&(origin, _)| self.origins.get(origin).node);
        let nodes: Vec<String> = origins.map(|node| node.to_string()).collect::<BTreeSet<_>>().into_iter().collect();
        tracing::warn!(
            "dropping increments to {} counters, such as \"{}\" in database {}: they were made by {} before the counters \
             were deleted or reset, and turned up only after all members had confirmed that",
            losses.len(),
            first.key[..first.key.len().min(64)].escape_ascii(),
            first.db,
            nodes.join(", ")
        );

        let (previous, mut body, count) = (self.time_of(scribe), Vec::new(), losses.len() as u64);
        for (time, Loss { db, key, kind, member, erase }) in (previous.0 + 1..).zip(losses) {
            let mut change = Change::Remove { erase };
            change.mirror_times(Time(time));
            codec::encode(&Write::Key { db, event: Event::Silent, key: &key }, &mut body);
            codec::encode(&Write::Element { kind, member: &member, change }, &mut body);
        }
        let numbering: Vec<_> = (0..self.origins.count() as u32).map(OriginId).collect();
        let op = Op { origin: scribe, gap: 1, span: count - 1, body: &body };
        let applied = self.shared(Time::ZERO).receive(&op, previous, &numbering);
        debug_assert!(applied.is_ok());
    }
}
