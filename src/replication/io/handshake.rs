//! The dialler's side of the handshake: TLS if that is set, then `CRDT.LINK`. The server has the other side.
//!
//! Anything may answer at an address, so each wait has a timeout and each reply a limit.

use std::time::Duration;

use bytes::BytesMut;
use redis_protocol::resp2::types::OwnedFrame;
use redis_protocol::resp2::{decode, encode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsConnector, TlsStream};

use super::links::{Connection, Links};
use super::proof::{self, Credentials, Exchange, Role};
use crate::config::{Address, Secret};
use crate::crdt::MemberId;
use crate::net::{Stream, tls};
use crate::replication::wire::{Hello, Message, Outbox};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(4);
/// A reply to the handshake is far shorter. This also bounds how deep the decoder can be made to go.
const MAX_REPLY: usize = 512;
const NOT_ZMESH: &str = "it is not a zmesh node";

struct Reply {
    words: Vec<Vec<u8>>,
    /// What arrived behind it.
    early: BytesMut,
}

/// Tells a node that dials nobody that it was forgotten, and waits for it to hang up.
pub async fn dismiss(stream: &mut Stream, member: MemberId) {
    let mut outbox = Outbox::default();
    outbox.push(&Message::Dismissed(member));
    outbox.seal();
    let tell = async {
        stream.write_all(outbox.bytes()).await?;
        stream.flush().await?;
        tokio::io::copy(stream, &mut tokio::io::sink()).await
    };
    let _ = timeout(HANDSHAKE_TIMEOUT, tell).await;
}

pub async fn shake_hands(links: &Links, address: &Address, tcp: TcpStream) -> Result<(Hello, Connection), String> {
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
    let challenge =
        if secret.is_some() { ask(stream, vec!["CHALLENGE".into()]).await?.words.concat() } else { Vec::new() };
    let exchange = secret.map(|secret| Exchange { secret, challenge: &challenge, nonce: nonce.as_bytes() });
    words.extend(exchange.iter().flat_map(|exchange| [nonce.clone(), exchange.prove(Role::Dialler, mine)]));
    words.extend(mine.remarks());
    let Reply { words: reply, early } = ask(stream, words).await?;
    let hello = Hello::parse(reply.iter().map(Vec::as_slice)).map_err(|_| NOT_ZMESH)?;
    let proof = reply.get(hello.words().len()).map_or(&[][..], Vec::as_slice);
    if exchange.is_some_and(|exchange| !exchange.is_proved(Role::Listener, &hello, proof)) {
        return Err("it did not prove the peer-secret".into());
    }
    Ok((hello, early))
}

/// Sends CRDT.LINK with these arguments.
async fn ask(stream: &mut Stream, words: Vec<String>) -> Result<Reply, String> {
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
        OwnedFrame::Array(words) => {
            Ok(Reply { words: words.into_iter().map(word).collect(), early: input.split_off(length) })
        }
        OwnedFrame::BulkString(word) => Ok(Reply { words: vec![word], early: input.split_off(length) }),
        _ => Err(NOT_ZMESH.into()),
    }
}
