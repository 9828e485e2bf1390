//! Stopping cleanly: no write is acknowledged that the files, and if possible the peers, do not get.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Node, Running};
use crate::error::{Error, Result};
use crate::store::Gate;
use crate::time;

/// How long a stop waits for commands under way, and then for linked peers to take the last writes.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default)]
pub struct StopOptions {
    /// Whether to write a snapshot. By default only if there is no log, and there are save points.
    pub save: Option<bool>,
    /// Do not wait for peers.
    pub now: bool,
    /// Stop even if the files cannot be written.
    pub force: bool,
}

impl Node {
    pub(super) fn is_halted(&self) -> bool {
        self.is_halted.load(Ordering::Relaxed)
    }

    /// Closes the files and tells the process to end. If that would lose data, it fails and the node goes on.
    pub async fn stop(self: Arc<Self>, options: StopOptions) -> Result<()> {
        if self.is_halted.swap(true, Ordering::Relaxed) {
            return Err(Error::err("the node is stopping already"));
        }
        if let Err(error) = self.close(options).await {
            tracing::error!("cannot stop cleanly: {error}");
            if !options.force {
                self.is_halted.store(false, Ordering::Relaxed);
                return Err(Error::err("Errors trying to SHUTDOWN. Check logs."));
            }
        }
        self.stopped.notify_one();
        Ok(())
    }

    /// Waits until the peers have this node's last writes, and its batons.
    async fn leave_to_peers(&self, running: &Running) {
        // A baton that it had asked for may arrive until the peers know that it no longer does.
        for _ in 0..2 {
            self.hand_over(running);
            if self.flush().is_ok() {
                running.links.spread(self.store.time_of(self.store.writer().id)).await;
            }
        }
    }

    async fn close(self: &Arc<Self>, options: StopOptions) -> std::result::Result<(), String> {
        // Recovery only reads, apart from steps that a crash may cut short.
        let Ok(running) = self.running() else { return Ok(()) };
        let (node, config) = (self.clone(), self.config());
        let drain = move || {
            let is_free = || node.store.enter(node.now(), Gate::Exclusive, PATIENCE).is_some();
            let is_busy = node.scripts.is_busy(node.config().busy_reply_threshold);
            (!is_busy && is_free()) || (node.scripts.kill(0).is_ok() && is_free())
        };
        let is_drained = tokio::task::spawn_blocking(drain).await.unwrap_or(false);
        let save = options.save.unwrap_or(!config.appendonly && !config.save.is_empty());
        if save && !is_drained {
            return Err("a script holds the data, so no snapshot can be made; use SHUTDOWN NOSAVE".into());
        }
        if !options.now && is_drained {
            let _ = tokio::time::timeout(PATIENCE, self.leave_to_peers(running)).await;
        }
        let was_paused = running.links.is_paused();
        let _ = tokio::time::timeout(PATIENCE, running.links.set_paused(true)).await;
        let storage = running.storage.clone();
        let closed = tokio::task::spawn_blocking(move || storage.close(save, time::wall().millis())).await;
        match closed.map_err(|error| error.to_string())? {
            // Every acknowledged write is in the log already, so a log that takes no more is no reason to stay.
            Err(error) if config.appendonly && !save => tracing::warn!("stopping without closing the log: {error}"),
            Err(error) => {
                running.links.set_paused(was_paused);
                return Err(error.to_string());
            }
            Ok(()) => {}
        }
        Ok(())
    }
}
