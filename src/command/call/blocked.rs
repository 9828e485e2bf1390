//! A client's wait in a blocking command.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::flow::{Finish, Pending};
use crate::command::{self, Spec, Wait};
use crate::error::{Error, Result};
use crate::node::Node;
use crate::node::blocking::{Pop, Served, Waiter};
use crate::node::clients::{Client, Unblock};
use crate::resp::{OwnedRequest, Reply};
use crate::store::Txn;

/// A client's time as a blocked one, which CLIENT UNBLOCK can end.
pub struct Blocked {
    client: Arc<Client>,
    unblocked: oneshot::Receiver<Unblock>,
}

impl Blocked {
    pub fn new(client: &Arc<Client>) -> Self {
        let (sender, unblocked) = oneshot::channel();
        *client.blocker.lock() = Some(sender);
        Self { client: client.clone(), unblocked }
    }

    /// Waits for `event`, or gives `None` at the timeout.
    pub async fn until<T>(mut self, timeout: Option<Duration>, event: impl Future<Output = T>) -> Result<Option<T>> {
        tokio::select! {
            biased;
            value = event => Ok(Some(value)),
            Ok(how) = &mut self.unblocked => match how {
                Unblock::Timeout => Ok(None),
                Unblock::Error => Err(Error::coded("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
            },
            () = tokio::time::sleep(timeout.unwrap_or(Duration::MAX)) => Ok(None),
        }
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        self.client.blocker.lock().take();
    }
}

/// A blocking pop that found nothing to take.
pub struct WaitingPop {
    pub spec: &'static Spec,
    pub request: OwnedRequest,
}

impl WaitingPop {
    /// Queues it until it is served or gives up. Its keys must still be locked.
    pub fn queue(self, node: &Arc<Node>, client: &Arc<Client>, txn: &mut Txn, wait: &Wait) -> Pending {
        let (blocked, timeout) = (Blocked::new(client), wait.timeout);
        let (waiter, mut served) = node.events.blocking.wait(client, Box::new(self), wait.awaited, txn);
        let queued = Queued { node: node.clone(), waiter: waiter.clone() };
        let future = async move {
            let ended = blocked.until(timeout, &mut served).await;
            drop(queued);
            // It may have been served just as it gave up, and then the member is its own.
            let served = match ended {
                Ok(Some(served)) => Ok(served.ok()),
                ended => served.try_recv().map(Some).or(ended.map(|_| None)),
            };
            Box::new(move |out: &mut Reply| {
                let Some(Served { reply, written }) = served? else {
                    out.null_array();
                    return Ok(None);
                };
                out.raw(reply.as_bytes());
                Ok(written)
            }) as Finish
        };
        Pending { future: Box::pin(future), ends_with_client: true, waiter: Some(waiter) }
    }
}

impl Pop for WaitingPop {
    fn keys(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        Box::new(self.spec.keys(self.request.as_request()))
    }

    fn retry(&self, db: u8, txn: &mut Txn, out: &mut Reply) -> Result<bool> {
        command::run(self.spec, self.request.as_request(), db, txn, out).map(|wait| wait.is_none())
    }
}

/// Takes a waiter out of the queues, however its wait ends.
struct Queued {
    node: Arc<Node>,
    waiter: Arc<Waiter>,
}

impl Drop for Queued {
    fn drop(&mut self) {
        self.node.events.blocking.cancel(&self.waiter);
    }
}
