//! The process's memory: how much is allocated, and giving back what is not.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use mimalloc::MiMalloc;

const TALLIES: usize = 16;

/// Bytes allocated less bytes freed. Threads take these in turn, so that busy ones seldom share one.
static USED: [CachePadded<AtomicIsize>; TALLIES] = [const { CachePadded::new(AtomicIsize::new(0)) }; TALLIES];
static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static TALLY: Cell<usize> = const { Cell::new(TALLIES) };
}

/// mimalloc, with a count of the bytes in use. Unlike the resident size, that falls as soon as data is removed.
pub struct Allocator;

#[inline]
fn count(bytes: isize) {
    if TALLY.get() >= TALLIES {
        TALLY.set(THREADS.fetch_add(1, Ordering::Relaxed) % TALLIES);
    }
    USED[TALLY.get() % TALLIES].fetch_add(bytes, Ordering::Relaxed);
}

/// Counts an allocation, unless it failed.
#[inline]
fn counted(start: *mut u8, bytes: isize) -> *mut u8 {
    count(if start.is_null() { 0 } else { bytes });
    start
}

// SAFETY: every call is passed on unchanged, and counting neither allocates nor panics.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        counted(unsafe { MiMalloc.alloc(layout) }, layout.size() as isize)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        counted(unsafe { MiMalloc.alloc_zeroed(layout) }, layout.size() as isize)
    }

    #[inline]
    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        counted(unsafe { MiMalloc.realloc(start, layout, size) }, size as isize - layout.size() as isize)
    }

    #[inline]
    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        unsafe { MiMalloc.dealloc(start, layout) }
    }
}

/// The bytes that are allocated now.
pub fn used() -> u64 {
    USED.iter().map(|tally| tally.load(Ordering::Relaxed)).fold(0, isize::wrapping_add).max(0) as u64
}

/// Whether more than `maxmemory` is allocated.
#[inline]
pub fn is_over(maxmemory: u64) -> bool {
    maxmemory > 0 && used() > maxmemory
}

/// Resident bytes, where the system says.
pub fn resident() -> Option<u64> {
    let statm = std::fs::read_to_string("/proc/self/statm").ok()?;
    Some(statm.split(' ').nth(1)?.parse::<u64>().ok()? * rustix::param::page_size() as u64)
}

/// Lets the allocator give back the calling thread's pages that have been free for a while. It does so by itself only
/// when that thread is busy.
pub fn release() {
    // SAFETY: mimalloc allows this call from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(false) }
}

/// Makes resident memory follow the data closely. Call it once, before there are other threads.
pub fn configure() {
    const PURGE_DELAY_MS: libmimalloc_sys::mi_option_t = 15;
    // A huge page is resident as soon as any of it is used, which costs a fifth more memory. Redis turns them off too.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    // SAFETY: no other thread reads the options yet.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY_MS, 10) }
}
