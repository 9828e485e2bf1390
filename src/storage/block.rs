//! The framing that segments and snapshots share: a preamble, then checksummed blocks.
//!
//! A block's header has a checksum of its own, which also covers where the block lies. So a length is never trusted
//! before it is verified, and a block that was moved, or that belongs to another file, is not valid.

use super::disk::SECTOR;
use super::error::{Result, StorageError};
use super::folder::Handle;
use crate::crdt::members::VERSION;
use crate::store::Checkpoint;
use crate::tally::Buffers;

/// The magic, then the version.
pub const PREAMBLE: u64 = 12;
/// The payload's length, the payload's checksum, and the header's checksum.
pub const HEADER: usize = 16;
const READ_AHEAD: u64 = 256 << 10;

pub type Magic = [u8; 8];

/// A file has the version that the mesh writes at its `start`, so an earlier release can read it until the mesh moves on.
pub fn preamble(magic: &Magic, start: &Checkpoint) -> Vec<u8> {
    [&magic[..], &start.members.version().to_le_bytes()].concat()
}

/// Where a block lies: its file's number (0 for a snapshot) and its offset.
#[derive(Clone, Copy)]
pub struct Place {
    pub file: u64,
    pub offset: u64,
}

impl Place {
    fn checksum(self, header: &[u8]) -> [u8; 4] {
        let mut covered = [0; 28];
        covered[..8].copy_from_slice(&self.file.to_le_bytes());
        covered[8..16].copy_from_slice(&self.offset.to_le_bytes());
        covered[16..].copy_from_slice(&header[..12]);
        crc32fast::hash(&covered).to_le_bytes()
    }

    /// The payload's length and checksum, if `header` is valid here.
    fn parse(self, header: &[u8]) -> Option<(u64, u32)> {
        let (length, rest) = header.split_first_chunk()?;
        let (payload_sum, header_sum) = rest.split_first_chunk()?;
        (*header_sum == self.checksum(header)).then(|| (u64::from_le_bytes(*length), u32::from_le_bytes(*payload_sum)))
    }
}

/// Fills in the header of `block`, which is [`HEADER`] spare bytes and then the payload.
pub fn seal(block: &mut [u8], place: Place) {
    let (header, payload) = block.split_at_mut(HEADER);
    header[..8].copy_from_slice(&(payload.len() as u64).to_le_bytes());
    header[8..12].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
    let checksum = place.checksum(header);
    header[12..].copy_from_slice(&checksum);
}

/// Appends a block to `out`, with the payload that `fill` appends.
pub fn append(out: &mut Vec<u8>, place: Place, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.resize(start + HEADER, 0);
    fill(out);
    seal(&mut out[start..], place);
}

/// Why there is no valid block at some place.
#[derive(Debug)]
pub enum Flaw {
    Short,
    Magic,
    Header,
    Payload {
        end: u64,
    },
    /// Not a matter of framing: the read failed, or the version is unknown.
    Other(StorageError),
}

impl From<StorageError> for Flaw {
    fn from(error: StorageError) -> Self {
        Self::Other(error)
    }
}

impl Flaw {
    pub fn into_error(self, file: &Handle, offset: u64) -> StorageError {
        match self {
            Self::Short => file.damaged(offset, "the file ends too early"),
            Self::Magic => file.damaged(offset, "it does not begin as a zmesh file of its kind does"),
            Self::Header => file.damaged(offset, "a block's header fails its checksum"),
            Self::Payload { .. } => file.damaged(offset, "a block fails its checksum"),
            Self::Other(error) => error,
        }
    }
}

/// Reads one file's blocks through a buffer that runs ahead. It never looks at or beyond the `limit` that it is given.
#[derive(Default)]
pub struct Reader {
    buffer: Vec<u8>,
    room: Buffers,
    /// The file's offset of `buffer[0]`.
    start: u64,
    filled: usize,
}

impl Reader {
    /// Forgets what was read ahead, before moving to another file.
    pub fn reset(&mut self) {
        self.filled = 0;
    }

    /// Frees the buffer if a huge block has made it huge.
    pub fn release(&mut self) {
        if self.buffer.len() > 4 * READ_AHEAD as usize {
            *self = Self::default();
        }
    }

    fn bytes(&mut self, file: &Handle, offset: u64, length: u64, limit: u64) -> Result<&[u8], Flaw> {
        let available = limit.saturating_sub(offset);
        if length > available {
            return Err(Flaw::Short);
        }
        if offset < self.start || offset + length > self.start + self.filled as u64 {
            let wanted = length.max(available.min(READ_AHEAD)) as usize;
            // One huge block must not leave a huge buffer behind.
            if self.buffer.len() < wanted || self.buffer.len() > 4 * wanted.max(READ_AHEAD as usize) {
                self.buffer = vec![0; wanted];
                self.room.set(wanted);
            }
            self.filled = 0;
            file.read_at(offset, &mut self.buffer[..wanted])?;
            (self.start, self.filled) = (offset, wanted);
        }
        Ok(&self.buffer[(offset - self.start) as usize..][..length as usize])
    }

    pub fn preamble(&mut self, file: &Handle, magic: &Magic, limit: u64) -> Result<(), Flaw> {
        let bytes = self.bytes(file, 0, PREAMBLE, limit)?;
        match bytes.strip_prefix(magic).and_then(|rest| rest.try_into().ok()).map(u32::from_le_bytes) {
            Some(1..=VERSION) => Ok(()),
            Some(0) | None => Err(Flaw::Magic),
            Some(version) => {
                Err(StorageError::NewerVersion { path: file.path.clone(), version, known: VERSION }.into())
            }
        }
    }

    /// The verified payload of the block at `place`.
    pub fn block(&mut self, file: &Handle, place: Place, limit: u64) -> Result<&[u8], Flaw> {
        let header = self.bytes(file, place.offset, HEADER as u64, limit)?;
        let (length, checksum) = place.parse(header).ok_or(Flaw::Header)?;
        let start = place.offset + HEADER as u64;
        let payload = self.bytes(file, start, length, limit)?;
        if crc32fast::hash(payload) == checksum { Ok(payload) } else { Err(Flaw::Payload { end: start + length }) }
    }

    /// Whether `flaw` is what an interrupted write leaves at the end of a file, as opposed to damage.
    pub fn is_torn(&mut self, file: &Handle, place: Place, flaw: &Flaw, limit: u64) -> Result<bool> {
        let torn = match *flaw {
            Flaw::Short => Ok(true),
            Flaw::Magic => self.is_zero(file, 0, limit),
            Flaw::Header => self.has_block_from(file, place, limit).map(|found| !found),
            Flaw::Payload { end } => self.is_unwritten(file, place, end, limit),
            Flaw::Other(_) => Ok(false),
        };
        torn.map_err(|flaw| flaw.into_error(file, place.offset))
    }

    /// Whether the block at `place`, which has its full length, is the last and has zeros where bytes never arrived.
    fn is_unwritten(&mut self, file: &Handle, place: Place, end: u64, limit: u64) -> Result<bool, Flaw> {
        if self.has_block_from(file, Place { offset: end, ..place }, limit)? {
            return Ok(false);
        }
        for sector in ((place.offset + 1).next_multiple_of(SECTOR)..end).step_by(SECTOR as usize) {
            if self.is_zero(file, sector, limit.min(sector + SECTOR))? {
                return Ok(true);
            }
        }
        Ok(end < limit && self.is_zero(file, end - 1, limit)?)
    }

    fn is_zero(&mut self, file: &Handle, start: u64, end: u64) -> Result<bool, Flaw> {
        for offset in (start..end).step_by(READ_AHEAD as usize) {
            if self.bytes(file, offset, READ_AHEAD.min(end - offset), end)?.iter().any(|&byte| byte != 0) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn has_block_from(&mut self, file: &Handle, from: Place, limit: u64) -> Result<bool, Flaw> {
        for offset in from.offset..(limit + 1).saturating_sub(HEADER as u64) {
            let header = self.bytes(file, offset, HEADER as u64, limit)?;
            // No block is a terabyte long, which rules out most offsets without a checksum.
            if header[5..8] == [0; 3] && (Place { offset, ..from }).parse(header).is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
