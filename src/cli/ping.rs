//! `zmesh ping [ADDRESS]`: a health check for images that have no redis-cli.

use std::time::Duration;

use clap::{ArgMatches, Command};

use super::endpoint::{self, Endpoint};
use super::say;
use crate::resp::client::Frame;

pub(super) const NAME: &str = "ping";
const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) fn command() -> Command {
    Command::new(NAME).about("Exit with status 0 if a node answers PING").args(endpoint::arguments())
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), String> {
    let endpoint = Endpoint::of_node(matches)?;
    let reply =
        endpoint.connect(TIMEOUT).and_then(|mut client| client.call(&["PING"]).map_err(|error| error.to_string()));
    match reply.map_err(|error| format!("no PONG from {endpoint}: {error}"))? {
        Frame::SimpleString(reply) if reply == b"PONG" => say("PONG"),
        // The node is up, and a health check should not need its password.
        Frame::Error(error) if error.starts_with("NOAUTH") => say("NOAUTH"),
        Frame::Error(error) => return Err(format!("no PONG from {endpoint}: the server replied {error:?}")),
        _ => return Err(format!("no PONG from {endpoint}: the server replied with something else")),
    }
    Ok(())
}
