//! The listening sockets.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

use crate::config::Config;

const BACKLOG: i32 = 4096;

pub fn check_ports(config: &Config) -> Result<(), String> {
    let ports = [("port", config.port), ("tls-port", config.tls_port), ("metrics-port", config.metrics_port)];
    for [(first, port), (second, other)] in [[0, 1], [0, 2], [1, 2]].map(|pair| pair.map(|index| ports[index])) {
        if port == other && port != 0 {
            return Err(format!("{first} and {second} are both {port}; move one, or close it with 0"));
        }
    }
    if config.port == 0 && config.tls_port == 0 {
        return Err("port is 0 and there is no tls-port, so no client could connect; set one of them".into());
    }
    Ok(())
}

/// Listens on the port that the directive `name` gives, unless that is 0.
pub fn bind(config: &Config, name: &str, port: u16) -> Result<Vec<TcpListener>, String> {
    let mut listeners = Vec::new();
    if port == 0 {
        return Ok(listeners);
    }
    for bind in &config.bind {
        let address = SocketAddr::new(bind.ip, port);
        match listen(address) {
            Ok(listener) => listeners.push(listener),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                return Err(format!("port {port} is in use on {}; stop what uses it, or move with --{name}", bind.ip));
            }
            Err(error) if bind.optional => tracing::debug!("not listening on {address}: {error}"),
            Err(error) => return Err(format!("cannot listen on {address}: {error}; check --bind and --{name}")),
        }
    }
    if listeners.is_empty() { Err("this machine has none of the addresses in --bind".into()) } else { Ok(listeners) }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

pub async fn accept(listener: TcpListener, mut take: impl FnMut(TcpStream)) {
    let mut is_failing = false;
    loop {
        match listener.accept().await.and_then(|(stream, _)| stream.into_std()) {
            Ok(stream) => {
                is_failing = false;
                take(stream);
            }
            Err(error) => {
                if !std::mem::replace(&mut is_failing, true) {
                    tracing::warn!("cannot accept a connection: {error}");
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
    }
}
