//! The results as Markdown. In every list of contenders zmesh is the first, and the others are its peers.

use std::fmt;
use std::fs;

use crate::load::Service;
use crate::measure::Sample;
use crate::rounds;
use crate::rows::{CONNECTIONS, KEYSPACE, Row, SPEED, STALLS, Scale, TABLES, Table};
use crate::servers::Contender;
use crate::stalls::Waits;

pub struct Outcome {
    pub row: &'static Row,
    /// For each contender, one sample for each round.
    pub samples: Vec<Vec<Sample>>,
}

impl Outcome {
    pub fn new(row: &'static Row, contenders: usize) -> Self {
        Self { row, samples: (0..contenders).map(|_| Vec::new()).collect() }
    }

    fn spreads(&self) -> Vec<Spread> {
        self.samples.iter().map(|samples| Spread::of(samples.iter().map(|sample| sample.figure))).collect()
    }

    pub fn faults(&self) -> impl Iterator<Item = String> {
        let faults = self.samples.iter().flatten().filter_map(|sample| sample.fault.as_ref());
        faults.map(|fault| format!("{}: {fault}", self.row.name))
    }

    /// zmesh's median over that of the best peer, if a peer was measured.
    pub fn ratio(&self) -> Option<f64> {
        let spreads = self.spreads();
        let better = if self.row.table().more_is_better { f64::max } else { f64::min };
        Some(spreads[0].median / spreads[1..].iter().map(|spread| spread.median).reduce(better)?)
    }

    /// Whether the best peer has a better median than zmesh.
    pub fn is_behind(&self) -> bool {
        self.ratio().is_some_and(|ratio| if self.row.table().more_is_better { ratio < 1.0 } else { ratio > 1.0 })
    }
}

pub struct Spread {
    pub median: f64,
    least: f64,
    most: f64,
}

impl Spread {
    pub fn of(figures: impl IntoIterator<Item = f64>) -> Self {
        let mut figures: Vec<_> = figures.into_iter().collect();
        figures.sort_by(f64::total_cmp);
        let last = figures.len() - 1;
        Self { median: figures[last / 2].midpoint(figures[last.div_ceil(2)]), least: figures[0], most: figures[last] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, least, most] = [self.median, self.least, self.most].map(number);
        if least == most { write!(f, "{median}") } else { write!(f, "{median} ({least}–{most})") }
    }
}

/// About three significant digits.
pub fn number(figure: f64) -> String {
    let decimals = [100.0, 10.0, 1.0, 0.1].iter().filter(|&&bound| figure < bound).count();
    format!("{figure:.decimals$}")
}

/// What was run, on what, and what the reader should not take for granted.
pub fn preamble(contenders: &[Contender], rounds: u32, scale: Scale) -> String {
    let missing = Contender::missing_from(contenders);
    let versions: Vec<_> = contenders.iter().map(Contender::release).collect();
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let mut text = format!(
        "{}, on {} cores of {}, which the load shares.\n\
         Each figure is the median (and the range) of {rounds} {}, but a run of every table measures sizes and stalls once. Each ratio is to the best of the other servers in its row.\n\
         The load for speed is {CONNECTIONS} connections at pipeline depth 32, over {} members or keys. \
         That for mixes is {} connections, each {} rounds ahead.\n\
         zmesh has its default settings. The others have `appendonly yes`, `appendfsync everysec` and `save \"\"`, and \
         the CPU of their forked children is not counted.\n\
         On three nodes, zmesh takes writes on all, and each of the others is a primary with two replicas.\n\
         Stalls are on two nodes, with a sorted set of {} members that both zmesh nodes have incremented.\n",
        versions.join(", "),
        std::thread::available_parallelism().map_or(1, usize::from),
        model.map_or(std::env::consts::ARCH, |(_, model)| model),
        if rounds == 1 { "round" } else { "rounds" },
        scale.of(KEYSPACE),
        rounds::CONNECTIONS,
        rounds::AHEAD,
        scale.of(KEYSPACE),
    );
    for (applies, caveat) in [
        (!missing.is_empty(), format!("Not measured: {}. See --help.", missing.join(", ")).as_str()),
        (scale != Scale::FULL, "This is a quick run on little data: the figures are rough."),
        (cfg!(debug_assertions), "This is not a release build: the figures say nothing of zmesh's speed."),
    ] {
        if applies {
            text += &format!("\n**{caveat}**\n");
        }
    }
    text
}

pub fn tables(contenders: &[Contender], outcomes: &[Outcome]) -> String {
    let names: Vec<_> = contenders.iter().map(|contender| contender.name.as_str()).collect();
    let ratio: &[&str] = if contenders.len() > 1 { &["ratio"] } else { &[] };
    let mut text = String::new();
    for (table, outcomes) in by_table(outcomes) {
        text += &markdown(table.title, &[&names[..], ratio].concat(), &outcomes, figure_cells);
        if *table == SPEED {
            let title = "Under that load: thousands of requests a second / p50 ms / p99 ms";
            text += &markdown(title, &names, &outcomes, service_cells);
        }
        if *table == STALLS {
            let title = "Meanwhile, in ms: the longest wait of a client that increments members / that of the sender";
            text += &markdown(title, &names, &outcomes, wait_cells);
        }
    }
    text
}

/// The tables that have rows, each with its rows.
pub fn by_table(outcomes: &[Outcome]) -> impl Iterator<Item = (&'static Table, Vec<&Outcome>)> {
    let rows = move |table| (table, outcomes.iter().filter(|outcome| outcome.row.table() == table).collect::<Vec<_>>());
    TABLES.iter().map(rows).filter(|(_, outcomes)| !outcomes.is_empty())
}

fn figure_cells(outcome: &Outcome) -> Vec<String> {
    let figures = outcome.spreads().into_iter().map(|spread| spread.to_string());
    figures.chain(outcome.ratio().map(|ratio| format!("{ratio:.2}×"))).collect()
}

fn service_cells(outcome: &Outcome) -> Vec<String> {
    let parts: [fn(Service) -> f64; 3] = [|s| s.requests / s.seconds / 1000.0, |s| s.p50_ms, |s| s.p99_ms];
    median_cells(outcome, |sample| sample.service, &parts)
}

fn wait_cells(outcome: &Outcome) -> Vec<String> {
    let parts: [fn(Waits) -> f64; 2] = [|waits| waits.incrementer_ms, |waits| waits.sender_ms];
    median_cells(outcome, |sample| sample.waits, &parts)
}

/// For each contender, the median of each part of a detail of its samples.
fn median_cells<T>(outcome: &Outcome, detail: fn(&Sample) -> Option<T>, parts: &[fn(T) -> f64]) -> Vec<String> {
    let cell = |samples: &Vec<Sample>| {
        let median = |part| number(Spread::of(samples.iter().filter_map(detail).map(part)).median);
        parts.iter().map(median).collect::<Vec<_>>().join(" / ")
    };
    outcome.samples.iter().map(cell).collect()
}

fn markdown(title: &str, headings: &[&str], outcomes: &[&Outcome], cells: fn(&Outcome) -> Vec<String>) -> String {
    let line = |outcome: &&Outcome| format!("| {} | {} |\n", outcome.row.title, cells(outcome).join(" | "));
    let (rule, lines) = (" ---: |".repeat(headings.len()), outcomes.iter().map(line).collect::<String>());
    format!("\n### {title}\n\n| | {} |\n| --- |{rule}\n{lines}", headings.join(" | "))
}
