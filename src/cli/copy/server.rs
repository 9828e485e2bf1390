//! One end of a copy. Its errors say which.

use std::fmt::Display;
use std::time::Duration;

use crate::cli::endpoint::{Endpoint, info_field};
use crate::resp::client::{Client, Frame};

const TIMEOUT: Duration = Duration::from_secs(60);
/// A field and a value of the largest size.
const MAX_REPLY_BYTES: u64 = 1100 << 20;

pub struct Server {
    client: Client,
    name: String,
    /// Whether it has PEXPIRETIME, which came with Redis 7.0.
    pub has_expire_time: bool,
}

pub struct Database {
    pub number: u32,
    pub keys: u64,
    pub has_field_expiries: bool,
}

impl Server {
    pub fn connect(endpoint: &Endpoint) -> Result<Self, String> {
        let mut server =
            Self { client: endpoint.connect(TIMEOUT)?, name: endpoint.to_string(), has_expire_time: false };
        server.client.set_reply_limit(MAX_REPLY_BYTES);
        if info_field(&server.text(&["INFO"])?, "cluster_enabled") == Some("1") {
            return Err(server.fault("it is in cluster mode, which zmesh copy does not speak"));
        }
        server.has_expire_time = matches!(server.call(&["PEXPIRETIME", ""])?, Frame::Integer(_));
        Ok(server)
    }

    /// Fails if it lacks the data of its primary or its peers for more than a moment.
    pub fn check_in_step(&mut self) -> Result<(), String> {
        for _ in 0..20 {
            let info = self.text(&["INFO"])?;
            if info_field(&info, "master_link_status") != Some("down") && info_field(&info, "filling") != Some("1") {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        Err(self.fault("it is not in step with its primary or peers; wait, or copy from one of those"))
    }

    pub fn fault(&self, what: impl Display) -> String {
        format!("{}: {what}", self.name)
    }

    /// The error for a reply that is not what was asked for.
    pub fn unexpected(&self, reply: &Frame) -> String {
        match reply {
            Frame::Error(error) => self.fault(format_args!("the server replied {error:?}")),
            _ => self.fault("the server's reply makes no sense"),
        }
    }

    pub fn queue(&mut self, command: &[impl AsRef<[u8]>]) {
        self.client.queue(command);
    }

    pub fn reply(&mut self) -> Result<Frame, String> {
        self.client.reply().map_err(|error| self.fault(error))
    }

    fn call(&mut self, command: &[&str]) -> Result<Frame, String> {
        self.queue(command);
        self.reply()
    }

    pub fn text(&mut self, command: &[&str]) -> Result<String, String> {
        self.client.text(command).map_err(|error| self.fault(error))
    }

    /// Its wall clock, in milliseconds since 1970.
    pub fn now_ms(&mut self) -> Result<i64, String> {
        let reply = self.call(&["TIME"])?;
        let Frame::Array(parts) = &reply else { return Err(self.unexpected(&reply)) };
        let part = |index| match parts.get(index) {
            Some(Frame::BulkString(digits)) => str::from_utf8(digits).ok()?.parse::<u32>().ok().map(i64::from),
            _ => None,
        };
        part(0)
            .zip(part(1))
            .map(|(seconds, micros)| seconds * 1000 + micros / 1000)
            .ok_or_else(|| self.unexpected(&reply))
    }

    /// Returns whether there is such a database.
    pub fn select(&mut self, db: u32) -> Result<bool, String> {
        match self.call(&["SELECT", &db.to_string()])? {
            Frame::SimpleString(_) => Ok(true),
            Frame::Error(error) if error.contains("out of range") => Ok(false),
            reply => Err(self.unexpected(&reply)),
        }
    }

    /// Those that have keys.
    pub fn databases(&mut self) -> Result<Vec<Database>, String> {
        let read = |line: &str| {
            let (number, parts) = line.strip_prefix("db")?.split_once(':')?;
            let count = |name| parts.split(',').find_map(|part| part.strip_prefix(name)?.parse::<u64>().ok());
            let has_field_expiries = count("subexpiry=").or(count("keys_with_volatile_items=")) > Some(0);
            Some(Database { number: number.parse().ok()?, keys: count("keys=")?, has_field_expiries })
        };
        Ok(self.text(&["INFO", "keyspace"])?.lines().filter_map(read).collect())
    }

    /// Whether the two are one server, a primary and its replica, or nodes of one mesh.
    pub fn shares_data_with(&mut self, other: &mut Self) -> Result<bool, String> {
        let (mine, theirs) = (self.text(&["INFO"])?, other.text(&["INFO"])?);
        let is_shared = |name| info_field(&mine, name).is_some_and(|value| info_field(&theirs, name) == Some(value));
        if is_shared("run_id") || is_shared("master_replid") {
            return Ok(true);
        }
        let are_nodes = [&mine, &theirs].iter().all(|info| info_field(info, "zmesh_version").is_some());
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
