//! The compiled scripts, by the SHA-1 of their source.
//!
//! Those that SCRIPT LOAD brought are kept until a flush, and more are refused once they fill their share of the
//! memory limit. Those that EVAL brought make way for newer ones, the least recently used first.

use std::collections::HashMap;

use mlua::RegistryKey;

use super::{Mode, Sha};
use crate::error::{Error, Result};

const MAX_PASSING: usize = 500;
/// The source of each kind of script may take the memory limit divided by this.
const SHARE: usize = 8;
/// About what the smallest script takes.
const OVERHEAD: usize = 400;

/// How long a script stays in the cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stay {
    /// Until a flush.
    Kept,
    /// Until newer ones need its room.
    Passing,
}

pub struct Entry {
    function: RegistryKey,
    mode: Mode,
    bytes: usize,
    used: u64,
}

impl Entry {
    pub fn new(function: RegistryKey, mode: Mode, source_bytes: usize) -> Self {
        Self { function, mode, bytes: source_bytes + OVERHEAD, used: 0 }
    }
}

#[derive(Default)]
pub struct Cache {
    kept: HashMap<Sha, Entry>,
    kept_bytes: usize,
    passing: HashMap<Sha, Entry>,
    passing_bytes: usize,
    uses: u64,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.kept.len() + self.passing.len()
    }

    pub fn contains(&self, sha: &Sha) -> bool {
        self.kept.contains_key(sha) || self.passing.contains_key(sha)
    }

    pub fn get(&mut self, sha: &Sha) -> Option<(&RegistryKey, Mode)> {
        let entry = self.kept.get_mut(sha).or_else(|| self.passing.get_mut(sha))?;
        self.uses += 1;
        entry.used = self.uses;
        Some((&entry.function, entry.mode))
    }

    pub fn insert(&mut self, sha: Sha, mut entry: Entry, stay: Stay, memory_limit: usize) -> Result<()> {
        self.uses += 1;
        entry.used = self.uses;
        if stay == Stay::Kept {
            self.reserve(entry.bytes, memory_limit)?;
            self.kept.insert(sha, entry);
            return Ok(());
        }
        while (self.passing.len() >= MAX_PASSING || self.passing_bytes + entry.bytes > memory_limit / SHARE)
            && let Some((&oldest, _)) = self.passing.iter().min_by_key(|(_, entry)| entry.used)
        {
            self.take_passing(oldest);
        }
        self.passing_bytes += entry.bytes;
        self.passing.insert(sha, entry);
        Ok(())
    }

    /// Makes a cached script one that is kept.
    pub fn keep(&mut self, sha: Sha, memory_limit: usize) -> Result<()> {
        if let Some(entry) = self.passing.get(&sha) {
            self.reserve(entry.bytes, memory_limit)?;
        }
        let entry = self.take_passing(sha);
        self.kept.extend(entry.map(|entry| (sha, entry)));
        Ok(())
    }

    fn reserve(&mut self, bytes: usize, memory_limit: usize) -> Result<()> {
        if self.kept_bytes + bytes > memory_limit / SHARE {
            return Err(Error::coded("OOM too many scripts are loaded; use SCRIPT FLUSH or raise lua-memory-limit"));
        }
        self.kept_bytes += bytes;
        Ok(())
    }

    fn take_passing(&mut self, sha: Sha) -> Option<Entry> {
        self.passing.remove(&sha).inspect(|entry| self.passing_bytes -= entry.bytes)
    }
}
