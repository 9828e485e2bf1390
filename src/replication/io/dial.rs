//! Keeping a link to one configured address.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use super::handshake::{dismiss, shake_hands};
use super::links::{Command, Connection, DialState, Links};
use crate::config::Address;
use crate::crdt::NodeName;
use crate::replication::machine::LinkId;
use crate::replication::wire::Refusal;

const RETRY: Duration = Duration::from_millis(200);
/// A balancer may lead to this node one time and to a peer the next. So an address counts as the node's own only after
/// this many dials in a row, and is tried less often after so many more.
const OWN_DIALS: std::ops::Range<usize> = 4..20;
const OWN_RETRY: Duration = Duration::from_secs(2);
/// A resolver gives each of up to three servers 5 s.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(16);
const CONNECT_TIMEOUT: Duration = Duration::from_millis(800);
const MAX_LOGGED_REASONS: usize = 16;

/// A link that was admitted, and whose connection has yet to be attached.
struct Admitted {
    node: NodeName,
    id: LinkId,
    connection: Connection,
}

enum Failure {
    Myself,
    Other(String),
}

impl<T: ToString> From<T> for Failure {
    fn from(reason: T) -> Self {
        Self::Other(reason.to_string())
    }
}

pub(super) async fn keep_dialling(links: Arc<Links>, address: Address) {
    let set_state = |state: DialState| {
        if let Some(held) = links.dials.lock().get_mut(&address) {
            *held = state;
        }
    };
    // The reasons logged since the last link. A proxy in front of a dead node fails in two ways by turns.
    let mut logged: Vec<String> = Vec::new();
    let (mut paused, mut own_dials) = (links.paused.subscribe(), 0);
    while paused.wait_for(|paused| !paused).await.is_ok() {
        let outcome = link_with_any(&links, &address).await;
        own_dials = if matches!(outcome, Err(Failure::Myself)) { own_dials + 1 } else { 0 };
        match outcome {
            Ok(Admitted { node, id, connection }) => {
                set_state(DialState::Linked(node));
                let _ = links.attach(id, connection).await;
                logged.clear();
                set_state(DialState::Dialling);
            }
            Err(Failure::Myself) if own_dials < OWN_DIALS.start => continue,
            Err(Failure::Myself) => {
                if own_dials == OWN_DIALS.start {
                    tracing::info!("peer {address} is this node itself; it is tried again now and then");
                }
                set_state(DialState::Myself);
            }
            Err(Failure::Other(reason)) => {
                let reason = reason.strip_prefix("ERR ").unwrap_or(&reason);
                set_state(DialState::Failing(reason.into()));
                if logged.len() < MAX_LOGGED_REASONS && logged.iter().all(|known| known != reason) {
                    logged.push(reason.into());
                    tracing::warn!("cannot link with {address}, and will keep trying: {reason}");
                }
            }
        }
        // CRDT.RESUME cuts the wait short.
        let _ = timeout(if own_dials < OWN_DIALS.end { RETRY } else { OWN_RETRY }, paused.changed()).await;
    }
}

/// Tries each of a name's addresses until one gives a link. The name is resolved at every dial, since a container or a
/// pod may have moved.
async fn link_with_any(links: &Links, address: &Address) -> Result<Admitted, Failure> {
    let found = timeout(LOOKUP_TIMEOUT, lookup_host((address.host.as_str(), address.port))).await;
    let (mut failure, mut was_answered) = (Failure::from("the name has no address"), false);
    for socket in found.map_err(|_| "the name's lookup timed out")?? {
        // What a node said tells more than that nothing listens at another of the addresses.
        match connect(socket).await {
            Err(reason) if !was_answered => failure = reason,
            Err(_) => {}
            Ok(tcp) => match link(links, address, tcp).await {
                Ok(admitted) => return Ok(admitted),
                Err(Failure::Myself) if was_answered => {}
                Err(reason) => (failure, was_answered) = (reason, true),
            },
        }
    }
    Err(failure)
}

async fn connect(socket: SocketAddr) -> Result<TcpStream, Failure> {
    let stream =
        timeout(CONNECT_TIMEOUT, TcpStream::connect(socket)).await.map_err(|_| "the connection timed out")??;
    // The system can give a dialler the very port that it dials, if nothing listens there.
    if stream.local_addr().is_ok_and(|local| local == socket) {
        return Err("nothing listens there".into());
    }
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn link(links: &Links, address: &Address, tcp: TcpStream) -> Result<Admitted, Failure> {
    let (mine, own_dials) = (links.hello(), links.own_dials.load(Ordering::SeqCst));
    let (hello, mut connection) = match shake_hands(links, address, tcp).await {
        Ok(greeted) => greeted,
        // Anyone can say so, but only this node can have counted the call.
        Err(reason) if reason == Refusal::Myself.to_string() && links.own_dials.load(Ordering::SeqCst) > own_dials => {
            return Err(Failure::Myself);
        }
        Err(reason) => {
            // Version 1 has no other way to say so.
            if mine.writes < 2 && reason == Refusal::Forgotten(mine.origin.node).to_string() {
                links.send(Command::Dismiss(address.clone()));
            }
            return Err(reason.into());
        }
    };
    let (node, version, member) = (hello.origin.node.clone(), hello.version, hello.member);
    match links.admit(hello).await {
        Ok(id) => Ok(Admitted { node, id, connection }),
        Err(refusal) => {
            if version >= 2 && refusal == Refusal::Forgotten(node) {
                dismiss(&mut connection.stream, member).await;
            }
            Err(refusal.into())
        }
    }
}
