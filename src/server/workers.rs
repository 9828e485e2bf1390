//! The workers that serve clients. A connection stays with its worker unless its [affinity](super::affinity) moves it.

use std::io;
use std::sync::Arc;

use super::affinity::Affinity;
use super::relief::{Relief, TIDY_INTERVAL, tidy_thread};
use super::worker::Worker;
use crate::command::COMMANDS;
use crate::node::Node;

/// The first connections share a thread, which takes their requests in the order of arrival. A program with a few
/// connections, such as one that unsubscribes on one and publishes on another, then sees the order that Redis gives it.
const TOGETHER: usize = 4;
/// The owners of an idle worker: this list and the relief's. Each connection is one more.
const IDLE_OWNERS: usize = 2;

pub struct Workers {
    pub node: Arc<Node>,
    all: Vec<Arc<Worker>>,
}

impl Workers {
    pub fn start(node: &Arc<Node>) -> io::Result<Self> {
        let new = |_| Worker::new(node.stats.add_thread(COMMANDS.len())).map(Arc::new);
        let all: Vec<_> = (0..node.config().thread_count()).map(new).collect::<io::Result<_>>()?;
        all.iter().for_each(|worker| drop(worker.runtime.spawn(tidy())));
        Relief::start(all.clone(), node.scripts.clone())?;
        Ok(Self { node: node.clone(), all })
    }

    /// Chooses the thread of a new connection.
    pub fn place(&self) -> Affinity {
        let load = |&thread: &usize| Arc::strong_count(&self.all[thread]) - IDLE_OWNERS;
        let thread = if load(&0) < TOGETHER { 0 } else { (0..self.all.len()).min_by_key(load).unwrap_or(0) };
        Affinity::new(thread, self.all.len())
    }

    /// Runs a connection's task on a worker.
    pub fn spawn<F>(&self, thread: usize, task: impl FnOnce(Arc<Worker>) -> F)
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let worker = &self.all[thread];
        let task = task(worker.clone());
        worker.runtime.spawn(async { task.await.inspect_err(|error| tracing::debug!("a connection ended: {error}")) });
    }
}

async fn tidy() {
    loop {
        tokio::time::sleep(TIDY_INTERVAL).await;
        tidy_thread();
    }
}
