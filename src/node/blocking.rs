//! Clients that wait in a blocking pop.
//!
//! Whoever makes a key ready serves its waiters, in the order of their arrival: it runs each one's command for it and
//! hands over the reply. A client's thread does that right after its own command, as Redis does. For peers' writes and
//! state merges a thread of the node's upkeep does.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Condvar, Mutex};
use socket2::SockRef;
use tokio::sync::oneshot;

use super::clients::Client;
use super::watches::Watches;
use crate::crdt::Time;
use crate::error::Result;
use crate::resp::Reply;
use crate::store::{Access, Txn};
use crate::types;

/// A blocking command that found nothing to take, kept to be run again.
pub trait Pop: Send + Sync {
    fn keys(&self) -> Box<dyn Iterator<Item = &[u8]> + '_>;
    /// Returns whether it replied. If not, it wrote nothing.
    fn retry(&self, db: u8, txn: &mut Txn, out: &mut Reply) -> Result<bool>;
}

pub struct Served {
    pub reply: Reply,
    /// The time of the write that the reply reports.
    pub written: Option<Time>,
}

pub struct Waiter {
    ticket: u64,
    client: Arc<Client>,
    db: u8,
    pop: Box<dyn Pop>,
    /// Held while it is being served. Empty once it has been, or has given up.
    slot: Mutex<Option<oneshot::Sender<Served>>>,
    /// Its connection, to see at the last moment whether it has hung up.
    socket: Mutex<Option<std::net::TcpStream>>,
}

#[derive(Default)]
pub struct Blocking {
    pub waiters: Watches<Arc<Waiter>>,
    tickets: AtomicU64,
    ready: Mutex<VecDeque<(u8, Vec<u8>)>>,
    has_ready: AtomicBool,
    signalled: Condvar,
    /// One thread serves at a time, or they could pass each other.
    serving: Mutex<()>,
}

impl Blocking {
    /// Queues a client whose command found nothing. Its keys must still be locked.
    pub fn wait(&self, client: &Arc<Client>, db: u8, pop: Box<dyn Pop>) -> (Arc<Waiter>, oneshot::Receiver<Served>) {
        let ((sender, served), ticket) = (oneshot::channel(), self.tickets.fetch_add(1, Ordering::Relaxed));
        let (client, slot, socket) = (client.clone(), Some(sender).into(), Mutex::default());
        let waiter = Arc::new(Waiter { ticket, client, db, pop, slot, socket });
        waiter.pop.keys().for_each(|key| self.waiters.add(db, key, ticket, waiter.clone()));
        (waiter, served)
    }

    /// Takes a waiter out of the queues. Once this returns, it has been served or never will be.
    pub fn cancel(&self, waiter: &Waiter) {
        waiter.slot.lock().take();
        waiter.pop.keys().for_each(|key| self.waiters.remove(waiter.db, key, waiter.ticket));
    }

    pub(super) fn signal(&self, db: u8, key: &[u8]) {
        if self.waiters.with(db, key, |_| ()).is_some() {
            let mut ready = self.ready.lock();
            if !ready.iter().rev().take(8).any(|(held_db, held_key)| *held_db == db && held_key == key) {
                ready.push_back((db, key.into()));
            }
            self.has_ready.store(true, Ordering::Release);
            self.signalled.notify_one();
        }
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        self.has_ready.load(Ordering::Acquire)
    }

    /// Blocks the thread until a key is ready.
    pub(super) fn await_ready(&self) {
        self.signalled.wait_while(&mut self.ready.lock(), |ready| ready.is_empty());
    }

    /// Serves the waiters of the keys that have become ready. `txn` must have nothing uncommitted.
    pub fn serve(&self, txn: &mut Txn) {
        let _serving = self.serving.lock();
        let next_key = || {
            let mut ready = self.ready.lock();
            self.has_ready.store(!ready.is_empty(), Ordering::Release);
            ready.pop_front()
        };
        while let Some((db, key)) = next_key() {
            while let Some(waiter) = self.waiters.with(db, &key, |waiters| waiters.values().next().cloned()).flatten() {
                txn.lock(db, [&key[..]], Access::Read);
                let is_ready = txn.kind(&key) == Some(types::ZSET);
                txn.commit();
                if !is_ready || !waiter.serve(txn) {
                    break;
                }
                self.cancel(&waiter);
            }
        }
    }
}

impl Waiter {
    pub fn watch_socket(&self, socket: std::net::TcpStream) {
        *self.socket.lock() = Some(socket);
    }

    fn has_hung_up(&self) -> bool {
        let peeked = self.socket.lock().as_ref().map(|socket| SockRef::from(socket).peek(&mut [MaybeUninit::uninit()]));
        let is_gone = peeked.is_some_and(|peeked| {
            peeked.map_or_else(|error| error.kind() != std::io::ErrorKind::WouldBlock, |count| count == 0)
        });
        is_gone || self.client.is_killed()
    }

    /// Returns whether it waits no longer.
    fn serve(&self, txn: &mut Txn) -> bool {
        let mut slot = self.slot.lock();
        if slot.is_none() || self.has_hung_up() {
            return true;
        }
        let mut out = Reply::new(self.client.protocol());
        let result = self.pop.retry(self.db, txn, &mut out);
        let written = txn.commit();
        match result {
            Ok(false) => return false,
            Ok(true) => {}
            Err(error) => out.error(&error),
        }
        self.client.blocker.lock().take();
        slot.take().map(|sender| sender.send(Served { reply: out, written }));
        true
    }
}
