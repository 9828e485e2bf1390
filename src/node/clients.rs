//! The connected clients, as other clients and threads see them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

use crate::resp::{Protocol, Reply};
use crate::time;

/// A subscriber or monitor that leaves this much unread is disconnected.
const MAX_MAIL: usize = 32 << 20;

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
    pub input_bytes: usize,
    pub output_bytes: usize,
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
    pub waker: OnceLock<Waker>,
    is_killed: AtomicBool,
    has_mail: AtomicBool,
    /// Messages for it that are no replies, encoded in its protocol.
    mail: Mutex<Reply>,
}

impl Client {
    fn wake(&self) {
        self.waker.get().inspect(|waker| waker.wake_by_ref());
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

    /// Sends it a message from any thread.
    pub fn post(&self, write: impl FnOnce(&mut Reply)) {
        let mut mail = self.mail.lock();
        if mail.len() > MAX_MAIL {
            if !self.is_killed() {
                tracing::warn!("closing client {} at {}: it does not read its messages", self.id, self.address);
            }
            return self.kill();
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
    all: Mutex<BTreeMap<u64, Arc<Client>>>,
    last_id: AtomicU64,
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
            waker: OnceLock::new(),
            is_killed: Default::default(),
            has_mail: Default::default(),
            mail: Reply::new(Protocol::Resp2).into(),
        });
        all.insert(client.id, client.clone());
        Some(client)
    }

    pub fn remove(&self, id: u64) {
        self.all.lock().remove(&id);
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.all.lock().get(&id).cloned()
    }

    /// In the order of their ids, without those that were killed.
    pub fn list(&self) -> Vec<Arc<Client>> {
        self.all.lock().values().filter(|client| !client.is_killed()).cloned().collect()
    }

    /// Disconnects those that have sent nothing for `timeout` seconds and wait for nothing. With 0, none.
    pub fn drop_idle(&self, timeout: u64) {
        let now_ms = time::steady_ms();
        for client in if timeout > 0 { self.list() } else { Vec::new() } {
            let details = client.details.lock();
            let is_waiting = details.is_subscriber() || details.is_monitor || client.is_blocked();
            if !is_waiting && now_ms.saturating_sub(details.active_ms) > timeout * 1000 {
                client.kill();
            }
        }
    }

    pub fn set_monitoring(&self, client: &Arc<Client>, is_on: bool) {
        let mut monitors = self.monitors.write();
        monitors.retain(|monitor| monitor.id != client.id);
        monitors.extend(is_on.then(|| client.clone()));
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
