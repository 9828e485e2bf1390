//! Looking ahead in a stream that has fallen behind, for ops that can be applied side by side.

use crate::codec;
use crate::crdt::{Clock, Stamp, Time};
use crate::replication::wire::{Item, Numbering};
use crate::store::{Offer, Store};

/// Fewer are applied sooner than they are dealt out. More would keep clients from their keys for too long.
pub const FEWEST: usize = 128;
pub const MOST: usize = 1024;

/// The ops at the start of `items` that this node can take one after the other. `position` is where the stream stands.
pub fn ready_ops<'a>(items: &'a [u8], position: &Clock, store: &Store, numbering: &'a Numbering) -> Vec<Offer<'a>> {
    let (mut position, mut clock, mut ready) = (position.clone(), store.clock(), Vec::new());
    let mut take = |item: Item<'a>| {
        let (theirs, op, last) = match item {
            Item::Op(op) => (op.origin, Some(op), op.times(position.get(op.origin)).ok()?.1),
            Item::After { origin, ahead } => (origin, None, Time(position.get(origin).0.saturating_add(ahead))),
            _ => return None,
        };
        let (ours, previous) = (numbering.stamp(Stamp { origin: theirs, time: last }).ok()?, position.get(theirs));
        match op {
            Some(op) if clock.get(ours.origin) == previous && ours.origin != store.writer().id => {
                ready.push(Offer { op, previous, numbering: &numbering.ours, annex: None });
                clock.advance(ours);
            }
            None if clock.has(ours) => {}
            _ => return None,
        }
        position.advance(Stamp { origin: theirs, time: last });
        Some(())
    };
    let _ = codec::peek(items).take(MOST).try_for_each(&mut take);
    ready
}
