//! Keeping a link to one configured address.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::BytesMut;
use redis_protocol::resp2::types::OwnedFrame;
use redis_protocol::resp2::{decode, encode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::{TlsConnector, TlsStream};

use super::frame::Outbox;
use super::links::{Command, Connection, Links};
use super::message::Message;
use super::proof::{self, Credentials, Exchange, Role};
use super::{Hello, LinkId, Refusal};
use crate::config::{Address, Secret};
use crate::crdt::{MemberId, NodeName};
use crate::net::{Stream, tls};

const RETRY: Duration = Duration::from_millis(200);
/// A balancer may lead to this node one time and to a peer the next. So an address counts as the node's own only after
/// this many dials in a row, and is tried less often after so many more.
const OWN_DIALS: std::ops::Range<usize> = 4..20;
const OWN_RETRY: Duration = Duration::from_secs(2);
/// A resolver gives each of up to three servers 5 s.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(16);
const CONNECT_TIMEOUT: Duration = Duration::from_millis(800);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(4);
/// A reply to the handshake is far shorter. This also bounds how deep the decoder can be made to go.
const MAX_REPLY: usize = 512;
const MAX_LOGGED_REASONS: usize = 16;
const NOT_ZMESH: &str = "it is not a zmesh node";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DialState {
    Dialling,
    Linked(NodeName),
    /// Why the last try failed. The text is safe in a log line or a reply.
    Failing(String),
    /// The address leads to this node itself. It is tried again now and then.
    Myself,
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
            Ok((node, id, connection)) => {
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
async fn link_with_any(links: &Links, address: &Address) -> Result<(NodeName, LinkId, Connection), Failure> {
    let found = timeout(LOOKUP_TIMEOUT, lookup_host((address.host.as_str(), address.port))).await;
    let (mut failure, mut was_answered) = (Failure::from("the name has no address"), false);
    for socket in found.map_err(|_| "the name's lookup timed out")?? {
        // What a node said tells more than that nothing listens at another of the addresses.
        match connect(socket).await {
            Err(reason) if !was_answered => failure = reason,
            Err(_) => {}
            Ok(tcp) => match link(links, address, tcp).await {
                Ok(linked) => return Ok(linked),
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

async fn link(links: &Links, address: &Address, tcp: TcpStream) -> Result<(NodeName, LinkId, Connection), Failure> {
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
        Ok(id) => Ok((node, id, connection)),
        Err(refusal) => {
            if version >= 2 && refusal == Refusal::Forgotten(node) {
                let _ = timeout(HANDSHAKE_TIMEOUT, dismiss(&mut connection.stream, member)).await;
            }
            Err(refusal.into())
        }
    }
}

/// Tells a node that dials nobody that it was forgotten, and waits for it to hang up.
async fn dismiss(stream: &mut Stream, member: MemberId) -> std::io::Result<u64> {
    let mut outbox = Outbox::default();
    outbox.push(&Message::Dismissed(member));
    outbox.seal();
    stream.write_all(outbox.bytes()).await?;
    stream.flush().await?;
    tokio::io::copy(stream, &mut tokio::io::sink()).await
}

async fn shake_hands(links: &Links, address: &Address, tcp: TcpStream) -> Result<(Hello, Connection), String> {
    let Credentials { secret, tls } = links.credentials.lock().clone();
    let handshake = async {
        let mut stream: Stream = match tls {
            Some(config) => {
                let secure = async { TlsConnector::from(config).connect(tls::name(&address.host)?, tcp).await };
                Box::new(TlsStream::from(secure.await.map_err(|error| format!("TLS failed: {}", tls::explain(error)))?))
            }
            None => Box::new(tcp),
        };
        let (hello, early) = greet(&mut stream, &links.hello(), secret.as_ref()).await?;
        let label = format!("{} at {address}", hello.origin.node);
        Ok((hello, Connection { stream, early, label, is_proved: secret.is_some() }))
    };
    timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(|_| "it did not answer the handshake")?
}

/// Also returns what arrived behind the reply.
async fn greet(stream: &mut Stream, mine: &Hello, secret: Option<&Secret>) -> Result<(Hello, BytesMut), String> {
    let (mut words, nonce) = (mine.words().to_vec(), proof::nonce());
    let challenge = if secret.is_some() { ask(stream, vec!["CHALLENGE".into()]).await?.0.concat() } else { Vec::new() };
    let exchange = secret.map(|secret| Exchange { secret, challenge: &challenge, nonce: nonce.as_bytes() });
    words.extend(exchange.iter().flat_map(|exchange| [nonce.clone(), exchange.prove(Role::Dialler, mine)]));
    words.extend(mine.remarks());
    let (reply, early) = ask(stream, words).await?;
    let hello = Hello::parse(reply.iter().map(Vec::as_slice)).map_err(|_| NOT_ZMESH)?;
    let proof = reply.get(hello.words().len()).map_or(&[][..], Vec::as_slice);
    if exchange.is_some_and(|exchange| !exchange.is_proved(Role::Listener, &hello, proof)) {
        return Err("it did not prove the peer-secret".into());
    }
    Ok((hello, early))
}

/// Sends CRDT.LINK with these arguments. Returns the words of the reply, and the bytes after it.
async fn ask(stream: &mut Stream, words: Vec<String>) -> Result<(Vec<Vec<u8>>, BytesMut), String> {
    let words = std::iter::once("CRDT.LINK".into()).chain(words);
    let request = OwnedFrame::Array(words.map(|word: String| OwnedFrame::BulkString(word.into())).collect());
    let (mut bytes, explained) = (vec![0; MAX_REPLY], |error| tls::explain(error).to_string());
    let length = encode::encode(&mut bytes, &request, false).map_err(|error| error.to_string())?;
    stream.write_all(&bytes[..length]).await.and(stream.flush().await).map_err(explained)?;

    let mut input = BytesMut::new();
    let (reply, length) = loop {
        if stream.read_buf(&mut input).await.map_err(explained)? == 0 {
            return Err("it closed the connection".into());
        }
        match decode::decode(&input[..input.len().min(MAX_REPLY)]) {
            Ok(Some(decoded)) => break decoded,
            Ok(None) if input.len() < MAX_REPLY => {}
            _ if input.starts_with(&[tls::ALERT]) => return Err("that is a TLS port; set tls-replication yes".into()),
            _ => return Err(NOT_ZMESH.into()),
        }
    };
    let word = |frame| if let OwnedFrame::BulkString(word) = frame { word } else { Vec::new() };
    match reply {
        OwnedFrame::Error(text) if !text.starts_with("ERR unknown command") => Err(text.replace(char::is_control, " ")),
        OwnedFrame::Array(words) => Ok((words.into_iter().map(word).collect(), input.split_off(length))),
        OwnedFrame::BulkString(word) => Ok((vec![word], input.split_off(length))),
        _ => Err(NOT_ZMESH.into()),
    }
}
