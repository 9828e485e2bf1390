//! The whole store as of one moment: as bytes for a file or a peer, and as a digest.

mod capture;
mod digest;

use serde::{Deserialize, Serialize};

pub use capture::Capture;
pub use digest::digest;

use super::entry::KindNumber;

/// A snapshot is a sequence of these, cut into chunks between any two.
#[derive(Serialize, Deserialize)]
pub enum Item<'a> {
    /// An element of the part named last: its member and its packed cell.
    Element(#[serde(with = "serde_bytes")] &'a [u8], #[serde(with = "serde_bytes")] &'a [u8]),
    Part {
        db: u8,
        /// A code, so that a variant is built in its order at once. That is only a hint: the declaration decides.
        kind: KindNumber,
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
    },
}
