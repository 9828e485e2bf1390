//! What other threads know of an interpreter: whether a script runs, since when, and whether it may be killed.
//!
//! A script's first write and SCRIPT KILL race for one atomic, so a killed script has written nothing.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};

use crate::error::{Error, Result};
use crate::time;

const IDLE: u8 = 0;
const READING: u8 = 1;
const WRITING: u8 = 2;
const KILLED: u8 = 3;

pub(super) const KILLED_TEXT: &str = "ERR Script killed by user with SCRIPT KILL...";

pub fn not_busy() -> Error {
    Error::coded("NOTBUSY No scripts in execution right now.")
}

#[derive(Default)]
#[repr(align(64))]
pub struct Activity {
    phase: AtomicU8,
    began_ms: AtomicU64,
    memory: AtomicUsize,
}

impl Activity {
    pub(super) fn begin(&self) {
        self.began_ms.store(time::steady_ms(), Relaxed);
        self.phase.store(READING, Release);
    }

    pub(super) fn end(&self) {
        self.phase.store(IDLE, Release);
    }

    /// How long its script has run, if it runs one.
    pub(super) fn running_ms(&self, now_ms: u64) -> Option<u64> {
        (self.phase.load(SeqCst) != IDLE).then(|| now_ms.saturating_sub(self.began_ms.load(SeqCst)))
    }

    /// Ends the running script, whose writes are going to be undone.
    pub fn abandon(&self) {
        self.phase.store(KILLED, SeqCst);
    }

    /// Makes the running script one that cannot be killed, unless that comes too late.
    pub fn begin_writing(&self) -> Result<()> {
        match self.phase.compare_exchange(READING, WRITING, SeqCst, SeqCst) {
            Err(KILLED) => Err(Error::coded(KILLED_TEXT)),
            _ => Ok(()),
        }
    }

    pub(super) fn kill(&self) -> Result<()> {
        match self.phase.compare_exchange(READING, KILLED, SeqCst, SeqCst) {
            Err(IDLE) => Err(not_busy()),
            Err(WRITING) => Err(Error::coded(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait \
                 the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            )),
            _ => Ok(()),
        }
    }

    #[inline]
    pub(super) fn is_killed(&self) -> bool {
        self.phase.load(SeqCst) == KILLED
    }

    pub(super) fn set_memory(&self, bytes: usize) {
        self.memory.store(bytes, Relaxed);
    }

    /// The bytes that its Lua holds.
    pub(super) fn memory(&self) -> usize {
        self.memory.load(Relaxed)
    }
}
