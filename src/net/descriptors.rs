//! Sharing out the limit on open files, so that clients never take what a snapshot or a health check needs.
//!
//! The system hands out the lowest free number. So the highest are the last to go, and no client's socket may keep one.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For the log, the links and the runtime.
const OWN_FILES: u64 = 1024;
/// They can do with this many.
const FEWEST_OWN_FILES: u64 = 128;
const RESERVE: u64 = 32;

fn limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

fn own_files(limit: u64) -> u64 {
    (limit / 8).clamp(FEWEST_OWN_FILES, OWN_FILES).min(limit - limit / 4)
}

/// Raises the limit for so many clients, as far as it may be, and returns how many fit then.
pub fn make_room(clients: usize) -> usize {
    // A blocked client takes a second descriptor, if there is room.
    let (before, wanted) = (getrlimit(Resource::Nofile), clients as u64 * 2 + OWN_FILES);
    let allowed = wanted.min(before.maximum.unwrap_or(u64::MAX));
    if before.current.is_some_and(|current| current < allowed) {
        // A failure shows in the limit.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(allowed), ..before });
    }
    let limit = limit();
    usize::try_from(limit - own_files(limit)).unwrap_or(usize::MAX).max(1)
}

/// Whether a descriptor is one of those that are kept for the node's own work.
pub fn is_reserved(descriptor: &impl AsRawFd) -> bool {
    let limit = limit();
    descriptor.as_raw_fd() as u64 >= limit - RESERVE.min(limit / 4)
}

/// A second descriptor for a client's socket, from beyond those that `clients` and the node may need.
pub fn duplicate(socket: BorrowedFd, clients: usize) -> io::Result<OwnedFd> {
    let lowest = RawFd::try_from(clients as u64 + own_files(limit())).map_err(io::Error::other)?;
    let second = rustix::io::fcntl_dupfd_cloexec(socket, lowest)?;
    if is_reserved(&second) { Err(rustix::io::Errno::MFILE.into()) } else { Ok(second) }
}
