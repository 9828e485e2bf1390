//! Running one command: its handler, and the statistics, slow log and monitors that go with it.

use std::fmt::Write;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::commands::{self, link::Visitor};
use super::session::State;
use crate::command::{self, Args, Handler, Keyword, ServerCommand as S, Spec, Wait, flag};
use crate::config::REDACTED;
use crate::crdt::Time;
use crate::error::{Error, Result};
use crate::node::Node;
use crate::node::blocking::Waiter;
use crate::node::clients::{Client, Unblock};
use crate::node::stats::ThreadStats;
use crate::resp::{Reply, Request};
use crate::script::Interpreter;
use crate::store::Txn;
use crate::time;

/// What the connection does next.
pub enum Flow {
    Done,
    /// More requests may have arrived already.
    More,
    /// The next request needs the interpreter, so the session must move to its thread.
    Script,
    /// Later requests wait for this.
    Wait(Pending),
    /// Send the output, and hang up.
    Close,
    /// Become a link to this node.
    Link(Visitor),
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

/// Takes a waiter out of the queues, however its wait ends.
struct Queued(Arc<Node>, Arc<Waiter>);

impl Drop for Queued {
    fn drop(&mut self) {
        self.0.events.blocking.cancel(&self.1);
    }
}

/// All that a command can reach.
pub struct Call<'a, 's> {
    pub node: &'a Arc<Node>,
    pub stats: &'a ThreadStats,
    pub state: &'a mut State,
    pub out: &'a mut Reply,
    /// There for the commands that need the gate, and for every command inside EXEC or a script.
    pub txn: Option<&'a mut Txn<'s>>,
    /// When the previous command ended, which is when this one begins.
    pub clock: &'a mut Instant,
    /// Whether this is inside EXEC or a script, where nothing may wait.
    pub is_nested: bool,
    /// There on the interpreter's thread, except inside a script.
    pub interpreter: Option<&'a mut Interpreter>,
    /// Inside a script, the node's time at its start.
    pub script_began: Option<Duration>,
}

impl<'s> Call<'_, 's> {
    pub fn txn(&mut self) -> Result<&mut Txn<'s>> {
        self.txn.as_deref_mut().ok_or_else(|| Error::err("the command cannot reach the data here"))
    }

    /// Runs an admitted command, and replies or says what the reply waits for. The caller commits.
    #[inline]
    pub fn run(&mut self, spec: &'static Spec, request: Request) -> Flow {
        let (began, db) = (*self.clock, self.state.db);
        let mut is_monitored = self.node.clients.has_monitors() && !spec.has(flag::ADMIN);
        if is_monitored && commands::script::is_eval(spec) {
            // A script is shown before its commands.
            self.tell_monitors(db, spec, request);
            is_monitored = false;
        }
        let result = match (spec.handler, &mut self.txn) {
            (Handler::Data(_) | Handler::Blocking(_), Some(txn)) => {
                match command::run(spec, request, db, txn, self.out) {
                    Ok(Some(wait)) => Ok(self.block(spec, request, wait)),
                    Ok(None) => Ok((self.count_lookups(spec, request), Flow::Done).1),
                    Err(error) => Err(error),
                }
            }
            _ => commands::run(self, spec, &mut Args::new(spec, request)),
        };
        *self.clock = Instant::now();
        let (took, stats) = (self.clock.duration_since(began), &self.stats.commands[spec.index]);
        stats.calls.add(1);
        let nanos = took.as_secs() * 1_000_000_000 + u64::from(took.subsec_nanos());
        stats.nanos.add(nanos);
        stats.latency.record(nanos);
        if self.state.config.slowlog_log_slower_than.is_some_and(|limit| took >= limit) && spec.name != "exec" {
            let words = shown_words(spec, request);
            self.node.slowlog.record(words.into_iter(), took, &self.state.client, self.state.config.slowlog_max_len);
        }
        if is_monitored {
            self.tell_monitors(db, spec, request);
        }
        result.unwrap_or_else(|error| {
            stats.failed.add(1);
            self.node.stats.count_error(&error);
            self.out.error(&error);
            Flow::Done
        })
    }

    /// Counts the keys that a reading command found and missed. They are still locked.
    #[inline]
    fn count_lookups(&self, spec: &Spec, request: Request) {
        let Some(txn) = self.txn.as_deref().filter(|_| spec.has(flag::READONLY)) else { return };
        let (count, mut misses) = (spec.keys(request).count() as u64, 0);
        if txn.has_missed() {
            for key in spec.keys(request).filter(|key| count == 1 || txn.kind(key).is_none()) {
                self.node.events.notify_miss(txn.db(), key);
                misses += 1;
            }
            self.stats.misses.add(misses);
        }
        self.stats.hits.add(count - misses);
    }

    #[cold]
    fn block(&mut self, spec: &'static Spec, request: Request, Wait { timeout }: Wait) -> Flow {
        if self.is_nested {
            self.out.null_array();
            return Flow::Done;
        }
        let blocked = Blocked::new(&self.state.client);
        let (waiter, mut served) = self.node.events.blocking.wait(&self.state.client, self.state.db, spec, request);
        let queued = Queued(self.node.clone(), waiter.clone());
        let future = async move {
            let ended = blocked.until(timeout, &mut served).await;
            drop(queued);
            // It may have been served just as it gave up, and then the member is its own.
            let served = match ended {
                Ok(Some(served)) => Ok(served.ok()),
                ended => served.try_recv().map(Some).or(ended.map(|_| None)),
            };
            Box::new(move |out: &mut Reply| {
                let Some((reply, written)) = served? else { return Ok((out.null_array(), None).1) };
                out.raw(reply.as_bytes());
                Ok(written)
            }) as Finish
        };
        Flow::Wait(Pending { future: Box::pin(future), ends_with_client: true, waiter: Some(waiter) })
    }

    #[cold]
    fn tell_monitors(&self, db: u8, spec: &Spec, request: Request) {
        let now = time::since_epoch();
        let from = if self.script_began.is_some() { "lua".into() } else { self.state.client.address.to_string() };
        let mut line = format!("{}.{:06} [{db} {from}]", now.as_secs(), now.subsec_micros());
        for word in shown_words(spec, request) {
            line.push_str(" \"");
            for &byte in word {
                let _ = match byte {
                    7 => write!(line, "\\a"),
                    8 => write!(line, "\\b"),
                    b'\'' => write!(line, "'"),
                    _ => write!(line, "{}", byte.escape_ascii()),
                };
            }
            line.push('"');
        }
        self.node.clients.tell_monitors(&line);
    }
}

/// A request's words, without any secret.
fn shown_words<'a>(spec: &Spec, request: Request<'a>) -> Vec<&'a [u8]> {
    let before = |index: usize, back: usize| {
        Keyword::new(index.checked_sub(back).and_then(|at| request.get(at)).unwrap_or_default())
    };
    let is_secret = |index: usize| match spec.handler {
        Handler::Server(S::Auth | S::CrdtLink) => index > 0,
        Handler::Server(S::Hello) => &*before(index, 1) == b"auth" || &*before(index, 2) == b"auth",
        // By a part of the name, so that a slip in it, or a secret of Redis's own, is caught too.
        Handler::Server(S::ConfigSet) if index > 2 => {
            let name = String::from_utf8_lossy(request.get(index - 1).unwrap_or_default()).to_ascii_lowercase();
            ["pass", "secret", "auth"].iter().any(|part| name.contains(part))
        }
        _ => false,
    };
    request.iter().enumerate().map(|(index, word)| if is_secret(index) { REDACTED.as_bytes() } else { word }).collect()
}
