//! One client's socket: reading its requests, and writing its replies once the log has what they show.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsStream};

use super::affinity::Affinity;
use super::batch::note_buffers;
use super::session::Session;
use super::worker::Worker;
use super::workers::Workers;
use crate::command::call::access::{self, Standing};
use crate::command::call::{Flow, Pending, Visitor};
use crate::net::{self, Stream};
use crate::node::clients::Client;
use crate::replication::{self, Refusal};

pub const FULL: &[u8] = b"-ERR max number of clients reached\r\n";
/// Messages stay in the mailbox, whose limit catches a stalled subscriber, while this much output is unsent.
const MAIL_PAUSE: usize = 64 << 10;

struct Connection {
    stream: Stream,
    worker: Arc<Worker>,
    session: Box<Session>,
    /// The command that has yet to reply. Later ones wait behind it.
    pending: Option<Pending>,
    /// Whether the session has requests to run although nothing more is read.
    has_backlog: bool,
    /// Whether the client has stopped sending.
    is_drained: bool,
    /// Whether only the output so far is left to send.
    is_closing: bool,
}

/// A connection that was just accepted.
pub struct Arrival {
    pub stream: std::net::TcpStream,
    pub is_tls: bool,
}

/// Serves a new connection on one of the workers' threads.
pub fn start(workers: &Arc<Workers>, arrival: Arrival) {
    let affinity = workers.place();
    workers.spawn(affinity.home(), |worker| serve(workers.clone(), worker, affinity, arrival));
}

async fn serve(workers: Arc<Workers>, worker: Arc<Worker>, affinity: Affinity, arrival: Arrival) -> io::Result<()> {
    let (node, Arrival { stream, is_tls }) = (workers.node.clone(), arrival);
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
        return stream.write_all(FULL).await;
    };
    node.stats.connections.add(1);
    wake_this_task(&client).await;
    let mut session = Box::new(Session::new(node, client, worker.stats.clone(), affinity));
    let stream = if is_tls { secure(stream, &mut session).await? } else { Box::new(stream) };
    let is_closing = session.state.standing == Standing::Outsider && config.peer_secret.is_none();
    if is_closing {
        access::deny(&session.node, &mut session.out);
    }
    Connection { stream, worker, session, pending: None, has_backlog: false, is_drained: false, is_closing }
        .run(workers)
        .await
}

async fn wake_this_task(client: &Client) {
    *client.waker.lock() = Some(poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
}

/// Makes the TLS handshake.
async fn secure(stream: TcpStream, Session { node, state, .. }: &mut Session) -> io::Result<Stream> {
    let config = node.tls().server.ok_or_else(|| io::Error::other("TLS is not set up"))?;
    state.client.set_deadline(Some(state.config.handshake_timeout));
    let killed = poll_fn(|_| if state.client.is_killed() { Poll::Ready(()) } else { Poll::Pending });
    let accepted = tokio::select! {
        accepted = TlsAcceptor::from(config).accept(stream) => accepted.map_err(net::tls::explain),
        () = killed => Err(io::ErrorKind::TimedOut.into()),
    };
    // A check that only connects and hangs up is no news.
    if let Some(error) = accepted.as_ref().err().filter(|error| error.kind() == io::ErrorKind::InvalidData) {
        node.log_refusal(&state.client.address.to_string(), &format_args!("TLS failed: {error}"));
    }
    let stream = accepted?;
    state.has_certificate = stream.get_ref().1.peer_certificates().is_some();
    state.set_standing(state.standing);
    Ok(Box::new(TlsStream::from(stream)))
}

impl Connection {
    fn move_to(mut self, thread: usize, workers: &Arc<Workers>) {
        let shared = workers.clone();
        workers.spawn(thread, |worker| async move {
            (self.session.stats, self.worker) = (worker.stats.clone(), worker);
            // If this fails, the old thread goes on watching the socket, which is only slower.
            let _ = net::adopt(&mut self.stream);
            wake_this_task(&self.session.state.client).await;
            self.run(shared).await
        });
    }

    async fn run(mut self, workers: Arc<Workers>) -> io::Result<()> {
        loop {
            if self.pending.is_none()
                && let Some(thread) = self.session.affinity.take_move()
            {
                self.move_to(thread, &workers);
                return Ok(());
            }
            if self.can_run() {
                self.has_backlog = false;
                let flow = match self.session.scan() {
                    Some(flow) => flow,
                    None => {
                        let flow;
                        (self.session, flow) = self.worker.run(self.session).await?;
                        flow
                    }
                };
                match flow {
                    Flow::Done => {}
                    Flow::More => self.has_backlog = true,
                    Flow::Close => self.is_closing = true,
                    Flow::Link(visitor) => return self.link(visitor).await,
                    Flow::Wait(pending) => {
                        if let Some(waiter) = &pending.waiter
                            && let Ok(socket) = net::duplicate(&mut self.stream, self.session.state.config.maxclients)
                        {
                            waiter.watch_socket(socket);
                        }
                        (self.pending, self.has_backlog) = (Some(pending), true);
                    }
                }
            }
            let Session { state, out, .. } = &mut *self.session;
            if state.client.has_mail() && out.len() < MAIL_PAUSE {
                state.client.collect_mail(out);
            }
            if self.pending.is_none() && !self.can_run() {
                self.session.let_go();
            }
            self.session.log_writes();
            if !poll_fn(|cx| self.poll_io(cx)).await? {
                return Ok(());
            }
        }
    }

    fn can_run(&self) -> bool {
        self.pending.is_none() && !self.is_closing && self.session.out.len() < self.session.state.output_pause()
    }

    /// Writes and reads until there is something to do. Gives false when the connection is over.
    fn poll_io(&mut self, cx: &mut Context) -> Poll<io::Result<bool>> {
        let Session { state, requests, out, stats, .. } = &mut *self.session;
        if state.client.is_killed() {
            return Poll::Ready(Ok(false));
        }
        while !out.is_empty() {
            let Poll::Ready(count) = Pin::new(&mut self.stream).poll_write(cx, out.as_bytes())? else { break };
            stats.bytes_out.add(count as u64);
            out.advance(count);
            if !out.is_empty() {
                state.client.note_activity();
            }
        }
        state.client.unsent.store(out.len(), Ordering::Relaxed);
        note_buffers(state, requests, out);
        let is_sent = out.is_empty() && Pin::new(&mut self.stream).poll_flush(cx)?.is_ready();
        let has_mail = state.client.has_mail() && out.len() < MAIL_PAUSE;
        if self.is_closing {
            return if is_sent {
                Pin::new(&mut self.stream).poll_shutdown(cx).map(|_| Ok(false))
            } else {
                Poll::Pending
            };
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
        if self.session.requests.buffered() > count {
            self.session.state.client.note_activity();
        }
        (self.is_drained, self.has_backlog) = (count == 0, self.has_backlog || (count > 0 && !self.can_run()));
        Poll::Ready(Ok(self.session.is_input_within_limit()))
    }

    /// Answers a peer's handshake, and hands the connection to the links.
    async fn link(mut self, Visitor { hello, proof }: Visitor) -> io::Result<()> {
        let (node, peer) = (self.session.node.clone(), hello.origin.node.clone());
        let Ok(running) = node.running() else { return Ok(()) };
        self.session.log_writes();
        let version = hello.version;
        let (admitted, out) = (running.links.admit(hello).await, &mut self.session.out);
        let label = format!("{peer} from {}", self.session.state.client.address);
        let dismisses = version >= 2 && admitted == Err(Refusal::Forgotten(peer));
        match &admitted {
            Err(refusal) if !dismisses => out.error(&crate::error::Error::coded(refusal.to_string())),
            _ => {
                let mine = replication::Hello { dismisses, ..running.links.hello() };
                let remarks = mine.remarks().filter(|_| version >= 2);
                let words: Vec<String> = mine.words().into_iter().chain(proof.clone()).chain(remarks).collect();
                out.array(words.len());
                words.iter().for_each(|word| out.bulk(word));
            }
        }
        // A link that was admitted must be attached even if this fails, so that its end is noticed at once.
        let _ = self.stream.write_all(out.as_bytes()).await.and(self.stream.flush().await);
        match admitted {
            Ok(id) => {
                let early = std::mem::take(&mut self.session.requests).into_rest();
                drop(self.session);
                let connection =
                    replication::Connection { stream: self.stream, early, label, is_proved: proof.is_some() };
                let _ = running.links.attach(id, connection).await;
            }
            Err(Refusal::Myself | Refusal::Paused) => {}
            Err(refusal) => node.log_refusal(&label, &refusal),
        }
        Ok(())
    }
}
