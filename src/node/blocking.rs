//! Clients that wait in a blocking pop or read.
//!
//! Whoever makes a key ready serves its waiters, in the order of their arrival: it runs each one's command for it and
//! hands over the reply. A client's thread does that right after its own command, as Redis does. For peers' writes and
//! state merges a thread of the node's upkeep does. One that finds something in an exclusive key, and lacks its baton, goes on
//! waiting with a wish for that.

use std::collections::{BTreeMap, VecDeque};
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
use crate::store::{Access, Kind, Txn, Wish};

/// Set in the ticket of a waiter that needs its key to exist. So those that do not come first.
const NEEDS_KEY: u64 = 1 << 63;

/// What makes a waiter's command worth running again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Awaited {
    /// Any of its keys is of this type.
    Any(Kind),
    /// The first of its keys is, from which it moves an element.
    First(Kind),
    /// Any change to one of its keys, a deletion too.
    Change,
}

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
    awaited: Awaited,
    wish: Mutex<Option<Wish>>,
    /// Held while it is being served. Empty once it has been, or has given up.
    slot: Mutex<Option<oneshot::Sender<Served>>>,
    /// Its connection, to see at the last moment whether it has hung up.
    socket: Mutex<Option<std::net::TcpStream>>,
}

/// What is to be looked at.
enum Ready {
    Key(u8, Vec<u8>),
    /// It has its batons, and must use them or let them go.
    Waiter(Arc<Waiter>),
}

#[derive(Default)]
pub struct Blocking {
    pub waiters: Watches<Arc<Waiter>>,
    tickets: AtomicU64,
    /// Those that have a wish, by their tickets.
    wishing: Mutex<BTreeMap<u64, Arc<Waiter>>>,
    ready: Mutex<VecDeque<Ready>>,
    has_ready: AtomicBool,
    signalled: Condvar,
    /// One thread serves at a time, or they could pass each other.
    serving: Mutex<()>,
}

impl Blocking {
    /// Queues a client whose command found nothing that it can take. Its keys must still be locked.
    pub fn wait(
        &self,
        client: &Arc<Client>,
        pop: Box<dyn Pop>,
        awaited: Awaited,
        txn: &mut Txn,
    ) -> (Arc<Waiter>, oneshot::Receiver<Served>) {
        let ((sender, served), number) = (oneshot::channel(), self.tickets.fetch_add(1, Ordering::Relaxed));
        let (ticket, db) = (if awaited == Awaited::Change { number } else { number | NEEDS_KEY }, txn.db());
        let (client, slot, socket, wish) = (client.clone(), Some(sender).into(), Mutex::default(), Mutex::default());
        let waiter = Arc::new(Waiter { ticket, client, db, pop, awaited, wish, slot, socket });
        waiter.keys().for_each(|key| self.waiters.add(db, key, ticket, waiter.clone()));
        if let Some(wish) = txn.take_wish(None) {
            self.set_wish(&waiter, Some(wish), txn.now());
        }
        (waiter, served)
    }

    /// Takes a waiter out of the queues. Once this returns, it has been served or never will be.
    pub fn cancel(&self, waiter: &Arc<Waiter>) {
        waiter.slot.lock().take();
        waiter.keys().for_each(|key| self.waiters.remove(waiter.db, key, waiter.ticket));
        if waiter.wish.lock().take().is_some() {
            self.wishing.lock().remove(&waiter.ticket);
        }
    }

    fn set_wish(&self, waiter: &Arc<Waiter>, wish: Option<Wish>, now: Time) {
        let mut wishing = self.wishing.lock();
        match wish {
            Some(_) => wishing.insert(waiter.ticket, waiter.clone()),
            None => wishing.remove(&waiter.ticket),
        };
        *waiter.wish.lock() = wish;
        drop(wishing);
        // Its baton may have come just now.
        self.review_wish(waiter, now);
    }

    /// Makes those ready whose batons have come.
    pub(super) fn review_wishes(&self, now: Time) {
        let wishing: Vec<_> = self.wishing.lock().values().cloned().collect();
        wishing.iter().for_each(|waiter| self.review_wish(waiter, now));
    }

    fn review_wish(&self, waiter: &Arc<Waiter>, now: Time) {
        if waiter.wish.lock().as_mut().is_some_and(|wish| wish.advance(now)) {
            // Its keys go first, so that it passes nobody.
            waiter.keys().for_each(|key| self.signal(waiter.db, key));
            self.push(&mut self.ready.lock(), Ready::Waiter(waiter.clone()));
        }
    }

    pub(super) fn signal(&self, db: u8, key: &[u8]) {
        if self.waiters.with(db, key, |_| ()).is_some() {
            let mut ready = self.ready.lock();
            let is_same = |held: &Ready| matches!(held, Ready::Key(held_db, held) if *held_db == db && held == key);
            if !ready.iter().rev().take(8).any(is_same) {
                self.push(&mut ready, Ready::Key(db, key.into()));
            }
        }
    }

    fn push(&self, queue: &mut VecDeque<Ready>, ready: Ready) {
        queue.push_back(ready);
        self.has_ready.store(true, Ordering::Release);
        self.signalled.notify_one();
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
        let next = || {
            let mut ready = self.ready.lock();
            self.has_ready.store(!ready.is_empty(), Ordering::Release);
            ready.pop_front()
        };
        while let Some(ready) = next() {
            match ready {
                Ready::Key(db, key) => self.serve_key(db, &key, txn),
                Ready::Waiter(waiter) if waiter.wish.lock().is_some() => self.serve_one(&waiter, txn),
                Ready::Waiter(_) => {}
            }
        }
    }

    fn serve_key(&self, db: u8, key: &[u8], txn: &mut Txn) {
        let from =
            |ticket| self.waiters.with(db, key, |waiters| waiters.range(ticket..).next().map(|(_, next)| next.clone()));
        let mut ticket = 0;
        while let Some(waiter) = from(ticket).flatten() {
            txn.lock(db, [key], Access::Read);
            let kind = txn.kind(key);
            txn.commit();
            match (waiter.awaited, kind) {
                (Awaited::Any(_) | Awaited::First(_), None) => return,
                (Awaited::Any(awaited) | Awaited::First(awaited), Some(kind)) if kind != awaited => {}
                _ => self.serve_one(&waiter, txn),
            }
            ticket = waiter.ticket + 1;
        }
    }

    fn serve_one(&self, waiter: &Arc<Waiter>, txn: &mut Txn) {
        let mut slot = waiter.slot.lock();
        let mut wish = waiter.wish.lock().take();
        let had_wish = wish.is_some();
        let mut new_wish = None;
        if slot.is_some() && !waiter.has_hung_up() {
            if let Some(wish) = &mut wish {
                wish.advance(txn.now());
                txn.set_grips(wish.take_grips());
            }
            let mut out = Reply::new(waiter.client.protocol());
            let result = waiter.pop.retry(waiter.db, txn, &mut out);
            new_wish = txn.take_wish(wish);
            let written = txn.commit();
            txn.set_grips(Default::default());
            if result != Ok(false) {
                result.inspect_err(|error| out.error(error)).ok();
                waiter.client.blocker.lock().take();
                slot.take().map(|sender| sender.send(Served { reply: out, written }));
                new_wish = None;
            }
        }
        if had_wish || new_wish.is_some() {
            self.set_wish(waiter, new_wish, txn.now());
        }
        if slot.is_none() {
            drop(slot);
            self.cancel(waiter);
        }
    }
}

impl Waiter {
    /// Those that it waits on.
    fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.pop.keys().take(if let Awaited::First(_) = self.awaited { 1 } else { usize::MAX })
    }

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
}
