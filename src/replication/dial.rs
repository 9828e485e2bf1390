//! Keeping a link to one configured address.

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

use super::links::{Connection, Links};
use super::proof::{self, Credentials, Exchange, Role};
use super::{Hello, Refusal};
use crate::config::{Address, Secret};
use crate::crdt::NodeName;
use crate::net::{Stream, tls};

const RETRY: Duration = Duration::from_millis(200);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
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
    /// The address is this node's own, so it is not dialled again.
    Myself,
}

pub(super) async fn keep_dialling(links: Arc<Links>, address: Address) {
    let set_state = |state: DialState| {
        if let Some(held) = links.dials.lock().get_mut(&address) {
            *held = state;
        }
    };
    // The reasons logged since the last link. A proxy in front of a dead node fails in two ways by turns.
    let mut logged: Vec<String> = Vec::new();
    let mut paused = links.paused.subscribe();
    while paused.wait_for(|paused| !paused).await.is_ok() {
        let own_dials = links.own_dials.load(Ordering::SeqCst);
        let attempt = async {
            let (hello, connection) = dial(&links, &address).await?;
            let node = hello.origin.node.clone();
            let id = links.admit(hello).await.map_err(|refusal| refusal.to_string())?;
            set_state(DialState::Linked(node));
            let _ = links.attach(id, connection).await;
            Ok::<_, String>(())
        };
        match attempt.await {
            Ok(()) => {
                logged.clear();
                set_state(DialState::Dialling);
            }
            // Anyone can say so, but only this node can have counted the call.
            Err(reason)
                if reason == Refusal::Myself.to_string() && links.own_dials.load(Ordering::SeqCst) > own_dials =>
            {
                set_state(DialState::Myself);
                return tracing::info!("peer {address} is this node itself, and is not dialled again");
            }
            Err(reason) => {
                let reason = reason.strip_prefix("ERR ").unwrap_or(&reason);
                set_state(DialState::Failing(reason.into()));
                if logged.len() < MAX_LOGGED_REASONS && logged.iter().all(|known| known != reason) {
                    logged.push(reason.into());
                    tracing::warn!("cannot link with {address}, and will keep trying: {reason}");
                }
            }
        }
        // CRDT.RESUME cuts the wait short.
        let _ = timeout(RETRY, paused.changed()).await;
    }
}

async fn dial(links: &Links, address: &Address) -> Result<(Hello, Connection), String> {
    let (tcp, Credentials { secret, tls }) = (connect(address).await?, links.credentials.lock().clone());
    let handshake = async {
        let mut stream: Stream = match tls {
            Some(config) => {
                let secure = async { TlsConnector::from(config).connect(tls::name(&address.host)?, tcp).await };
                Box::new(TlsStream::from(secure.await.map_err(|error| format!("TLS failed: {}", tls::explain(error)))?))
            }
            None => Box::new(tcp),
        };
        let (hello, early) = greet(&mut stream, links.hello(), secret.as_ref()).await?;
        let label = format!("{} at {address}", hello.origin.node);
        Ok((hello, Connection { stream, early, label, is_proved: secret.is_some() }))
    };
    timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(|_| "it did not answer the handshake")?
}

/// The name is resolved at every dial, since a container or a pod may have moved.
async fn connect(address: &Address) -> Result<TcpStream, String> {
    let found = timeout(LOOKUP_TIMEOUT, lookup_host((address.host.as_str(), address.port))).await;
    let mut reason = "the name has no address".to_string();
    for socket in found.map_err(|_| "the name's lookup timed out")?.map_err(|error| error.to_string())? {
        match timeout(CONNECT_TIMEOUT, TcpStream::connect(socket)).await {
            // The system can give a dialler the very port that it dials, if nothing listens there.
            Ok(Ok(stream)) if stream.local_addr().is_ok_and(|local| local == socket) => {
                reason = "nothing listens there".into()
            }
            Ok(Ok(stream)) => return stream.set_nodelay(true).map(|()| stream).map_err(|error| error.to_string()),
            Ok(Err(error)) => reason = error.to_string(),
            Err(_) => reason = "the connection timed out".into(),
        }
    }
    Err(reason)
}

/// Also returns what arrived behind the reply.
async fn greet(stream: &mut Stream, mine: &Hello, secret: Option<&Secret>) -> Result<(Hello, BytesMut), String> {
    let (mut words, nonce) = (mine.words().to_vec(), proof::nonce());
    let challenge = if secret.is_some() { ask(stream, vec!["CHALLENGE".into()]).await?.0.concat() } else { Vec::new() };
    let exchange = secret.map(|secret| Exchange { secret, challenge: &challenge, nonce: nonce.as_bytes() });
    words.extend(exchange.iter().flat_map(|exchange| [nonce.clone(), exchange.prove(Role::Dialler, mine)]));
    let (reply, early) = ask(stream, words).await?;
    let mut words = reply.iter().map(Vec::as_slice);
    let hello = Hello::parse(&mut words).map_err(|_| NOT_ZMESH)?;
    if exchange.is_some_and(|exchange| !exchange.is_proved(Role::Listener, &hello, words.next().unwrap_or_default())) {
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
