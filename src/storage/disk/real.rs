//! A directory of the operating system, locked for as long as it is open.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::{Disk, File};
use crate::storage::error::{Result, StorageError};

pub struct RealDisk {
    path: PathBuf,
    /// Holds the lock, which the system releases however the process ends.
    directory: fs::File,
    access: Access,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Read,
    Write,
}

impl RealDisk {
    /// Opens a node's directory for its sole use, and makes it if need be.
    pub fn open(path: &Path) -> Result<Self> {
        if !path.is_dir() {
            let failed = |error| StorageError::io("create the directory", &path.display().to_string(), &error);
            fs::create_dir_all(path).map_err(failed)?;
            // The directory's own name must survive a power cut too.
            fs::File::open(path.join("..")).and_then(|parent| parent.sync_all()).map_err(failed)?;
        }
        Self::lock(path, Access::Write)
    }

    /// Opens the directory of a stopped node for reading.
    pub fn open_read_only(path: &Path) -> Result<Self> {
        Self::lock(path, Access::Read)
    }

    fn lock(path: &Path, access: Access) -> Result<Self> {
        let shown = path.display().to_string();
        let directory = fs::File::open(path).map_err(|error| StorageError::io("open", &shown, &error))?;
        let kind = match access {
            Access::Read => FlockOperation::NonBlockingLockShared,
            Access::Write => FlockOperation::NonBlockingLockExclusive,
        };
        match flock(&directory, kind) {
            Ok(()) => Ok(Self { path: path.into(), directory, access }),
            Err(Errno::WOULDBLOCK) => Err(StorageError::Locked { path: shown }),
            Err(error) => Err(StorageError::io("lock", &shown, &error.into())),
        }
    }

    fn file(&self, name: &str, options: &mut OpenOptions) -> io::Result<Arc<dyn File>> {
        let file = options.read(true).write(self.access == Access::Write).mode(0o600).open(self.path.join(name))?;
        Ok(Arc::new(RealFile { file, size_limit: size_limit().into() }))
    }
}

impl Disk for RealDisk {
    fn path(&self, name: &str) -> String {
        if name.is_empty() { self.path.display().to_string() } else { self.path.join(name).display().to_string() }
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        // A restored snapshot may well be read-only, and is never written to.
        self.file(name, &mut OpenOptions::new()).or_else(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => {
                Ok(Arc::new(RealFile { file: fs::File::open(self.path.join(name))?, size_limit: u64::MAX.into() }) as _)
            }
            _ => Err(error),
        })
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.file(name, OpenOptions::new().create(true).truncate(true))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.directory.sync_all()
    }
}

struct RealFile {
    file: fs::File,
    /// RLIMIT_FSIZE when last looked up. A write beyond it would end the process with SIGXFSZ.
    size_limit: AtomicU64,
}

fn size_limit() -> u64 {
    getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
}

impl RealFile {
    fn check_limit(&self, size: u64) -> io::Result<()> {
        if size > self.size_limit.load(Relaxed) { Err(Errno::FBIG.into()) } else { Ok(()) }
    }

    #[cfg(target_os = "linux")]
    fn allocate(&self, offset: u64, length: u64) -> io::Result<()> {
        use rustix::fs::{FallocateFlags, fallocate};
        match rustix::io::retry_on_intr(|| fallocate(&self.file, FallocateFlags::KEEP_SIZE, offset, length)) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => self.check_free(length),
            result => Ok(result?),
        }
    }

    #[cfg(not(target_os = "linux"))]
    fn allocate(&self, _offset: u64, length: u64) -> io::Result<()> {
        self.check_free(length)
    }

    /// The next best thing where room cannot be set aside. Some file systems report no sizes at all.
    fn check_free(&self, length: u64) -> io::Result<()> {
        match rustix::fs::fstatvfs(&self.file) {
            Ok(disk) if disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < length => {
                Err(Errno::NOSPC.into())
            }
            _ => Ok(()),
        }
    }
}

impl File for RealFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.check_limit(offset + bytes.len() as u64)?;
        self.file.write_all_at(bytes, offset)
    }

    fn reserve(&self, size: u64) -> io::Result<()> {
        self.size_limit.store(size_limit(), Relaxed);
        self.check_limit(size)?;
        let current = self.size()?;
        if size > current { self.allocate(current, size - current) } else { Ok(()) }
    }

    fn may_grow_to(&self, size: u64) -> bool {
        size <= size_limit()
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}
