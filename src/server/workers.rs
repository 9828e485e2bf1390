//! The threads that serve clients. Each has a runtime of its own, so a connection never changes cores.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};

use super::connection::{self, Arrival};
use super::script_thread::ScriptThread;
use crate::node::stats::ThreadStats;
use crate::node::{Node, memory};

/// The first connections share a thread, which takes their requests in the order of arrival. A program with a few
/// connections, such as one that unsubscribes on one and publishes on another, then sees the order that Redis gives it.
const TOGETHER: usize = 4;
/// The owners of an idle thread's statistics: this list and the node's.
const IDLE_OWNERS: usize = 2;
const RELEASE_INTERVAL: Duration = Duration::from_millis(500);

pub struct Workers {
    node: Arc<Node>,
    scripts: ScriptThread,
    /// Each connection holds its thread's statistics, so their count of owners is the thread's load.
    threads: Vec<(Handle, Arc<ThreadStats>)>,
}

impl Workers {
    pub fn start(node: &Arc<Node>) -> io::Result<Self> {
        let start = |index| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            let run = move || runtime.block_on(release_memory());
            std::thread::Builder::new().name(format!("clients-{index}")).spawn(run)?;
            Ok((handle, node.stats.add_thread()))
        };
        Ok(Self {
            node: node.clone(),
            scripts: ScriptThread::start(node)?,
            threads: (0..node.config().thread_count()).map(start).collect::<io::Result<_>>()?,
        })
    }

    pub fn assign(&self, arrival: Arrival) {
        let load = |(_, stats): &&(Handle, Arc<ThreadStats>)| Arc::strong_count(stats) - IDLE_OWNERS;
        let first = self.threads.first().filter(|first| load(first) < TOGETHER);
        if let Some((runtime, stats)) = first.or_else(|| self.threads.iter().min_by_key(load)) {
            runtime.spawn(connection::serve(self.node.clone(), stats.clone(), self.scripts.clone(), arrival));
        }
    }
}

async fn release_memory() {
    loop {
        tokio::time::sleep(RELEASE_INTERVAL).await;
        memory::release();
    }
}
