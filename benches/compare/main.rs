//! Compares zmesh with Redis and Valkey on this machine: `cargo bench --bench compare -- --help`.
//!
//! A measurement gets new servers with empty directories, unless the row before it leaves the data that it needs. Only
//! one contender has load at a time. Rounds are the outer loop, so that a slow spell of the machine falls on all contenders
//! alike. It needs Linux, for `/proc`.

mod boards;
mod caches;
mod chart;
mod cpu;
mod growth;
mod load;
mod measure;
mod mixes;
#[path = "../../tests/zmesh/harness/ports.rs"]
mod ports;
#[expect(dead_code, reason = "the benchmark counts bytes with the tests' proxy, but breaks no links")]
#[path = "../../tests/zmesh/harness/proxy.rs"]
mod proxy;
mod queues;
mod report;
mod rounds;
mod rows;
mod servers;
mod stalls;
mod template;
mod wait;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use measure::Sample;
use report::Outcome;
use rows::{Method, Row, Scale};
use servers::Contender;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Names all the studies.
const GROWTH: &str = "growth";

fn command() -> Command {
    let flag = |name: &'static str| Arg::new(name).long(name).action(ArgAction::SetTrue);
    let path = |name: &'static str| Arg::new(name).long(name).value_name("PATH").value_parser(value_parser!(PathBuf));
    let rounds = Arg::new("rounds").long("rounds").value_name("N").value_parser(value_parser!(u32).range(1..=100));
    let names = rows::all().map(|row| row.name).chain(rows::TABLES.iter().map(|table| table.name));
    let names = names.chain(growth::STUDIES.iter().map(|study| study.name)).chain([GROWTH]);
    Command::new("compare")
        .bin_name("cargo bench --bench compare --")
        .about("Compares zmesh with Redis and Valkey, and prints Markdown tables")
        .after_help(
            "It runs redis-server and redis-benchmark from PATH, and Redis 8 and Valkey if REDIS8_SERVER and \
             VALKEY_SERVER name their programs.",
        )
        .arg(
            Arg::new("ROW")
                .num_args(0..)
                .value_parser(names.collect::<Vec<_>>())
                .help("Rows, tables or studies of growth [default: every table]"),
        )
        .arg(
            rounds
                .default_value("3")
                .help("How often each row is measured. If none is named, sizes and stalls are measured once"),
        )
        .arg(flag("quick").help("Use a twentieth of the data and requests, for rough figures"))
        .arg(flag("smoke").conflicts_with("quick").help("Use so little that it only shows that the rows run"))
        .arg(
            Arg::new("only")
                .long("only")
                .value_name("NAMES")
                .value_delimiter(',')
                .action(ArgAction::Append)
                .value_parser(servers::IDS)
                .help("Measure zmesh with only these peers, or alone"),
        )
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
    let scale = match (matches.get_flag("smoke"), matches.get_flag("quick")) {
        (true, _) => Scale::SMOKE,
        (_, true) => Scale::QUICK,
        _ => Scale::FULL,
    };
    let only: Vec<_> = matches.get_many("only").into_iter().flatten().map(String::as_str).collect();
    wait::catch_signals()?;
    let contenders = Contender::find_all(matches.get_one("zmesh").cloned(), &only)?;
    if matches.contains_id("svg") && contenders.len() == 1 {
        return Err("the chart is of ratios; name a peer in --only, or leave out --svg".into());
    }
    let preamble = report::preamble(&contenders, rounds, scale);

    let mut outcomes: Vec<_> = rows::all().filter(is_wanted).map(|row| Outcome::new(row, contenders.len())).collect();
    for round in 1..=rounds {
        for batch in outcomes.chunk_by_mut(|earlier, later| earlier.row.leaves_data_for(later.row)) {
            if round == 1 || !wanted.is_empty() || !batch[0].row.needs_one_round() {
                measure_batch(batch, &contenders, scale, &format!("round {round} of {rounds}"))?;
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
    let faults: Vec<_> = outcomes.iter().flat_map(Outcome::faults).collect();
    if faults.is_empty() { Ok(()) } else { Err(faults.join("\n").into()) }
}

/// Adds a sample from each contender to rows that share their servers.
fn measure_batch(batch: &mut [Outcome], contenders: &[Contender], scale: Scale, round: &str) -> Result<()> {
    if let [Outcome { row: Row { name, method: Method::Rounds(mix), .. }, samples }] = batch {
        let speeds =
            measure::mix_speeds(contenders, mix, scale).map_err(|error| format!("{round}, {name}: {error}"))?;
        eprintln!(
            "{round}, {name}: {}",
            speeds.iter().map(|&speed| report::number(speed)).collect::<Vec<_>>().join(", ")
        );
        samples
            .iter_mut()
            .zip(speeds)
            .for_each(|(samples, figure)| samples.push(Sample { figure, ..Sample::default() }));
        return Ok(());
    }
    for (column, contender) in contenders.iter().enumerate() {
        let mut kept = None;
        for Outcome { row, samples } in &mut *batch {
            let (place, start) = (format!("{round}, {}, {}", row.name, contender.name), Instant::now());
            let sample =
                measure::measure(row, contender, &mut kept, scale).map_err(|error| format!("{place}: {error}"))?;
            eprintln!("{place}: {} (took {:.1} s)", report::number(sample.figure), start.elapsed().as_secs_f64());
            samples[column].push(sample);
        }
    }
    Ok(())
}
