//! The command line: a node by default, and one file for each subcommand.
//!
//! Each offers its arguments and a `run`. A failure is one message on standard error and exit status 1; a mistake in
//! the arguments themselves is status 2.

mod check;
mod cluster;
mod copy;
mod daemon;
mod endpoint;
mod explain;
mod habits;
mod node;
mod ping;
mod status;
mod table;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgMatches, Command};

pub use crate::node::memory::Allocator;

const EXAMPLES: &str = "\
Examples:
  zmesh cluster                    three linked nodes, on ports 6379 to 6381
  zmesh -p 6380 --dir second --peer 127.0.0.1:6379      a node that joins one
  zmesh node.conf                  a node, set up by a file like redis.conf
  zmesh status -p 6380             the mesh, as that node sees it";

/// One screen, for `-h`.
const BRIEF_HELP: &str = "\
{before-help}{usage-heading} {usage}

Commands:
{subcommands}

\"zmesh --help\" lists every setting, and \"zmesh COMMAND -h\" explains a command.
";

const SOURCES: &str = "\
Every setting is also a directive in the file (port 7000) and a variable (ZMESH_PORT=7000).
A flag overrides a variable, which overrides the file.";

/// Runs the program with this process's arguments.
pub fn main() -> ExitCode {
    let words = habits::straighten(std::env::args_os().collect());
    let command = if words.iter().any(|word| word == "-h") { command().help_template(BRIEF_HELP) } else { command() };
    let matches = command.try_get_matches_from(words).unwrap_or_else(|error| habits::with_better_tip(error).exit());
    let outcome = match matches.subcommand() {
        Some((cluster::NAME, matches)) => cluster::run(matches),
        Some((status::NAME, matches)) => status::run(matches),
        Some((explain::NAME, matches)) => explain::run(matches),
        Some((copy::NAME, matches)) => copy::run(matches),
        Some((ping::NAME, matches)) => ping::run(matches),
        Some((check::NAME, matches)) => check::run(matches),
        _ => check_spelling(&matches).and_then(|()| node::run(&matches)),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "zmesh: {error}");
            ExitCode::FAILURE
        }
    }
}

/// A word that is no command counts as a configuration file.
fn check_spelling(matches: &ArgMatches) -> Result<(), String> {
    let absent = matches.get_one::<PathBuf>(node::FILE).filter(|path| !path.exists());
    let Some(word) = absent.and_then(|path| path.to_str()) else { return Ok(()) };
    match command().get_subcommands().map(Command::get_name).find(|name| strsim::osa_distance(name, word) <= 1) {
        Some(meant) if meant == word => Err(format!("a command comes before its flags, as in \"zmesh {meant} -h\"")),
        Some(meant) => Err(format!("there is no command or file {word:?}; did you mean {meant:?}?")),
        None => Ok(()),
    }
}

fn command() -> Command {
    Command::new("zmesh")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .override_usage("zmesh [CONFIG-FILE] [--name value]...\n       zmesh <COMMAND>")
        .before_help(EXAMPLES)
        .after_help(SOURCES)
        .max_term_width(120)
        .args(node::arguments())
        .args_conflicts_with_subcommands(true)
        .subcommands([
            cluster::command(),
            status::command(),
            explain::command(),
            copy::command(),
            ping::command(),
            check::command(),
        ])
}

/// Prints a line. Unlike `println!`, it does not panic when the reader has gone.
fn say(line: impl Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_two_arguments_clash() {
        super::command().debug_assert();
    }
}
