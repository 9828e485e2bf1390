//! `zmesh check DIR`: verifies a stopped node's directory.

use std::path::PathBuf;
use std::sync::Arc;

use clap::{Arg, ArgMatches, Command, value_parser};

use super::say;
use crate::storage::{self, RealDisk, StorageError};

pub(super) const NAME: &str = "check";
const DIR: &str = "DIR";

pub(super) fn command() -> Command {
    let dir = Arg::new(DIR).required(true).value_parser(value_parser!(PathBuf)).help("The node's data directory");
    Command::new(NAME).about("Verify a stopped node's log and snapshots, without changing them").arg(dir)
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), String> {
    let dir = matches.get_one::<PathBuf>(DIR).expect("it is required");
    if dir.is_file() {
        return Err(format!("{} is a file; name the directory that holds it", dir.display()));
    }
    let summary = RealDisk::open_read_only(dir).and_then(|disk| storage::check(Arc::new(disk)));
    summary.map(say).map_err(|error| match error {
        // Its own advice is for a node that cannot start.
        StorageError::Locked { path } => format!("{path} is in use; stop its node first"),
        error => error.to_string(),
    })
}
