//! A server that a tool talks to: its address or URL, its password and its certificates.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgMatches, value_parser};
use percent_encoding::percent_decode_str;

use crate::config::{Address, Sources};
use crate::net::tls;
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
    /// The authorities to trust, and the certificate and key to show.
    files: [Option<PathBuf>; 3],
}

const FILES: [(&str, &str); 3] = [
    ("cacert", "For rediss://, the authorities to trust [default: the system's]"),
    ("cert", "For rediss://, the certificate to show"),
    ("key", "That certificate's private key"),
];

/// The flags for certificates, each with `prefix` before its name.
pub fn file_flags(prefix: &str) -> [Arg; 3] {
    FILES.map(|(name, help)| {
        let name = format!("{prefix}{name}");
        Arg::new(name.clone()).long(name).value_name("PATH").value_parser(value_parser!(PathBuf)).help(help)
    })
}

/// Fails if a flag with this prefix names a certificate that none of these would use. Its user expects TLS, and the
/// password would go out in the clear.
pub fn check_file_flags(matches: &ArgMatches, prefix: &str, endpoints: &[&Endpoint]) -> Result<(), String> {
    match FILES.iter().map(|(name, _)| format!("{prefix}{name}")).find(|flag| matches.contains_id(flag)) {
        Some(flag) if endpoints.iter().all(|endpoint| !endpoint.is_tls) => {
            Err(format!("--{flag} is for TLS; give the address as a URL that begins with rediss://"))
        }
        _ => Ok(()),
    }
}

/// The arguments of a tool that talks to one node.
pub fn arguments() -> impl Iterator<Item = Arg> {
    let help = "HOST:PORT, a host, a port, or a URL such as rediss://:password@host:port [default: 127.0.0.1, and \
                ZMESH_PORT or 6379]. The password may also be in ZMESH_REQUIREPASS, ZMESH_REQUIREPASS_FILE or REDISCLI_AUTH";
    [Arg::new(ADDRESS).help(help)].into_iter().chain(file_flags(""))
}

impl Endpoint {
    /// The node that [`arguments`] and the environment name.
    pub fn of_node(matches: &ArgMatches) -> Result<Self, String> {
        let (config, _) = Sources::from_environment().load()?;
        let text = matches.get_one::<String>(ADDRESS).map_or("127.0.0.1", String::as_str);
        let mut endpoint = Self::parse(text, if config.port == 0 { config.tls_port } else { config.port })?;
        check_file_flags(matches, "", &[&endpoint])?;
        if endpoint.password.is_empty() {
            let password = config.requirepass.map(|secret| secret.expose().to_owned());
            endpoint.password = password.or(std::env::var("REDISCLI_AUTH").ok()).unwrap_or_default().into();
        }
        Ok(endpoint.with_files(matches, ""))
    }

    pub fn of_url(text: &str) -> Result<Self, String> {
        Self::parse(text, DEFAULT_PORT)
    }

    /// Takes the certificates that the flags with this prefix name.
    pub fn with_files(mut self, matches: &ArgMatches, prefix: &str) -> Self {
        for (file, (name, _)) in self.files.iter_mut().zip(FILES) {
            *file = matches.get_one(&format!("{prefix}{name}")).cloned().or(file.take());
        }
        self
    }

    /// No error quotes the text, which may hold a password.
    fn parse(text: &str, default_port: u16) -> Result<Self, String> {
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
        let place = match place {
            "" => format!("127.0.0.1:{default_port}"),
            _ if place.bytes().all(|byte| byte.is_ascii_digit()) => format!("127.0.0.1:{place}"),
            _ if place.ends_with(']') || !place.contains(':') => format!("{place}:{default_port}"),
            _ => place.into(),
        };
        // As in redis-cli, a login without a colon is the password.
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let [user, password] = [user, password].map(|word| percent_decode_str(word).collect());
        Ok(Self { address: place.parse()?, is_tls, user, password, db, files: Default::default() })
    }

    /// The request that gives the password.
    fn login(&self) -> Option<Vec<&[u8]>> {
        let words = [&b"AUTH"[..], &self.user, &self.password].into_iter().filter(|word| !word.is_empty());
        (!self.password.is_empty()).then(|| words.collect())
    }

    /// Connects, and gives the password if there is one.
    pub fn connect(&self, timeout: Duration) -> Result<Client, String> {
        let (Address { host, port }, [authorities, certificate, key]) = (&self.address, &self.files);
        let fault = |error| format!("cannot connect to {self}: {error}");
        let mut client = Client::connect((host.as_str(), *port), timeout).map_err(fault)?;
        if self.is_tls {
            if certificate.is_some() != key.is_some() {
                return Err("a certificate and its key go together; give both".into());
            }
            let config = tls::for_tool(authorities.as_deref(), certificate.as_deref().zip(key.as_deref()))?;
            client = client.secure(config, host).map_err(fault)?;
        }
        if let Some(login) = self.login()
            && let Frame::Error(error) = client.call(&login).map_err(fault)?
            && !error.contains("without any password configured")
        {
            // Only the code: a server that lacks AUTH would quote the password.
            let code = error.split(' ').next().unwrap_or_default().escape_debug();
            return Err(format!("{self} refused the password ({code})"));
        }
        Ok(client)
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
            assert_eq!(Endpoint::parse(text, 1).unwrap().to_string(), whole);
        }
        assert!(Endpoint::parse("70000", 1).unwrap_err().contains("from 1 to 65535"));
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
