//! The whole store as of one moment, read while clients go on writing.
//!
//! Each shard is set aside before its first change after that moment: small parts as bytes, and large ones as frozen
//! tables, which share their pages with the live ones until those are written.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::Item;
use crate::codec;
use crate::collections::{Frozen, Record};
use crate::store::entry::{PartRef, Schema};
use crate::store::journal::Checkpoint;
use crate::store::keyspace::{Duty, Gate, Keyspace, Shard, ShardId};
use crate::store::txn::Replica;

/// Chunks end at the first item past this size.
const CHUNK_BYTES: usize = 256 << 10;

enum Piece {
    Items(Box<[u8]>),
    /// A part's opening item, and its elements.
    Table {
        opening: Vec<u8>,
        table: Frozen,
    },
}

/// The shards that have been set aside and not yet read.
#[derive(Default)]
struct Captured {
    pieces: Mutex<VecDeque<Piece>>,
    is_abandoned: AtomicBool,
}

fn put_element(record: Record, out: &mut Vec<u8>) {
    codec::encode(&Item::Element(record.member, record.value), out);
}

impl Captured {
    fn add(&self, shard: &Shard) {
        if self.is_abandoned.load(Ordering::Relaxed) {
            return;
        }
        let (mut pieces, mut items) = (Vec::new(), Vec::new());
        for (key, entry) in shard.entries() {
            entry.for_each_part(shard.schema(), |PartRef { kind, view, large }| {
                let opening = Item::Part { db: shard.id().db, kind: kind.code(), key };
                if let Some(large) = large {
                    let mut bytes = Vec::new();
                    codec::encode(&opening, &mut bytes);
                    pieces.push(Piece::Table { opening: bytes, table: large.table().freeze() });
                } else {
                    codec::encode(&opening, &mut items);
                    view.all().for_each(|record| put_element(record, &mut items));
                }
            });
            if items.len() >= CHUNK_BYTES {
                pieces.push(Piece::Items(std::mem::take(&mut items).into()));
            }
        }
        pieces.extend((!items.is_empty()).then(|| Piece::Items(items.into())));
        self.pieces.lock().extend(pieces);
    }
}

struct SetAside(Arc<Captured>);

impl Duty for SetAside {
    fn changes_keys(&self) -> bool {
        false
    }

    fn run(self: Box<Self>, shard: &mut Shard) {
        self.0.add(shard);
    }
}

pub struct Capture<'s> {
    keyspace: &'s Keyspace,
    checkpoint: Checkpoint,
    captured: Arc<Captured>,
    shards: Vec<ShardId>,
}

impl<'s> Capture<'s> {
    /// Fixes the moment. The gate is shut only to note it in each shard.
    pub(in crate::store) fn new(replica: &'s Replica) -> Self {
        let keyspace = replica.keyspace();
        let _gate = keyspace.gate().pass(Gate::Exclusive);
        let checkpoint = replica.journal().checkpoint(replica.origins());
        let (captured, shards) = (Arc::<Captured>::default(), keyspace.used_shards());
        shards.iter().for_each(|&id| keyspace.assign_duty(id, Box::new(SetAside(captured.clone()))));
        Self { keyspace, checkpoint, captured, shards }
    }

    pub(super) fn schema(&self) -> &'s Schema {
        self.keyspace.schema()
    }

    pub fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    /// Passes every chunk to `write`, in order, until it fails. No lock is held while it runs.
    pub fn for_each_chunk<E>(self, mut write: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        let mut chunk = Vec::new();
        let mut emit = |chunk: &mut Vec<u8>, least: usize| {
            let written = if chunk.len() >= least { write(chunk) } else { return Ok(()) };
            chunk.clear();
            written
        };
        for &id in &self.shards {
            self.keyspace.settle(id);
            while let Some(piece) = { self.captured.pieces.lock().pop_front() } {
                match piece {
                    Piece::Items(items) => chunk.extend_from_slice(&items),
                    Piece::Table { opening, table } => {
                        chunk.extend_from_slice(&opening);
                        for record in table.all() {
                            emit(&mut chunk, CHUNK_BYTES)?;
                            put_element(record, &mut chunk);
                        }
                    }
                }
                emit(&mut chunk, CHUNK_BYTES)?;
            }
        }
        emit(&mut chunk, 1)
    }
}

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        self.captured.is_abandoned.store(true, Ordering::Relaxed);
        self.captured.pieces.lock().clear();
        self.shards.iter().for_each(|&id| self.keyspace.settle(id));
    }
}
