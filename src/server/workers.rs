//! The threads that serve clients. Each has a runtime of its own, so a connection never changes cores.

use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, Handle};

use super::connection;
use crate::node::Node;
use crate::node::stats::ThreadStats;

pub struct Workers {
    node: Arc<Node>,
    /// Each connection holds its thread's statistics, so their count of owners is the thread's load.
    threads: Vec<(Handle, Arc<ThreadStats>)>,
}

impl Workers {
    pub fn start(node: &Arc<Node>) -> io::Result<Self> {
        let start = |index| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            let run = move || runtime.block_on(std::future::pending::<()>());
            std::thread::Builder::new().name(format!("clients-{index}")).spawn(run)?;
            Ok((handle, node.stats.add_thread()))
        };
        Ok(Self {
            node: node.clone(),
            threads: (0..node.config().thread_count()).map(start).collect::<io::Result<_>>()?,
        })
    }

    pub fn assign(&self, stream: std::net::TcpStream) {
        if let Some((runtime, stats)) = self.threads.iter().min_by_key(|(_, stats)| Arc::strong_count(stats)) {
            runtime.spawn(connection::serve(self.node.clone(), stats.clone(), stream));
        }
    }
}
