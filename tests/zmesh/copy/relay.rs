//! Stands between a copy and a server, so that a fault comes at an exact request.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

use crate::harness::{Port, Wire};

/// What becomes of a request.
pub enum Step {
    Pass,
    /// It gets this error. As in Redis 7, that spoils a transaction, and a refused EXEC ends it.
    Refuse(&'static str),
    /// It gets this error, and the server never hears of it.
    Intercept(&'static str),
    /// It and the rest go to another server.
    MoveTo(SocketAddr),
    HangUp,
}

/// Relays one connection. `decide` is given each command's name.
pub fn relay(server: SocketAddr, mut decide: impl FnMut(&str) -> Step + Send + 'static) -> Port {
    let port = Port::claim();
    let listener = TcpListener::bind(port.address).unwrap();
    thread::spawn(move || {
        let mut client = buffered(listener.accept().unwrap().0);
        let mut server = buffered(TcpStream::connect(server).unwrap());
        while let Some(request) = frame(&mut client) {
            let name = String::from_utf8_lossy(&request).lines().nth(2).unwrap().to_owned();
            let reply = match decide(&name) {
                Step::Pass => exchange(&mut server, &request),
                Step::Refuse(error) if name == "EXEC" => {
                    exchange(&mut server, Wire::encode("DISCARD").as_bytes());
                    format!("-EXECABORT Transaction discarded because of: {error}\r\n").into()
                }
                Step::Refuse(error) => {
                    exchange(&mut server, Wire::encode("NO-SUCH-COMMAND").as_bytes());
                    format!("-{error}\r\n").into()
                }
                Step::Intercept(error) => format!("-{error}\r\n").into(),
                Step::MoveTo(other) => {
                    server = buffered(TcpStream::connect(other).unwrap());
                    exchange(&mut server, &request)
                }
                Step::HangUp => return,
            };
            if client.get_mut().write_all(&reply).is_err() {
                return;
            }
        }
    });
    port
}

fn buffered(stream: TcpStream) -> BufReader<TcpStream> {
    stream.set_nodelay(true).unwrap();
    BufReader::new(stream)
}

fn exchange(server: &mut BufReader<TcpStream>, request: &[u8]) -> Vec<u8> {
    server.get_mut().write_all(request).unwrap();
    frame(server).expect("the server answers")
}

/// The bytes of one request or reply.
fn frame(input: &mut BufReader<TcpStream>) -> Option<Vec<u8>> {
    let mut line = String::new();
    input.read_line(&mut line).ok()?;
    let length = line.get(1..)?.trim_end().parse::<u64>();
    let mut bytes = line.into_bytes();
    match (bytes[0], length) {
        (b'$', Ok(length)) => _ = input.take(length + 2).read_to_end(&mut bytes).ok()?,
        (b'*', Ok(count)) => {
            for _ in 0..count {
                bytes.extend(frame(input)?);
            }
        }
        _ => {}
    }
    Some(bytes)
}
