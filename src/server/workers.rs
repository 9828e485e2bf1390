//! The threads that serve clients. Each has a runtime of its own, so a connection stays on its thread
//! unless its [affinity](super::affinity) moves it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};

use super::affinity::Affinity;
use super::script_thread::ScriptThread;
use crate::command::COMMANDS;
use crate::node::stats::ThreadStats;
use crate::node::{Node, memory};

/// The first connections share a thread, which takes their requests in the order of arrival. A program with a few
/// connections, such as one that unsubscribes on one and publishes on another, then sees the order that Redis gives it.
const TOGETHER: usize = 4;
/// The owners of an idle thread's statistics: this list and the node's.
const IDLE_OWNERS: usize = 2;
const RELEASE_INTERVAL: Duration = Duration::from_millis(500);

pub struct Workers {
    pub node: Arc<Node>,
    pub scripts: ScriptThread,
    threads: Vec<Thread>,
}

struct Thread {
    runtime: Handle,
    /// Each of its connections holds these, so their count of owners is the thread's load.
    stats: Arc<ThreadStats>,
}

impl Workers {
    pub fn start(node: &Arc<Node>) -> io::Result<Self> {
        let start = |index| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            let run = move || runtime.block_on(release_memory());
            std::thread::Builder::new().name(format!("clients-{index}")).spawn(run)?;
            Ok(Thread { runtime: handle, stats: node.stats.add_thread(COMMANDS.len()) })
        };
        Ok(Self {
            node: node.clone(),
            scripts: ScriptThread::start(node)?,
            threads: (0..node.config().thread_count()).map(start).collect::<io::Result<_>>()?,
        })
    }

    /// Chooses the thread of a new connection.
    pub fn place(&self) -> Affinity {
        let load = |&thread: &usize| Arc::strong_count(&self.threads[thread].stats) - IDLE_OWNERS;
        let thread = if load(&0) < TOGETHER { 0 } else { (0..self.threads.len()).min_by_key(load).unwrap_or(0) };
        Affinity::new(thread, self.threads.len())
    }

    /// Runs a connection's task on a thread, with that thread's statistics.
    pub fn spawn<F>(&self, thread: usize, task: impl FnOnce(Arc<ThreadStats>) -> F)
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let Thread { runtime, stats } = &self.threads[thread];
        let task = task(stats.clone());
        runtime.spawn(async { task.await.inspect_err(|error| tracing::debug!("a connection ended: {error}")) });
    }
}

async fn release_memory() {
    loop {
        tokio::time::sleep(RELEASE_INTERVAL).await;
        memory::release();
    }
}
