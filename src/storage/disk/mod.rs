//! The little that storage asks of a file system: one flat directory of files.
//!
//! Nothing survives a power cut until it is synced: a file's bytes by [`File::sync`], and the creation, renaming or
//! removal of a name by [`Disk::sync`]. Until then each change to the directory may be lost on its own.

mod memory;
mod real;

use std::io;
use std::sync::Arc;

pub use memory::MemoryDisk;
pub use real::RealDisk;

/// The unit that a disk writes whole or not at all.
pub const SECTOR: u64 = 512;

pub trait Disk: Send + Sync {
    /// How messages name a file, or with an empty name the directory.
    fn path(&self, name: &str) -> String;
    fn list(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Makes an empty file, in place of any that has this name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Atomic, and replaces `to`.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// An open file. It stays usable after it is renamed or removed.
pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    /// Fills all of `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Writes all of `bytes`. A failure may leave some of them behind.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Sets room aside for the file to grow to `size`, without changing its size.
    fn reserve(&self, size: u64) -> io::Result<()>;
    /// Whether no limit keeps the file below `size`. Unlike reserved room, a limit can change at any time.
    fn may_grow_to(&self, _size: u64) -> bool {
        true
    }
    /// Cuts the file, and gives back the room reserved beyond `size`.
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}
