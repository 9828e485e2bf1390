//! The file that holds a store's state at one point: the snapshot, an export for a peer, or a merge file.
//!
//! It is a header block, the store's chunks, and an empty block that proves it whole. Reading trusts nothing, since
//! the file may come from a peer.

use super::block::{self, HEADER, PREAMBLE, Place, Reader};
use super::error::Result;
use super::folder::{Handle, SNAPSHOT_MAGIC};
use super::segment::Position;
use crate::crdt::Clock;
use crate::store::{Capture, Checkpoint, Image, Store};

const PLAIN: u8 = 0;
const LZ4: u8 = 1;
/// Larger chunks are stored plain, which bounds what a claimed length can make a reader allocate.
const MAX_COMPRESSED_CHUNK: usize = 4 << 20;
const WRITE_SIZE: usize = 256 << 10;

/// The `log_end` of a snapshot whose point need not lie in the log beside it.
pub const DETACHED: Position = Position::MAX;

#[derive(Clone)]
pub struct SnapshotInfo {
    pub clock: Clock,
    /// A log that is this long holds every write that the snapshot does.
    pub log_end: Position,
    pub size: u64,
}

fn place(offset: u64) -> Place {
    Place { file: 0, offset }
}

pub fn write(file: &Handle, capture: Capture, log_end: Position) -> Result<SnapshotInfo> {
    let clock = capture.checkpoint().clock.clone();
    let mut out = block::preamble(SNAPSHOT_MAGIC, capture.checkpoint());
    block::append(&mut out, place(PREAMBLE), |payload| {
        payload.extend(log_end.to_le_bytes());
        capture.checkpoint().encode(payload);
    });
    let (mut written, mut scratch) = (0, Vec::new());
    capture.for_each_chunk(|chunk| -> Result<()> {
        let at = place(written + out.len() as u64);
        block::append(&mut out, at, |payload| pack(chunk, payload, &mut scratch));
        if out.len() >= WRITE_SIZE {
            file.write_at(written, &out)?;
            written += out.len() as u64;
            out.clear();
        }
        Ok(())
    })?;
    let at = place(written + out.len() as u64);
    block::append(&mut out, at, |_| {});
    file.write_at(written, &out)?;
    Ok(SnapshotInfo { clock, log_end, size: written + out.len() as u64 })
}

fn pack(chunk: &[u8], payload: &mut Vec<u8>, scratch: &mut Vec<u8>) {
    if chunk.len() <= MAX_COMPRESSED_CHUNK {
        scratch.resize(lz4_flex::block::get_maximum_output_size(chunk.len()), 0);
        // Saving less than an eighth does not pay for decompressing.
        if let Ok(length) = lz4_flex::block::compress_into(chunk, scratch)
            && length < chunk.len() - chunk.len() / 8
        {
            payload.push(LZ4);
            payload.extend((chunk.len() as u32).to_le_bytes());
            payload.extend_from_slice(&scratch[..length]);
            return;
        }
    }
    payload.push(PLAIN);
    payload.extend_from_slice(chunk);
}

fn unpack<'a>(payload: &'a [u8], scratch: &'a mut Vec<u8>) -> Option<&'a [u8]> {
    match payload.split_first()? {
        (&PLAIN, chunk) => Some(chunk),
        (&LZ4, rest) => {
            let (length, compressed) = rest.split_first_chunk()?;
            let length = Some(u32::from_le_bytes(*length) as usize).filter(|&length| length <= MAX_COMPRESSED_CHUNK)?;
            scratch.resize(length, 0);
            (lz4_flex::block::decompress_into(compressed, scratch).ok()? == length).then_some(scratch)
        }
        _ => None,
    }
}

/// Verifies and decodes a whole file for `store`. `progress` is told the length of each block.
pub fn read(file: &Handle, store: &Store, progress: &mut dyn FnMut(u64)) -> Result<(Image, SnapshotInfo)> {
    let size = file.size()?;
    let mut reader = Reader::default();
    reader.preamble(file, SNAPSHOT_MAGIC, size).map_err(|flaw| flaw.into_error(file, 0))?;

    let header = reader.block(file, place(PREAMBLE), size).map_err(|flaw| flaw.into_error(file, PREAMBLE))?;
    let (log_end, checkpoint) = header.split_first_chunk().ok_or_else(|| file.damaged(PREAMBLE, "it has no header"))?;
    let checkpoint = Checkpoint::decode(checkpoint).map_err(|error| file.damaged(PREAMBLE, error))?;
    let info = SnapshotInfo { clock: checkpoint.clock.clone(), log_end: u64::from_le_bytes(*log_end), size };
    let mut builder = store.image_builder(&checkpoint).map_err(|error| file.damaged(PREAMBLE, error))?;

    let mut offset = PREAMBLE + (HEADER + header.len()) as u64;
    let mut scratch = Vec::new();
    loop {
        let payload = reader.block(file, place(offset), size).map_err(|flaw| flaw.into_error(file, offset))?;
        let length = (HEADER + payload.len()) as u64;
        if payload.is_empty() {
            if offset + length < size {
                return Err(file.damaged(offset + length, "there are bytes after its end"));
            }
            return Ok((builder.finish().map_err(|error| file.damaged(offset, error))?, info));
        }
        let chunk = unpack(payload, &mut scratch).ok_or_else(|| file.damaged(offset, "a chunk does not unpack"))?;
        builder.push(chunk).map_err(|error| file.damaged(offset, error))?;
        offset += length;
        progress(length);
    }
}
