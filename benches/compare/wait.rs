//! Waiting that always ends: at a deadline, or at Ctrl-C or SIGTERM.
//!
//! A signal becomes an error like any other, so the servers and their directories are still cleaned away.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use tokio::signal::unix::{SignalKind, signal};

use crate::Result;

/// The longest that any one step may take.
pub const PATIENCE: Duration = Duration::from_secs(300);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

pub fn catch_signals() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let mut signal = runtime.block_on(async { signal(kind) })?;
        runtime.spawn(async move {
            signal.recv().await;
            INTERRUPTED.store(true, Ordering::Relaxed);
        });
    }
    thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    Ok(())
}

pub fn check_signals() -> Result<()> {
    if INTERRUPTED.load(Ordering::Relaxed) { Err("interrupted".into()) } else { Ok(()) }
}

/// Asks `condition` until it holds, with `pause` in between.
pub fn until(what: &str, pause: Duration, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        check_signals()?;
        if condition()? {
            return Ok(());
        }
        if Instant::now() > deadline {
            return Err(format!("gave up waiting until {what}").into());
        }
        thread::sleep(pause);
    }
}
