//! What a connection has asked for with CLIENT TRACKING.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::node::events::tracking::Tracker;

/// Which keys it hears of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Those that it has read.
    Reads,
    /// Those of them that it read just after CLIENT CACHING YES.
    OptIn,
    /// Those of them that it did not read just after CLIENT CACHING NO.
    OptOut,
    /// All that have one of its prefixes.
    Broadcast,
}

pub struct Caching {
    pub tracker: Arc<Tracker>,
    pub mode: Mode,
    pub prefixes: BTreeSet<Vec<u8>>,
    pub skips_own_writes: bool,
    /// Whether CLIENT CACHING came just before.
    pub has_opted: bool,
}

impl Caching {
    #[inline]
    pub fn tracks_reads(&self) -> bool {
        match self.mode {
            Mode::Reads => true,
            Mode::OptIn => self.has_opted,
            Mode::OptOut => !self.has_opted,
            Mode::Broadcast => false,
        }
    }
}
