//! Real zmesh processes for tests, alone or in meshes whose links can fail.
//!
//! Tests run side by side, so every node has its own ports and directory. Whatever a test starts is killed when it is
//! dropped, and its messages are printed if the test failed. A test waits for a condition, and for a fixed time only
//! where that time is its subject or it shows that something does not happen.

mod client;
mod mesh;
mod node;
mod pki;
mod ports;
mod process;
mod programs;
mod proxy;
mod wire;
mod writers;

use std::fmt::Debug;
use std::thread;
use std::time::{Duration, Instant};

pub use client::{Client, Line};
pub use mesh::{Mesh, catch_up, sync};
pub use node::{Node, connect, render, replace_tree, run};
pub use pki::Pki;
pub use ports::Port;
pub use process::{Process, built, released, zmesh};
pub use programs::{Redis, outcome, output, shipped};
pub use proxy::Proxy;
pub use rustix::process::Signal;
pub use wire::{Frame, Wire};
pub use writers::Writers;

/// How long anything may take. It is generous because it only matters when a test is about to fail.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    assert!(poll(condition), "gave up waiting until {what}");
}

/// Waits until `read` returns `expected`.
#[track_caller]
pub fn eventually_eq<T: PartialEq<E> + Debug, E: Debug>(mut read: impl FnMut() -> T, expected: E) {
    if !poll(|| read() == expected) {
        panic!("gave up waiting for {expected:?}; it is {:?}", read());
    }
}

/// Checks again and again, for so long, that something stays true.
pub fn throughout(duration: Duration, mut check: impl FnMut()) {
    let start = Instant::now();
    while start.elapsed() < duration {
        check();
        thread::sleep(Duration::from_millis(10));
    }
    check();
}

fn poll(mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
    true
}
