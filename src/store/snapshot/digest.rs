//! A hash of the replicated state. Nodes with equal clocks must have equal digests.
//!
//! It covers live writes alone: not markers, the wall clock, or a node's private numbering and sharding. Each element
//! is hashed by itself and the hashes are added, so their order does not matter.

use xxhash_rust::xxh3::xxh3_128;

use super::Item;
use super::capture::Capture;
use crate::codec::{self, Malformed};
use crate::crdt::{Cell, Clock, Stamp};

/// The digest, and the clock that it is of.
pub fn digest(capture: Capture) -> (u128, Clock) {
    let (clock, schema) = (capture.checkpoint().clock.clone(), capture.schema());
    let names: Vec<u128> = capture.checkpoint().origins.iter().map(|o| xxh3_128(o.to_string().as_bytes())).collect();
    let name = |stamp: Stamp| (names[stamp.origin.index()], stamp.time);
    let (mut digest, mut part, mut bytes) = (0u128, 0, Vec::new());
    let hashed = capture.for_each_chunk(|mut chunk| {
        while !chunk.is_empty() {
            bytes.clear();
            match codec::take(&mut chunk)? {
                Item::Part { db, kind, key } => {
                    codec::encode(&Item::Part { db, kind: schema.kind(kind).number(), key }, &mut bytes);
                    part = xxh3_128(&bytes);
                }
                Item::Element(member, cell) => {
                    let cell = Cell::decode(cell);
                    codec::encode(&(part, serde_bytes::Bytes::new(member), cell.assigns.len()), &mut bytes);
                    for assign in cell.assigns.iter().chain(&cell.terms) {
                        codec::encode(&(name(assign.stamp), serde_bytes::Bytes::new(assign.payload)), &mut bytes);
                    }
                    for run in cell.live_runs() {
                        codec::encode(&(name(run.last_stamp()), run.cut, run.amount()), &mut bytes);
                    }
                    digest = digest.wrapping_add(if cell.is_live() || !cell.terms.is_empty() {
                        xxh3_128(&bytes)
                    } else {
                        0
                    });
                }
            }
        }
        Ok::<_, Malformed>(())
    });
    debug_assert!(hashed.is_ok());
    (digest, clock)
}
