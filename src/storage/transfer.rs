//! A state merge's two ends: the snapshot that is sent to a peer, and the one that arrives from it.
//!
//! A merge is in the log only as a reference to its file, so the file is synced under its lasting name before the
//! store hears of it, and stays until a snapshot covers it.
//!
//! Both ends use the data directory. A node with `appendonly no` must not depend on its disk, so if that fails it uses
//! memory.

use std::sync::atomic::Ordering::Relaxed;

use super::Storage;
use super::error::{Result, StorageError};
use super::folder::{Folder, MERGES, Temporary};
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
    /// Where the file moves if its disk fails.
    fallback: Option<Folder>,
}

impl Staged {
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        if let Err(error) = self.temporary.file.write_at(self.size, bytes) {
            let memory = fall_back(self.fallback.take(), error)?;
            self.move_to(&memory)?;
            self.temporary.file.write_at(self.size, bytes)?;
        }
        self.size += bytes.len() as u64;
        Ok(())
    }

    fn move_to(&mut self, folder: &Folder) -> Result<()> {
        const STEP: u64 = 1 << 20;
        let (moved, mut buffer) = (folder.temporary("staged")?, Vec::new());
        for offset in (0..self.size).step_by(STEP as usize) {
            buffer.resize((self.size - offset).min(STEP) as usize, 0);
            self.temporary.file.read_at(offset, &mut buffer)?;
            moved.file.write_at(offset, &buffer)?;
        }
        self.temporary = moved;
        Ok(())
    }
}

/// The folder to go on in after the disk's `error`, if there is one.
fn fall_back(fallback: Option<Folder>, error: StorageError) -> Result<Folder> {
    let Some(memory) = fallback else { return Err(error) };
    tracing::warn!("keeping a snapshot in transit in memory: {error}");
    Ok(memory)
}

impl Storage {
    fn fallback(&self) -> Option<Folder> {
        (!self.appendonly).then(|| self.log.folder.clone())
    }

    /// Writes a fresh snapshot for a peer. It blocks for as long as that takes.
    pub fn export(&self) -> Result<Export> {
        self.export_to(&self.folder).or_else(|error| self.export_to(&fall_back(self.fallback(), error)?))
    }

    fn export_to(&self, folder: &Folder) -> Result<Export> {
        let temporary = folder.temporary("export")?;
        let size = self.transit(|| snapshot::write(&temporary.file, self.store.capture(), DETACHED))?.size;
        self.state.lock().export_size = size;
        Ok(Export { temporary, size })
    }

    pub fn stage(&self) -> Result<Staged> {
        self.writable()?;
        let mut fallback = self.fallback();
        let temporary = match self.folder.temporary("staged") {
            Ok(temporary) => temporary,
            Err(error) => fall_back(fallback.take(), error)?.temporary("staged")?,
        };
        Ok(Staged { temporary, size: 0, fallback })
    }

    /// Verifies a peer's whole snapshot and merges it into the store. It blocks for as long as that takes.
    pub fn merge(&self, staged: Staged) -> Result<()> {
        self.transit(|| {
            let begun = self.begin_merge(staged);
            self.store.finish_merges();
            self.store.mend();
            begun.and_then(|()| self.flush())
        })
    }

    fn begin_merge(&self, staged: Staged) -> Result<()> {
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
