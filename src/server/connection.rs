//! One client's socket: reading its requests, and writing its replies once the log has what they show.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::call::{Flow, Pending};
use super::script_thread::ScriptThread;
use super::session::Session;
use crate::net::{self, Stream};
use crate::node::Node;
use crate::node::stats::ThreadStats;
use crate::replication::{Hello, Refusal};

/// Requests wait while this much output is unsent. They are still read, since many clients write a whole pipeline
/// before they read anything.
pub const OUTPUT_PAUSE: usize = 4 << 20;
/// Messages stay in the mailbox, whose limit catches a stalled subscriber, while this much output is unsent.
const MAIL_PAUSE: usize = 64 << 10;

struct Connection {
    stream: Stream,
    session: Session,
    /// The command that has yet to reply. Later ones wait behind it.
    pending: Option<Pending>,
    /// Whether the session has requests to run although nothing more is read.
    has_backlog: bool,
    /// Whether the client has stopped sending.
    is_drained: bool,
    /// Whether only the output so far is left to send.
    is_closing: bool,
}

pub async fn serve(node: Arc<Node>, stats: Arc<ThreadStats>, scripts: ScriptThread, stream: std::net::TcpStream) {
    if let Err(error) = start(node, stats, scripts, stream).await {
        tracing::debug!("a connection ended: {error}");
    }
}

async fn start(
    node: Arc<Node>,
    stats: Arc<ThreadStats>,
    scripts: ScriptThread,
    stream: std::net::TcpStream,
) -> io::Result<()> {
    let (mut stream, config) = (TcpStream::from_std(stream)?, node.config());
    stream.set_nodelay(true)?;
    if config.tcp_keepalive > 0 {
        // The system has a lower limit than the setting.
        let idle = Duration::from_secs(config.tcp_keepalive.min(i16::MAX as u64));
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(idle))?;
    }
    let Some(client) =
        node.clients.add(stream.peer_addr()?, stream.local_addr()?, stream.as_raw_fd(), config.maxclients)
    else {
        node.stats.rejected_connections.add(1);
        return stream.write_all(b"-ERR max number of clients reached\r\n").await;
    };
    node.stats.connections.add(1);
    let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    client.waker.get_or_init(|| waker);
    let (stream, session) = (Box::new(stream), Session::new(node, client, stats));
    Connection { stream, session, pending: None, has_backlog: false, is_drained: false, is_closing: false }
        .run(scripts)
        .await
}

impl Connection {
    async fn run(mut self, scripts: ScriptThread) -> io::Result<()> {
        loop {
            if self.can_run() {
                self.has_backlog = false;
                let mut flow = self.session.run(None);
                if let Flow::Script = flow {
                    (self.session, flow) = scripts.run(self.session).await?;
                }
                match flow {
                    Flow::Done => {}
                    Flow::More | Flow::Script => self.has_backlog = true,
                    Flow::Close => self.is_closing = true,
                    Flow::Link(hello) => return self.link(hello).await,
                    Flow::Wait(pending) => {
                        if let Some((waiter, Ok(socket))) =
                            pending.waiter.as_ref().map(|w| (w, net::duplicate(&mut self.stream)))
                        {
                            waiter.watch_socket(socket);
                        }
                        (self.pending, self.has_backlog) = (Some(pending), true);
                    }
                }
            }
            let Session { state, out, .. } = &mut self.session;
            if state.client.has_mail() && out.len() < MAIL_PAUSE {
                state.client.collect_mail(out);
            }
            if self.session.has_unlogged_writes() || self.has_backlog {
                let_others_run().await;
            }
            self.session.log_writes();
            if !poll_fn(|cx| self.poll_io(cx)).await? {
                return Ok(());
            }
        }
    }

    fn can_run(&self) -> bool {
        self.pending.is_none() && !self.is_closing && self.session.out.len() < OUTPUT_PAUSE
    }

    /// Writes and reads until there is something to do. Gives false when the connection is over.
    fn poll_io(&mut self, cx: &mut Context) -> Poll<io::Result<bool>> {
        let Session { state, out, stats, .. } = &mut self.session;
        if state.client.is_killed() {
            return Poll::Ready(Ok(false));
        }
        while !out.is_empty() {
            let Poll::Ready(count) = Pin::new(&mut self.stream).poll_write(cx, out.as_bytes())? else { break };
            stats.bytes_out.add(count as u64);
            out.advance(count);
        }
        let is_sent = out.is_empty() && Pin::new(&mut self.stream).poll_flush(cx)?.is_ready();
        let has_mail = state.client.has_mail() && out.len() < MAIL_PAUSE;
        if self.is_closing {
            return if is_sent { Poll::Ready(Ok(false)) } else { Poll::Pending };
        }
        if let Some(Poll::Ready(finish)) = self.pending.as_mut().map(|pending| pending.future.as_mut().poll(cx)) {
            self.pending = None;
            self.session.finish(finish);
            return Poll::Ready(Ok(true));
        }
        if has_mail || (self.has_backlog && self.can_run()) {
            return Poll::Ready(Ok(true));
        }
        if self.is_drained {
            let is_over =
                self.pending.as_ref().map_or(is_sent && !self.has_backlog, |pending| pending.ends_with_client);
            return if is_over { Poll::Ready(Ok(false)) } else { Poll::Pending };
        }
        let count = std::task::ready!(pin!(self.stream.read_buf(self.session.requests.buffer())).poll(cx))?;
        self.session.stats.bytes_in.add(count as u64);
        (self.is_drained, self.has_backlog) = (count == 0, self.has_backlog || (count > 0 && !self.can_run()));
        Poll::Ready(Ok(self.session.is_input_within_limit()))
    }

    /// Answers a peer's handshake, and hands the connection to the links.
    async fn link(mut self, hello: Hello) -> io::Result<()> {
        let (node, peer) = (self.session.node.clone(), hello.origin.node.clone());
        let Ok(running) = node.running() else { return Ok(()) };
        let (admitted, out) = (running.links.admit(hello).await, &mut self.session.out);
        let label = format!("{peer} from {}", self.session.state.client.address);
        match &admitted {
            Ok(_) => {
                let words = running.links.hello().words();
                out.array(words.len());
                words.iter().for_each(|word| out.bulk(word));
            }
            Err(refusal) => out.error(&crate::error::Error::coded(refusal.to_string())),
        }
        self.stream.write_all(out.as_bytes()).await?;
        self.stream.flush().await?;
        match admitted {
            Ok(id) => {
                let early = std::mem::take(&mut self.session.requests).into_rest();
                drop(self.session);
                let _ = running.links.attach(id, self.stream, early, label).await;
            }
            Err(Refusal::Myself | Refusal::Paused) => {}
            Err(refusal) => node.log_refusal(&label, &refusal),
        }
        Ok(())
    }
}

/// Goes to the back of the thread's queue. Unlike tokio's own yield, this does not first ask the system for events.
async fn let_others_run() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
