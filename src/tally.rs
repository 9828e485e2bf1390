//! The count of allocated bytes, kept apart by what they are for.
//!
//! The allocator counts every allocation and release to the *account* that the calling thread is on. That is the
//! node's data, except while the thread works on the backlog in memory or on a snapshot in transit.
//!
//! The backlog's bytes are allocated and freed on its account. What is in transit may well be kept, and may replace
//! data, so when the last transit ends its balance moves to the data. The buffers of the links and the log are allocated amid work on the
//! data, so they are measured instead, and [moved](Buffers) to the backlog's account.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;

/// Threads take the data's tallies in turn, so that busy ones seldom share one.
const DATA_TALLIES: usize = 16;
const TRANSIT: usize = DATA_TALLIES;
const BACKLOG: usize = DATA_TALLIES + 1;
const TALLIES: usize = DATA_TALLIES + 2;
const UNASSIGNED: usize = usize::MAX;
/// Adding up the tallies is slow, so the peak is looked at only when one of them passes a multiple of 1 MB.
const PEAK_STEP_BITS: u32 = 20;

/// Bytes allocated less bytes freed.
static BYTES: [CachePadded<AtomicIsize>; TALLIES] = [const { CachePadded::new(AtomicIsize::new(0)) }; TALLIES];
static THREADS: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicU64 = AtomicU64::new(0);
static TRANSITS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static TALLY: Cell<usize> = const { Cell::new(UNASSIGNED) };
}

/// Counts bytes that this thread has allocated, or if negative freed. It neither allocates nor panics.
#[inline]
pub fn count(bytes: isize) {
    let mut tally = TALLY.get();
    if tally >= TALLIES {
        tally = THREADS.fetch_add(1, Relaxed) % DATA_TALLIES;
        TALLY.set(tally);
    }
    let before = BYTES[tally].fetch_add(bytes, Relaxed);
    if before.wrapping_add(bytes) >> PEAK_STEP_BITS > before >> PEAK_STEP_BITS {
        peak();
    }
}

/// The most that [`total`] has been.
#[cold]
pub fn peak() -> u64 {
    let now = total();
    if now > PEAK.load(Relaxed) { PEAK.fetch_max(now, Relaxed).max(now) } else { PEAK.load(Relaxed) }
}

#[inline]
fn sum(tallies: &[CachePadded<AtomicIsize>]) -> u64 {
    tallies.iter().map(|tally| tally.load(Relaxed)).fold(0, isize::wrapping_add).max(0) as u64
}

/// The bytes on all accounts.
pub fn total() -> u64 {
    sum(&BYTES)
}

/// The bytes that are neither backlog nor in transit.
#[inline]
pub fn data() -> u64 {
    sum(&BYTES[..DATA_TALLIES])
}

fn on<R>(tally: usize, work: impl FnOnce() -> R) -> R {
    let before = TALLY.replace(tally);
    let result = work();
    TALLY.set(before);
    result
}

/// Runs `work`, which grows, shrinks or frees a file in memory.
pub fn for_backlog<R>(work: impl FnOnce() -> R) -> R {
    on(BACKLOG, work)
}

/// The bytes of some buffers, which count as backlog and not as data while this lives.
#[derive(Default)]
pub struct Buffers(isize);

impl Buffers {
    pub fn set(&mut self, bytes: usize) {
        let more = bytes as isize - std::mem::replace(&mut self.0, bytes as isize);
        if more != 0 {
            count(-more);
            BYTES[BACKLOG].fetch_add(more, Relaxed);
        }
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// Runs `work`, which writes or merges a snapshot. What it leaves allocated is data from then on.
pub fn transit<R>(work: impl FnOnce() -> R) -> R {
    TRANSITS.fetch_add(1, Relaxed);
    let result = on(TRANSIT, work);
    if TRANSITS.fetch_sub(1, Relaxed) == 1 {
        BYTES[0].fetch_add(BYTES[TRANSIT].swap(0, Relaxed), Relaxed);
    }
    result
}

/// Runs `work`, which prepares a large change. What it leaves allocated is data from then on, even if others go on.
pub fn errand<R>(work: impl FnOnce() -> R) -> R {
    let result = on(TRANSIT, work);
    if TRANSITS.load(Relaxed) == 0 {
        BYTES[0].fetch_add(BYTES[TRANSIT].swap(0, Relaxed), Relaxed);
    }
    result
}

/// Runs `work`, which any thread may have to do on behalf of a [`transit`], such as copying a page that it reads.
pub fn for_transit<R>(work: impl FnOnce() -> R) -> R {
    if TRANSITS.load(Relaxed) > 0 { on(TRANSIT, work) } else { work() }
}
