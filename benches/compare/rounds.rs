//! The load that sends rounds of several commands, which redis-benchmark cannot.
//!
//! It shares the cores with the server, so it is one thread that fills in a template and skips over the replies. It
//! visits its connections in turn, and sends each as many new rounds as it has had answered.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use crate::mixes::Mix;
use crate::rows::Scale;
use crate::servers::Server;
use crate::template::Template;
use crate::{Result, wait};

pub const CONNECTIONS: usize = 4;
pub const AHEAD: usize = 32;
/// No string in a reply may be longer.
const BUFFER_BYTES: usize = 256 << 10;

/// One server's load, which goes on where it stopped.
pub struct Load {
    template: Template,
    connections: Vec<Connection>,
    pub answered: usize,
}

impl Load {
    pub fn open(server: &Server, mix: &Mix, scale: Scale) -> Result<Self> {
        let script_hash =
            mix.script.map(|script| -> Result<_> { Ok(server.connect()?.text(&["SCRIPT", "LOAD", script])?) });
        let template = Template::parse(mix.round, scale.of(mix.keys), &script_hash.transpose()?.unwrap_or_default())?;
        let connections =
            (0..CONNECTIONS).map(|_| Connection::open(server, template.commands)).collect::<Result<_>>()?;
        Ok(Self { template, connections, answered: 0 })
    }

    /// Sends rounds for so long, and returns once all are answered.
    pub fn drive(&mut self, duration: Duration) -> Result<()> {
        let (Self { template, connections, answered }, start) = (self, Instant::now());
        let (before, mut is_ending) = (*answered, false);
        for connection in &mut *connections {
            connection.top_up(template)?;
        }
        while *answered < template.written {
            wait::check_signals()?;
            for connection in connections.iter_mut().filter(|connection| connection.unanswered > 0) {
                *answered += connection.receive()?;
                // The rounds in flight count towards the time, since slow ones take seconds.
                let (sent, done) = (template.written - before, *answered - before);
                is_ending |= done > 0 && start.elapsed().mul_f64(sent as f64 / done as f64) >= duration;
                if !is_ending {
                    connection.top_up(template)?;
                }
            }
        }
        Ok(())
    }
}

struct Connection {
    stream: TcpStream,
    output: Vec<u8>,
    input: Vec<u8>,
    /// The bytes at the start of `input` that are received and not yet skipped.
    held: usize,
    commands_in_round: usize,
    /// The replies, and elements of replies, that are known to be missing from the oldest unanswered round.
    frames_due: usize,
    unanswered: usize,
}

impl Connection {
    fn open(server: &Server, commands_in_round: usize) -> Result<Self> {
        let stream = TcpStream::connect(server.port.address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(wait::PATIENCE))?;
        stream.set_write_timeout(Some(wait::PATIENCE))?;
        Ok(Self {
            stream,
            output: Vec::new(),
            input: vec![0; BUFFER_BYTES],
            held: 0,
            commands_in_round,
            frames_due: commands_in_round,
            unanswered: 0,
        })
    }

    fn top_up(&mut self, template: &mut Template) -> Result<()> {
        self.output.clear();
        (self.unanswered..AHEAD).for_each(|_| template.write(&mut self.output));
        self.unanswered = AHEAD;
        Ok(self.stream.write_all(&self.output)?)
    }

    /// Reads once, and returns how many rounds that completed.
    fn receive(&mut self) -> Result<usize> {
        let read = self.stream.read(&mut self.input[self.held..])?;
        if read == 0 {
            return Err("the server closed the connection".into());
        }
        let (end, mut position, mut rounds) = (self.held + read, 0, 0);
        while let Some(Skipped { bytes, elements }) = skip(&self.input[position..end])? {
            position += bytes;
            self.frames_due = self.frames_due + elements - 1;
            if self.frames_due == 0 {
                self.frames_due = self.commands_in_round;
                rounds += 1;
            }
        }
        self.input.copy_within(position..end, 0);
        self.held = end - position;
        self.unanswered = self.unanswered.checked_sub(rounds).ok_or("the server sent too many replies")?;
        Ok(rounds)
    }
}

struct Skipped {
    bytes: usize,
    /// How many frames follow as its elements.
    elements: usize,
}

/// Skips a frame, or only the head of an array, if all of that has arrived. An error reply fails at any depth.
fn skip(input: &[u8]) -> Result<Option<Skipped>> {
    let Some(line_end) = input.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
    let (line, bytes) = (&input[..line_end], line_end + 1);
    let skipped = match line {
        [b'+' | b':', ..] | b"$-1\r" | b"*-1\r" => Skipped { bytes, elements: 0 },
        [b'*', digits @ .., b'\r'] => Skipped { bytes, elements: str::from_utf8(digits)?.parse()? },
        [b'$', digits @ .., b'\r'] => {
            Skipped { bytes: bytes + str::from_utf8(digits)?.parse::<usize>()? + 2, elements: 0 }
        }
        _ => return Err(format!("the server replied {:?}", String::from_utf8_lossy(line).trim_end()).into()),
    };
    Ok((skipped.bytes <= input.len()).then_some(skipped))
}
