//! One file of the log, and `log.head`, which names the last such file.
//!
//! A segment's first block says where in the log it begins and what the store's state was there, so it can be read
//! without the segments before it. The head names a segment only once that one's header, and all of the log before
//! it, is synced. So only the named segment and later ones can have been torn by a crash.

use super::block::{self, Flaw, HEADER, Magic, PREAMBLE, Place, Reader};
use super::error::Result;
use super::folder::{Folder, HEAD, Handle, SEGMENTS};
use crate::store::Checkpoint;

const MAGIC: &Magic = b"zmeshlog";

/// A count of bytes over the whole log, including the segments that are gone. It never goes back while a node runs.
pub type Position = u64;

pub struct Segment {
    pub number: u64,
    /// The position of the file's first byte.
    pub base: Position,
    pub checkpoint: Checkpoint,
    /// The offset of the first block of records.
    pub body: u64,
    pub file: Handle,
}

impl Segment {
    /// Writes the header into an empty file.
    pub fn begin(file: Handle, number: u64, base: Position, checkpoint: Checkpoint) -> Result<Self> {
        let mut header = block::preamble(MAGIC, &checkpoint);
        block::append(&mut header, Place { file: number, offset: PREAMBLE }, |payload| {
            payload.extend(base.to_le_bytes());
            checkpoint.encode(payload);
        });
        file.write_at(0, &header)?;
        Ok(Self { number, base, checkpoint, body: header.len() as u64, file })
    }

    /// Reads the header, or says at which offset it is flawed.
    pub fn read(file: &Handle, number: u64, size: u64, reader: &mut Reader) -> Result<Self, (u64, Flaw)> {
        reader.preamble(file, MAGIC, size).map_err(|flaw| (0, flaw))?;
        let payload =
            reader.block(file, Place { file: number, offset: PREAMBLE }, size).map_err(|flaw| (PREAMBLE, flaw))?;
        let invalid = |what: String| (PREAMBLE, Flaw::Other(file.damaged(PREAMBLE, what)));
        let (base, checkpoint) = payload
            .split_first_chunk()
            .map(|(base, rest)| (u64::from_le_bytes(*base), rest))
            .filter(|&(base, _)| base < 1 << 62)
            .ok_or_else(|| invalid("the header holds no position".into()))?;
        let checkpoint = Checkpoint::decode(checkpoint).map_err(|error| invalid(error.to_string()))?;
        Ok(Self { number, base, checkpoint, body: PREAMBLE + (HEADER + payload.len()) as u64, file: file.clone() })
    }

    pub fn place(&self, offset: u64) -> Place {
        Place { file: self.number, offset }
    }
}

pub fn read_head(folder: &Folder) -> Result<Option<u64>> {
    let number = |text: String| SEGMENTS.among(&[text.trim_end().into()]).pop();
    let bad = || folder.bad_text(HEAD, "it does not name a log segment");
    folder.read_text(HEAD)?.map(|text| number(text).ok_or_else(bad)).transpose()
}

pub fn write_head(folder: &Folder, number: u64) -> Result<()> {
    folder.write_text(HEAD, &format!("{}\n", SEGMENTS.name(number)))
}

/// Removes a log that a snapshot covers. The oldest segment goes first, so what a crash leaves is still a valid log.
pub fn remove_all(folder: &Folder) -> Result<()> {
    folder.remove(HEAD)?;
    SEGMENTS.among(&folder.list()?).into_iter().try_for_each(|number| folder.remove(&SEGMENTS.name(number)))
}
