//! The whole store as of one moment, read while clients go on writing.
//!
//! Each shard is set aside before its first change after that moment: small parts as bytes, and large ones as frozen
//! tables, which share their pages with the live ones until those are written.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::duty::Duty;
use super::keyspace::ShardId;
use super::shard::Shard;
use super::{Checkpoint, Kind, Store};
use crate::codec;
use crate::collections::{Frozen, Record};

/// Chunks end at the first item past this size.
const CHUNK_BYTES: usize = 256 << 10;

/// A snapshot is a sequence of these, cut into chunks between any two.
#[derive(Serialize, Deserialize)]
pub enum Item<'a> {
    /// An element of the part named last: its member and its packed cell.
    Element(#[serde(with = "serde_bytes")] &'a [u8], #[serde(with = "serde_bytes")] &'a [u8]),
    Part {
        db: u8,
        kind: Kind,
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
    },
}

enum Piece {
    Items(Box<[u8]>),
    /// A part's opening item, and its elements.
    Table(Vec<u8>, Frozen),
}

/// The shards that have been set aside and not yet read.
#[derive(Default)]
pub struct Captured {
    pieces: Mutex<VecDeque<Piece>>,
    is_abandoned: AtomicBool,
}

fn put_element(record: Record, out: &mut Vec<u8>) {
    codec::encode(&Item::Element(record.member, record.value), out);
}

impl Captured {
    pub(super) fn add(&self, shard: &Shard) {
        if self.is_abandoned.load(Ordering::Relaxed) {
            return;
        }
        let (mut pieces, mut items) = (Vec::new(), Vec::new());
        for (key, entry) in shard.entries() {
            entry.for_each_part(|kind, view, large| {
                let opening = Item::Part { db: shard.id.db, kind, key };
                if let Some(large) = large {
                    let mut bytes = Vec::new();
                    codec::encode(&opening, &mut bytes);
                    pieces.push(Piece::Table(bytes, large.table.freeze()));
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

pub struct Capture<'s> {
    store: &'s Store,
    checkpoint: Checkpoint,
    captured: Arc<Captured>,
    shards: Vec<ShardId>,
}

impl Store {
    /// Fixes the moment. The gate is shut only to note it in each shard.
    pub fn capture(&self) -> Capture<'_> {
        let _gate = self.gate.write();
        let checkpoint = self.checkpoint(&self.journal.state.lock());
        let (captured, shards) = (Arc::<Captured>::default(), self.keyspace.used_shards());
        shards.iter().for_each(|&id| self.assign_duty(id, Duty::Capture(captured.clone())));
        Capture { store: self, checkpoint, captured, shards }
    }
}

impl Capture<'_> {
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
            self.store.settle(id);
            while let Some(piece) = { self.captured.pieces.lock().pop_front() } {
                match piece {
                    Piece::Items(items) => chunk.extend_from_slice(&items),
                    Piece::Table(opening, table) => {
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
        self.shards.iter().for_each(|&id| self.store.settle(id));
    }
}
