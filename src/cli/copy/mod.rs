//! `zmesh copy FROM TO`: moves data between any two servers that speak the Redis protocol, with ordinary commands.
//!
//! The source is read as a stream of *pieces* of keys. One pass writes each piece to the target, and another looks
//! each up there. A key's first piece replaces what the target has, so a second run does no harm.
//!
//! A server that is busy or loading is waited for. One that hangs up ends the copy: if it has restarted, a scan's
//! cursor means nothing to it, and its data may be gone.

mod condition;
mod elements;
mod groups;
mod piece;
mod progress;
mod server;
mod source;
mod target;
mod wait;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use self::condition::{Database, Role};
use self::progress::Progress;
use self::server::Server;
use self::target::Target;
use super::endpoint::{self, Endpoint, path_flag};
use super::say;
use crate::config::Secret;

pub(super) const NAME: &str = "copy";

/// What one reading of the source is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    Write,
    Verify,
}

pub(super) fn command() -> Command {
    let flag = |name: &'static str| Arg::new(name).long(name).action(ArgAction::SetTrue);
    let wait = Arg::new("wait").long("wait").value_name("SECONDS").value_parser(value_parser!(u32));
    Command::new(NAME)
        .about("Copy keys and expiries from Redis or Valkey into zmesh, or back")
        .after_help(
            "A URL is redis://[[user]:password@]host[:port][/db], or rediss:// for TLS. Without a db, all are copied.\n\
             Each key replaces the target's key of that name. The status is 1 if any key was skipped or differs.",
        )
        .arg(Arg::new("FROM").required(true).help("The source's URL"))
        .arg(Arg::new("TO").required(true).help("The target's URL"))
        .arg(flag("verify").help("Afterwards, compare every key of the source with the target's"))
        .arg(flag("verify-only").conflicts_with("verify").help("Compare, and write nothing"))
        .arg(wait.default_value("60").help("How long to wait each time that a server is loading, busy or catching up"))
        .arg(path_flag("from-password-file").help("A file that holds the source's password, in place of the URL's"))
        .arg(path_flag("to-password-file").help("The same, for the target"))
        .args(endpoint::tls_flags(""))
        .args(endpoint::tls_flags("to-").map(|flag| {
            let help = format!("As --{}, for the target alone", flag.get_id().as_str().trim_start_matches("to-"));
            flag.help(help)
        }))
}

/// The server that an argument names.
fn named(matches: &ArgMatches, name: &str, password_file: &str) -> Result<Endpoint, String> {
    let url = matches.get_one::<String>(name).expect("it is required");
    if !url.contains(':') && (url.ends_with(".rdb") || url.ends_with(".aof")) {
        return Err(format!("{name} is a file; start a Redis on it, and give that server's URL"));
    }
    let mut endpoint = Endpoint::of_url(url).map_err(|why| format!("{name}: {why}"))?;
    if let Some(path) = matches.get_one::<PathBuf>(password_file) {
        let secret = Secret::read(path)?;
        if let Some(doubt) = secret.doubt() {
            let _ = writeln!(io::stderr(), "{} {doubt}, and that is part of the password", path.display());
        }
        endpoint.password = secret.expose().into();
    }
    Ok(endpoint.with_tls_flags(matches, ""))
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), String> {
    let from = named(matches, "FROM", "from-password-file")?;
    let to = named(matches, "TO", "to-password-file")?.with_tls_flags(matches, "to-");
    endpoint::check_tls_flags(matches, "", &[&from, &to])?;
    endpoint::check_tls_flags(matches, "to-", &[&to])?;
    let patience = Duration::from_secs((*matches.get_one::<u32>("wait").expect("it has a default")).into());
    let mut source = Server::connect(&from, Role::Source, patience)?;
    let mut target = Server::connect(&to, Role::Target, patience)?;
    if target.has_waited {
        // The source may have gained a database meanwhile.
        source.review()?;
    }
    source.check_peers()?;
    if let Some(db) = from.db {
        source.enter(db)?;
    }
    let (verifies, only_verifies) = (matches.get_flag("verify"), matches.get_flag("verify-only"));
    let only = from.db.or(to.db.map(|_| 0));
    if !only_verifies && to.db.is_none_or(|db| Some(db) == only) && source.shares_data_with(&mut target)? {
        return Err(format!("{from} and {to} hold the same data, which a copy would delete as it reads it"));
    }

    let mut databases = source.info.databases();
    databases.retain(|db| from.db.is_none_or(|only| only == db.number));
    let mut job = Job { source, target, databases, only, into: to.db, faults: 0 };
    if !only_verifies {
        job.run(Pass::Write)?;
    }
    if verifies || only_verifies {
        job.run(Pass::Verify)?;
    } else if job.target.has_reloaded {
        job.target.note("it loaded its data anew during the copy, so every key is now compared");
        job.run(Pass::Verify)?;
    }
    match job.faults {
        0 => Ok(()),
        _ => Err("the target is not a whole copy; the lines above say what is missing".into()),
    }
}

struct Job {
    source: Server,
    target: Server,
    databases: Vec<Database>,
    /// The source's database, if just one can be copied.
    only: Option<u32>,
    /// The target's database, if its URL names one.
    into: Option<u32>,
    faults: u64,
}

impl Job {
    fn run(&mut self, pass: Pass) -> Result<(), String> {
        let Self { source, target, .. } = self;
        let keys = self.databases.iter().map(|db| db.keys).fold(0, u64::saturating_add);
        let mut progress = Progress::new(pass, keys, self.faults > 0);
        (source.bar, target.bar) = (progress.bar.clone(), progress.bar.clone());
        for db in &self.databases {
            if self.only.is_some_and(|only| only != db.number) {
                progress.skip(format_args!("database {}, with {} keys: TO names one database", db.number, db.keys));
            } else if !target.select(self.into.unwrap_or(db.number))? {
                progress.skip(format_args!("database {}, with {} keys: the target lacks it", db.number, db.keys));
            } else {
                source.enter(db.number)?;
                progress.db = db.number;
                let mut target = Target::new(target, pass, &mut progress);
                target.expiring = db.has_field_expiries.then(|| source.info.is_zmesh());
                source::read(source, &mut target)?;
            }
        }
        // The closing line is true only if both are still what they were.
        source.review()?;
        target.review()?;
        self.faults += progress.faults;
        say(progress.finish());
        Ok(())
    }
}
