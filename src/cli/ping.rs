//! `zmesh ping [ADDRESS]`: a health check for images that have no redis-cli.

use std::time::Duration;

use clap::{Arg, ArgMatches, Command};

use super::say;
use crate::config::{Address, Sources};
use crate::resp::client::Client;

pub(super) const NAME: &str = "ping";
const ADDRESS: &str = "ADDRESS";
const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) fn command() -> Command {
    let help = "HOST:PORT, a host or a port [default: 127.0.0.1, and ZMESH_PORT or 6379]";
    Command::new(NAME).about("Exit with status 0 if a node answers PING").arg(Arg::new(ADDRESS).help(help))
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), String> {
    let (config, _) = Sources::from_environment().load()?;
    let address = complete(matches.get_one::<String>(ADDRESS).map_or("127.0.0.1", String::as_str), config.port)?;
    let reply = Client::connect((address.host.as_str(), address.port), TIMEOUT)
        .and_then(|mut client| client.text(&["PING"]))
        .map_err(|error| format!("no PONG from {address}: {error}"))?;
    if reply != "PONG" {
        return Err(format!("no PONG from {address}: the server replied {reply:?}"));
    }
    say(reply);
    Ok(())
}

/// Reads an address that may lack its host or its port.
fn complete(text: &str, default_port: u16) -> Result<Address, String> {
    let whole = if text.bytes().all(|byte| byte.is_ascii_digit()) {
        format!("127.0.0.1:{text}")
    } else if text.ends_with(']') || !text.contains(':') {
        format!("{text}:{default_port}")
    } else {
        text.into()
    };
    whole.parse().map_err(|why| format!("{text:?}: {why}"))
}

#[cfg(test)]
mod tests {
    use super::complete;

    #[test]
    fn a_missing_host_or_port_is_filled_in() {
        for (text, whole) in [("7000", "127.0.0.1:7000"), ("db", "db:1"), ("[::1]", "[::1]:1"), ("db:2", "db:2")] {
            assert_eq!(complete(text, 1).unwrap().to_string(), whole);
        }
        assert!(complete("70000", 1).unwrap_err().contains("from 1 to 65535"));
    }
}
