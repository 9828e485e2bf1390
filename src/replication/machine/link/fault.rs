//! Why a node closes a link. The text follows the peer's name in the log.

use crate::codec::Malformed;
use crate::storage::StorageError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("it sent nonsense: {0}")]
    Nonsense(#[from] Malformed),
    #[error("it went silent")]
    Silent,
    #[error("it does not read what is sent to it")]
    Stuck,
    #[error("it started again, and has a new link")]
    Restarted,
    #[error("one of the two was forgotten")]
    Forgotten,
    #[error("it knows only protocol version 1, and the mesh has moved on")]
    Outdated,
    #[error("the snapshot that was asked for did not come")]
    NoSnapshot,
    #[error("the log has no room for one of its ops: {0}")]
    NoRoom(String),
    #[error("a state merge failed: {0}")]
    Merge(#[from] StorageError),
}
