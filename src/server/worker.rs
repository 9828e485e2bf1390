//! A worker: the sockets of some connections, and the thread that serves them for now.
//!
//! That thread drives the sockets until some sessions have requests, leaves the runtime, and runs those. So if one of them
//! takes long, the runtime is free, and another thread can take over all else. See [`relief`](super::relief).

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Poll, Waker};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;

use super::session::Session;
use crate::command::call::Flow;
use crate::node::stats::ThreadStats;

pub struct Worker {
    pub runtime: Runtime,
    pub stats: Arc<ThreadStats>,
    queues: Mutex<Queues>,
    /// It is odd while a batch runs, and then that batch's ticket.
    ticket: CachePadded<AtomicU64>,
}

#[derive(Default)]
struct Queues {
    ready: VecDeque<Visit>,
    /// They go back once the thread is in the runtime again, where waking their tasks is cheap.
    done: Vec<(Visit, Flow)>,
    waker: Option<Waker>,
}

struct Visit {
    session: Box<Session>,
    back: oneshot::Sender<(Box<Session>, Flow)>,
}

impl Visit {
    fn end(self, flow: Flow) {
        let _ = self.back.send((self.session, flow));
    }
}

impl Worker {
    pub fn new(stats: Arc<ThreadStats>) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        Ok(Self { runtime, stats, queues: Mutex::default(), ticket: CachePadded::default() })
    }

    /// Runs a session's next batch. It fails only if the thread is gone.
    pub async fn run(&self, session: Box<Session>) -> io::Result<(Box<Session>, Flow)> {
        let (back, returned) = oneshot::channel();
        let waker = {
            let queues = &mut *self.queues.lock();
            queues.ready.push_back(Visit { session, back });
            queues.waker.take()
        };
        waker.into_iter().for_each(Waker::wake);
        returned.await.map_err(io::Error::other)
    }

    /// Serves the connections on the calling thread, until another has taken over. It calls `on_batch` as each begins.
    pub fn serve(&self, on_batch: impl Fn()) {
        let _context = self.runtime.enter();
        loop {
            self.runtime.block_on(self.await_sessions());
            let mut next = self.queues.lock().ready.pop_front();
            while let Some(mut visit) = next {
                let ticket = self.ticket.fetch_add(1, Ordering::SeqCst) + 1;
                on_batch();
                let flow = visit.session.run();
                if !self.take_ticket(ticket) {
                    return visit.end(flow);
                }
                let queues = &mut *self.queues.lock();
                queues.done.push((visit, flow));
                next = queues.ready.pop_front();
            }
        }
    }

    async fn await_sessions(&self) {
        self.queues.lock().done.drain(..).for_each(|(visit, flow)| visit.end(flow));
        // Some are left if the last thread was relieved. The sockets come first all the same.
        let mut has_polled = false;
        poll_fn(|cx| {
            let queues = &mut *self.queues.lock();
            match (queues.ready.is_empty(), std::mem::replace(&mut has_polled, true)) {
                (false, true) => return Poll::Ready(()),
                (false, false) => cx.waker().wake_by_ref(),
                (true, _) => queues.waker = Some(cx.waker().clone()),
            }
            Poll::Pending
        })
        .await;
    }

    /// It changes with every batch.
    pub fn ticket(&self) -> u64 {
        self.ticket.load(Ordering::SeqCst)
    }

    /// Whether the batch with this ticket still runs on the serving thread. If so, the caller serves from here on.
    pub fn take_ticket(&self, ticket: u64) -> bool {
        ticket % 2 == 1 && self.ticket.compare_exchange(ticket, ticket + 1, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }
}
