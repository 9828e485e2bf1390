//! The kinds of value that directives take, each with its parser and its printer.
//!
//! Whatever a syntax prints, it parses again. Its errors double as CONFIG SET's, so they use Redis's words where
//! Redis has them, and never quote the value.

use std::path::PathBuf;
use std::time::Duration;

use super::{Address, Bind};
use crate::store::{Policy, Preference};

/// How a value of type `T` is written.
pub(super) trait Syntax<T> {
    /// Whether the value may be several words. They reach `parse` joined by spaces.
    fn is_list(&self) -> bool {
        false
    }

    /// Whether a value changes only a part of the setting, whatever its source. It then goes to [`Self::repeat`].
    fn is_partial(&self) -> bool {
        false
    }

    /// The value's shape, for `--help` and error messages.
    fn form(&self) -> String;

    fn parse(&self, text: &str) -> Result<T, String>;

    fn print(&self, value: &T) -> String;

    /// Takes in a value from a source that has already set this directive.
    fn repeat(&self, value: &mut T, next: T) {
        *value = next;
    }
}

/// The bounds of Redis's `int` and `long` settings.
pub(super) const INT_MAX: u64 = i32::MAX as u64;
pub(super) const LONG_MAX: u64 = isize::MAX as u64;

fn within<T: TryFrom<i128>>(number: i128, min: i128, max: u64) -> Result<T, String> {
    let value = T::try_from(number).ok().filter(|_| (min..=max.into()).contains(&number));
    value.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

/// Reads digits and then one of `units`, in any letter case.
fn scaled(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let (_, scale) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
    digits.parse::<u64>().ok()?.checked_mul(*scale)
}

fn spaced(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")
}

fn list_items(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c == ',' || c.is_whitespace()).filter(|item| !item.is_empty())
}

/// A whole number between two bounds, inclusive.
pub(super) struct Integer(pub i64, pub u64);

impl<T: TryFrom<i128> + ToString> Syntax<T> for Integer {
    fn form(&self) -> String {
        "NUMBER".into()
    }

    fn parse(&self, text: &str) -> Result<T, String> {
        let number: i64 = text.parse().map_err(|_| "argument couldn't be parsed into an integer")?;
        within(number.into(), self.0.into(), self.1)
    }

    fn print(&self, value: &T) -> String {
        value.to_string()
    }
}

/// A number of databases that a node has at least.
pub(super) struct Databases;

impl Syntax<usize> for Databases {
    fn form(&self) -> String {
        "NUMBER".into()
    }

    fn parse(&self, text: &str) -> Result<usize, String> {
        match Integer(1, INT_MAX).parse(text)? {
            ..=16usize => Ok(16),
            _ => Err("every node has 16 databases, so clients of the higher ones would fail".into()),
        }
    }

    fn print(&self, count: &usize) -> String {
        count.to_string()
    }
}

/// A number of bytes, no smaller than the given one. As in Redis, `1k` is 1000 and `1kb` is 1024.
pub(super) struct Size(pub u64);

impl<T: TryFrom<i128> + ToString> Syntax<T> for Size {
    fn form(&self) -> String {
        "SIZE".into()
    }

    fn parse(&self, text: &str) -> Result<T, String> {
        const DECIMAL: &[(&str, u64)] = &[("", 1), ("k", 1_000), ("m", 1_000_000), ("g", 1_000_000_000)];
        const BINARY: &[(&str, u64)] = &[("b", 1), ("kb", 1 << 10), ("mb", 1 << 20), ("gb", 1 << 30)];
        let bytes = scaled(text, DECIMAL).or_else(|| scaled(text, BINARY)).ok_or("argument must be a memory value")?;
        within(bytes.into(), self.0.into(), LONG_MAX)
    }

    fn print(&self, value: &T) -> String {
        value.to_string()
    }
}

/// A length of time: seconds, unless it has a unit. It is bounded so that adding it to a clock cannot overflow.
pub(super) struct Time;

impl Syntax<Duration> for Time {
    fn form(&self) -> String {
        "TIME".into()
    }

    fn parse(&self, text: &str) -> Result<Duration, String> {
        const MILLIS: &[(&str, u64)] =
            &[("ms", 1), ("", 1_000), ("s", 1_000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
        let millis = scaled(text, MILLIS).ok_or("argument must be whole seconds, or have the unit ms, s, m, h or d")?;
        within::<u64>(millis.div_ceil(1000).into(), 0, INT_MAX)?;
        Ok(Duration::from_millis(millis))
    }

    fn print(&self, time: &Duration) -> String {
        if time.subsec_millis() == 0 { time.as_secs().to_string() } else { format!("{}ms", time.as_millis()) }
    }
}

/// One of a few words, in any letter case.
pub(super) struct Choice<T: 'static>(&'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Syntax<T> for Choice<T> {
    fn form(&self) -> String {
        self.0.iter().map(|(word, _)| *word).collect::<Vec<_>>().join("|")
    }

    fn parse(&self, text: &str) -> Result<T, String> {
        let chosen = self.0.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        chosen.map(|(_, value)| *value).ok_or_else(|| match self.0 {
            [(first, _), (second, _)] => format!("argument must be '{first}' or '{second}'"),
            _ => format!("argument(s) must be one of the following: {}", self.form().replace('|', ", ")),
        })
    }

    fn print(&self, value: &T) -> String {
        spaced(self.0.iter().find(|(_, choice)| choice == value).map(|(word, _)| word))
    }
}

/// When the log is synced to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fsync {
    Always,
    EverySec,
    No,
}

/// How much the node logs, by Redis's names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
    Nothing,
}

/// How messages are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

/// Whether a client must show a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientAuth {
    Yes,
    No,
    Optional,
}

/// `legacy` is Valkey's name for text.
pub(super) const LOG_FORMAT: Choice<LogFormat> =
    Choice(&[("text", LogFormat::Text), ("json", LogFormat::Json), ("legacy", LogFormat::Text)]);

pub(super) const CLIENT_AUTH: Choice<ClientAuth> =
    Choice(&[("yes", ClientAuth::Yes), ("no", ClientAuth::No), ("optional", ClientAuth::Optional)]);

pub(super) const YES_NO: Choice<bool> = Choice(&[("yes", true), ("no", false)]);

pub(super) const FSYNC: Choice<Fsync> =
    Choice(&[("everysec", Fsync::EverySec), ("always", Fsync::Always), ("no", Fsync::No)]);

pub(super) const POLICY: Choice<Option<Policy>> = Choice(&[
    ("volatile-lru", Some(Policy { preference: Preference::LeastRecent, only_expiring: true })),
    ("volatile-lfu", Some(Policy { preference: Preference::LeastFrequent, only_expiring: true })),
    ("volatile-random", Some(Policy { preference: Preference::Any, only_expiring: true })),
    ("volatile-ttl", Some(Policy { preference: Preference::SoonestDue, only_expiring: true })),
    ("allkeys-lru", Some(Policy { preference: Preference::LeastRecent, only_expiring: false })),
    ("allkeys-lfu", Some(Policy { preference: Preference::LeastFrequent, only_expiring: false })),
    ("allkeys-random", Some(Policy { preference: Preference::Any, only_expiring: false })),
    ("noeviction", None),
]);

pub(super) const LOG_LEVEL: Choice<LogLevel> = Choice(&[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
]);

/// A node's name, or nothing.
pub(super) struct NodeName;

impl Syntax<Option<String>> for NodeName {
    fn form(&self) -> String {
        "NAME".into()
    }

    fn parse(&self, text: &str) -> Result<Option<String>, String> {
        if !text.is_empty() && crate::crdt::NodeName::new(text).is_none() {
            return Err("a node id is 1 to 64 letters, digits, '-', '_' or '.'".into());
        }
        Ok((!text.is_empty()).then(|| text.into()))
    }

    fn print(&self, name: &Option<String>) -> String {
        name.clone().unwrap_or_default()
    }
}

/// A directory. It prints as an absolute path, as in Redis.
pub(super) struct Directory;

impl Syntax<PathBuf> for Directory {
    fn form(&self) -> String {
        "PATH".into()
    }

    fn parse(&self, text: &str) -> Result<PathBuf, String> {
        if text.is_empty() { Err("the path is empty".into()) } else { Ok(text.into()) }
    }

    fn print(&self, path: &PathBuf) -> String {
        std::path::absolute(path).as_ref().unwrap_or(path).display().to_string()
    }
}

/// A file, or nothing.
pub(super) struct OptionalFile;

impl Syntax<Option<PathBuf>> for OptionalFile {
    fn form(&self) -> String {
        "PATH".into()
    }

    fn parse(&self, text: &str) -> Result<Option<PathBuf>, String> {
        Ok((!text.is_empty()).then(|| text.into()))
    }

    fn print(&self, path: &Option<PathBuf>) -> String {
        spaced(path.iter().map(|path| path.display()))
    }
}

/// The addresses to listen on: at least one, and none twice.
pub(super) struct Binds;

impl Syntax<Vec<Bind>> for Binds {
    fn is_list(&self) -> bool {
        true
    }

    fn form(&self) -> String {
        "IP".into()
    }

    fn parse(&self, text: &str) -> Result<Vec<Bind>, String> {
        let mut binds: Vec<Bind> = Vec::new();
        for word in list_items(text) {
            for bind in Bind::expand(word)? {
                match binds.iter_mut().find(|known| known.ip == bind.ip) {
                    Some(known) => known.optional &= bind.optional,
                    None => binds.push(bind),
                }
            }
        }
        if binds.is_empty() { Err("at least one address is needed".into()) } else { Ok(binds) }
    }

    fn print(&self, binds: &Vec<Bind>) -> String {
        spaced(binds)
    }
}

/// Peers, each `host:port` or `host port`, none twice. Repeats add up, and an empty one starts over.
pub(super) struct Peers;

impl Syntax<Vec<Address>> for Peers {
    fn is_list(&self) -> bool {
        true
    }

    fn form(&self) -> String {
        "HOST:PORT".into()
    }

    fn parse(&self, text: &str) -> Result<Vec<Address>, String> {
        let mut peers = Vec::new();
        let mut words = list_items(text).peekable();
        while let Some(word) = words.next() {
            let peer = match words.next_if(|next| next.bytes().all(|byte| byte.is_ascii_digit())) {
                Some(port) => Address::from_parts(word, port)?,
                None => word.parse()?,
            };
            self.repeat(&mut peers, vec![peer]);
        }
        Ok(peers)
    }

    fn print(&self, peers: &Vec<Address>) -> String {
        spaced(peers)
    }

    fn repeat(&self, peers: &mut Vec<Address>, next: Vec<Address>) {
        if next.is_empty() {
            peers.clear();
        }
        for peer in next {
            if !peers.contains(&peer) {
                peers.push(peer);
            }
        }
    }
}

/// Pairs of seconds and changes. Repeats add up, and an empty one starts over.
pub(super) struct SavePoints;

impl Syntax<Vec<(u64, u64)>> for SavePoints {
    fn is_list(&self) -> bool {
        true
    }

    fn form(&self) -> String {
        "SECONDS CHANGES".into()
    }

    fn parse(&self, text: &str) -> Result<Vec<(u64, u64)>, String> {
        let point = |pair: &[&str]| match pair {
            [seconds, changes] => {
                Some((Integer(1, INT_MAX).parse(seconds).ok()?, Integer(0, LONG_MAX).parse(changes).ok()?))
            }
            _ => None,
        };
        // A shell or a variable often passes the quotes of `save ""` along.
        let words: Vec<_> = if text == r#""""# { Vec::new() } else { text.split_whitespace().collect() };
        words.chunks(2).map(point).collect::<Option<_>>().ok_or_else(|| "Invalid save parameters".into())
    }

    fn print(&self, points: &Vec<(u64, u64)>) -> String {
        spaced(points.iter().flat_map(|(seconds, changes)| [seconds, changes]))
    }

    fn repeat(&self, points: &mut Vec<(u64, u64)>, next: Vec<(u64, u64)>) {
        if next.is_empty() {
            points.clear();
        }
        points.extend(next);
    }
}

/// A number of microseconds, or a negative number for never.
pub(super) struct Microseconds;

impl Syntax<Option<Duration>> for Microseconds {
    fn form(&self) -> String {
        "NUMBER".into()
    }

    fn parse(&self, text: &str) -> Result<Option<Duration>, String> {
        let micros: i64 = text.parse().map_err(|_| "argument couldn't be parsed into an integer")?;
        Ok(u64::try_from(micros).ok().map(Duration::from_micros))
    }

    fn print(&self, time: &Option<Duration>) -> String {
        time.map_or("-1".into(), |time| time.as_micros().to_string())
    }
}

/// Whether TLS 1.2 and 1.3 are allowed. Older versions may be named too, but are never spoken.
pub(super) struct TlsVersions;

impl TlsVersions {
    const NAMES: [&str; 4] = ["TLSv1.2", "TLSv1.3", "TLSv1", "TLSv1.1"];
}

impl Syntax<[bool; 2]> for TlsVersions {
    fn is_list(&self) -> bool {
        true
    }

    fn form(&self) -> String {
        "VERSION".into()
    }

    fn parse(&self, text: &str) -> Result<[bool; 2], String> {
        let mut named = [text.is_empty(); 4];
        for word in list_items(text) {
            let version = Self::NAMES.iter().position(|name| name.eq_ignore_ascii_case(word));
            named[version.ok_or("each version must be TLSv1.2 or TLSv1.3")?] = true;
        }
        if named[0] || named[1] { Ok([named[0], named[1]]) } else { Err("TLSv1.2 or TLSv1.3 is needed".into()) }
    }

    fn print(&self, versions: &[bool; 2]) -> String {
        spaced(Self::NAMES.iter().zip(versions).filter(|(_, is_on)| **is_on).map(|(name, _)| name))
    }
}
