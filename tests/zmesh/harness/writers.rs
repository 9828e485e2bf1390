//! Clients that keep incrementing through any fault, and afterwards check that each increment counts exactly once.
//!
//! An increment is a transaction that adds one to a counter, to a score and to a field that is named after it alone. So
//! even an increment whose reply was lost can be told apart: it must show in all three places once, or in none.
//!
//! A writer runs flat out until a little past what the test has asked for, and then trickles. So a slow machine does not
//! pile up more writes than it can replicate.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::node::log_in;
use super::{Node, eventually};

/// How far past its goal a writer stays busy, so that the fault which comes next meets writes in flight.
const OVERRUN: usize = 40;
const PAUSE: Duration = Duration::from_millis(10);

pub struct Writers {
    writers: Vec<Writer>,
    stopping: Arc<AtomicBool>,
}

struct Writer {
    address: SocketAddr,
    progress: Arc<Progress>,
    thread: JoinHandle<Vec<String>>,
}

#[derive(Default)]
struct Progress {
    count: AtomicUsize,
    goal: AtomicUsize,
}

/// The names of the increments that were acknowledged.
pub struct Acknowledged(Vec<String>);

impl Writers {
    /// Starts one writer on each node. A node may be given twice.
    pub fn start<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Self {
        let stopping = Arc::new(AtomicBool::new(false));
        let start = |(index, node): (usize, &Node)| {
            let (address, progress, stopping) = (node.port.address, Arc::<Progress>::default(), stopping.clone());
            let (shared, password) = (progress.clone(), node.password());
            Writer {
                address,
                progress,
                thread: thread::spawn(move || write(index, (address, password), &shared, &stopping)),
            }
        };
        Self { writers: nodes.into_iter().enumerate().map(start).collect(), stopping }
    }

    /// Waits until each writer on these nodes has had so many more increments acknowledged.
    #[track_caller]
    pub fn advance<'a>(&self, nodes: impl IntoIterator<Item = &'a Node>, more: usize) {
        let addresses: Vec<_> = nodes.into_iter().map(|node| node.port.address).collect();
        let writers = self.writers.iter().filter(|writer| addresses.contains(&writer.address));
        let all: Vec<_> = writers.map(|writer| &writer.progress).collect();
        all.iter().for_each(|progress| progress.goal.store(progress.count.load(SeqCst) + more, SeqCst));
        eventually("the writers get on", || all.iter().all(|each| each.count.load(SeqCst) >= each.goal.load(SeqCst)));
    }

    pub fn finish(mut self) -> Acknowledged {
        self.stopping.store(true, SeqCst);
        Acknowledged(self.writers.drain(..).flat_map(|writer| writer.thread.join().unwrap()).collect())
    }

    /// Checks that a node shows no part of an increment without the rest, and returns how often it counts each.
    #[track_caller]
    pub fn assert_whole(node: &Node) -> HashMap<String, usize> {
        let mut read = redis::pipe();
        read.atomic().get("total").zscore("board", "x").hgetall("increments");
        let (total, score, each): (Option<usize>, Option<usize>, HashMap<String, usize>) =
            read.query(&mut node.connect()).unwrap();
        assert_eq!(each.iter().find(|(_, count)| **count != 1), None, "on {}", node.name);
        assert_eq!((total.unwrap_or(0), score.unwrap_or(0)), (each.len(), each.len()), "on {}", node.name);
        each
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.stopping.store(true, SeqCst);
    }
}

impl Acknowledged {
    #[track_caller]
    pub fn assert_counted_once(&self, node: &Node) {
        let counted = Writers::assert_whole(node);
        assert!(!self.0.is_empty());
        assert_eq!(self.0.iter().find(|name| !counted.contains_key(*name)), None, "lost on {}", node.name);
    }
}

fn write(index: usize, login: (SocketAddr, Option<String>), progress: &Progress, stopping: &AtomicBool) -> Vec<String> {
    let (mut acknowledged, mut connection) = (Vec::new(), None);
    for number in (0..).take_while(|_| !stopping.load(SeqCst)) {
        let (name, mut increment) = (format!("{index}.{number}"), redis::pipe());
        increment.atomic().incr("total", 1).zincr("board", "x", 1).hincr("increments", &name, 1);
        connection = connection.or_else(|| log_in(login.0, login.1.as_deref()).ok());
        if connection.as_mut().is_some_and(|connection| increment.exec(connection).is_ok()) {
            acknowledged.push(name);
            if progress.count.fetch_add(1, SeqCst) > progress.goal.load(SeqCst) + OVERRUN {
                thread::sleep(PAUSE);
            }
        } else {
            connection = None;
            thread::sleep(PAUSE);
        }
    }
    acknowledged
}
