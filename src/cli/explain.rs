//! `zmesh explain KEY [MEMBER]`: CRDT.EXPLAIN as a table, with the value that its writes come to.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, UNIX_EPOCH};

use clap::{Arg, ArgMatches, Command, value_parser};

use super::endpoint::{self, Endpoint};
use super::{say, table};
use crate::resp::client::{Client, Frame};

pub(super) const NAME: &str = "explain";
const TIMEOUT: Duration = Duration::from_secs(10);
/// The most members in the table.
const MOST_SHOWN: usize = 20;
/// A key with more is not read at all, since that would hold up its clients.
const MOST_READ: i64 = 10_000;
const MOST_CHARACTERS: usize = 48;
/// The end of the year 9999.
const LAST_MS: u64 = 253_402_300_799_999;

pub(super) fn command() -> Command {
    let word = |name| Arg::new(name).value_parser(value_parser!(OsString)).allow_negative_numbers(true);
    let db = Arg::new("db").short('n').long("db").value_name("NUMBER").value_parser(value_parser!(u32));
    Command::new(NAME)
        .about("Show the writes behind a value, and what they come to")
        .arg(word("KEY").required(true).help("The key"))
        .arg(word("MEMBER").help("One member of a set or a sorted set, or one field of a hash"))
        .arg(db.help("The database [default: the URL's, or 0]"))
        .args(endpoint::flag_arguments())
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), String> {
    let word = |name| matches.get_one::<OsString>(name).map(|word| word.as_bytes());
    let endpoint = Endpoint::of_node(matches)?;
    let mut client = endpoint.connect(TIMEOUT)?;
    let db = matches.get_one::<u32>("db").copied().or(endpoint.db).unwrap_or(0);
    let selected = client.text(&["SELECT", &db.to_string()]);
    let text = selected.and_then(|_| explain(&mut client, word("KEY").unwrap_or_default(), word("MEMBER")));
    text.map(say).map_err(|error| format!("no explanation from {endpoint}: {error}"))
}

/// A type, and the commands that count its members and read one.
struct Type {
    name: &'static str,
    count: &'static str,
    read: &'static str,
}

const COLLECTIONS: [Type; 3] = [
    Type { name: "zset", count: "ZCARD", read: "ZSCORE" },
    Type { name: "hash", count: "HLEN", read: "HGET" },
    Type { name: "set", count: "SCARD", read: "SISMEMBER" },
];

fn explain(client: &mut Client, key: &[u8], member: Option<&[u8]>) -> io::Result<String> {
    let type_name = client.text(&[b"TYPE", key])?;
    let collection = COLLECTIONS.iter().find(|collection| collection.name == type_name);
    if let (Some(collection), None) = (collection, member)
        && let Frame::Integer(count @ MOST_READ..) = client.call(&[collection.count.as_bytes(), key])?
    {
        return Err(io::Error::other(format!("{} has {count} members; name one after the key", shown(key))));
    }
    if type_name == "string" && member.is_some() {
        return Err(io::Error::other(format!("{} is a string, which has no members", shown(key))));
    }
    let request: Vec<&[u8]> = [b"CRDT.EXPLAIN", key].into_iter().chain(member).collect();
    let mut members: Vec<Vec<u8>> = match member {
        Some(member) => vec![member.into()],
        None => Write::all(client.call(&request)?)?.into_iter().filter_map(|write| write.member).collect(),
    };
    members.dedup();
    let unshown = members.split_off(members.len().min(MOST_SHOWN)).len();

    // Once more, together with the values, so that these are what the writes come to.
    let reads: Vec<Vec<&[u8]>> = match collection {
        Some(collection) => members.iter().map(|member| vec![collection.read.as_bytes(), key, member]).collect(),
        None => vec![vec![b"GET", key]],
    };
    let mut replies = atomically(client, &[&[request, vec![b"PEXPIRETIME", key]], &reads[..]].concat())?.into_iter();
    let mut writes = Write::all(replies.next().unwrap_or(Frame::Null))?;
    writes.retain(|write| write.member.as_ref().is_none_or(|member| members.contains(member)));
    let titles = ["TIME (UTC)", "NODE", "MEMBER", "WRITE", "VALUE", "STANDING"];
    let mut lines = Vec::new();
    if !writes.is_empty() {
        lines.push(table::render(titles, &[], writes.iter().map(Write::row)) + "\n");
    }
    let expiry = replies.next();
    match collection {
        Some(_) => lines.extend(members.iter().zip(replies).map(|(member, value)| outcome(member, value))),
        None => lines.extend(replies.map(|value| outcome(key, value))),
    }
    if let Some(Frame::Integer(deadline @ 0..)) = expiry {
        lines.push(format!("{} expires at {} UTC", shown(key), readable(deadline.unsigned_abs())));
    }
    if unshown > 0 {
        lines.push(format!("{unshown} more members are not shown; name one after the key"));
    }
    Ok(lines.join("\n"))
}

fn atomically(client: &mut Client, requests: &[Vec<&[u8]>]) -> io::Result<Vec<Frame>> {
    client.text(&["MULTI"])?;
    requests.iter().for_each(|request| client.queue(request));
    requests.iter().try_for_each(|_| client.reply().map(drop))?;
    items(client.call(&["EXEC"])?)
}

fn items(reply: Frame) -> io::Result<Vec<Frame>> {
    match reply {
        Frame::Array(items) => Ok(items),
        Frame::Error(error) if error.contains("unknown command") || error.starts_with("EXECABORT") => {
            Err(io::Error::other("it is not a zmesh node, or is too busy to answer"))
        }
        Frame::Error(error) => Err(io::Error::other(format!("the server replied {error:?}"))),
        _ => Err(io::Error::other("the server's reply makes no sense")),
    }
}

fn outcome(name: &[u8], value: Frame) -> String {
    let name = shown(name);
    match value {
        Frame::BulkString(value) => format!("{name} = {}", shown(&value)),
        Frame::Integer(1) => format!("{name} is a member"),
        Frame::Integer(_) => format!("{name} is no member"),
        Frame::Error(_) => format!("{name} has just changed its type; ask again"),
        _ => format!("{name} does not exist"),
    }
}

/// One map of CRDT.EXPLAIN.
struct Write {
    time_ms: u64,
    node: String,
    /// A string, an expiry and a set's kind have none.
    member: Option<Vec<u8>>,
    write: String,
    value: String,
    standing: String,
}

impl Write {
    /// By member, and then oldest first.
    fn all(reply: Frame) -> io::Result<Vec<Self>> {
        let mut writes =
            items(reply)?.into_iter().map(|map| Ok(Self::read(&items(map)?))).collect::<io::Result<Vec<_>>>()?;
        writes.sort_by(|a, b| (&a.member, a.time_ms).cmp(&(&b.member, b.time_ms)));
        Ok(writes)
    }

    fn read(map: &[Frame]) -> Self {
        let field = |name: &str| {
            map.chunks_exact(2).find(|pair| pair[0] == Frame::BulkString(name.into())).map(|pair| &pair[1])
        };
        let bytes = |name| if let Some(Frame::BulkString(bytes)) = field(name) { &bytes[..] } else { &[] };
        let (write, value) = (shown(bytes("write")), shown(bytes("value")));
        let time = |name| if let Some(Frame::Integer(time)) = field(name) { Some(time.unsigned_abs()) } else { None };
        let update =
            time("device-time-ms").map(|time| format!("update by {} at {}", shown(bytes("device")), readable(time)));
        let (write, value) = match (bytes("type"), &*write) {
            (b"expiry", "assign") => ("expiry".into(), value.parse().map_or(value, readable)),
            (b"expiry", _) => (format!("{write} expiry"), value.parse().map_or(value, readable)),
            (b"kind", _) => ("kind".into(), value),
            (b"set", _) => ("add".into(), "-".into()),
            (_, "increment") if !value.starts_with('-') => (write, format!("+{value}")),
            _ => (update.unwrap_or(write), value),
        };
        Self {
            time_ms: time("time-ms").unwrap_or(0),
            node: shown(bytes("node")),
            member: (!matches!(bytes("type"), b"string" | b"expiry" | b"kind")).then(|| bytes("member").into()),
            write,
            value,
            standing: shown(bytes("standing")),
        }
    }

    fn row(&self) -> [String; 6] {
        let Self { time_ms, node, member, write, value, standing } = self;
        let member = member.as_deref().map_or("-".into(), shown);
        [readable(*time_ms), node.clone(), member, write.clone(), value.clone(), standing.clone()]
    }
}

fn readable(time_ms: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_millis(time_ms.min(LAST_MS));
    humantime::format_rfc3339_millis(time).to_string().replace('T', " ").replace('Z', "")
}

/// Short, and unable to drive a terminal.
fn shown(bytes: &[u8]) -> String {
    let mut characters = bytes.utf8_chunks().flat_map(|chunk| {
        let valid =
            chunk.valid().chars().map(|c| if "\"'".contains(c) { c.into() } else { c.escape_debug().to_string() });
        valid.chain(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")))
    });
    let text: String = characters.by_ref().take(MOST_CHARACTERS).collect();
    match characters.next() {
        Some(_) => text + "...",
        None if text.is_empty() => "\"\"".into(),
        None => text,
    }
}
