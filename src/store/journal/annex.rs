//! An op's *annex*: the bulk of a very large op, which goes into the log in pieces ahead of it, so that no write waits for
//! more than one piece.
//!
//! The pieces mean nothing by themselves. They lie in the op's own segment, among other records but not among the pieces
//! of another annex, and a piece at offset zero begins anew.

use std::sync::{Arc, Weak};

use serde::{Deserialize, Serialize};

use crate::codec::Malformed;
use crate::crdt::OriginId;

/// An annex that is longer travels by state merge.
pub const MAX_SENT: usize = 1 << 30;
pub(super) const PIECE_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Piece<'a> {
    pub offset: usize,
    #[serde(with = "serde_bytes")]
    pub bytes: &'a [u8],
}

impl Piece<'_> {
    /// Says that the pieces so far have no op.
    pub const WITHDRAWAL: Self = Self { offset: 0, bytes: &[] };

    pub fn add_to(self, annex: &mut Vec<u8>) -> Result<(), Malformed> {
        if self.offset == 0 {
            *annex = Vec::new();
        }
        if self.offset != annex.len() {
            return Err(Malformed("a piece of an op is out of place"));
        }
        annex.extend_from_slice(self.bytes);
        Ok(())
    }
}

/// An annex that is in memory.
#[derive(Clone, Copy)]
pub struct Annex<'a> {
    /// Lives for as long as the op may yet come.
    pub owner: &'a Arc<()>,
    pub bytes: &'a [u8],
}

/// The annex that the log has the beginning of.
pub(super) struct Staged {
    pub owner: Weak<()>,
    pub origin: OriginId,
    pub len: usize,
}

impl Staged {
    pub fn is_of(&self, annex: Annex) -> bool {
        self.owner.as_ptr() == Arc::as_ptr(annex.owner)
    }
}

/// Writes the log's buffer out.
pub trait Sink: Send + Sync {
    /// Fails unless so many more bytes fit.
    fn make_room(&self, bytes: usize) -> Result<(), String>;

    fn write_out(&self) -> Result<(), String>;
}
