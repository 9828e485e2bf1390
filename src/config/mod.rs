//! A node's settings.
//!
//! One table, in `directives.rs`, describes every setting. The [`Config`] struct and its defaults, the file parser,
//! the flags, the `ZMESH_*` variables, `--help`, CONFIG GET and CONFIG SET all come from it, so a new setting is one
//! new row. A value that fails to parse changes nothing.

mod address;
mod directives;
mod file;
pub mod foreign;
#[cfg(test)]
mod manual;
mod notifications;
mod output;
mod secret;
mod sources;
mod syntax;
#[cfg(test)]
mod tests;

pub use address::{Address, Bind};
pub use directives::{Config, DIRECTIVES, Directive};
pub use notifications::Notifications;
pub use output::{OutputLimit, OutputLimits};
pub use secret::{REDACTED, Secret};
pub use sources::Sources;
pub use syntax::{ClientAuth, Fsync, LogFormat, LogLevel};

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
        if directive.is_secret() && str::from_utf8(value).is_err() {
            return Err(SetError::Invalid("a secret must be UTF-8 text".into()));
        }
        (directive.set)(self, &String::from_utf8_lossy(value), false).map_err(SetError::Invalid)
    }

    /// What peers must prove that they know. A node that has only a password uses that, so it never links unproved.
    pub fn link_secret(&self) -> Option<&Secret> {
        self.peer_secret.as_ref().or(self.requirepass.as_ref())
    }

    /// The number of threads that serve clients, with `io-threads 0` worked out for this machine.
    pub fn thread_count(&self) -> usize {
        match self.threads {
            0 => std::thread::available_parallelism().map_or(1, |cores| cores.get().min(8)),
            threads => threads,
        }
    }
}
