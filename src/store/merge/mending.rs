//! Passing on the runs that a state merge removed because their cut was lost. See [`Cell::merge`](crate::crdt::Cell::merge).
//!
//! The remove comes from the node's *scribe*, an origin that makes no other writes. An ordinary remove also erases all
//! that its own origin wrote to the element, and version 1 has no other kind.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use crate::codec;
use crate::crdt::change::Erase;
use crate::crdt::{Change, Origin, Time};
use crate::store::entry::{Key, Kind};
use crate::store::event::Event;
use crate::store::journal::{Op, Write};
use crate::store::keyspace::Gate;
use crate::store::txn::{Offer, Replica, Txn};

/// The runs that one element has lost.
pub(super) struct Loss {
    pub db: u8,
    pub key: Key,
    pub kind: Kind,
    pub member: Key,
    pub erase: Erase,
}

pub fn scribe(replica: &Replica) -> Origin {
    let Origin { node, incarnation } = replica.journal().writer().origin.clone();
    Origin { node, incarnation: !incarnation }
}

/// Those that no op has removed yet.
#[derive(Default)]
pub struct Losses(Mutex<Vec<Loss>>);

impl Losses {
    pub(super) fn push(&self, loss: Loss) {
        self.0.lock().push(loss);
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// Makes the op that removes them.
    pub fn mend(&self, replica: &Replica) {
        let losses = std::mem::take(&mut *self.0.lock());
        let Some(first) = losses.first() else { return };
        let Ok(scribe) = replica.intern(&scribe(replica)) else { return };
        let origins =
            losses.iter().flat_map(|loss| &loss.erase.runs).map(|&(origin, _)| replica.origins().get(origin).node);
        let nodes: Vec<String> = origins.map(|node| node.to_string()).collect::<BTreeSet<_>>().into_iter().collect();
        tracing::warn!(
            "dropping increments to {} counters, such as \"{}\" in database {}: they were made by {} before the counters \
             were deleted or reset, and turned up only after all members had confirmed that",
            losses.len(),
            first.key[..first.key.len().min(64)].escape_ascii(),
            first.db,
            nodes.join(", ")
        );

        let (previous, mut body, count) = (replica.journal().time_of(scribe), Vec::new(), losses.len() as u64);
        for (time, Loss { db, key, kind, member, erase }) in (previous.0 + 1..).zip(losses) {
            let mut change = Change::Remove { erase };
            change.mirror_times(Time(time));
            codec::encode(&Write::Key { db, event: Event::Silent, key: &key }, &mut body);
            codec::encode(&Write::Element { kind: kind.number(), member: &member, change }, &mut body);
        }
        let op = Op { origin: scribe, gap: 1, span: count - 1, body: &body };
        let applied = Txn::begin(replica, Time::ZERO, Gate::Shared).receive(Offer {
            op,
            previous,
            numbering: &replica.own_numbering(),
            annex: None,
        });
        debug_assert!(applied.is_ok());
    }
}
