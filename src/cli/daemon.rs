//! `daemonize` and `pidfile`.
//!
//! The program starts itself again, in a session of its own, and waits until that copy closes its standard error. So a
//! node that cannot start still says why, and fails the command.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{self, Command, Stdio};

/// The flag by which the copy knows that it is one.
pub const DETACHED: &str = "detached";
const STARTED: &str = "started";

/// Starts the copy, and returns once that is ready.
pub fn spawn() -> Result<(), String> {
    let run = || -> io::Result<_> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg(format!("--{DETACHED}")).args(std::env::args_os().skip(1));
        let mut child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
        let mut said = String::new();
        child.stderr.take().map(|mut pipe| pipe.read_to_string(&mut said)).transpose()?;
        Ok(said)
    };
    match run().map_err(|error| format!("cannot start in the background: {error}"))?.trim() {
        STARTED => Ok(()),
        "" => Err("the node ended as it started".into()),
        said => Err(said.trim_start_matches("zmesh: ").into()),
    }
}

/// In the copy: leaves the terminal, and lets [`spawn`] return.
pub fn detach() -> io::Result<()> {
    rustix::process::setsid()?;
    let null = File::options().write(true).open("/dev/null")?;
    io::Write::write_all(&mut io::stderr(), STARTED.as_bytes())?;
    Ok(rustix::stdio::dup2_stderr(null)?)
}

/// It is removed when this is dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    /// As in Redis, the node runs even if this fails.
    pub fn write(path: &Path) -> Option<Self> {
        let written = fs::write(path, format!("{}\n", process::id()));
        written.inspect_err(|error| tracing::warn!("cannot write the pidfile {}: {error}", path.display())).ok()?;
        Some(Self(path.into()))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // Not a device, such as the /dev/null that is often given for none.
        if self.0.is_file() {
            let _ = fs::remove_file(&self.0);
        }
    }
}
