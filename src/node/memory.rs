//! The process's memory.

/// Resident bytes, where the system says.
pub fn resident() -> Option<u64> {
    let statm = std::fs::read_to_string("/proc/self/statm").ok()?;
    Some(statm.split(' ').nth(1)?.parse::<u64>().ok()? * rustix::param::page_size() as u64)
}

/// Lets the allocator give back the pages that have been free for a while. It does so by itself only when it is busy.
pub fn release() {
    // SAFETY: mimalloc allows this call from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(false) }
}
