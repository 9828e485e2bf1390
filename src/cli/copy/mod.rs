//! `zmesh copy FROM TO`: moves data between any two servers that speak the Redis protocol, with ordinary commands.
//!
//! The source is read as a stream of *pieces* of keys. One pass writes each piece to the target, and another looks
//! each up there. A key's first piece replaces what the target has, so a second run does no harm.

mod progress;
mod server;
mod source;
mod target;

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use self::progress::Progress;
use self::server::Server;
use self::target::{Pass, Target};
use super::endpoint::{self, Endpoint};
use super::say;
use crate::config::Secret;

pub(super) const NAME: &str = "copy";

pub(super) fn command() -> Command {
    let flag = |name: &'static str| Arg::new(name).long(name).action(ArgAction::SetTrue);
    let password_file =
        |name: &'static str| Arg::new(name).long(name).value_name("PATH").value_parser(value_parser!(PathBuf));
    Command::new(NAME)
        .about("Copy sorted sets, sets, strings, hashes and expiries from Redis or Valkey into zmesh, or back")
        .after_help(
            "A URL is redis://[[user]:password@]host[:port][/db], or rediss:// for TLS. Without a db, all are copied.\n\
             Each key replaces the target's key of that name. The status is 1 if any key was skipped or differs.",
        )
        .arg(Arg::new("FROM").required(true).help("The source's URL"))
        .arg(Arg::new("TO").required(true).help("The target's URL"))
        .arg(flag("verify").help("Afterwards, compare every key of the source with the target's"))
        .arg(flag("verify-only").conflicts_with("verify").help("Compare, and write nothing"))
        .arg(password_file("from-password-file").help("A file that holds the source's password, in place of the URL's"))
        .arg(password_file("to-password-file").help("The same, for the target"))
        .args(endpoint::file_flags(""))
        .args(endpoint::file_flags("to-").map(|flag| flag.help("The same, for the target alone")))
}

/// The server that an argument names.
fn named(matches: &ArgMatches, name: &str, password_file: &str) -> Result<Endpoint, String> {
    let url = matches.get_one::<String>(name).expect("it is required");
    if !url.contains(':') && (url.ends_with(".rdb") || url.ends_with(".aof")) {
        return Err(format!("{name} is a file; start a Redis on it, and give that server's URL"));
    }
    let mut endpoint = Endpoint::of_url(url).map_err(|why| format!("{name}: {why}"))?;
    if let Some(path) = matches.get_one::<PathBuf>(password_file) {
        endpoint.password = Secret::read(path)?.expose().into();
    }
    Ok(endpoint.with_files(matches, ""))
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), String> {
    let from = named(matches, "FROM", "from-password-file")?;
    let to = named(matches, "TO", "to-password-file")?.with_files(matches, "to-");
    endpoint::check_file_flags(matches, "", &[&from, &to])?;
    endpoint::check_file_flags(matches, "to-", &[&to])?;
    let (mut source, mut target) = (Server::connect(&from)?, Server::connect(&to)?);
    source.check_in_step()?;
    if let Some(db) = from.db
        && !source.select(db)?
    {
        return Err(source.fault(format_args!("it has no database {db}")));
    }
    let only = from.db.or(to.db.map(|_| 0));
    let passes: &[Pass] = match (matches.get_flag("verify"), matches.get_flag("verify-only")) {
        (_, true) => &[Pass::Verify],
        (true, _) => &[Pass::Write, Pass::Verify],
        _ => &[Pass::Write],
    };
    if passes[0] == Pass::Write && to.db.is_none_or(|db| Some(db) == only) && source.shares_data_with(&mut target)? {
        return Err(format!("{from} and {to} hold the same data, which a copy would delete as it reads it"));
    }

    let (mut databases, mut faults) = (source.databases()?, 0);
    databases.retain(|db| from.db.is_none_or(|only| only == db.number));
    for &pass in passes {
        let mut progress = Progress::new(pass, databases.iter().map(|db| db.keys).sum(), faults > 0);
        for db in &databases {
            if db.has_field_expiries {
                progress.skip(format_args!("the expiries of hash fields in database {}: zmesh has none", db.number));
            }
            if only.is_some_and(|only| only != db.number) {
                progress.skip(format_args!("database {}, with {} keys: TO names one database", db.number, db.keys));
            } else if !target.select(to.db.unwrap_or(db.number))? {
                progress.skip(format_args!("database {}, with {} keys: the target lacks it", db.number, db.keys));
            } else if source.select(db.number)? {
                progress.db = db.number;
                source::read(&mut source, &mut Target::new(&mut target, pass, &mut progress))?;
            }
        }
        faults += progress.faults;
        say(progress.finish());
    }
    if faults == 0 { Ok(()) } else { Err("the target is not a whole copy; the lines above say what is missing".into()) }
}
