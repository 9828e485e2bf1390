//! The files of a data directory: their names, and operations on them whose errors say which file failed.
//!
//! A file that must appear whole is written under a temporary name, synced, and renamed. A start removes the
//! temporary files that a crash left.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::disk::{Disk, File};
use super::error::{Result, StorageError};

pub const SNAPSHOT: &str = "snapshot.zmesh";
pub const HEAD: &str = "log.head";
pub const IDENTITY: &str = "identity";
pub const PEERS: &str = "peers";
pub const SEGMENTS: Series = Series("log-");
pub const MERGES: Series = Series("merge-");
const TEMPORARY: &str = ".zmesh-tmp";

/// How a snapshot begins, under whatever name.
pub const SNAPSHOT_MAGIC: &[u8; 8] = b"zmeshsnp";

/// Text files hold a few lines; more than this is some other file.
const MAX_TEXT: u64 = 1 << 20;

/// Files that differ by a number.
#[derive(Clone, Copy)]
pub struct Series(&'static str);

impl Series {
    pub fn name(self, number: u64) -> String {
        format!("{}{number:010}.zmesh", self.0)
    }

    /// The numbers of this series among `names`, in order.
    pub fn among(self, names: &[String]) -> Vec<u64> {
        let number = |name: &String| {
            let number = name.strip_prefix(self.0)?.strip_suffix(".zmesh")?.parse().ok()?;
            (number < 1 << 63 && self.name(number) == *name).then_some(number)
        };
        let mut numbers: Vec<_> = names.iter().filter_map(number).collect();
        numbers.sort_unstable();
        numbers
    }
}

#[derive(Clone)]
pub struct Folder {
    disk: Arc<dyn Disk>,
    temporaries: Arc<AtomicU64>,
}

impl Folder {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, temporaries: Arc::default() }
    }

    pub fn path(&self, name: &str) -> String {
        self.disk.path(name)
    }

    fn named<T>(&self, action: &'static str, name: &str, result: io::Result<T>) -> Result<T> {
        result.map_err(|error| StorageError::io(action, &self.path(name), &error))
    }

    pub fn list(&self) -> Result<Vec<String>> {
        self.named("list", "", self.disk.list())
    }

    pub fn open(&self, name: &str) -> Result<Handle> {
        Ok(Handle { file: self.named("open", name, self.disk.open(name))?, path: self.path(name) })
    }

    pub fn open_if_present(&self, name: &str) -> Result<Option<Handle>> {
        match self.disk.open(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            result => Ok(Some(Handle { file: self.named("open", name, result)?, path: self.path(name) })),
        }
    }

    pub fn create(&self, name: &str) -> Result<Handle> {
        Ok(Handle { file: self.named("create", name, self.disk.create(name))?, path: self.path(name) })
    }

    /// Removes a file for good, so that removals survive a crash in the order in which they were made.
    pub fn remove(&self, name: &str) -> Result<()> {
        match self.disk.remove(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            result => self.named("remove", name, result)?,
        }
        self.sync()
    }

    pub fn sync(&self) -> Result<()> {
        self.named("sync", "", self.disk.sync())
    }

    pub fn temporary(&self, purpose: &str) -> Result<Temporary> {
        let name = format!("{purpose}.{}{TEMPORARY}", self.temporaries.fetch_add(1, Relaxed));
        Ok(Temporary { file: self.create(&name)?, folder: self.clone(), name: Some(name) })
    }

    pub fn remove_temporaries(&self) -> Result<()> {
        self.list()?.iter().filter(|name| name.ends_with(TEMPORARY)).try_for_each(|name| self.remove(name))
    }

    pub fn read_text(&self, name: &str) -> Result<Option<String>> {
        let Some(file) = self.open_if_present(name)? else { return Ok(None) };
        let size = file.size()?;
        if size > MAX_TEXT {
            return Err(self.bad_text(name, "it is too long"));
        }
        let mut bytes = vec![0; size as usize];
        file.read_at(0, &mut bytes)?;
        String::from_utf8(bytes).map(Some).map_err(|_| self.bad_text(name, "it is not text"))
    }

    /// Replaces a file atomically.
    pub fn write_text(&self, name: &str, text: &str) -> Result<()> {
        let temporary = self.temporary(name)?;
        temporary.file.write_at(0, text.as_bytes())?;
        temporary.keep_as(name)
    }

    pub fn bad_text(&self, name: &str, what: impl Into<String>) -> StorageError {
        StorageError::BadText { path: self.path(name), what: what.into() }
    }

    /// Refuses a directory with no data that zmesh reads, but with Redis's or a backup under another name: starting
    /// empty would look like loss.
    pub fn refuse_unread_data(&self) -> Result<()> {
        let names = self.list()?;
        if names.iter().any(|name| name == SNAPSHOT || name == HEAD) || !SEGMENTS.among(&names).is_empty() {
            return Ok(());
        }
        let of_redis = |name: &&String| name.ends_with(".rdb") || name.ends_with(".aof") || *name == "appendonlydir";
        if let Some(name) = names.iter().filter(of_redis).min() {
            return Err(StorageError::RedisFiles { path: self.path(name) });
        }
        let is_own = |name: &str| name.ends_with(TEMPORARY) || name.starts_with(MERGES.0);
        let is_snapshot = |name: &str| {
            let mut magic = [0; 8];
            self.open(name).and_then(|file| file.read_at(0, &mut magic)).is_ok() && magic == *SNAPSHOT_MAGIC
        };
        let backup = names.iter().filter(|name| name.contains(".zmesh") && !is_own(name) && is_snapshot(name)).min();
        backup.map_or(Ok(()), |name| Err(StorageError::Misnamed { path: self.path(name) }))
    }
}

/// An open file that knows its path.
#[derive(Clone)]
pub struct Handle {
    file: Arc<dyn File>,
    pub path: String,
}

impl Handle {
    fn named<T>(&self, action: &'static str, result: io::Result<T>) -> Result<T> {
        result.map_err(|error| StorageError::io(action, &self.path, &error))
    }

    pub fn size(&self) -> Result<u64> {
        self.named("read", self.file.size())
    }

    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.named("read", self.file.read_at(offset, buffer))
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.named("write to", self.file.write_at(offset, bytes))
    }

    pub fn reserve(&self, size: u64) -> Result<()> {
        self.named("make room for", self.file.reserve(size))
    }

    pub fn may_grow_to(&self, size: u64) -> bool {
        self.file.may_grow_to(size)
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        self.named("truncate", self.file.truncate(size))
    }

    pub fn sync(&self) -> Result<()> {
        self.named("sync", self.file.sync())
    }

    pub fn damaged(&self, offset: u64, what: impl ToString) -> StorageError {
        StorageError::Damaged { path: self.path.clone(), offset, what: what.to_string(), salvage: None }
    }
}

/// A file that is removed when dropped, unless it is kept.
pub struct Temporary {
    pub file: Handle,
    folder: Folder,
    name: Option<String>,
}

impl Temporary {
    /// Syncs the file and gives it its lasting name.
    pub fn keep_as(mut self, name: &str) -> Result<()> {
        self.file.sync()?;
        if let Some(current) = &self.name {
            self.folder.named("replace", name, self.folder.disk.rename(current, name))?;
        }
        self.name = None;
        self.folder.sync()
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.name.as_ref().map(|name| self.folder.disk.remove(name)) {
            tracing::debug!("{} stays until the next start: {error}", self.file.path);
        }
    }
}
