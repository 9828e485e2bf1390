//! Work that reads or writes all the data. The state machine hands it out, so that links go on meanwhile.

use super::link::{Fault, LinkId, LongOp};
use crate::crdt::Clock;
use crate::storage::{Export, Staged, Storage, StorageError};
use crate::store::{Receipt, Store};
use crate::tally;

pub enum Job {
    /// Write a snapshot for the numbered subscription of a link.
    Export {
        link: LinkId,
        number: u64,
    },
    Merge(LinkId, Staged),
    Digest,
    /// Apply an op that takes long, or whose keys are held for long.
    Apply(Box<LongOp>),
}

pub enum Done {
    Exported { link: LinkId, number: u64, result: Result<Export, StorageError> },
    Merged { link: LinkId, result: Result<(), StorageError> },
    Digested { clock: Clock, digest: u128 },
    Applied(Result<Receipt, Fault>),
}

impl Job {
    pub fn run(self, store: &Store, storage: &Storage) -> Done {
        match self {
            Self::Export { link, number } => Done::Exported { link, number, result: storage.export() },
            Self::Merge(link, staged) => Done::Merged { link, result: storage.merge(staged) },
            Self::Apply(op) => Done::Applied(match store.receive_patiently(op.offer()) {
                Ok(received) => received.map_err(Fault::from),
                Err(reason) => Err(Fault::NoRoom(reason)),
            }),
            Self::Digest => {
                let (digest, clock) = tally::transit(|| store.digest());
                Done::Digested { clock, digest }
            }
        }
    }
}
