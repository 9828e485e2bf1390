//! What other threads know of the interpreter: whether a script runs, since when, and whether it may be killed.
//!
//! A script's first write and SCRIPT KILL race for one atomic, so a killed script has written nothing.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering::SeqCst};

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
pub struct Activity {
    phase: AtomicU8,
    began_ms: AtomicU64,
    /// Whether a client gave up at the gate during a script, and so is not in the gate's queue.
    has_turned_away: AtomicBool,
    cached_scripts: AtomicUsize,
    memory: AtomicUsize,
}

impl Activity {
    pub(super) fn begin(&self) {
        self.began_ms.store(time::steady_ms(), SeqCst);
        self.phase.store(READING, SeqCst);
    }

    pub(super) fn end(&self) {
        self.phase.store(IDLE, SeqCst);
    }

    /// Whether a script is running, and has been for at least so long.
    #[inline]
    pub fn has_run_for(&self, ms: u64) -> bool {
        self.phase.load(SeqCst) != IDLE && time::steady_ms().saturating_sub(self.began_ms.load(SeqCst)) >= ms
    }

    /// Whether a script has run past `busy-reply-threshold`.
    #[inline]
    pub fn is_busy(&self, threshold_ms: u64) -> bool {
        self.has_run_for(threshold_ms) && threshold_ms > 0
    }

    /// Makes the running script one that cannot be killed, unless that comes too late.
    pub fn begin_writing(&self) -> Result<()> {
        match self.phase.compare_exchange(READING, WRITING, SeqCst, SeqCst) {
            Err(KILLED) => Err(Error::coded(KILLED_TEXT)),
            _ => Ok(()),
        }
    }

    pub fn kill(&self) -> Result<()> {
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

    pub fn note_turned_away(&self) {
        self.has_turned_away.store(true, SeqCst);
    }

    /// Whether a client was turned away since this was last asked.
    pub fn take_turned_away(&self) -> bool {
        self.has_turned_away.load(SeqCst) && self.has_turned_away.swap(false, SeqCst)
    }

    pub(super) fn set_usage(&self, cached_scripts: usize, memory: usize) {
        self.cached_scripts.store(cached_scripts, SeqCst);
        self.memory.store(memory, SeqCst);
    }

    /// The number of cached scripts, and the bytes that Lua holds.
    pub fn usage(&self) -> (usize, usize) {
        (self.cached_scripts.load(SeqCst), self.memory.load(SeqCst))
    }
}
