//! Another process's CPU clock, which counts nanoseconds and threads that have ended.
//!
//! `/proc` gives only one or the other: ticks of 10 ms for the process, or nanoseconds for each thread that still runs.

use std::ffi::{c_int, c_long};
use std::io;

#[repr(C)]
#[derive(Default)]
struct Timespec {
    seconds: c_long,
    nanoseconds: c_long,
}

unsafe extern "C" {
    fn clock_getcpuclockid(process: c_int, clock: *mut c_int) -> c_int;
    fn clock_gettime(clock: c_int, time: *mut Timespec) -> c_int;
}

/// The user and system time of all threads of a process, but not of its children.
pub fn seconds(process: u32) -> io::Result<f64> {
    let (mut clock, mut time) = (0, Timespec::default());
    // SAFETY: it writes one `clockid_t`, which is an `int` on Linux.
    let error = unsafe { clock_getcpuclockid(process.cast_signed(), &raw mut clock) };
    if error != 0 {
        return Err(io::Error::from_raw_os_error(error));
    }
    // SAFETY: it writes one `timespec`, which for this symbol is two `long`s on Linux.
    if unsafe { clock_gettime(clock, &raw mut time) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(time.seconds as f64 + time.nanoseconds as f64 / 1e9)
}
