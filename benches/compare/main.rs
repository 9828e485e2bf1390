//! Compares zmesh with Redis and Valkey on this machine: `cargo bench --bench compare -- --help`.
//!
//! Every measurement gets new servers with empty directories, and only one contender runs at a time. Rounds are the
//! outer loop, so that a slow spell of the machine falls on all contenders alike. It needs Linux, for `/proc`.

mod chart;
mod growth;
mod load;
mod measure;
#[path = "../../tests/zmesh/harness/ports.rs"]
mod ports;
#[expect(dead_code, reason = "the benchmark counts bytes with the tests' proxy, but breaks no links")]
#[path = "../../tests/zmesh/harness/proxy.rs"]
mod proxy;
mod report;
mod rows;
mod servers;
mod wait;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use report::Outcome;
use rows::{ROWS, Row, Scale};
use servers::Contender;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Names all the studies.
const GROWTH: &str = "growth";

fn command() -> Command {
    let flag = |name: &'static str| Arg::new(name).long(name).action(ArgAction::SetTrue);
    let path = |name: &'static str| Arg::new(name).long(name).value_name("PATH").value_parser(value_parser!(PathBuf));
    let rounds = Arg::new("rounds").long("rounds").value_name("N").value_parser(value_parser!(u32).range(1..=100));
    let names = ROWS.iter().map(|row| row.name).chain(rows::TABLES.iter().map(|table| table.name));
    let names = names.chain(growth::STUDIES.iter().map(|study| study.name)).chain([GROWTH]);
    Command::new("compare")
        .bin_name("cargo bench --bench compare --")
        .about("Compares zmesh with Redis and Valkey, and prints Markdown tables")
        .after_help(
            "It runs redis-server and redis-benchmark from PATH, and Valkey if VALKEY_SERVER names its program.",
        )
        .arg(
            Arg::new("ROW")
                .num_args(0..)
                .value_parser(names.collect::<Vec<_>>())
                .help("Rows, tables or studies of growth [default: every table]"),
        )
        .arg(rounds.default_value("3").help("How often each row is measured"))
        .arg(flag("quick").help("Use a twentieth of the data and requests, for rough figures"))
        .arg(path("svg").help("Also write a chart of the ratios"))
        .arg(path("zmesh").help("Measure this program, not the one just built"))
        // Cargo passes this to every benchmark.
        .arg(flag("bench").hide(true))
}

fn main() -> ExitCode {
    match run(&command().get_matches()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("compare: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(matches: &ArgMatches) -> Result<()> {
    let wanted: Vec<&String> = matches.get_many("ROW").into_iter().flatten().collect();
    let is_wanted = |row: &&Row| {
        wanted.is_empty() || wanted.iter().any(|name| [row.name, row.table().name].contains(&name.as_str()))
    };
    let rounds: u32 = *matches.get_one("rounds").expect("it has a default");
    let scale = if matches.get_flag("quick") { Scale::QUICK } else { Scale::FULL };
    wait::catch_signals()?;
    let contenders = Contender::find_all(matches.get_one("zmesh").cloned())?;
    let preamble = report::preamble(&contenders, rounds, scale);

    let mut outcomes: Vec<_> = ROWS.iter().filter(is_wanted).map(|row| Outcome::new(row, contenders.len())).collect();
    for round in 1..=rounds {
        for Outcome { row, samples } in &mut outcomes {
            for (contender, samples) in contenders.iter().zip(samples) {
                let place = format!("round {round} of {rounds}, {}, {}", row.name, contender.name);
                let sample = measure::measure(row, contender, scale).map_err(|error| format!("{place}: {error}"))?;
                eprintln!("{place}: {}", report::number(sample.figure));
                samples.push(sample);
            }
        }
    }

    println!("{preamble}{}", report::tables(&contenders, &outcomes));
    for study in
        growth::STUDIES.iter().filter(|study| wanted.iter().any(|name| [study.name, GROWTH].contains(&name.as_str())))
    {
        print!("{}", study.report(&contenders, rounds, scale)?);
    }
    if let Some(path) = matches.get_one::<PathBuf>("svg") {
        let chart = chart::draw(&contenders, &outcomes);
        std::fs::write(path, chart).map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    Ok(())
}
