//! What a connection does after a command, and commands that reply later.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use crate::crdt::Time;
use crate::error::{Error, Result};
use crate::node::blocking::Waiter;
use crate::replication::Hello;
use crate::resp::Reply;

/// What the connection does next.
pub enum Flow {
    Done,
    /// More requests may have arrived already.
    More,
    /// Later requests wait for this.
    Wait(Pending),
    /// Send the output, and hang up.
    Close,
    /// Become a link to this node.
    Link(Visitor),
}

/// A node that may link, as far as its credentials go.
pub struct Visitor {
    pub hello: Hello,
    /// This node's proof in return, if the visitor gave one.
    pub proof: Option<String>,
}

/// Writes a pending command's reply. It returns the time of the write that the reply reports, if any.
pub type Finish = Box<dyn FnOnce(&mut Reply) -> Result<Option<Time>> + Send>;

/// A command that replies later. Dropping it cancels it.
pub struct Pending {
    pub future: Pin<Box<dyn Future<Output = Finish> + Send>>,
    /// Whether to give up once the client has stopped sending.
    pub ends_with_client: bool,
    pub waiter: Option<Arc<Waiter>>,
}

impl Pending {
    /// Replies with what `work` gives, through `reply`.
    pub fn work<T: Send + 'static>(
        work: impl Future<Output = Result<T>> + Send + 'static,
        reply: fn(T, &mut Reply),
    ) -> Self {
        let future = async move {
            let result = work.await;
            Box::new(move |out: &mut Reply| result.map(|value| reply(value, out)).map(|()| None)) as Finish
        };
        Self { future: Box::pin(future), ends_with_client: false, waiter: None }
    }

    /// As [`Self::work`], for work that blocks a thread.
    pub fn blocking<T: Send + 'static>(
        work: impl FnOnce() -> Result<T> + Send + 'static,
        reply: fn(T, &mut Reply),
    ) -> Self {
        let task = tokio::task::spawn_blocking(work);
        Self::work(async { task.await.map_err(Error::err)? }, reply)
    }

    /// Replies nothing.
    pub fn pause(duration: Duration) -> Self {
        let slept = async move {
            tokio::time::sleep(duration).await;
            Ok(())
        };
        Self::work(slept, |(), _| {})
    }
}
