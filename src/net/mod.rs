//! A connection, whatever wraps it.

pub mod descriptors;
pub mod lifetime;
pub mod tls;
mod trust;

use std::io;
use std::os::fd::AsFd;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

pub trait Transport: AsyncRead + AsyncWrite + Send + Unpin {
    /// The socket underneath.
    fn tcp(&mut self) -> &mut TcpStream;
}

pub type Stream = Box<dyn Transport>;

impl Transport for TcpStream {
    fn tcp(&mut self) -> &mut TcpStream {
        self
    }
}

impl Transport for TlsStream<TcpStream> {
    fn tcp(&mut self) -> &mut TcpStream {
        self.get_mut().0
    }
}

/// Another handle on a client's socket, if there is room for one beside so many clients.
pub fn duplicate(stream: &mut Stream, clients: usize) -> io::Result<std::net::TcpStream> {
    Ok(descriptors::duplicate(stream.tcp().as_fd(), clients)?.into())
}

/// Moves a stream to the calling thread's runtime, so that it no longer depends on the one that made it.
pub fn adopt(stream: &mut Stream) -> io::Result<()> {
    *stream.tcp() = TcpStream::from_std(stream.tcp().as_fd().try_clone_to_owned()?.into())?;
    Ok(())
}
