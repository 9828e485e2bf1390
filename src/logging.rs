//! The node's messages for its operator, written through `tracing`.
//!
//! One event is one line: control characters are escaped, so nothing that a client or peer sends can forge a line or
//! drive a terminal. Redis's levels map to `trace!` (debug), `debug!` (verbose), `info!` (notice) and `warn!`.

use std::fmt::{self, Write};
use std::fs::File;
use std::io::{self, IsTerminal};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, Registry, reload};

use crate::config::{Config, LogFormat, LogLevel};

static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();

/// Sends this process's messages to `logfile`, or to standard output. Call it once.
pub fn init(config: &Config) -> Result<(), String> {
    let (writer, colour) = match &config.logfile {
        Some(path) => {
            let file = File::options().create(true).append(true).open(path).map_err(|error| {
                format!("cannot open the log file {}: {error}; choose another with --logfile", path.display())
            })?;
            (BoxMakeWriter::new(Arc::new(file)), false)
        }
        None => {
            let unwanted = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
            (BoxMakeWriter::new(io::stdout), io::stdout().is_terminal() && !unwanted)
        }
    };
    let (level, handle) = reload::Layer::new(filter(config.loglevel));
    // Reporting a full disk or a closed pipe would panic if standard error is gone too.
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false).log_internal_errors(false);
    let lines = match config.log_format {
        LogFormat::Text => lines.with_ansi(colour).fmt_fields(debug_fn(write_field).delimited(" ")).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing::subscriber::set_global_default(Registry::default().with(level).with(lines))
        .map_err(|error| format!("cannot start the log: {error}"))?;
    LEVEL.get_or_init(|| handle);
    Ok(())
}

/// Changes how much is logged from now on. Before [`init`] there is no log to change.
pub fn set_level(level: LogLevel) {
    if let Some(handle) = LEVEL.get() {
        // This fails only once the subscriber is dropped, and a global one never is.
        let _ = handle.reload(filter(level));
    }
}

/// Warns of something that a client may do again and again: once a minute, and of only so many things in that time.
pub fn warn_seldom(message: fmt::Arguments) {
    const INTERVAL_MS: u64 = 60_000;
    const MOST: usize = 32;
    static RECENT: Mutex<Vec<(String, u64)>> = Mutex::new(Vec::new());
    let (mut recent, now_ms, message) = (RECENT.lock(), crate::time::steady_ms(), message.to_string());
    recent.retain(|(_, logged_ms)| now_ms - logged_ms < INTERVAL_MS);
    if recent.len() < MOST && recent.iter().all(|(logged, _)| *logged != message) {
        tracing::warn!("{message}");
        recent.push((message, now_ms));
    }
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    }
}

fn write_field(line: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    if field.name() != "message" {
        write!(line, "{field}=")?;
    }
    write!(Escaped(line), "{value:?}")
}

/// Writes text with its control characters escaped.
struct Escaped<W>(W);

impl<W: Write> Write for Escaped<W> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|c| {
            if c.is_control() { write!(self.0, "{}", c.escape_debug()) } else { self.0.write_char(c) }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_cannot_break_its_line_or_drive_a_terminal() {
        let mut line = String::new();
        Escaped(&mut line).write_str("\"caf\u{e9}\"\r\n\x1b[2J").unwrap();
        assert_eq!(line, "\"caf\u{e9}\"\\r\\n\\u{1b}[2J");
    }
}
