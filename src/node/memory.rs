//! The process's memory.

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
