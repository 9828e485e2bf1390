//! A child process whose output is kept, and which does not outlive its test.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use tempfile::NamedTempFile;

use super::eventually;

/// The zmesh program, out of reach of the caller's `ZMESH_*` variables.
pub fn zmesh() -> Command {
    command(&built(), None)
}

/// The zmesh program that is under test.
pub fn built() -> PathBuf {
    env!("CARGO_BIN_EXE_zmesh").into()
}

/// The first release of zmesh, which knows only version 1.
pub fn released() -> PathBuf {
    let path = std::env::var_os("ZMESH_RELEASED").expect("ZMESH_RELEASED names a program; .ci/build-released makes it");
    std::path::absolute(path).unwrap()
}

/// A zmesh program, in place of a shell that has run `prelude` if there is one.
pub fn command(program: &Path, prelude: Option<&str>) -> Command {
    let Some(prelude) = prelude else { return without_variables(Command::new(program)) };
    let mut shell = without_variables(Command::new("sh"));
    shell.args(["-c", &format!("{prelude} && exec \"$0\" \"$@\"")]).arg(program);
    shell
}

fn without_variables(mut command: Command) -> Command {
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ZMESH_")) {
        command.env_remove(name);
    }
    command
}

pub struct Process {
    label: String,
    child: Child,
    output: NamedTempFile,
}

impl Process {
    /// Starts `command`. Its standard input is a pipe that stays open for as long as this value lives.
    pub fn spawn(label: &str, command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let file = || output.as_file().try_clone().unwrap();
        let child = command.stdin(Stdio::piped()).stdout(file()).stderr(file()).spawn();
        Self { label: label.into(), child: child.unwrap_or_else(|error| panic!("{command:?}: {error}")), output }
    }

    /// Standard output and standard error so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).unwrap_or_default()).into()
    }

    #[track_caller]
    pub fn wait_for_output(&self, text: &str) {
        eventually(&format!("{} prints {text:?}", self.label), || self.output().contains(text));
    }

    /// Sends a signal. After SIGSTOP, it returns once the process has stopped.
    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        // Once reaped, its id may be another process's.
        assert_eq!(self.exit_status(), None, "{} has exited", self.label);
        let pid = Pid::from_child(&self.child);
        kill_process(pid, signal).unwrap();
        if signal == Signal::STOP {
            waitpid(Some(pid), WaitOptions::UNTRACED).unwrap();
        }
    }

    /// Sets the size beyond which the process cannot write a file, or lifts that limit.
    #[cfg(target_os = "linux")]
    pub fn limit_file_size(&mut self, bytes: Option<u64>) {
        use rustix::process::{Resource, Rlimit, prlimit};
        assert_eq!(self.exit_status(), None, "{} has exited", self.label);
        prlimit(Some(Pid::from_child(&self.child)), Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn close_input(&mut self) {
        self.child.stdin = None;
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    /// Waits for the process to exit.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually(&format!("{} exits", self.label), || self.exit_status().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("---- output of {} ----\n{}", self.label, self.output());
        }
    }
}
