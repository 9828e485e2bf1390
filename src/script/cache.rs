//! The scripts' sources, by their SHA-1. Each interpreter compiles those that it needs.
//!
//! Those that SCRIPT LOAD brought are kept until a flush, and more are refused once they fill their share of the
//! memory limit. Those that EVAL brought make way for newer ones, the least recently used first.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::Sha;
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

pub struct Source {
    pub text: Box<[u8]>,
    is_kept: AtomicBool,
    is_dropped: AtomicBool,
    used: AtomicU64,
}

impl Source {
    pub fn new(text: &[u8]) -> Self {
        Self { text: text.into(), is_kept: false.into(), is_dropped: false.into(), used: 0.into() }
    }

    fn bytes(&self) -> usize {
        self.text.len() + OVERHEAD
    }

    #[inline]
    pub fn is_kept(&self) -> bool {
        self.is_kept.load(Relaxed)
    }

    pub fn is_dropped(&self) -> bool {
        self.is_dropped.load(Relaxed)
    }

    pub fn set_used(&self, number: u64) {
        self.used.store(number, Relaxed);
    }
}

#[derive(Default)]
pub struct Cache {
    kept: HashMap<Sha, Arc<Source>>,
    kept_bytes: usize,
    passing: HashMap<Sha, Arc<Source>>,
    passing_bytes: usize,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.kept.len() + self.passing.len()
    }

    pub fn bytes(&self) -> usize {
        self.kept_bytes + self.passing_bytes
    }

    pub fn get(&self, sha: &Sha) -> Option<&Arc<Source>> {
        self.kept.get(sha).or_else(|| self.passing.get(sha))
    }

    /// Adds a script, or makes a cached one stay longer. Returns the source that is cached.
    pub fn add(&mut self, sha: Sha, source: Arc<Source>, stay: Stay, memory_limit: usize) -> Result<Arc<Source>> {
        if let Some(cached) = self.get(&sha).filter(|cached| cached.is_kept() || stay == Stay::Passing) {
            return Ok(cached.clone());
        }
        if stay == Stay::Kept {
            if self.kept_bytes + source.bytes() > memory_limit / SHARE {
                return Err(Error::coded(
                    "OOM too many scripts are loaded; use SCRIPT FLUSH or raise lua-memory-limit",
                ));
            }
            let source = self.take_passing(sha).unwrap_or(source);
            source.is_kept.store(true, Relaxed);
            self.kept_bytes += source.bytes();
            self.kept.insert(sha, source.clone());
            return Ok(source);
        }
        while (self.passing.len() >= MAX_PASSING || self.passing_bytes + source.bytes() > memory_limit / SHARE)
            && let Some((&oldest, _)) = self.passing.iter().min_by_key(|(_, source)| source.used.load(Relaxed))
        {
            self.take_passing(oldest).inspect(|dropped| dropped.is_dropped.store(true, Relaxed));
        }
        self.passing_bytes += source.bytes();
        self.passing.insert(sha, source.clone());
        Ok(source)
    }

    fn take_passing(&mut self, sha: Sha) -> Option<Arc<Source>> {
        self.passing.remove(&sha).inspect(|source| self.passing_bytes -= source.bytes())
    }
}
