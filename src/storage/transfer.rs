//! A state merge's two ends: the snapshot that is sent to a peer, and the one that arrives from it.
//!
//! A merge is in the log only as a reference to its file, so the file is synced under its lasting name before the
//! store hears of it, and stays until a snapshot covers it.

use std::sync::atomic::Ordering::Relaxed;

use super::Storage;
use super::error::{Result, StorageError};
use super::folder::{MERGES, Temporary};
use super::recovery::MergeFile;
use super::snapshot::{self, DETACHED};

/// A snapshot for a peer, in a file that goes when this is dropped.
pub struct Export {
    temporary: Temporary,
    size: u64,
}

impl Export {
    #[expect(clippy::len_without_is_empty, reason = "it always has a header")]
    pub fn len(&self) -> u64 {
        self.size
    }

    /// Fills all of `buffer`, which must not reach beyond [`Export::len`].
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.temporary.file.read_at(offset, buffer)
    }
}

/// A peer's snapshot as it arrives, in a file that goes when this is dropped.
pub struct Staged {
    temporary: Temporary,
    size: u64,
}

impl Staged {
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.temporary.file.write_at(self.size, bytes)?;
        self.size += bytes.len() as u64;
        Ok(())
    }
}

impl Storage {
    /// Writes a fresh snapshot for a peer. It blocks for as long as that takes.
    pub fn export(&self) -> Result<Export> {
        let temporary = self.log.folder.temporary("export")?;
        let size = snapshot::write(&temporary.file, self.store.capture(), DETACHED)?.size;
        self.state.lock().export_size = size;
        Ok(Export { temporary, size })
    }

    pub fn stage(&self) -> Result<Staged> {
        self.writable()?;
        Ok(Staged { temporary: self.log.folder.temporary("staged")?, size: 0 })
    }

    /// Verifies a peer's whole snapshot and merges it into the store. It blocks while the file is decoded,
    /// and leaves [`crate::store::Store::finish_merges`] to the caller.
    pub fn merge(&self, staged: Staged) -> Result<()> {
        let (image, _) =
            snapshot::read(&staged.temporary.file, &self.store, &mut |_| {}).map_err(|error| match error {
                StorageError::Damaged { offset, what, .. } => {
                    StorageError::BadTransfer { reason: format!("at offset {offset}, {what}") }
                }
                StorageError::NewerVersion { version, .. } => {
                    StorageError::BadTransfer { reason: format!("its format version, {version}, needs a newer zmesh") }
                }
                other => other,
            })?;
        self.writable()?;
        // Ids follow the log's position, so an old record never names a new file.
        self.next_merge.fetch_max(self.end(), Relaxed);
        let id = self.next_merge.fetch_add(1, Relaxed);
        if self.appendonly {
            staged.temporary.keep_as(&MERGES.name(id))?;
        }
        self.store.merge(image, id);
        if self.appendonly {
            // Listed only now, so that a snapshot which finds it listed is sure to hold it.
            self.state.lock().merges.push(MergeFile { id, size: staged.size });
        }
        self.flush()
    }
}
