//! A small blocking RESP2 client, for the command line's tools and the benchmark.
//!
//! The server is not trusted: every reply has a deadline, and is scanned against limits on its size and depth before
//! redis-protocol decodes it, once and whole. After an I/O error the connection is out of step; make a new one.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use redis_protocol::resp2::types::OwnedFrame as Frame;
use redis_protocol::resp2::types::{BorrowedFrame, Resp2Frame};
use redis_protocol::resp2::{decode, encode};
use rustls::{ClientConfig, ClientConnection};

use crate::net::tls;

const MAX_REPLY_BYTES: u64 = 64 << 20;
/// A decoded frame is many times larger than the shortest encoded one, so their number has a limit of its own.
const MAX_FRAMES: usize = 4 << 20;
const MAX_DEPTH: usize = 32;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// One connection to a server.
pub struct Client {
    socket: BufReader<Socket>,
    queued: Vec<u8>,
    timeout: Duration,
    reply_limit: u64,
}

impl Client {
    /// Connects to the first of the addresses that answers. `timeout` bounds each attempt, write and reply.
    pub fn connect(address: impl ToSocketAddrs, timeout: Duration) -> io::Result<Self> {
        let mut attempt = Err(io::Error::new(ErrorKind::NotFound, "the name has no address"));
        for address in address.to_socket_addrs()? {
            attempt = attempt.or_else(|_| TcpStream::connect_timeout(&address, timeout));
        }
        let stream = attempt?;
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(timeout))?;
        let socket = BufReader::new(Socket { stream, tls: None, deadline: Instant::now() });
        Ok(Self { socket, queued: Vec::new(), timeout, reply_limit: MAX_REPLY_BYTES })
    }

    /// Starts TLS on a new connection. The server's certificate must be for `host`.
    ///
    /// An error of rustls's is passed on as it is, for a caller that knows which of its flags would help.
    pub fn secure(mut self, config: Arc<ClientConfig>, host: &str) -> io::Result<Self> {
        let socket = self.socket.get_mut();
        let mut tls = ClientConnection::new(config, tls::name(host)?).map_err(io::Error::other)?;
        socket.stream.set_read_timeout(Some(self.timeout.min(HANDSHAKE_TIMEOUT)))?;
        tls.complete_io(&mut socket.stream).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => io::Error::other("it does not answer TLS; for a plain port, use redis://"),
            _ => error,
        })?;
        socket.tls = Some(tls);
        Ok(self)
    }

    /// Sets the size of the largest reply, which is 64 MB at first.
    pub fn set_reply_limit(&mut self, bytes: u64) {
        self.reply_limit = bytes;
    }

    /// Adds a command to the pipeline, which the next [`reply`](Self::reply) sends.
    pub fn queue(&mut self, command: &[impl AsRef<[u8]>]) {
        let words: Vec<_> = command.iter().map(|word| BorrowedFrame::BulkString(word.as_ref())).collect();
        let (frame, start) = (BorrowedFrame::Array(&words), self.queued.len());
        self.queued.resize(start + frame.encode_len(false), 0);
        encode::encode_borrowed(&mut self.queued[start..], &frame, false).expect("the frame has room");
    }

    /// Sends what is queued and reads the next reply. An error reply is a [`Frame::Error`].
    pub fn reply(&mut self) -> io::Result<Frame> {
        let socket = self.socket.get_mut();
        match &mut socket.tls {
            _ if self.queued.is_empty() => Ok(()),
            Some(tls) => {
                let mut stream = rustls::Stream::new(tls, &mut socket.stream);
                stream.write_all(&self.queued).and_then(|()| stream.flush())
            }
            None => socket.stream.write_all(&self.queued),
        }
        .map_err(explain)?;
        self.queued.clear();
        socket.deadline = Instant::now() + self.timeout;
        read_frame(&mut self.socket, self.reply_limit)
    }

    /// Runs one command. Replies to earlier ones must have been read.
    pub fn call(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<Frame> {
        self.queue(command);
        self.reply()
    }

    /// Runs a command whose reply is a string or a number. Any other reply is an error.
    pub fn text(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<String> {
        text_of(self.call(command)?)
    }
}

/// A reply that is a string or a number. Any other is an error.
pub fn text_of(reply: Frame) -> io::Result<String> {
    match reply {
        Frame::Error(error) if error.starts_with("NOAUTH") => {
            Err(io::Error::other("the server replied NOAUTH; give its password, as in redis://:password@host"))
        }
        Frame::Error(error) => Err(io::Error::other(format!("the server replied {error:?}"))),
        Frame::Integer(number) => Ok(number.to_string()),
        frame => frame.as_bytes().map(|text| String::from_utf8_lossy(text).into()).ok_or(invalid("is not text")),
    }
}

/// A stream whose reads share one deadline, so that a trickle of bytes cannot put it off.
struct Socket {
    stream: TcpStream,
    tls: Option<ClientConnection>,
    deadline: Instant,
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(ErrorKind::TimedOut.into());
        }
        self.stream.set_read_timeout(Some(left))?;
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.stream).read(buffer),
            None => self.stream.read(buffer),
        }
        .map_err(explain)
    }
}

/// Unix reports a socket's timeout as "resource temporarily unavailable".
fn explain(error: io::Error) -> io::Error {
    if error.kind() == ErrorKind::WouldBlock { ErrorKind::TimedOut.into() } else { tls::explain(error) }
}

fn invalid(fault: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("the reply {fault}"))
}

fn read_frame(input: impl BufRead, limit: u64) -> io::Result<Frame> {
    let mut scanner = Scanner { input: input.take(limit), bytes: Vec::new(), frames: 0 };
    scanner.frame(0)?;
    match decode::decode(&scanner.bytes) {
        Ok(Some((frame, _))) => Ok(frame),
        _ => Err(invalid("is not RESP")),
    }
}

/// Collects the bytes of exactly one reply.
struct Scanner<R> {
    input: io::Take<R>,
    bytes: Vec<u8>,
    frames: usize,
}

impl<R: BufRead> Scanner<R> {
    fn frame(&mut self, depth: usize) -> io::Result<()> {
        self.frames += 1;
        if depth > MAX_DEPTH || self.frames > MAX_FRAMES {
            return Err(invalid("has too many elements or levels"));
        }
        let start = self.bytes.len();
        self.input.read_until(b'\n', &mut self.bytes)?;
        let length = |digits: &[u8]| {
            str::from_utf8(digits).ok().and_then(|digits| digits.parse::<u32>().ok()).ok_or(invalid("has a bad length"))
        };
        match &self.bytes[start..] {
            [b'+' | b'-' | b':', .., b'\r', b'\n'] | b"$-1\r\n" | b"*-1\r\n" => Ok(()),
            [b'*', digits @ .., b'\r', b'\n'] => (0..length(digits)?).try_for_each(|_| self.frame(depth + 1)),
            [b'$', digits @ .., b'\r', b'\n'] => {
                let wanted = u64::from(length(digits)?) + 2;
                let read = self.input.by_ref().take(wanted).read_to_end(&mut self.bytes)?;
                if read as u64 == wanted { Ok(()) } else { Err(self.cut_short()) }
            }
            [.., b'\n'] => Err(invalid("is not RESP")),
            _ => Err(self.cut_short()),
        }
    }

    fn cut_short(&self) -> io::Error {
        match self.input.limit() {
            0 => invalid("is too large"),
            _ if self.bytes.starts_with(&[tls::ALERT]) => io::Error::other("that is a TLS port; use rediss://"),
            _ => io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    fn fault(input: impl Read) -> String {
        read_frame(BufReader::new(input), MAX_REPLY_BYTES).unwrap_err().to_string()
    }

    #[test]
    fn a_reply_is_read_however_it_is_split() {
        let mut input = BufReader::with_capacity(1, &b"*3\r\n$4\r\na\r\nb\r\n*1\r\n:-7\r\n$-1\r\n-ERR no\r\n"[..]);
        let array = [Frame::BulkString(b"a\r\nb".into()), Frame::Array(vec![Frame::Integer(-7)]), Frame::Null];
        assert_eq!(read_frame(&mut input, MAX_REPLY_BYTES).unwrap(), Frame::Array(array.into()));
        assert_eq!(read_frame(&mut input, MAX_REPLY_BYTES).unwrap(), Frame::Error("ERR no".into()));
    }

    #[test]
    fn a_broken_or_endless_reply_is_an_error() {
        assert_eq!(fault(&b"HTTP/1.1 400\r\n"[..]), "the reply is not RESP");
        assert_eq!(fault(&b":x\r\n"[..]), "the reply is not RESP");
        assert_eq!(fault(&b"$-2\r\n"[..]), "the reply has a bad length");
        assert_eq!(fault(&b"$4000000000\r\nab"[..]), "the server closed the connection");
        assert_eq!(fault(&b"*4000000000\r\n"[..]), "the server closed the connection");
        assert_eq!(fault("*1\r\n".repeat(100_000).as_bytes()), "the reply has too many elements or levels");
        assert_eq!(fault(io::repeat(b'+')), "the reply is too large");
    }

    #[test]
    fn a_pipeline_is_answered_in_order_and_silence_times_out() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = Client::connect(listener.local_addr().unwrap(), Duration::from_secs(60)).unwrap();
        let (mut server, _) = listener.accept().unwrap();
        server.write_all(b"+PONG\r\n$0\r\n\r\n").unwrap();
        client.queue(&["PING"]);
        client.queue(&["ECHO", ""]);
        assert_eq!(client.reply().unwrap(), Frame::SimpleString(b"PONG".into()));
        assert_eq!(client.reply().unwrap(), Frame::BulkString(Vec::new()));
        let mut sent = [0; 34];
        server.read_exact(&mut sent).unwrap();
        assert_eq!(&sent, b"*1\r\n$4\r\nPING\r\n*2\r\n$4\r\nECHO\r\n$0\r\n\r\n");

        client.timeout = Duration::from_millis(10);
        assert_eq!(client.text(&["PING"]).unwrap_err().kind(), ErrorKind::TimedOut);
    }
}
