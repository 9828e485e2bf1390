//! The connected clients, as other clients and threads see them.

mod pause;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::task::Waker;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

use crate::config::Config;
use crate::resp::{Protocol, Reply};
use crate::time;

/// What CLIENT LIST shows. The client's own task keeps it up to date.
#[derive(Clone, Debug, Default)]
pub struct Details {
    pub name: String,
    pub library: String,
    pub library_version: String,
    pub db: u8,
    pub last_command: Option<&'static str>,
    pub active_ms: u64,
    /// Channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    /// The commands queued since MULTI.
    pub queued: Option<usize>,
    pub is_monitor: bool,
    pub switches: Switches,
    /// If it tracks keys, the id of the client that gets its messages, or zero.
    pub redirect: Option<u64>,
    pub input_bytes: usize,
    pub output_bytes: usize,
}

/// What CLIENT NO-EVICT and NO-TOUCH have set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Switches {
    pub no_evict: bool,
    pub no_touch: bool,
}

impl Details {
    pub fn is_subscriber(&self) -> bool {
        self.subscriptions != [0; 3]
    }
}

/// How CLIENT UNBLOCK ends a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unblock {
    Timeout,
    Error,
}

pub struct Client {
    pub id: u64,
    pub address: SocketAddr,
    pub local_address: SocketAddr,
    pub fd: i32,
    pub connected_ms: u64,
    pub details: Mutex<Details>,
    /// Whether a key that it watches has changed.
    pub is_dirty: AtomicBool,
    /// Set while it waits in a blocking command.
    pub blocker: Mutex<Option<oneshot::Sender<Unblock>>>,
    /// Wakes its task.
    pub waker: Mutex<Option<Waker>>,
    /// The output that its socket has not taken.
    pub unsent: AtomicUsize,
    /// The memory that its requests and replies take, mail apart.
    pub buffers: AtomicUsize,
    /// When its output was last within the soft limit.
    modest_ms: AtomicU64,
    /// When it must have finished its handshake.
    deadline_ms: AtomicU64,
    mail_limit: Arc<AtomicUsize>,
    is_killed: AtomicBool,
    has_mail: AtomicBool,
    /// Messages for it that are no replies, encoded in its protocol.
    mail: Mutex<Reply>,
}

impl Client {
    fn wake(&self) {
        self.waker.lock().as_ref().inspect(|waker| waker.wake_by_ref());
    }

    /// Makes its task close the connection.
    pub fn kill(&self) {
        self.is_killed.store(true, Ordering::Release);
        self.wake();
    }

    #[inline]
    pub fn is_killed(&self) -> bool {
        self.is_killed.load(Ordering::Acquire)
    }

    pub fn is_blocked(&self) -> bool {
        self.blocker.lock().is_some()
    }

    pub fn protocol(&self) -> Protocol {
        self.mail.lock().protocol()
    }

    pub fn set_protocol(&self, protocol: Protocol) {
        self.mail.lock().set_protocol(protocol);
    }

    /// Gives it so long to finish a handshake. With none, or zero, it has no deadline.
    pub fn set_deadline(&self, time: Option<Duration>) {
        let deadline_ms = time.filter(|time| !time.is_zero()).map(|time| time::steady_ms() + time.as_millis() as u64);
        self.deadline_ms.store(deadline_ms.unwrap_or(u64::MAX), Ordering::Relaxed);
    }

    /// Notes that it is not idle, but in the middle of a long request or reply.
    pub fn note_activity(&self) {
        self.details.lock().active_ms = time::steady_ms();
    }

    fn cut_off(&self) {
        if !self.is_killed() {
            let Self { id, address, .. } = self;
            tracing::warn!("closing client {id} at {address}: its unread output is past client-output-buffer-limit");
        }
        self.kill();
    }

    /// Disconnects it if it has been idle, or behind with its handshake or its reading, for too long.
    fn police(&self, config: &Config, now_ms: u64) {
        let (is_listener, active_ms) = {
            let details = self.details.lock();
            (details.is_subscriber() || details.is_monitor, details.active_ms)
        };
        let limits = &config.client_output_buffer_limit;
        let limit = if is_listener { limits.pubsub() } else { limits.normal() };
        let unread = 1..self.unsent.load(Ordering::Relaxed) + self.mail_bytes();
        if !unread.contains(&limit.soft) {
            self.modest_ms.store(now_ms, Ordering::Relaxed);
        }
        let is_idle = (1..now_ms.saturating_sub(active_ms)).contains(&(config.timeout * 1000));
        if unread.contains(&limit.hard)
            || now_ms.saturating_sub(self.modest_ms.load(Ordering::Relaxed)) > limit.seconds * 1000
        {
            self.cut_off();
        } else if now_ms > self.deadline_ms.load(Ordering::Relaxed) {
            tracing::debug!("closing client {} at {}: it is past handshake-timeout", self.id, self.address);
            self.kill();
        } else if is_idle && !is_listener && !self.is_blocked() {
            self.kill();
        }
    }

    /// Sends it a message from any thread.
    pub fn post(&self, write: impl FnOnce(&mut Reply)) {
        let mut mail = self.mail.lock();
        if (1..mail.len()).contains(&self.mail_limit.load(Ordering::Relaxed)) {
            return self.cut_off();
        }
        write(&mut mail);
        if !self.has_mail.swap(true, Ordering::AcqRel) {
            self.wake();
        }
    }

    #[inline]
    pub fn has_mail(&self) -> bool {
        self.has_mail.load(Ordering::Acquire)
    }

    pub fn mail_bytes(&self) -> usize {
        self.mail.lock().len()
    }

    /// Moves its messages to its output.
    pub fn collect_mail(&self, out: &mut Reply) {
        let mut mail = self.mail.lock();
        out.raw(mail.as_bytes());
        mail.advance(usize::MAX);
        self.has_mail.store(false, Ordering::Release);
    }
}

#[derive(Default)]
pub struct Clients {
    pub pause: pause::Pause,
    all: Mutex<BTreeMap<u64, Arc<Client>>>,
    last_id: AtomicU64,
    mail_limit: Arc<AtomicUsize>,
    monitors: RwLock<Vec<Arc<Client>>>,
    monitor_count: AtomicUsize,
}

impl Clients {
    /// Registers a connection, unless there are `limit` already.
    pub fn add(&self, address: SocketAddr, local_address: SocketAddr, fd: i32, limit: usize) -> Option<Arc<Client>> {
        let mut all = self.all.lock();
        if all.len() >= limit {
            return None;
        }
        let connected_ms = time::steady_ms();
        let client = Arc::new(Client {
            id: self.last_id.fetch_add(1, Ordering::Relaxed) + 1,
            address,
            local_address,
            fd,
            connected_ms,
            details: Details { active_ms: connected_ms, ..Details::default() }.into(),
            is_dirty: Default::default(),
            blocker: Default::default(),
            waker: Default::default(),
            unsent: Default::default(),
            buffers: Default::default(),
            modest_ms: connected_ms.into(),
            deadline_ms: u64::MAX.into(),
            mail_limit: self.mail_limit.clone(),
            is_killed: Default::default(),
            has_mail: Default::default(),
            mail: Reply::new(Protocol::Resp2).into(),
        });
        all.insert(client.id, client.clone());
        Some(client)
    }

    pub fn remove(&self, id: u64) {
        // Whoever still refers to it must not take it for alive.
        self.all.lock().remove(&id).inspect(|client| client.is_killed.store(true, Ordering::Release));
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.all.lock().get(&id).cloned()
    }

    /// In the order of their ids, without those that were killed.
    pub fn list(&self) -> Vec<Arc<Client>> {
        self.all.lock().values().filter(|client| !client.is_killed()).cloned().collect()
    }

    /// The memory that all their requests, replies and messages take.
    pub fn buffered_bytes(&self) -> u64 {
        let clients: Vec<_> = self.all.lock().values().cloned().collect();
        let bytes = |client: &Arc<Client>| client.buffers.load(Ordering::Relaxed) + client.mail.lock().capacity();
        clients.iter().map(bytes).sum::<usize>() as u64
    }

    /// Enforces the limits on time. Call it several times a second.
    pub fn police(&self, config: &Config) {
        let now_ms = time::steady_ms();
        self.list().iter().for_each(|client| client.police(config, now_ms));
    }

    /// Sets how many bytes of messages a client may leave unread. With 0, any number.
    pub fn set_mail_limit(&self, bytes: usize) {
        self.mail_limit.store(bytes, Ordering::Relaxed);
    }

    pub fn add_monitor(&self, client: &Arc<Client>) {
        let mut monitors = self.monitors.write();
        monitors.push(client.clone());
        self.monitor_count.store(monitors.len(), Ordering::Relaxed);
    }

    pub fn remove_monitor(&self, client: &Client) {
        let mut monitors = self.monitors.write();
        monitors.retain(|monitor| monitor.id != client.id);
        self.monitor_count.store(monitors.len(), Ordering::Relaxed);
    }

    #[inline]
    pub fn has_monitors(&self) -> bool {
        self.monitor_count.load(Ordering::Relaxed) > 0
    }

    pub fn tell_monitors(&self, line: &str) {
        self.monitors.read().iter().for_each(|monitor| monitor.post(|out| out.simple(line)));
    }
}
