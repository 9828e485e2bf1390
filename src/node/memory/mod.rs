//! The process's memory: how much is allocated, and giving back what is not.

mod eviction;

use std::alloc::{GlobalAlloc, Layout};
use std::time::Duration;

use mimalloc::MiMalloc;

pub use eviction::Evictor;

use crate::tally::{self, count};

/// mimalloc, with a count of the bytes in use. Unlike the resident size, that falls as soon as data is removed.
pub struct Allocator;

/// Counts an allocation, unless it failed.
#[inline]
fn counted(start: *mut u8, bytes: isize) -> *mut u8 {
    count(if start.is_null() { 0 } else { bytes });
    start
}

/// Every block is aligned so. To ask for that by name is slower, and often takes a larger block.
const ALIGNED: usize = 8;

// SAFETY: every call is passed on for at least its size and alignment, and counting
// neither allocates nor panics.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let start = match layout.align() {
            ..=ALIGNED => unsafe { libmimalloc_sys::mi_malloc(layout.size()).cast() },
            // Blocks whose size is a multiple of the alignment mostly have it.
            _ => unsafe { MiMalloc.alloc(layout.pad_to_align()) },
        };
        counted(start, layout.size() as isize)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let start = match layout.align() {
            ..=ALIGNED => unsafe { libmimalloc_sys::mi_zalloc(layout.size()).cast() },
            _ => unsafe { MiMalloc.alloc_zeroed(layout.pad_to_align()) },
        };
        counted(start, layout.size() as isize)
    }

    #[inline]
    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let start = match layout.align() {
            ..=ALIGNED => unsafe { libmimalloc_sys::mi_realloc(start.cast(), size).cast() },
            align => unsafe { MiMalloc.realloc(start, layout, size.next_multiple_of(align)) },
        };
        counted(start, size as isize - layout.size() as isize)
    }

    #[inline]
    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        unsafe { MiMalloc.dealloc(start, layout) }
    }
}

/// The bytes that are allocated now.
pub fn used() -> u64 {
    tally::total()
}

/// The most that were allocated at any time, to within a megabyte for each thread.
pub fn peak() -> u64 {
    tally::peak()
}

/// Those of the allocated bytes that `maxmemory` does not count: snapshots in transit, the links' and the log's buffers, and a backlog in memory.
pub fn not_data() -> u64 {
    used().saturating_sub(tally::data())
}

/// Whether the node's own data is past `maxmemory`.
#[inline]
pub fn is_over(maxmemory: u64) -> bool {
    maxmemory > 0 && tally::data() > maxmemory
}

/// How much of `maxmemory` the data leaves free.
pub fn room(maxmemory: u64) -> u64 {
    if maxmemory == 0 { u64::MAX } else { maxmemory.saturating_sub(tally::data()) }
}

/// Resident bytes, where the system says.
pub fn resident() -> Option<u64> {
    let statm = std::fs::read_to_string("/proc/self/statm").ok()?;
    Some(statm.split(' ').nth(1)?.parse::<u64>().ok()? * rustix::param::page_size() as u64)
}

/// Lets the allocator take back the calling thread's pages that are free. It does so by itself only
/// when that thread is busy.
pub fn release() {
    // SAFETY: mimalloc allows this call from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(false) }
}

const PURGE_DELAY: Duration = Duration::from_millis(10);

/// Returns free pages to the system, for ever. Until this is called, whichever thread next allocates does, and a gigabyte
/// takes a fifth of a second.
pub fn keep_purging() {
    set_purge_delay(100 * PURGE_DELAY);
    loop {
        std::thread::sleep(PURGE_DELAY);
        // SAFETY: as above.
        unsafe { libmimalloc_sys::mi_collect(true) }
    }
}

fn set_purge_delay(delay: Duration) {
    const PURGE_DELAY_MS: libmimalloc_sys::mi_option_t = 15;
    // SAFETY: the option is one word, and a thread that reads it meanwhile may take either value.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY_MS, delay.as_millis() as _) }
}

/// Makes resident memory follow the data closely. Call it once, before there are other threads.
pub fn configure() {
    // A huge page is resident as soon as any of it is used, which costs a fifth more memory. Redis turns them off too.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    set_purge_delay(PURGE_DELAY);
}
