//! One end of a copy. Its errors say which.
//!
//! If any request of a pipeline meets an [`Obstacle`], the whole pipeline is sent again. That doubles nothing: a copy
//! only reads, assigns and removes, and a pipeline that is run twice leaves what it would have left once.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use indicatif::ProgressBar;

use super::condition::{Info, Role};
use super::wait::{Obstacle, Wait};
use crate::cli::endpoint::Endpoint;
use crate::resp::client::{Client, Frame, text_of};

const TIMEOUT: Duration = Duration::from_secs(60);
/// A field and a value of the largest size.
const MAX_REPLY_BYTES: u64 = 1100 << 20;

/// A command's words.
pub type Request = Vec<Vec<u8>>;

pub fn request(words: &[impl AsRef<[u8]>]) -> Request {
    words.iter().map(|word| word.as_ref().into()).collect()
}

pub struct Server {
    client: Client,
    name: String,
    role: Role,
    patience: Duration,
    /// From when it was last found fit.
    pub info: Info,
    /// Whether it has PEXPIRETIME, which came with Redis 7.0.
    pub has_expire_time: bool,
    pub has_waited: bool,
    /// Whether it has loaded its data again since the copy began.
    pub has_reloaded: bool,
    /// What a note must not be printed over.
    pub bar: ProgressBar,
}

impl Server {
    /// Connects, and waits until it is fit for its role.
    pub fn connect(endpoint: &Endpoint, role: Role, patience: Duration) -> Result<Self, String> {
        let mut server = Self {
            client: endpoint.open(TIMEOUT)?,
            name: endpoint.to_string(),
            role,
            patience,
            info: Info::default(),
            has_expire_time: false,
            has_waited: false,
            has_reloaded: false,
            bar: ProgressBar::hidden(),
        };
        let mut wait = server.wait();
        if let Some(login) = endpoint.login() {
            endpoint.check_login(&server.insist(&login, &mut wait)?)?;
        }
        server.info = server.fit_info(&mut wait)?;
        server.has_expire_time = matches!(server.call(&["PEXPIRETIME", ""])?, Frame::Integer(_));
        server.has_reloaded = false;
        server.client.set_reply_limit(MAX_REPLY_BYTES);
        Ok(server)
    }

    /// Waits until it is fit again, and fails if it has lost data since it last was.
    pub fn review(&mut self) -> Result<(), String> {
        self.review_within(&mut self.wait())
    }

    fn review_within(&mut self, wait: &mut Wait) -> Result<(), String> {
        let info = self.fit_info(wait)?;
        info.check_since(&self.info, self.role).map_err(|why| self.fault(why))?;
        self.info = info;
        Ok(())
    }

    fn fit_info(&mut self, wait: &mut Wait) -> Result<Info, String> {
        loop {
            let info = Info(text_of(self.insist(&["INFO"], wait)?).map_err(|error| self.fault(error))?);
            match info.obstacle(self.role).map_err(|why| self.fault(why))? {
                Some(obstacle) => self.pause(obstacle, wait)?,
                None => return Ok(info),
            }
        }
    }

    /// A node that is cut off serves what it has. That is worth a note, unless it is nothing at all.
    pub fn check_peers(&mut self) -> Result<(), String> {
        let absent = self.info.peers_in("unreachable");
        if absent > 0 {
            self.note(format_args!("it cannot reach {absent} of its peers, and may lack their latest writes"));
        }
        if self.info.field("connected_peers") == Some("0") && self.info.databases().is_empty() {
            let is_dialling = |line: &Frame| matches!(line, Frame::BulkString(line) if !line.ends_with(b"state=self"));
            if matches!(self.call(&["CRDT.PEER", "LIST"])?, Frame::Array(lines) if lines.iter().any(is_dialling)) {
                return Err(self.fault("it is empty, and not in step with its peers; wait, or use one of those"));
            }
        }
        Ok(())
    }

    pub fn fault(&self, what: impl Display) -> String {
        format!("{}: {what}", self.name)
    }

    pub fn note(&self, what: impl Display) {
        let _ = self.bar.suspend(|| writeln!(io::stderr(), "{}", self.fault(what)));
    }

    /// The error for a reply that is not what was asked for.
    pub fn unexpected(&self, reply: &Frame) -> String {
        match reply {
            Frame::Error(error) => self.fault(format_args!("the server replied {error:?}")),
            _ => self.fault("the server's reply makes no sense"),
        }
    }

    pub fn wait(&self) -> Wait {
        Wait::new(self.patience)
    }

    fn pause(&mut self, obstacle: Obstacle, wait: &mut Wait) -> Result<(), String> {
        self.has_waited = true;
        self.has_reloaded |= obstacle == Obstacle::Loading;
        wait.pause(obstacle, |what| self.note(what)).map_err(|why| self.fault(why))
    }

    /// Waits until a refused request is worth sending again. No reply may be due.
    pub fn sit_out(&mut self, obstacle: Obstacle, wait: &mut Wait) -> Result<(), String> {
        self.pause(obstacle, wait)?;
        // A replica whose load fails answers again, with no keys. One whose load succeeds hashes its keys as it did
        // before, so a scan can go on.
        if obstacle == Obstacle::Busy { Ok(()) } else { self.review_within(wait) }
    }

    /// The caller must look for an obstacle in the reply.
    pub fn queue(&mut self, command: &[impl AsRef<[u8]>]) {
        self.client.queue(command);
    }

    pub fn reply(&mut self) -> Result<Frame, String> {
        self.client.reply().map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe
                if !self.info.0.is_empty() =>
            {
                self.fault(format_args!("{error}; the copy is unfinished, so run it again"))
            }
            _ => self.fault(error),
        })
    }

    fn replies(&mut self, count: usize) -> Result<Vec<Frame>, String> {
        (0..count).map(|_| self.reply()).collect()
    }

    /// Repeats a command until it is heard. Unlike [`Self::call`], it sends nothing else in between.
    fn insist(&mut self, command: &[impl AsRef<[u8]>], wait: &mut Wait) -> Result<Frame, String> {
        loop {
            self.queue(command);
            let reply = self.reply()?;
            match Obstacle::of(&reply) {
                Some(obstacle) => self.pause(obstacle, wait)?,
                None => return Ok(reply),
            }
        }
    }

    /// One reply for each request.
    pub fn pipeline(&mut self, requests: &[Request]) -> Result<Vec<Frame>, String> {
        let mut wait = self.wait();
        loop {
            requests.iter().for_each(|request| self.queue(request));
            let replies = self.replies(requests.len())?;
            match Obstacle::among(&replies) {
                Some(obstacle) => self.sit_out(obstacle, &mut wait)?,
                None => return Ok(replies),
            }
        }
    }

    /// Also gives its wall clock at the try that succeeded, in milliseconds since 1970.
    pub fn timed_pipeline(&mut self, mut requests: Vec<Request>) -> Result<(Vec<Frame>, i64), String> {
        requests.push(request(&["TIME"]));
        let mut replies = self.pipeline(&requests)?;
        let time = replies.pop().expect("each request has a reply");
        Ok((replies, milliseconds(&time).ok_or_else(|| self.unexpected(&time))?))
    }

    /// One reply for each request. If the transaction is refused, they are those that say why.
    pub fn transaction(&mut self, requests: &[Request]) -> Result<Vec<Frame>, String> {
        let mut wait = self.wait();
        loop {
            // On its own, or the writes that follow a refused MULTI would run one by one.
            if let refusal @ Frame::Error(_) = self.insist(&["MULTI"], &mut wait)? {
                return Err(self.unexpected(&refusal));
            }
            requests.iter().for_each(|request| self.queue(request));
            self.queue(&["EXEC"]);
            let (queued, done) = (self.replies(requests.len())?, self.reply()?);
            if let Some(obstacle) = Obstacle::among(&queued).max(Obstacle::of(&done)) {
                // An EXEC that was not even heard leaves the transaction open.
                if matches!(&done, Frame::Error(error) if !error.starts_with("EXECABORT")) {
                    self.insist(&["DISCARD"], &mut wait)?;
                }
                self.sit_out(obstacle, &mut wait)?;
                continue;
            }
            return match done {
                Frame::Array(replies) if replies.len() == requests.len() => Ok(replies),
                _ if queued.iter().any(|reply| matches!(reply, Frame::Error(_))) => Ok(queued),
                other => Err(self.unexpected(&other)),
            };
        }
    }

    pub fn call(&mut self, command: &[impl AsRef<[u8]>]) -> Result<Frame, String> {
        Ok(self.pipeline(&[request(command)])?.remove(0))
    }

    fn text(&mut self, command: &[&str]) -> Result<String, String> {
        text_of(self.call(command)?).map_err(|error| self.fault(error))
    }

    /// Its wall clock, in milliseconds since 1970.
    pub fn now_ms(&mut self) -> Result<i64, String> {
        self.timed_pipeline(Vec::new()).map(|(_, now_ms)| now_ms)
    }

    /// Returns whether there is such a database.
    pub fn select(&mut self, db: u32) -> Result<bool, String> {
        match self.call(&["SELECT", &db.to_string()])? {
            Frame::SimpleString(_) => Ok(true),
            Frame::Error(error) if error.contains("out of range") => Ok(false),
            reply => Err(self.unexpected(&reply)),
        }
    }

    /// Selects a database that it must have.
    pub fn enter(&mut self, db: u32) -> Result<(), String> {
        if self.select(db)? { Ok(()) } else { Err(self.fault(format_args!("it has no database {db}"))) }
    }

    /// Whether the two are one server, a primary and its replica, or nodes of one mesh.
    pub fn shares_data_with(&mut self, other: &mut Self) -> Result<bool, String> {
        let is_shared = |name| self.info.field(name).is_some_and(|value| other.info.field(name) == Some(value));
        if is_shared("run_id") || is_shared("master_replid") {
            return Ok(true);
        }
        let are_nodes = self.info.is_zmesh() && other.info.is_zmesh();
        // A token names starts of its mesh's nodes, which no other mesh has heard of.
        let mut has_heard = |token: String| {
            token.split(',').try_fold(false, |has, entry| {
                let start = entry.rsplit_once(':').map_or("", |(origin, _)| origin);
                Ok(has || self.text(&["CRDT.WAIT", &format!("{start}:1"), "1"])? == "1")
            })
        };
        if are_nodes { has_heard(other.text(&["CRDT.CLOCK"])?) } else { Ok(false) }
    }
}

/// Of a reply to TIME.
fn milliseconds(reply: &Frame) -> Option<i64> {
    let Frame::Array(parts) = reply else { return None };
    let part = |index| match parts.get(index) {
        Some(Frame::BulkString(digits)) => str::from_utf8(digits).ok()?.parse::<u32>().ok().map(i64::from),
        _ => None,
    };
    Some(part(0)? * 1000 + part(1)? / 1000)
}
