//! A child process whose output is kept, and which does not outlive its test.

use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use tempfile::NamedTempFile;

use super::eventually;

/// The zmesh program, out of reach of the caller's `ZMESH_*` variables.
pub fn zmesh() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_zmesh"));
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
