//! Network addresses as operators write them: where a peer is, and where this node listens.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

/// A host and port to dial. The host stays a name, so that it is resolved again at every dial.
///
/// Parsing gives each address one spelling (lower case, shortest IPv6 form) that is safe in logs and replies.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// A name or an IP address, without brackets.
    pub host: String,
    pub port: u16,
}

const MAX_HOST_LENGTH: usize = 253;

impl Address {
    pub(super) fn from_parts(host: &str, port: &str) -> Result<Self, String> {
        let port = port.parse().ok().filter(|&port| port != 0).ok_or("the port must be a number from 1 to 65535")?;
        let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let host = match unbracket(host).parse::<Ipv6Addr>() {
            Ok(ip) => ip.to_string(),
            Err(_) if (1..=MAX_HOST_LENGTH).contains(&host.len()) && host.bytes().all(is_name_byte) => {
                host.to_ascii_lowercase()
            }
            Err(_) => return Err("the host must be a name or an IP address".into()),
        };
        Ok(Self { host, port })
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains("://") {
            return Err("an address is host:port, not a URL".into());
        }
        match text.rsplit_once(':') {
            Some((host, _)) if host.contains(':') && !host.starts_with('[') => {
                Err("an IPv6 address needs brackets and a port, as in [::1]:6379".into())
            }
            Some((host, port)) if !port.ends_with(']') => Self::from_parts(host, port),
            _ => Err("an address needs a port, as in host:6379".into()),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// A local address to listen on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bind {
    pub ip: IpAddr,
    /// Whether the node starts even if this machine lacks the address: Redis's `-` prefix.
    pub optional: bool,
}

impl Bind {
    /// The addresses that one word of a `bind` directive stands for.
    pub(super) fn expand(word: &str) -> Result<Vec<Self>, String> {
        let (optional, host) = word.strip_prefix('-').map_or((false, word), |host| (true, host));
        let ip = match host {
            "*" => Ipv4Addr::UNSPECIFIED.into(),
            "::*" => Ipv6Addr::UNSPECIFIED.into(),
            _ if host.eq_ignore_ascii_case("localhost") => {
                let v6 = Self { ip: Ipv6Addr::LOCALHOST.into(), optional: true };
                return Ok(vec![Self { ip: Ipv4Addr::LOCALHOST.into(), optional }, v6]);
            }
            _ => unbracket(host).parse().map_err(|_| "each address must be an IP address, localhost, * or ::*")?,
        };
        Ok(vec![Self { ip, optional }])
    }
}

impl fmt::Display for Bind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = if self.optional { "-" } else { "" };
        match self.ip {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => write!(f, "{prefix}*"),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => write!(f, "{prefix}::*"),
            ip => write!(f, "{prefix}{ip}"),
        }
    }
}

fn unbracket(host: &str) -> &str {
    host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host)
}
