//! What a pass tells its user: a bar on a terminal and a line now and then elsewhere, and each key that is amiss.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::Pass;
use super::piece::Piece;
use crate::cli::say;

const LINE_INTERVAL: Duration = Duration::from_secs(5);
/// Each key is so many steps of the bar, so that it moves within a large one.
const STEPS: u64 = 1000;

pub struct Progress {
    pub db: u32,
    /// How many things were skipped, or differ.
    pub faults: u64,
    pub bar: ProgressBar,
    pass: Pass,
    /// Whether an earlier pass has listed what is skipped.
    has_listed: bool,
    has_skipped: bool,
    keys: u64,
    elements: u64,
    /// The elements of the key that is being read.
    partial: u64,
    shown: Instant,
    last_differing: Option<(u32, Vec<u8>)>,
}

impl Progress {
    pub fn new(pass: Pass, keys: u64, has_listed: bool) -> Self {
        let style =
            ProgressStyle::with_template("{wide_bar} {percent:>3}%  {msg}  {elapsed}").expect("the template is sound");
        let (bar, shown) = (ProgressBar::new(keys.saturating_mul(STEPS)).with_style(style), Instant::now());
        Self {
            db: 0,
            faults: 0,
            pass,
            has_listed,
            has_skipped: false,
            bar,
            keys: 0,
            elements: 0,
            partial: 0,
            shown,
            last_differing: None,
        }
    }

    pub fn advance(&mut self, piece: &Piece) {
        let count = piece.count() as u64;
        (self.keys, self.elements) = (self.keys + u64::from(piece.is_last), self.elements + count);
        self.partial = if piece.is_last { 0 } else { self.partial + count };
        self.bar.set_position(self.keys * STEPS + (self.partial * STEPS / piece.size.max(1) as u64).min(STEPS));
        if !self.bar.is_hidden() {
            self.bar.set_message(self.counts());
        } else if self.shown.elapsed() >= LINE_INTERVAL {
            self.shown = Instant::now();
            let percent = self.bar.position() * 100 / self.bar.length().unwrap_or(0).max(1);
            let _ = writeln!(io::stderr(), "{}%: {}", percent.min(100), self.counts());
        }
    }

    fn counts(&self) -> String {
        let verb = if self.pass == Pass::Write { "copied" } else { "compared" };
        format!("{verb} {} keys with {} elements", self.keys, self.elements)
    }

    fn report(&mut self, line: impl Display) {
        self.faults += 1;
        self.bar.suspend(|| say(line));
    }

    pub fn skip(&mut self, what: impl Display) {
        if !self.has_listed {
            self.has_skipped = true;
            self.report(format_args!("skipped {what}"));
        }
    }

    pub fn skip_key(&mut self, key: &[u8], why: impl Display) {
        let db = self.db;
        self.skip(format_args!("\"{}\" in database {db}: {why}", key.escape_ascii()));
    }

    /// Reports a key once, however many of its checks fail in a row.
    pub fn differ(&mut self, key: &[u8], what: &str) {
        let db = self.db;
        if self.last_differing.replace((db, key.into())) != self.last_differing {
            self.report(format_args!("\"{}\" in database {db} differs in its {what}", key.escape_ascii()));
        }
    }

    /// The closing line.
    pub fn finish(self) -> String {
        self.bar.finish_and_clear();
        let faults = match self.pass {
            Pass::Write => "skipped",
            _ if self.has_skipped => "missing, different or skipped",
            _ => "missing or different",
        };
        format!("{} in {:.1} s; {} {faults}", self.counts(), self.bar.elapsed().as_secs_f64(), self.faults)
    }
}
