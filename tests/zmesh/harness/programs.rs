//! Programs other than a node: tools that run to their end, and Redis.

use std::ffi::OsStr;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{Port, Process, eventually};

/// A file of the project.
pub fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Runs a program to its end, and returns its exit status and what it printed.
#[track_caller]
pub fn outcome(command: &mut Command) -> (i32, String) {
    let mut process = Process::spawn(&format!("{command:?}"), command);
    process.close_input();
    (process.wait().code().expect("no signal ended it"), process.output())
}

/// Runs a program to a successful end, and returns what it printed.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let (status, output) = outcome(command);
    assert_eq!(status, 0, "{command:?} failed:\n{output}");
    output
}

/// A Redis or Valkey that keeps nothing on disk.
pub struct Redis {
    _process: Process,
    pub port: Port,
    _dir: TempDir,
}

impl Redis {
    /// `VALKEY_SERVER` if that is set, and else `redis-server`.
    pub fn newest() -> Self {
        Self::start(std::env::var_os("VALKEY_SERVER").unwrap_or("redis-server".into()), &[])
    }

    pub fn start(program: impl AsRef<OsStr>, flags: &[String]) -> Self {
        Self::launch(Command::new(program).args(["--save", ""]), TempDir::new().unwrap(), flags)
    }

    /// A Sentinel that watches nothing.
    pub fn sentinel() -> Self {
        let dir = TempDir::new().unwrap();
        std::fs::write(dir.path().join("sentinel.conf"), "").unwrap();
        Self::launch(Command::new("redis-server").args(["sentinel.conf", "--sentinel"]), dir, &[])
    }

    fn launch(command: &mut Command, dir: TempDir, flags: &[String]) -> Self {
        let port = Port::claim();
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string()]).args(flags).current_dir(&dir);
        let process = Process::spawn("the other server", command);
        eventually("the other server listens", || TcpStream::connect(port.address).is_ok());
        Self { _process: process, port, _dir: dir }
    }
}
