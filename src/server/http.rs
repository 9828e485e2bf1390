//! The port for metrics and health checks. Each connection gets one answer, and nothing here changes the node.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use super::{listen, metrics};
use crate::node::Node;

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(5);
const TEXT: &str = "text/plain; charset=utf-8";

pub async fn serve(listener: TcpListener, node: Arc<Node>) {
    let mut open = Vec::<JoinHandle<_>>::new();
    listen::accept(listener, |stream| {
        open.retain(|task| !task.is_finished());
        // The oldest makes way, so that connections which send nothing cannot fail a health check.
        if open.len() >= MAX_CONNECTIONS {
            open.remove(0).abort();
        }
        open.push(tokio::spawn(tokio::time::timeout(PATIENCE, converse(stream, node.clone()))));
    })
    .await;
}

async fn converse(stream: std::net::TcpStream, node: Arc<Node>) -> io::Result<()> {
    let (mut stream, mut input) = (TcpStream::from_std(stream)?, Vec::new());
    let (method, target) = loop {
        let is_over = (&mut stream).take((MAX_REQUEST - input.len()) as u64).read_buf(&mut input).await? == 0;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&input) {
            Ok(httparse::Status::Complete(_)) => {
                break (request.method.unwrap_or_default().to_owned(), request.path.unwrap_or_default().to_owned());
            }
            Ok(httparse::Status::Partial) if !is_over => {}
            _ => break Default::default(),
        }
    };
    let (status, kind, body) = match (method.as_str(), target.split('?').next().unwrap_or_default()) {
        ("", _) => ("400 Bad Request", TEXT, "this is not an HTTP request of at most 8 KB\n".into()),
        ("GET" | "HEAD", "/metrics") => {
            // Counting keys waits for any shard that is being merged.
            let text = tokio::task::spawn_blocking(move || metrics::render(&node)).await?;
            ("200 OK", prometheus::TEXT_FORMAT, text.map_err(io::Error::other)?)
        }
        ("GET" | "HEAD", "/livez" | "/healthz") => ("200 OK", TEXT, "live\n".into()),
        ("GET" | "HEAD", "/readyz") => match node.readiness() {
            Ok(()) => ("200 OK", TEXT, "ready\n".into()),
            Err(reason) => ("503 Service Unavailable", TEXT, format!("{reason}\n")),
        },
        ("GET" | "HEAD", _) => ("404 Not Found", TEXT, "there are /metrics, /livez and /readyz\n".into()),
        _ => ("405 Method Not Allowed", TEXT, "use GET\n".into()),
    };
    let (length, body) = (body.len(), if method == "HEAD" { "" } else { &body });
    let headers = format!("Content-Type: {kind}\r\nContent-Length: {length}\r\nAllow: GET, HEAD\r\nConnection: close");
    stream.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").as_bytes()).await?;
    stream.shutdown().await
}
