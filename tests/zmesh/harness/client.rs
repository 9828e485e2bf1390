//! An application's clients, which go on in the background through any fault.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use redis::{Connection, FromRedisValue, Pipeline};

use super::{Node, connect, eventually};

/// It keeps a slow machine from piling up more writes than it can replicate.
const PAUSE: Duration = Duration::from_millis(10);

/// A connection to one node, which is made again after a failure.
pub struct Line {
    address: SocketAddr,
    connection: Option<Connection>,
}

impl Line {
    pub fn to(node: &Node) -> Self {
        Self { address: node.port.address, connection: None }
    }

    /// Gives nothing if the request failed, in which case it may have run or not.
    pub fn send<T: FromRedisValue>(&mut self, request: &Pipeline) -> Option<T> {
        let mut connection = self.connection.take().or_else(|| connect(self.address).ok())?;
        let reply = request.query(&mut connection).ok()?;
        self.connection = Some(connection);
        Some(reply)
    }
}

/// A thread that makes one request after another, and keeps those that succeeded.
pub struct Client<T> {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<Vec<T>>>,
}

#[derive(Default)]
struct Shared {
    successes: AtomicUsize,
    is_stopping: AtomicBool,
}

impl<T: Send + 'static> Client<T> {
    /// `request` is given the number of the attempt, and returns what to keep of a success.
    pub fn start(mut request: impl FnMut(usize) -> Option<T> + Send + 'static) -> Self {
        let shared = Arc::<Shared>::default();
        let own = shared.clone();
        let thread = thread::spawn(move || {
            let mut kept = Vec::new();
            for attempt in (0..).take_while(|_| !own.is_stopping.load(SeqCst)) {
                kept.extend(request(attempt));
                own.successes.store(kept.len(), SeqCst);
                thread::sleep(PAUSE);
            }
            kept
        });
        Self { shared, thread: Some(thread) }
    }

    /// Waits until so many more requests have succeeded.
    #[track_caller]
    pub fn advance(&self, more: usize) {
        let goal = self.shared.successes.load(SeqCst) + more;
        eventually("the client gets on", || self.shared.successes.load(SeqCst) >= goal);
    }

    pub fn finish(mut self) -> Vec<T> {
        self.shared.is_stopping.store(true, SeqCst);
        self.thread.take().expect("it finishes once").join().unwrap()
    }
}

impl<T> Drop for Client<T> {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, SeqCst);
    }
}
