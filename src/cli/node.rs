//! `zmesh [CONFIG-FILE] [--name value]...`: runs one node. The flags are made from the table of directives.

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, value_parser};

use super::daemon::{self, PidFile};
use crate::config::{DIRECTIVES, Directive, LogFormat, Sources, foreign};
use crate::logging;
use crate::node::memory;
use crate::server::{self, Stage};

pub(super) const FILE: &str = "file";
pub(super) const STOP_WITH_STDIN: &str = "stop-with-stdin";

pub(super) fn arguments() -> impl Iterator<Item = Arg> {
    let file = Arg::new(FILE)
        .value_name("CONFIG-FILE")
        .value_parser(value_parser!(PathBuf))
        .help("A file of settings, in redis.conf syntax");
    let stop_with_stdin = Arg::new(STOP_WITH_STDIN)
        .long(STOP_WITH_STDIN)
        .action(ArgAction::SetTrue)
        .help("Stop when standard input closes, so that the node never outlives the program that started it");
    let detached = Arg::new(daemon::DETACHED).long(daemon::DETACHED).action(ArgAction::SetTrue).hide(true);
    let foreign = foreign::names().map(|name| {
        // Taking more words than it has would swallow the name of the file.
        Arg::new(name)
            .long(name)
            .action(ArgAction::Append)
            .num_args(1..=foreign::most_words(name))
            .allow_negative_numbers(true)
            .hide(true)
    });
    [file, stop_with_stdin, detached].into_iter().chain(DIRECTIVES.iter().map(flag)).chain(foreign)
}

/// The flag for a directive. Its value stays text here, so that every source is checked in the same words.
pub(super) fn flag(directive: &'static Directive) -> Arg {
    let help = match directive.default {
        "" => directive.help.into(),
        default => format!("{} [default: {default}]", directive.help),
    };
    Arg::new(directive.name)
        .long(directive.name)
        .short((directive.name == "port").then_some('p'))
        .aliases(directive.aliases)
        .value_name((directive.form)())
        .action(ArgAction::Append)
        .num_args(1..=if (directive.is_list)() { usize::MAX } else { 1 })
        .allow_negative_numbers(true)
        .allow_hyphen_values(directive.is_secret())
        .help(help)
        .next_line_help(true)
        .help_heading("Settings")
}

/// The environment, and each use of the flags for `directives`.
pub(super) fn sources(matches: &ArgMatches, directives: impl Iterator<Item = &'static Directive>) -> Sources {
    let uses = |directive: &'static Directive| {
        let uses = matches.get_occurrences::<String>(directive.name).into_iter().flatten();
        uses.map(move |words| (directive, words.cloned().collect()))
    };
    Sources { flags: directives.flat_map(uses).collect(), ..Sources::from_environment() }
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), String> {
    memory::configure();
    let foreign_flag = |name| Some((name, matches.get_many::<String>(name)?.cloned().collect()));
    let foreign_flags = foreign::names().filter_map(foreign_flag).collect();
    let sources =
        Sources { file: matches.get_one(FILE).cloned(), foreign_flags, ..sources(matches, DIRECTIVES.iter()) };
    let (config, warnings) = sources.load()?;
    let is_detached = matches.get_flag(daemon::DETACHED);
    if config.daemonize && !is_detached {
        let mut files = [&sources.file, &config.requirepass_file, &config.peer_secret_file].into_iter().flatten();
        if let Some(pipe) = files.find(|path| !path.is_file() || path.starts_with("/dev/stdin")) {
            return Err(format!("daemonize reads {} twice, so it must be an ordinary file", pipe.display()));
        }
        return daemon::spawn();
    }
    logging::init(&config)?;
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    let is_logged = config.logfile.is_some() || config.log_format == LogFormat::Json;
    let (path, mut _pid_file) = (config.pidfile.clone(), None);
    let reached = |stage| match stage {
        Stage::Opened => {
            _pid_file = path.as_deref().and_then(PidFile::write);
            Ok(())
        }
        Stage::Recovered if is_detached => {
            daemon::detach().map_err(|error| format!("cannot go into the background: {error}"))
        }
        Stage::Recovered => Ok(()),
    };
    server::run(config, matches.get_flag(STOP_WITH_STDIN) && !is_detached, reached).inspect_err(|error| {
        if is_logged {
            tracing::error!("{error}");
        }
    })
}
