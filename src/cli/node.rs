//! `zmesh [CONFIG-FILE] [--name value]...`: runs one node. The flags are made from the table of directives.

use std::io;
use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, value_parser};
use rustix::process::{Signal, getpid, kill_process};

use crate::config::{DIRECTIVES, Directive, Sources};
use crate::node::memory;
use crate::{logging, server};

const FILE: &str = "file";
pub(super) const STOP_WITH_STDIN: &str = "stop-with-stdin";

pub(super) fn arguments() -> impl Iterator<Item = Arg> {
    let file = Arg::new(FILE)
        .value_name("CONFIG-FILE")
        .value_parser(value_parser!(PathBuf))
        .help("A file of settings, in redis.conf syntax");
    let stop_with_stdin = Arg::new(STOP_WITH_STDIN)
        .long(STOP_WITH_STDIN)
        .action(ArgAction::SetTrue)
        .help("Stop cleanly when standard input closes, so that the node never outlives the program that started it");
    [file, stop_with_stdin].into_iter().chain(DIRECTIVES.iter().map(flag))
}

/// The flag for a directive. Its value stays text here, so that every source is checked in the same words.
pub(super) fn flag(directive: &'static Directive) -> Arg {
    let help = match directive.default {
        "" => directive.help.into(),
        default => format!("{} [default: {default}]", directive.help),
    };
    Arg::new(directive.name)
        .long(directive.name)
        .aliases(directive.aliases)
        .value_name((directive.form)())
        .action(ArgAction::Append)
        .num_args(1..=if (directive.is_list)() { usize::MAX } else { 1 })
        .allow_negative_numbers(true)
        .help(help)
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
    let sources = Sources { file: matches.get_one(FILE).cloned(), ..sources(matches, DIRECTIVES.iter()) };
    let (config, warnings) = sources.load()?;
    logging::init(&config)?;
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    if matches.get_flag(STOP_WITH_STDIN) {
        std::thread::Builder::new()
            .spawn(stop_with_stdin)
            .map_err(|error| format!("cannot start a thread: {error}"))?;
    }
    let has_logfile = config.logfile.is_some();
    server::run(config).inspect_err(|error| {
        if has_logfile {
            tracing::error!("{error}");
        }
    })
}

/// The system closes a pipe however its writer ends, even by SIGKILL.
fn stop_with_stdin() {
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    if let Err(error) = kill_process(getpid(), Signal::TERM) {
        tracing::error!("standard input closed, but the node cannot stop itself: {error}");
    }
}
