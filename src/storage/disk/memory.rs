//! A disk in memory. It holds the backlog under `appendonly no`, and in tests it fails and loses power on demand.
//!
//! It knows what has been synced, so a crash takes away exactly what a real disk may: any unsynced change to the
//! directory, and any end of a file's unsynced bytes. What a crash does depends on its seed alone.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Disk, File, SECTOR};
use crate::tally;

/// Clones are handles to the same disk; [`MemoryDisk::deep_copy`] makes another disk.
#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<State>>);

type Names = BTreeMap<String, Arc<MemoryFile>>;

#[derive(Default)]
struct State {
    names: Names,
    synced_names: Names,
    unsynced_changes: Vec<Change>,
    faults: Faults,
    operations: u64,
}

#[derive(Default)]
struct Faults {
    capacity: Option<u64>,
    writes: bool,
    syncs: bool,
    from_operation: Option<u64>,
}

/// One atomic change to the directory. A rename does both.
struct Change {
    unlink: Option<String>,
    link: Option<(String, Arc<MemoryFile>)>,
}

impl Change {
    fn apply(&self, names: &mut Names) {
        if let Some(name) = &self.unlink {
            names.remove(name);
        }
        names.extend(self.link.clone());
    }
}

struct MemoryFile {
    disk: Weak<Mutex<State>>,
    content: Mutex<Content>,
}

#[derive(Default)]
struct Content {
    bytes: Vec<u8>,
    reserved: u64,
    /// How many of `bytes` are safe.
    synced: usize,
    /// What was safe before a cut or an overwrite that is not synced yet.
    replaced: Option<Vec<u8>>,
    /// After a failed sync Linux forgets the dirty pages, and later syncs succeed without saving them,
    /// unless they are written again.
    forgotten: Range<usize>,
}

impl Drop for Content {
    fn drop(&mut self) {
        tally::for_backlog(|| self.bytes = Vec::new());
    }
}

impl Content {
    fn room(&self) -> u64 {
        self.reserved.max(self.bytes.len() as u64)
    }

    fn change_from(&mut self, offset: usize) {
        if offset < self.synced {
            self.replaced.get_or_insert_with(|| self.bytes[..self.synced].to_vec());
            self.synced = offset;
        }
    }

    fn after_crash(&self, random: &mut fastrand::Rng) -> Vec<u8> {
        if let Some(replaced) = self.replaced.as_ref().filter(|_| random.bool()) {
            return replaced.clone();
        }
        let mut bytes = self.bytes.clone();
        let tear = random.u64(self.synced as u64..=bytes.len() as u64) as usize;
        match random.u8(..4) {
            0 => bytes.truncate(self.synced),
            1 => bytes.truncate(tear),
            // The size reached the disk and the last sectors did not.
            2 => bytes[(tear - tear % SECTOR as usize).max(self.synced)..].fill(0),
            _ => {}
        }
        bytes
    }
}

impl State {
    /// Counts an operation that changes something, and fails it if its time has come.
    fn operate(&mut self) -> io::Result<()> {
        self.operations += 1;
        injected(self.faults.from_operation.is_some_and(|first| self.operations > first))
    }

    fn used(&self) -> u64 {
        self.names.values().map(|file| file.content.lock().room()).sum()
    }

    fn free(&self) -> u64 {
        self.faults.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.used()))
    }

    fn find(&self, name: &str) -> io::Result<Arc<MemoryFile>> {
        self.names.get(name).cloned().ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn change(&mut self, change: Change) {
        change.apply(&mut self.names);
        self.unsynced_changes.push(change);
    }
}

fn injected(fails: bool) -> io::Result<()> {
    if fails { Err(io::Error::other("input/output error")) } else { Ok(()) }
}

impl MemoryDisk {
    pub fn new() -> Self {
        Self::default()
    }

    /// Cuts the power and turns it on again. Injected errors end, the capacity stays, and files that were open no
    /// longer reach the disk.
    pub fn crash(&self, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut state = self.0.lock();
        let mut names = std::mem::take(&mut state.synced_names);
        for change in state.unsynced_changes.drain(..).filter(|_| random.bool()) {
            change.apply(&mut names);
        }
        let survivor =
            |(name, file): (_, Arc<MemoryFile>)| (name, self.synced_file(file.content.lock().after_crash(&mut random)));
        state.names = names.into_iter().map(survivor).collect();
        state.synced_names = state.names.clone();
        state.faults = Faults { capacity: state.faults.capacity, ..Faults::default() };
    }

    /// A new, healthy disk with the files as they read now: a backup.
    pub fn deep_copy(&self) -> Self {
        let copy = Self::new();
        for (name, file) in &self.0.lock().names {
            copy.put(name, file.content.lock().bytes.clone());
        }
        copy
    }

    /// A file's bytes.
    pub fn get(&self, name: &str) -> Option<Vec<u8>> {
        self.0.lock().names.get(name).map(|file| file.content.lock().bytes.clone())
    }

    /// Puts a file in place, synced, whatever faults are set.
    pub fn put(&self, name: &str, bytes: Vec<u8>) {
        let file = self.synced_file(bytes);
        let mut state = self.0.lock();
        state.names.insert(name.into(), file.clone());
        state.synced_names.insert(name.into(), file);
    }

    /// The bytes that the files take up, with the room reserved for them.
    pub fn used(&self) -> u64 {
        self.0.lock().used()
    }

    /// Makes the disk full once [`MemoryDisk::used`] reaches `bytes`.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.0.lock().faults.capacity = bytes;
    }

    /// Makes each write fail halfway, or work again.
    pub fn fail_writes(&self, fail: bool) {
        self.0.lock().faults.writes = fail;
    }

    /// Makes each sync fail, or work again.
    pub fn fail_syncs(&self, fail: bool) {
        self.0.lock().faults.syncs = fail;
    }

    /// Lets so many more operations change the disk and fails all later ones, as if the process had died there.
    pub fn fail_after(&self, operations: Option<u64>) {
        let mut state = self.0.lock();
        state.faults.from_operation = operations.map(|operations| state.operations + operations);
    }

    /// How many operations have tried to change or sync the disk.
    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    fn synced_file(&self, bytes: Vec<u8>) -> Arc<MemoryFile> {
        let content = Content { synced: bytes.len(), bytes, reserved: 0, replaced: None, forgotten: 0..0 };
        Arc::new(MemoryFile { disk: Arc::downgrade(&self.0), content: Mutex::new(content) })
    }
}

impl Disk for MemoryDisk {
    fn path(&self, name: &str) -> String {
        format!("memory/{name}")
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().names.keys().cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(self.0.lock().find(name)?)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut state = self.0.lock();
        state.operate()?;
        let file = self.synced_file(Vec::new());
        state.change(Change { unlink: None, link: Some((name.into(), file.clone())) });
        Ok(file)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        let file = state.find(from)?;
        state.change(Change { unlink: Some(from.into()), link: Some((to.into(), file)) });
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        let file = state.find(name)?;
        // Forget an unsynced creation, or a temporary file's bytes would stay in memory until the next sync.
        let creates = |change: &Change| {
            change.unlink.is_none() && change.link.as_ref().is_some_and(|(_, linked)| Arc::ptr_eq(linked, &file))
        };
        state.unsynced_changes.retain(|change| !creates(change));
        state.change(Change { unlink: Some(name.into()), link: None });
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        injected(state.faults.syncs)?;
        state.synced_names = state.names.clone();
        state.unsynced_changes.clear();
        Ok(())
    }
}

impl MemoryFile {
    /// Counts an operation and asks the disk about it. The disk's lock is never taken inside a file's.
    fn operate<T>(&self, ask: impl FnOnce(&State) -> T) -> io::Result<T> {
        let disk = self.disk.upgrade().ok_or(ErrorKind::NotFound)?;
        let mut state = disk.lock();
        state.operate()?;
        Ok(ask(&state))
    }
}

impl File for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.content.lock().bytes.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let content = self.content.lock();
        let bytes = content.bytes.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (free, fails) = self.operate(|state| (state.free(), state.faults.writes))?;
        let mut content = self.content.lock();
        let fits = content.room().saturating_add(free).saturating_sub(offset).min(bytes.len() as u64) as usize;
        let (offset, taken) = (offset as usize, &bytes[..if fails { fits / 2 } else { fits }]);
        let old = content.bytes.get(offset..).unwrap_or_default();
        if let Some(same) = old.iter().zip(taken).position(|(old, new)| old != new) {
            content.change_from(offset + same);
        }
        if offset <= content.forgotten.start {
            content.forgotten.start = content.forgotten.start.max(offset + taken.len());
        }
        if content.bytes.len() < offset {
            tally::for_backlog(|| content.bytes.resize(offset, 0));
        }
        let (over, beyond) = taken.split_at(taken.len().min(content.bytes.len() - offset));
        content.bytes[offset..][..over.len()].copy_from_slice(over);
        tally::for_backlog(|| content.bytes.extend_from_slice(beyond));
        injected(fails)?;
        if fits < bytes.len() { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn reserve(&self, size: u64) -> io::Result<()> {
        let free = self.operate(State::free)?;
        let mut content = self.content.lock();
        if size.saturating_sub(content.room()) > free {
            return Err(ErrorKind::StorageFull.into());
        }
        content.reserved = content.reserved.max(size);
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.operate(|_| ())?;
        let mut content = self.content.lock();
        content.change_from(size as usize);
        tally::for_backlog(|| {
            content.bytes.resize(size as usize, 0);
            content.bytes.shrink_to_fit();
        });
        content.forgotten.end = content.forgotten.end.min(size as usize);
        content.reserved = 0;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let fails = self.operate(|state| state.faults.syncs)?;
        let mut content = self.content.lock();
        if fails {
            content.forgotten = content.synced..content.bytes.len();
        }
        injected(fails)?;
        if content.forgotten.is_empty() {
            content.synced = content.bytes.len();
            content.replaced = None;
        }
        Ok(())
    }
}
