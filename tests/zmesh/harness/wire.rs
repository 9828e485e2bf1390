//! A bare connection, for what a client library hides: bytes, pushes, exact types and replies that come later.

use std::fmt;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};

use super::PATIENCE;

/// A reply as it was sent. Each part has the byte that announced its type.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frame {
    Null(char),
    Text(char, String),
    List(char, Vec<Frame>),
}

/// As in `OK`, `3`, `nil`, `-ERR syntax error`, `[a 1]`, and `>[message news hi]` for a push.
impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null(_) => write!(f, "nil"),
            Self::Text('-', text) => write!(f, "-{text}"),
            Self::Text(_, text) => write!(f, "{text}"),
            Self::List(tag, items) => {
                let items: Vec<_> = items.iter().map(Self::to_string).collect();
                write!(f, "{}[{}]", tag.to_string().trim_matches('*'), items.join(" "))
            }
        }
    }
}

pub struct Wire(BufReader<TcpStream>);

impl Drop for Wire {
    /// Closing is not enough to hang up at once: a process that another test is starting holds a copy of the socket.
    fn drop(&mut self) {
        let _ = self.0.get_ref().shutdown(Shutdown::Write);
    }
}

impl Wire {
    #[track_caller]
    pub fn to(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).unwrap())
    }

    pub fn over(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    /// A request's bytes. Its words are separated by blanks, with `""` for an empty one.
    pub fn encode(command: &str) -> String {
        let words: Vec<_> = command.split_whitespace().map(|word| if word == "\"\"" { "" } else { word }).collect();
        words
            .iter()
            .fold(format!("*{}\r\n", words.len()), |bytes, word| bytes + &format!("${}\r\n{word}\r\n", word.len()))
    }

    #[track_caller]
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    #[track_caller]
    pub fn send(&mut self, command: &str) {
        self.write(Self::encode(command));
    }

    #[track_caller]
    pub fn frame(&mut self) -> Frame {
        let mut line = String::new();
        assert!(self.0.read_line(&mut line).unwrap() > 0, "the server hung up");
        let (tag, rest) = (char::from(line.as_bytes()[0]), line[1..].strip_suffix("\r\n").unwrap());
        match (tag, rest) {
            ('_', _) | ('$' | '*', "-1") => Frame::Null(tag),
            ('$' | '=', length) => {
                let mut bytes = vec![0; length.parse::<usize>().unwrap() + 2];
                self.0.read_exact(&mut bytes).unwrap();
                let text = bytes.strip_suffix(b"\r\n").unwrap();
                Frame::Text(tag, String::from_utf8_lossy(text).into())
            }
            ('*' | '~' | '>' | '%', count) => {
                let count = count.parse::<usize>().unwrap() * if tag == '%' { 2 } else { 1 };
                Frame::List(tag, (0..count).map(|_| self.frame()).collect())
            }
            _ => Frame::Text(tag, rest.into()),
        }
    }

    /// The next reply or push, as text.
    #[track_caller]
    pub fn read(&mut self) -> String {
        self.frame().to_string()
    }

    #[track_caller]
    pub fn run(&mut self, command: &str) -> String {
        self.send(command);
        self.read()
    }

    /// Runs commands that are separated by semicolons, and gives the last one's reply.
    #[track_caller]
    pub fn run_all(&mut self, commands: &str) -> String {
        self.write(commands.split(';').map(Self::encode).collect::<String>());
        commands.split(';').fold(String::new(), |_, _| self.read())
    }

    /// Waits until the server sends more or hangs up, and says whether it hung up.
    pub fn is_closed(&mut self) -> bool {
        self.0.fill_buf().map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, <[u8]>::is_empty)
    }
}
