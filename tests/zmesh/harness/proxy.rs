//! A TCP proxy that stands for the network between a node and a peer that it dials.
//!
//! Once [`Proxy::set`] has returned, nothing that is sent afterwards passes against the new state.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::ports::Port;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Network {
    Up,
    /// Connections are closed, and new ones too as soon as they come.
    Cut,
    /// Bytes vanish and nobody is told. A connection that has met this stays silent for good, as behind a firewall
    /// that has forgotten it, so its ends must notice by themselves.
    BlackHole,
}

pub struct Proxy {
    pub port: Port,
    shared: Arc<Shared>,
}

struct Shared {
    delay: Duration,
    state: Mutex<State>,
    bytes: AtomicU64,
    /// The count of bytes at which the network is cut.
    limit: AtomicU64,
    dropped: AtomicBool,
}

struct State {
    target: SocketAddr,
    network: Network,
    flows: Vec<Arc<Flow>>,
}

/// One proxied connection.
struct Flow {
    ends: [TcpStream; 2],
    silent: AtomicBool,
}

impl Proxy {
    pub fn to(target: SocketAddr) -> Self {
        Self::delayed(target, Duration::ZERO)
    }

    /// A proxy in which bytes take `delay` to pass, each way.
    pub fn delayed(target: SocketAddr, delay: Duration) -> Self {
        let port = Port::claim();
        let listener = TcpListener::bind(port.address).unwrap();
        let state = Mutex::new(State { target, network: Network::Up, flows: Vec::new() });
        let shared = Arc::new(Shared {
            delay,
            state,
            bytes: AtomicU64::new(0),
            limit: AtomicU64::new(u64::MAX),
            dropped: AtomicBool::new(false),
        });
        let proxy = Self { port, shared: shared.clone() };
        thread::spawn(move || {
            for near in listener.incoming().take_while(|_| !shared.dropped.load(SeqCst)).flatten() {
                shared.admit(near);
            }
        });
        proxy
    }

    pub fn network(&self) -> Network {
        self.shared.state.lock().network
    }

    pub fn set(&self, network: Network) {
        self.shared.limit.store(u64::MAX, SeqCst);
        self.shared.set(network);
    }

    /// Brings the network up until about so many more bytes have passed, and then cuts it.
    pub fn set_up_for(&self, bytes: u64) {
        self.shared.limit.store(self.bytes() + bytes, SeqCst);
        self.shared.set(Network::Up);
    }

    /// Leads new connections elsewhere, as a balancer may.
    pub fn redirect(&self, target: SocketAddr) {
        self.shared.state.lock().target = target;
    }

    /// The bytes passed on so far, in both directions.
    pub fn bytes(&self) -> u64 {
        self.shared.bytes.load(SeqCst)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set(Network::Cut);
        self.shared.dropped.store(true, SeqCst);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.port.address);
    }
}

impl Shared {
    fn set(&self, network: Network) {
        let mut state = self.state.lock();
        state.network = network;
        match network {
            Network::Up => {}
            Network::Cut => state.flows.drain(..).for_each(|flow| flow.close()),
            Network::BlackHole => state.flows.iter().for_each(|flow| flow.silent.store(true, SeqCst)),
        }
    }

    fn admit(self: &Arc<Self>, near: TcpStream) {
        let mut state = self.state.lock();
        if state.network == Network::Cut {
            return;
        }
        let Ok(far) = TcpStream::connect(state.target) else { return };
        let flow = Arc::new(Flow { ends: [near, far], silent: AtomicBool::new(state.network == Network::BlackHole) });
        // A flow that only this list holds has ended.
        state.flows.retain(|flow| Arc::strong_count(flow) > 1 || flow.silent.load(SeqCst));
        state.flows.push(flow.clone());
        for side in 0..2 {
            let (shared, flow) = (self.clone(), flow.clone());
            thread::spawn(move || flow.pump(side, &shared));
        }
    }
}

impl Flow {
    fn pump(&self, side: usize, shared: &Shared) {
        let (mut source, sink) = (&self.ends[side], &self.ends[1 - side]);
        let _ = sink.set_nodelay(true);
        let pass = |bytes: &[u8]| {
            self.silent.load(SeqCst) || {
                if shared.bytes.fetch_add(bytes.len() as u64, SeqCst) > shared.limit.load(SeqCst) {
                    shared.set(Network::Cut);
                }
                { sink }.write_all(bytes).is_ok()
            }
        };
        let (sender, in_flight) = mpsc::sync_channel::<(Instant, Vec<u8>)>(4096);
        thread::scope(|scope| {
            scope.spawn(move || {
                in_flight.into_iter().all(|(due, bytes)| {
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                    pass(&bytes)
                })
            });
            let (sender, mut buffer) = (sender, vec![0; 64 << 10]);
            while let Ok(length @ 1..) = source.read(&mut buffer) {
                let is_passed = match shared.delay {
                    Duration::ZERO => pass(&buffer[..length]),
                    delay => sender.send((Instant::now() + delay, buffer[..length].into())).is_ok(),
                };
                if !is_passed {
                    break;
                }
            }
        });
        if !self.silent.load(SeqCst) {
            self.close();
        }
    }

    fn close(&self) {
        for end in &self.ends {
            let _ = end.shutdown(Shutdown::Both);
        }
    }
}
