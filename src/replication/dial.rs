//! Keeping a link to one configured address.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use redis_protocol::resp2::types::OwnedFrame;
use redis_protocol::resp2::{decode, encode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use super::links::Links;
use super::{Hello, Refusal};
use crate::config::Address;
use crate::crdt::NodeName;
use crate::net::Stream;

const RETRY: Duration = Duration::from_millis(200);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECT_TIMEOUT: Duration = Duration::from_millis(800);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// A reply to the handshake is far shorter. This also bounds how deep the decoder can be made to go.
const MAX_REPLY: usize = 512;
const MAX_LOGGED_REASONS: usize = 16;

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
        let attempt = async {
            let (stream, hello, early) = dial(&links, &address).await?;
            let node = hello.origin.node.clone();
            let id = links.admit(hello).await.map_err(|refusal| refusal.to_string())?;
            set_state(DialState::Linked(node.clone()));
            let _ = links.attach(id, stream, early, format!("{node} at {address}")).await;
            Ok::<_, String>(())
        };
        match attempt.await {
            Ok(()) => {
                logged.clear();
                set_state(DialState::Dialling);
            }
            Err(reason) if reason == Refusal::Myself.to_string() => {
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

async fn dial(links: &Links, address: &Address) -> Result<(Stream, Hello, BytesMut), String> {
    let mut stream: Stream = Box::new(connect(address).await?);
    let greeted = timeout(HANDSHAKE_TIMEOUT, greet(&mut stream, links.hello())).await;
    let (hello, early) = greeted.map_err(|_| "it did not answer the handshake")??;
    Ok((stream, hello, early))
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

async fn greet(stream: &mut Stream, hello: &Hello) -> Result<(Hello, BytesMut), String> {
    let words = std::iter::once("CRDT.LINK".into()).chain(hello.words());
    let request = OwnedFrame::Array(words.map(|word: String| OwnedFrame::BulkString(word.into())).collect());
    let mut bytes = vec![0; MAX_REPLY];
    let length = encode::encode(&mut bytes, &request, false).map_err(|error| error.to_string())?;
    stream.write_all(&bytes[..length]).await.and(stream.flush().await).map_err(|error| error.to_string())?;

    let (mut input, not_zmesh) = (BytesMut::new(), || "it is not a zmesh node".to_string());
    let (reply, length) = loop {
        if stream.read_buf(&mut input).await.map_err(|error| error.to_string())? == 0 {
            return Err("it closed the connection".into());
        }
        match decode::decode(&input[..input.len().min(MAX_REPLY)]) {
            Ok(Some(decoded)) => break decoded,
            Ok(None) if input.len() < MAX_REPLY => {}
            _ => return Err(not_zmesh()),
        }
    };
    match reply {
        OwnedFrame::Array(words) => {
            let words = words.iter().map(|word| if let OwnedFrame::BulkString(word) = word { &word[..] } else { b"" });
            Ok((Hello::parse(words).map_err(|_| not_zmesh())?, input.split_off(length)))
        }
        OwnedFrame::Error(text) if !text.starts_with("ERR unknown command") => Err(text.replace(char::is_control, " ")),
        _ => Err(not_zmesh()),
    }
}
