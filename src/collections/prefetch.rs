//! Hints that let cache misses overlap. A hint changes timing and nothing else.

const CACHE_LINE: usize = 64;

/// Starts loading the cache line that holds the first byte of `item`.
#[inline(always)]
pub fn prefetch<T: ?Sized>(item: &T) {
    hint(std::ptr::from_ref(item).cast());
}

/// Starts loading all of `item`, which should begin or end on the edge of a cache line.
#[inline(always)]
pub fn prefetch_all<T>(item: &T) {
    for line in 0..size_of::<T>().div_ceil(CACHE_LINE) {
        hint(std::ptr::from_ref(item).cast::<i8>().wrapping_add(line * CACHE_LINE));
    }
}

/// Starts loading the cache line at an address, which need not be valid.
#[inline(always)]
pub fn prefetch_address<T>(address: *const T) {
    hint(address.cast());
}

/// Starts taking the cache line of `item` from the core that wrote to it last, as a lock's next holder must.
#[inline(always)]
pub fn prefetch_for_write<T>(item: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch neither faults nor changes memory. A processor without this one takes it for a no-op.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) item, options(nostack, preserves_flags, readonly));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(item);
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn hint(address: *const i8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 processor has SSE, and a prefetch neither faults nor changes memory, whatever the address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address) }
}

#[cfg(not(target_arch = "x86_64"))]
fn hint(_address: *const i8) {}
