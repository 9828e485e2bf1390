//! A node's settings.
//!
//! One table, in `directives.rs`, describes every setting. The [`Config`] struct and its defaults, the file parser,
//! the flags, the `ZMESH_*` variables, `--help`, CONFIG GET and CONFIG SET all come from it, so a new setting is one
//! new row. A value that fails to parse changes nothing.

mod address;
mod directives;
mod file;
#[cfg(test)]
mod manual;
mod notifications;
mod sources;
mod syntax;
#[cfg(test)]
mod tests;

pub use address::{Address, Bind};
pub use directives::{Config, DIRECTIVES, Directive};
pub use notifications::Notifications;
pub use sources::Sources;
pub use syntax::{Fsync, LogLevel};

/// Why CONFIG SET refused a setting.
#[derive(Debug, PartialEq, Eq)]
pub enum SetError {
    Unknown,
    Immutable,
    /// The reason, worded as Redis words it. It never quotes the value.
    Invalid(String),
}

impl Config {
    /// Every directive's name and aliases, each with its value as CONFIG GET prints it.
    pub fn get_all(&self) -> Vec<(&'static str, String)> {
        let entries = |directive: &'static Directive| directive.names().map(|name| (name, (directive.print)(self)));
        DIRECTIVES.iter().flat_map(entries).collect()
    }

    /// Changes one setting as CONFIG SET does: a list is replaced, not extended.
    pub fn set_at_runtime(&mut self, name: &str, value: &[u8]) -> Result<(), SetError> {
        let directive = Directive::find(name).ok_or(SetError::Unknown)?;
        if !directive.mutable {
            return Err(SetError::Immutable);
        }
        (directive.set)(self, &String::from_utf8_lossy(value), false).map_err(SetError::Invalid)
    }

    /// The number of threads that serve clients, with `io-threads 0` worked out for this machine.
    pub fn thread_count(&self) -> usize {
        match self.threads {
            0 => std::thread::available_parallelism().map_or(1, |cores| cores.get().min(8)),
            threads => threads,
        }
    }
}
