//! A server that a tool talks to: its address or URL, its password and its certificates.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::time::Duration;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, value_parser};
use percent_encoding::percent_decode_str;

use crate::config::{Address, Sources};
use crate::net::tls::{self, Check};
use crate::resp::client::{Client, Frame};

const ADDRESS: &str = "ADDRESS";
const DEFAULT_PORT: u16 = 6379;

/// It is shown as its address, without the password.
#[derive(PartialEq)]
#[cfg_attr(test, derive(Debug))]
pub struct Endpoint {
    address: Address,
    is_tls: bool,
    /// Each is empty if there is none.
    user: Vec<u8>,
    pub password: Vec<u8>,
    pub db: Option<u32>,
    tls: TlsOptions,
}

/// What [`tls_flags`] say.
#[derive(Default, PartialEq)]
#[cfg_attr(test, derive(Debug))]
struct TlsOptions {
    authorities: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    name: Option<String>,
    is_insecure: bool,
    /// That of the flags which an error should name.
    prefix: &'static str,
}

/// The parts of an address that flags give.
#[derive(Default)]
struct Parts<'a> {
    host: Option<&'a str>,
    port: Option<u16>,
}

pub fn path_flag(name: &str) -> Arg {
    Arg::new(name.to_owned()).long(name.to_owned()).value_name("PATH").value_parser(value_parser!(PathBuf))
}

/// The flags for TLS, each with `prefix` before its name.
pub fn tls_flags(prefix: &str) -> [Arg; 5] {
    let path = |name| path_flag(&format!("{prefix}{name}"));
    let flag = |name| Arg::new(format!("{prefix}{name}")).long(format!("{prefix}{name}"));
    let host_name = |text: &str| tls::name(text).map(|_| text.to_owned()).map_err(|_| "it is not a host's name");
    [
        path("cacert")
            .help("For rediss://, the authorities to trust, or the server's own certificate [default: the system's]"),
        path("cert").help("For rediss://, the certificate to show"),
        path("key").help("That certificate's private key"),
        (flag("sni").value_name("NAME").value_parser(host_name))
            .help("For rediss://, the name to ask for and to expect in the server's certificate [default: the host]"),
        flag("insecure").action(ArgAction::SetTrue).help("For rediss://, accept any certificate, even an impostor's"),
    ]
}

/// Fails if a flag for TLS with this prefix is given that none of these would use. Its user expects TLS, and the
/// password would go out in the clear.
pub fn check_tls_flags(matches: &ArgMatches, prefix: &str, endpoints: &[&Endpoint]) -> Result<(), String> {
    let is_given = |flag: &&str| matches.value_source(flag) == Some(ValueSource::CommandLine);
    match tls_flags(prefix).iter().map(|flag| flag.get_id().as_str()).find(is_given) {
        Some(flag) if endpoints.iter().all(|endpoint| !endpoint.is_tls) => {
            Err(format!("--{flag} is for TLS; give the address as a URL that begins with rediss://"))
        }
        _ => Ok(()),
    }
}

/// The arguments of a tool that talks to one node.
pub fn arguments() -> impl Iterator<Item = Arg> {
    arguments_with(Arg::new(ADDRESS))
}

/// The same with the address as `--url`, for a tool that has positional arguments of its own.
pub fn flag_arguments() -> impl Iterator<Item = Arg> {
    arguments_with(Arg::new(ADDRESS).short('u').long("url"))
}

fn arguments_with(address: Arg) -> impl Iterator<Item = Arg> {
    let flag = |name: &'static str, value: &'static str| Arg::new(name).long(name).value_name(value);
    let flags = [
        address.help("HOST:PORT, a host, a port, or a URL such as rediss://:password@host:port"),
        flag("host", "HOST").help("The node's host [default: 127.0.0.1]"),
        (flag("port", "PORT").short('p').value_parser(value_parser!(u16).range(1..)))
            .help("The node's port [default: ZMESH_PORT or 6379]"),
        flag("pass", "PASSWORD").short('a').allow_hyphen_values(true).help(
            "The password. To keep it off the command line, use ZMESH_REQUIREPASS, ZMESH_REQUIREPASS_FILE or REDISCLI_AUTH",
        ),
    ];
    flags.into_iter().chain(tls_flags(""))
}

fn given_twice(what: &str, flag: &str) -> String {
    format!("the address and {flag} both give a {what}; leave one out")
}

impl Parts<'_> {
    /// `place` is a host, a port, both or neither.
    fn complete(&self, place: &str, default_port: u16) -> Result<Address, String> {
        let (host, port) = match place.rsplit_once(':') {
            _ if place.is_empty() => (None, None),
            _ if place.bytes().all(|byte| byte.is_ascii_digit()) => (None, Some(place)),
            Some((host, port)) if !place.ends_with(']') => (Some(host), Some(port)),
            _ => (Some(place), None),
        };
        let host = match (host, self.host) {
            (Some(_), Some(_)) => return Err(given_twice("host", "--host")),
            (None, Some(host)) if host.parse::<Ipv6Addr>().is_ok() => format!("[{host}]"),
            (None, Some(host)) if host.contains(':') && !host.ends_with(']') => {
                return Err("--host takes only a host; give the port with --port".into());
            }
            (host, flag) => host.or(flag).unwrap_or("127.0.0.1").into(),
        };
        let port = match (port, self.port) {
            (Some(_), Some(_)) => return Err(given_twice("port", "--port")),
            (Some(port), None) => port.into(),
            (None, flag) => flag.unwrap_or(default_port).to_string(),
        };
        format!("{host}:{port}").parse()
    }
}

impl Endpoint {
    /// The node that the environment and [`arguments`] or [`flag_arguments`] name.
    pub fn of_node(matches: &ArgMatches) -> Result<Self, String> {
        let (config, _) = Sources::from_environment().load()?;
        let text = |name| matches.get_one::<String>(name).map(String::as_str);
        let parts = Parts { host: text("host"), port: matches.get_one("port").copied() };
        let default_port = if config.port == 0 { config.tls_port } else { config.port };
        let mut endpoint = Self::parse(text(ADDRESS).unwrap_or_default(), &parts, default_port)?;
        check_tls_flags(matches, "", &[&endpoint])?;
        if endpoint.password.is_empty() {
            let configured = config.requirepass.map(|secret| secret.expose().to_owned());
            let password = text("pass").map(String::from).or(configured).or(std::env::var("REDISCLI_AUTH").ok());
            endpoint.password = password.unwrap_or_default().into();
        } else if text("pass").is_some() {
            return Err(given_twice("password", "--pass"));
        }
        Ok(endpoint.with_tls_flags(matches, ""))
    }

    pub fn of_url(text: &str) -> Result<Self, String> {
        Self::parse(text, &Parts::default(), DEFAULT_PORT)
    }

    /// Takes what the flags for TLS with this prefix say, over what it has.
    pub fn with_tls_flags(mut self, matches: &ArgMatches, prefix: &'static str) -> Self {
        let id = |name| format!("{prefix}{name}");
        let path = |name| matches.get_one::<PathBuf>(&id(name)).cloned();
        self.tls = TlsOptions {
            // Whoever names authorities for one server wants that one checked.
            is_insecure: matches.get_flag(&id("insecure")) || (self.tls.is_insecure && path("cacert").is_none()),
            authorities: path("cacert").or(self.tls.authorities),
            certificate: path("cert").or(self.tls.certificate),
            key: path("key").or(self.tls.key),
            name: matches.get_one(&id("sni")).cloned().or(self.tls.name),
            prefix,
        };
        self
    }

    /// No error quotes the text, which may hold a password.
    fn parse(text: &str, parts: &Parts, default_port: u16) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("redis", text));
        let is_tls = match &*scheme.to_ascii_lowercase() {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err("a URL begins with redis:// or, for TLS, rediss://".into()),
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (place, db) = rest.split_once('/').unwrap_or((rest, ""));
        let db = (!db.is_empty()).then(|| db.parse()).transpose();
        let db = db.map_err(|_| "only a database's number may follow the address in a URL")?;
        let address = parts.complete(place, default_port)?;
        // As in redis-cli, a login without a colon is the password.
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let [user, password] = [user, password].map(|word| percent_decode_str(word).collect());
        Ok(Self { address, is_tls, user, password, db, tls: TlsOptions::default() })
    }

    /// The request that gives the password.
    pub fn login(&self) -> Option<Vec<&[u8]>> {
        let words = [&b"AUTH"[..], &self.user, &self.password].into_iter().filter(|word| !word.is_empty());
        (!self.password.is_empty()).then(|| words.collect())
    }

    /// Fails if this reply to [`Self::login`] is a refusal.
    pub fn check_login(&self, reply: &Frame) -> Result<(), String> {
        match reply {
            // Only the code: a server that lacks AUTH would quote the password.
            Frame::Error(error) if !error.contains("without any password configured") => {
                match error.split(' ').next().unwrap_or_default() {
                    code @ ("BUSY" | "LOADING") => Err(format!("{self} cannot check the password yet ({code})")),
                    code => Err(format!("{self} refused the password ({})", code.escape_debug())),
                }
            }
            _ => Ok(()),
        }
    }

    /// Connects, and gives the password if there is one.
    pub fn connect(&self, timeout: Duration) -> Result<Client, String> {
        let mut client = self.open(timeout)?;
        if let Some(login) = self.login() {
            self.check_login(&client.call(&login).map_err(|error| self.unreachable(error))?)?;
        }
        Ok(client)
    }

    /// Connects, and sends no command.
    pub fn open(&self, timeout: Duration) -> Result<Client, String> {
        let (Address { host, port }, options) = (&self.address, &self.tls);
        let client = Client::connect((host.as_str(), *port), timeout).map_err(|error| self.unreachable(error))?;
        if !self.is_tls {
            return Ok(client);
        }
        if options.certificate.is_some() != options.key.is_some() {
            return Err("a certificate and its key go together; give both".into());
        }
        let check = match &options.authorities {
            _ if options.is_insecure => Check::None,
            Some(path) => Check::File(path),
            None => Check::System,
        };
        let config = tls::for_tool(check, options.certificate.as_deref().zip(options.key.as_deref()))?;
        let secured = client.secure(config, options.name.as_ref().unwrap_or(host));
        secured.map_err(|error| self.unreachable(tls::explain_with_flags(error, options.prefix)))
    }

    fn unreachable(&self, why: impl fmt::Display) -> String {
        format!("cannot connect to {self}: {why}")
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

/// A field of the text that INFO gives.
pub fn info_field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_host_or_port_is_filled_in() {
        for (text, whole) in [("7000", "127.0.0.1:7000"), ("db", "db:1"), ("[::1]", "[::1]:1"), ("db:2", "db:2")] {
            assert_eq!(Endpoint::parse(text, &Parts::default(), 1).unwrap().to_string(), whole);
        }
        assert!(Endpoint::of_url("70000").unwrap_err().contains("from 1 to 65535"));
    }

    fn of_line(arguments: impl Iterator<Item = Arg>, line: &str) -> Result<String, String> {
        let matches = clap::Command::new("tool").no_binary_name(true).args(arguments).get_matches_from(line.split(' '));
        Endpoint::of_node(&matches).map(|endpoint| format!("{endpoint} {}", endpoint.password.escape_ascii()))
    }

    #[test]
    fn flags_give_what_the_address_leaves_out_and_nothing_twice() {
        for (line, expected) in [
            ("db -p 7 -a -w", Ok("db:7 -w")),
            ("7 --host db --pass w", Ok("db:7 w")),
            ("redis://:w@ --host ::1 --port 7", Ok("[::1]:7 w")),
            ("redis://ann:@[::1]/2 -p 7 -a w", Ok("[::1]:7 w")),
            ("db:7 -p 7", Err(given_twice("port", "--port"))),
            ("7 -p 8", Err(given_twice("port", "--port"))),
            ("db --host other", Err(given_twice("host", "--host"))),
            ("redis://:w@db:7 -a w", Err(given_twice("password", "--pass"))),
            ("redis:// --host db:7", Err("--host takes only a host; give the port with --port".into())),
        ] {
            let expected = expected.map(String::from);
            assert_eq!(of_line(arguments(), line), expected, "{line}");
            assert_eq!(of_line(flag_arguments(), &format!("-u {line}")), expected, "{line}");
        }
    }

    #[test]
    fn a_url_gives_the_login_the_database_and_tls() {
        for (text, login, db, is_tls) in [
            ("redis://h", "", None, false),
            ("REDISS://h:6379/3", "", Some(3), true),
            ("redis://:p%40%2F:w@h/", "p@/:w", None, false),
            ("redis://word@h", "word", None, false),
            ("valkey://ann:a/b@c@h/0", "ann a/b@c", Some(0), false),
        ] {
            let endpoint = Endpoint::of_url(text).unwrap();
            let words = endpoint.login().map(|words| words[1..].join(&b' ')).unwrap_or_default();
            let found = (endpoint.to_string(), words, endpoint.db, endpoint.is_tls);
            assert_eq!(found, ("h:6379".into(), login.into(), db, is_tls), "{text}");
        }
        for bad in ["http://:hunter2@h", "redis://:hunter2@h/x", "redis://:hunter2", "redis://:hunter2@h:0"] {
            assert!(!Endpoint::of_url(bad).unwrap_err().contains("hunter2"), "{bad}");
        }
    }
}
