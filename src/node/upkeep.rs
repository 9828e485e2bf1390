//! A node's background work. Each kind has its own thread, so that a slow disk, a long script or a large snapshot holds
//! up only the work that depends on it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::{Node, Running, memory};
use crate::error::{Error, Result};
use crate::replication::Stage;
use crate::store::Gate;
use crate::time;

const INTERVAL: Duration = Duration::from_millis(100);
/// How long blocked clients wait while the log or the store can take no write.
const SERVE_RETRY: Duration = Duration::from_millis(5);
const DAY: Duration = Duration::from_secs(86_400);
/// The data must be past `maxmemory` on so many passes in a row. A large op is in memory several times over, for a moment.
const PRESSED_PASSES: u32 = 5;
/// How long each of them waits for the running commands to end.
const PRESSED_PATIENCE: Duration = Duration::from_secs(2);

impl Node {
    pub(super) fn start_upkeep(self: &Arc<Self>) -> io::Result<()> {
        self.repeat("log", |_, running| {
            running.storage.tick(time::wall().millis());
        })?;
        self.repeat("snapshots", |node, running| {
            if running.storage.save_due(time::wall().millis()) && !node.is_saving.swap(true, Ordering::AcqRel) {
                node.save_in_background();
            }
        })?;
        self.repeat("markers", |node, running| {
            running.links.frontier().collect(&node.store, &running.storage);
            memory::release();
        })?;
        std::thread::Builder::new().name("purge".into()).spawn(memory::keep_purging)?;
        let (mut peers, mut pressed_passes) = (None, 0u32);
        self.repeat("tidy", move |node, running| {
            running.storage.fit_backlog(memory::room(node.config().maxmemory));
            if let Some(is_pressed) = node.is_pressed() {
                pressed_passes = if is_pressed { pressed_passes.saturating_add(1) } else { 0 };
            }
            node.erase_expired(running, pressed_passes >= PRESSED_PASSES);
            // Both follow from what the links have learnt.
            let now = (node.storage_options().has_peers, node.expects_peers());
            if peers.replace(now) != Some(now) {
                node.apply_config();
            }
            node.review_filling();
            node.stats.sample();
            memory::release();
        })?;
        let mut announced_ms = self.now().millis();
        self.repeat("caches", move |node, _| {
            node.store.set_uptime(node.started.elapsed());
            if node.config().maxmemory_policy.is_some() {
                node.review_overhead();
            }
            let span_ms = announced_ms..node.now().millis();
            announced_ms = span_ms.end;
            if node.events.tracking.client_count() > 0 {
                node.store.announce_expired(span_ms);
            }
        })?;
        let (mut profile_due, mut reminder_due) = (Instant::now(), Instant::now() + DAY);
        self.repeat("notices", move |node, running| {
            if Instant::now() >= profile_due {
                profile_due = node.renew_profile(running);
            }
            if Instant::now() >= reminder_due {
                reminder_due = Instant::now() + DAY;
                node.warn_of_certificates();
            }
        })?;
        let node = self.clone();
        std::thread::Builder::new().name("steward".into()).spawn(move || node.run_steward())?;
        let node = self.clone();
        std::thread::Builder::new().name("blocked".into()).spawn(move || node.serve_blocked_for_peers()).map(drop)
    }

    /// Serves waiters for the writes that no client of this node made. It never returns.
    fn serve_blocked_for_peers(&self) {
        let blocking = &self.events.blocking;
        loop {
            blocking.await_ready();
            match self
                .check_writable()
                .ok()
                .filter(|()| !self.clients.pause.holds_up(true))
                .and_then(|()| self.enter(Gate::Shared))
            {
                Some(mut txn) => blocking.serve(&mut txn),
                None => std::thread::sleep(SERVE_RETRY),
            }
        }
    }

    /// Whether its own data is past `maxmemory`, or nothing if the node is too busy to tell. Clients' buffers, Lua and what
    /// a running command holds may stop writes, but must cost no data.
    fn is_pressed(&self) -> Option<bool> {
        let maxmemory = self.config().maxmemory;
        let is_over = || {
            let (_, lua_bytes) = self.scripts.usage();
            memory::is_over(maxmemory.saturating_add(self.clients.buffered_bytes()).saturating_add(lua_bytes as u64))
        };
        if self.stage() != Stage::Serving || !memory::is_over(maxmemory) || !is_over() {
            return Some(false);
        }
        // Only between commands is every reply among its client's buffers.
        self.store.enter(self.now(), Gate::Exclusive, PRESSED_PATIENCE).map(|_still| is_over())
    }

    fn erase_expired(&self, running: &Running, has_been_pressed: bool) {
        let maxmemory = self.config().maxmemory;
        let mut has_more = true;
        while has_more && !self.is_halted() {
            let mut frontier = running.links.frontier();
            if memory::is_over(maxmemory - maxmemory / 10) && self.stage() == Stage::Serving {
                frontier.waive_grace();
            }
            has_more = frontier.erase_expired(&self.store, &running.storage, self.now());
            if !has_more && has_been_pressed && self.is_pressed() == Some(true) {
                frontier.wait_for_nobody();
                has_more = frontier.erase_expired(&self.store, &running.storage, self.now());
            }
            // A failure shows in the storage's status, and stops the erasing.
            let _ = self.flush();
        }
    }

    fn repeat(self: &Arc<Self>, name: &str, mut work: impl FnMut(&Self, &Running) + Send + 'static) -> io::Result<()> {
        let node = self.clone();
        let run = move || {
            while let Ok(running) = node.running() {
                std::thread::sleep(INTERVAL);
                if !node.is_halted() {
                    work(&node, running);
                }
            }
        };
        std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
    }

    /// Writes a snapshot. It blocks for as long as that takes.
    pub fn save(&self) -> Result<()> {
        self.running()?.storage.save(time::wall().millis()).map_err(Error::err)
    }

    /// Starts a snapshot on another thread, unless one is under way. Returns whether it did.
    pub fn start_save(self: &Arc<Self>) -> bool {
        let is_free = !self.is_saving.swap(true, Ordering::AcqRel);
        if is_free {
            let node = self.clone();
            if std::thread::Builder::new().name("snapshot".into()).spawn(move || node.save_in_background()).is_err() {
                self.is_saving.store(false, Ordering::Release);
                return false;
            }
        }
        is_free
    }

    fn save_in_background(&self) {
        // The storage logs a failure, and keeps it for INFO.
        let _ = self.save();
        self.is_saving.store(false, Ordering::Release);
    }
}
