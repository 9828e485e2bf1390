//! Drives the state machine with sockets and time, on a thread of its own.

use std::collections::BTreeMap;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::Duration;

use rayon_core::ThreadPoolBuilder;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::MissedTickBehavior;

use super::dial;
use super::links::{Attachment, Command, Connection, DialState, Links, Setup, queued_size};
use crate::config::Address;
use crate::replication::machine::{Dismissal, LinkId, Mesh, Now, Output, TICK_MS};
use crate::replication::wire::{Publication, Refusal};
use crate::storage::Storage;
use crate::store::Store;
use crate::{net, time};

const READ_BYTES: usize = 128 << 10;
/// Published messages can come faster than they are taken, and must not keep the sockets waiting.
const COMMANDS_PER_TURN: usize = 1024;

type Deliver = Box<dyn Fn(&Publication) + Send>;

struct Driver {
    links: Arc<Links>,
    mesh: Mesh,
    storage: Arc<Storage>,
    commands: mpsc::UnboundedReceiver<Command>,
    connections: BTreeMap<LinkId, Attachment>,
    diallers: BTreeMap<Address, JoinHandle<()>>,
    deliver: Deliver,
    buffer: Box<[u8]>,
    has_view_changed: bool,
}

/// Why the driver takes a turn.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    Tick,
    /// A socket, a command or the log.
    Event,
}

fn now() -> Now {
    let (steady_micros, wall) = time::both();
    Now { steady_ms: steady_micros / 1000, wall }
}

/// How far the node's time is ahead of the steady clock.
fn offset_micros(mesh: &Mesh) -> i64 {
    let (steady_micros, wall) = time::both();
    mesh.time(Now { steady_ms: steady_micros / 1000, wall }).micros() as i64 - steady_micros as i64
}

impl Links {
    /// Starts the thread. `deliver` gets the messages that are published on other nodes.
    pub fn start(store: Arc<Store>, storage: Arc<Storage>, setup: Setup, deliver: Deliver) -> io::Result<Arc<Self>> {
        let mut mesh = Mesh::new(store.clone(), storage.clone(), setup.settings.clone(), now());
        if setup.lanes > 1 {
            let lanes = ThreadPoolBuilder::new().num_threads(setup.lanes).thread_name(|_| "lanes".into());
            mesh.set_lanes(lanes.build().map_err(io::Error::other)?);
        }
        let (sender, commands) = mpsc::unbounded_channel();
        let links = Arc::new(Self {
            store,
            stage: mesh.stage().into(),
            is_forgotten: mesh.is_forgotten().into(),
            credentials: Default::default(),
            own_dials: Default::default(),
            commands: sender,
            logged: Default::default(),
            known_end: Default::default(),
            is_linked: Default::default(),
            paused: Default::default(),
            view: Arc::new(mesh.view(now())).into(),
            frontier: Default::default(),
            offset_micros: offset_micros(&mesh).into(),
            progress: Default::default(),
            dials: Default::default(),
            queued_bytes: Default::default(),
            unqueued: Default::default(),
        });
        links.configure(setup);
        let driver = Driver {
            links: links.clone(),
            mesh,
            storage,
            commands,
            connections: BTreeMap::new(),
            diallers: BTreeMap::new(),
            deliver,
            buffer: vec![0; READ_BYTES].into(),
            has_view_changed: false,
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let run = move || runtime.block_on(async { tokio::spawn(driver.run()).await });
        std::thread::Builder::new().name("links".into()).spawn(run)?;
        Ok(links)
    }
}

impl Driver {
    async fn run(mut self) {
        let links = self.links.clone();
        let mut ticks = tokio::time::interval(Duration::from_millis(TICK_MS));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut logged = pin!(links.logged.notified());
        std::future::poll_fn(|cx| {
            while logged.as_mut().poll(cx).is_ready() {
                logged.set(links.logged.notified());
            }
            let mut cause = Cause::Event;
            while ticks.poll_tick(cx).is_ready() {
                cause = Cause::Tick;
            }
            if self.turn(cx, cause) {
                cx.waker().wake_by_ref();
            }
            Poll::<()>::Pending
        })
        .await;
    }

    /// Does one round of everything. Returns whether more is ready.
    fn turn(&mut self, cx: &mut Context, cause: Cause) -> bool {
        let mut has_more = self.read(cx);
        if cause == Cause::Tick {
            self.mesh.set_paused(self.links.is_paused());
            self.mesh.set_tried(self.links.dials.lock().values().all(|state| *state != DialState::Dialling));
            self.mesh.tick(now());
            self.links.offset_micros.store(offset_micros(&self.mesh), Ordering::Relaxed);
        }
        let mut commands = Vec::new();
        while self.commands.poll_recv_many(cx, &mut commands, COMMANDS_PER_TURN).is_ready() {
            if commands.len() >= COMMANDS_PER_TURN {
                has_more = true;
                break;
            }
        }
        // The log goes first, so that a published message follows the writes that were made before it.
        has_more |= self.mesh.poll(now());
        has_more |= !commands.is_empty();
        commands.into_iter().for_each(|command| self.obey(command));
        has_more |= self.write(cx);
        while let Some(output) = self.mesh.next_output() {
            match output {
                Output::Close(id, fault) => self.disconnect(id, &fault.to_string()),
                Output::Deliver(publication) => (self.deliver)(&publication),
                Output::Job(job) => {
                    let (links, storage) = (self.links.clone(), self.storage.clone());
                    tokio::task::spawn_blocking(move || links.send(Command::Finish(job.run(&links.store, &storage))));
                }
            }
        }
        if cause == Cause::Tick {
            self.drop_undialled();
        }
        self.share(cause);
        has_more
    }

    fn read(&mut self, cx: &mut Context) -> bool {
        let (mut has_more, mut lost) = (false, Vec::new());
        for (&id, Attachment { connection, .. }) in &mut self.connections {
            // A second read finds out, without a system call, that the first took everything.
            for attempt in 0..2 {
                let mut buffer = ReadBuf::new(&mut self.buffer);
                if !self.mesh.accepts_input(id) {
                    break;
                }
                match Pin::new(&mut connection.stream).poll_read(cx, &mut buffer) {
                    Poll::Pending => break,
                    Poll::Ready(Ok(())) if !buffer.filled().is_empty() => self.mesh.receive(id, buffer.filled(), now()),
                    Poll::Ready(result) => {
                        let reason = match result {
                            Ok(()) => "it closed the connection".into(),
                            Err(error) => net::tls::explain(error).to_string(),
                        };
                        lost.push((id, reason));
                        break;
                    }
                }
                has_more |= attempt > 0;
            }
        }
        lost.into_iter().for_each(|(id, reason)| self.disconnect(id, &reason));
        has_more
    }

    fn write(&mut self, cx: &mut Context) -> bool {
        let (mut has_more, mut lost) = (false, Vec::new());
        for (&id, Attachment { connection, .. }) in &mut self.connections {
            let mut stream = Pin::new(&mut connection.stream);
            let waiting = self.mesh.output(id).len();
            let written =
                if waiting == 0 { Poll::Pending } else { stream.as_mut().poll_write(cx, self.mesh.output(id)) };
            match (written, stream.poll_flush(cx)) {
                (Poll::Ready(Err(error)), _) | (_, Poll::Ready(Err(error))) => lost.push((id, error.to_string())),
                (Poll::Ready(Ok(count)), _) => {
                    self.mesh.sent(id, count, now());
                    has_more |= count < waiting || self.mesh.waits_for_room(id);
                }
                (Poll::Pending, _) => {}
            }
        }
        lost.into_iter().for_each(|(id, reason)| self.disconnect(id, &reason));
        has_more
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Admit(hello, answer) => {
                let admitted =
                    if self.links.is_paused() { Err(Refusal::Paused) } else { self.mesh.link_up(hello, now()) };
                self.has_view_changed = true;
                if let Err(Ok(id)) = answer.send(admitted) {
                    self.mesh.link_down(id, now());
                }
            }
            Command::Attach(mut attachment) => {
                let (id, connection) = (attachment.id, &mut attachment.connection);
                if self.links.is_paused()
                    || !self.may_link(connection)
                    || !self.mesh.accepts_input(id)
                    || net::adopt(&mut connection.stream).is_err()
                {
                    return self.mesh.link_down(id, now());
                }
                tracing::info!("linked with {}", connection.label);
                self.mesh.receive(id, &std::mem::take(&mut connection.early), now());
                self.connections.insert(id, attachment);
                self.has_view_changed = true;
            }
            Command::Switched(_done) => {
                while self.links.is_paused()
                    && let Some(&id) = self.connections.keys().next()
                {
                    self.disconnect(id, "links are paused");
                }
                self.share(Cause::Event);
            }
            Command::Configure(settings, addresses) => {
                self.mesh.set_settings(settings);
                let unproved = self.connections.values().filter(|attached| !self.may_link(&attached.connection));
                for id in unproved.map(|attached| attached.id).collect::<Vec<_>>() {
                    self.disconnect(id, "this node now has a secret");
                }
                self.dial_only(addresses);
            }
            Command::Dismiss(address) => self.mesh.dismiss(&address.to_string(), Dismissal::Hearsay),
            Command::Profile(profile) => self.mesh.set_profile(profile),
            Command::Ask(time) => self.mesh.ask(time),
            Command::Publish(publication) => {
                self.links.queued_bytes.fetch_sub(queued_size(&publication), Ordering::Relaxed);
                self.mesh.publish(publication);
            }
            Command::Finish(done) => {
                self.mesh.finish(done, now());
                self.has_view_changed = true;
            }
        }
    }

    /// Keeps one dialler for each of these addresses, and none for any other.
    fn dial_only(&mut self, addresses: Vec<Address>) {
        self.diallers.retain(|address, task| {
            let is_kept = addresses.contains(address);
            if !is_kept {
                task.abort();
            }
            is_kept
        });
        for address in addresses {
            let dial = dial::keep_dialling(self.links.clone(), address.clone());
            self.diallers.entry(address).or_insert_with(|| tokio::spawn(dial));
        }
    }

    fn may_link(&self, connection: &Connection) -> bool {
        connection.is_proved || self.links.credentials.lock().secret.is_none()
    }

    fn disconnect(&mut self, id: LinkId, reason: &str) {
        self.mesh.link_down(id, now());
        if let Some(Attachment { connection, .. }) = self.connections.remove(&id) {
            tracing::warn!("lost the link with {}: {reason}", connection.label);
        }
        self.has_view_changed = true;
    }

    /// A link whose dialler has gone was to an address that is no longer a peer.
    fn drop_undialled(&mut self) {
        let dropped = self.connections.iter().filter(|(_, attached)| attached.closed.is_closed());
        for id in dropped.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.disconnect(id, "its address was removed");
        }
    }

    /// Updates what other threads read.
    fn share(&mut self, cause: Cause) {
        let (links, is_tick) = (&self.links, cause == Cause::Tick);
        if is_tick || self.has_view_changed || links.progress.receiver_count() > 0 {
            links.progress.send_replace(self.mesh.holders(now()));
        }
        if is_tick || std::mem::take(&mut self.has_view_changed) {
            links.is_linked.store(!self.connections.is_empty(), Ordering::Relaxed);
            links.is_forgotten.store(self.mesh.is_forgotten(), Ordering::Relaxed);
            self.mesh.note_dropped(links.unqueued.swap(0, Ordering::Relaxed));
            *links.view.lock() = Arc::new(self.mesh.view(now()));
            links.frontier.lock().clone_from(self.mesh.frontier());
            links.stage.store(self.mesh.stage());
        }
    }
}
