//! How long one command on a large key holds up other clients, on its own node and on one that it is sent to.
//!
//! Two zmesh nodes have both incremented every member of `board`. A peer is a primary and a replica. On each node one
//! client reads that key and writes others, and one increments its members. A replica's client only reads.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use zmesh::resp::client::Client;

use crate::rows::{BULK_BOARD, Method, Row, Scale, ZINCRBY};
use crate::servers::{Contender, Group, Links, Server};
use crate::{Result, load, wait};

const PAUSE: Duration = Duration::from_millis(2);
/// The members that the clients read and increment. They are few, so that they do not fill the board again.
const PROBED: usize = 100;
/// The most that a command which shrinks the board leaves of it.
const KEPT: usize = 1000;

pub struct Stall {
    commands: &'static str,
    effect: Effect,
}

/// What shows that a node has run the command.
#[derive(PartialEq)]
enum Effect {
    /// The key `copy` has the board's members, and the board stays.
    Copies,
    /// The key `copy` has them, and the board goes.
    Moves,
    Shrinks,
}

pub const DEL: Stall = Stall { commands: "DEL board", effect: Effect::Shrinks };
pub const RENAME: Stall = Stall { commands: "RENAME board copy", effect: Effect::Moves };

const fn row(name: &'static str, title: &'static str, commands: &'static str, effect: Effect) -> Row {
    Row { name, title, method: Method::Stall(Stall { commands, effect }) }
}

pub const ROWS: &[Row] = &[
    row("stall-copy", "COPY", "COPY board copy", Effect::Copies),
    row("stall-union", "ZUNIONSTORE", "ZUNIONSTORE copy 2 board bonus", Effect::Copies),
    Row { name: "stall-rename", title: "RENAME", method: Method::Stall(RENAME) },
    row(
        "stall-multi",
        "RENAME and EXPIRE inside MULTI",
        "MULTI; RENAME board copy; EXPIRE copy 86400; EXEC",
        Effect::Moves,
    ),
    Row { name: "stall-del", title: "DEL", method: Method::Stall(DEL) },
    row("stall-expiry", "expiry", "PEXPIRE board 100", Effect::Shrinks),
    row("stall-flush", "FLUSHALL ASYNC", "FLUSHALL ASYNC", Effect::Shrinks),
    row("stall-trim", "ZREMRANGEBYRANK to the top 1,000", "ZREMRANGEBYRANK board 0 -1001", Effect::Shrinks),
];

/// The longest wait of each kind of client.
#[derive(Clone, Copy)]
pub struct Waits {
    /// Of one that reads the key and writes others.
    pub reader_ms: f64,
    pub incrementer_ms: f64,
    /// Of the one that sent the command.
    pub sender_ms: f64,
}

pub struct Stalled {
    pub waits: Waits,
    /// A link that dropped, or nodes that ended unequal. It fails the run, but only after the figures are printed.
    pub fault: Option<String>,
}

/// Starts two nodes with a board of so many members.
pub fn prepare(contender: &Contender, members: usize) -> Result<Group> {
    let group = Group::start(contender, 2, Links::Direct)?;
    if contender.is_zmesh() {
        thread::scope(|scope| {
            let fills: Vec<_> =
                group.servers.iter().map(|server| scope.spawn(|| load::fill(server, ZINCRBY, members))).collect();
            fills.into_iter().try_for_each(|fill| fill.join().map_err(|_| "a fill panicked")?)
        })?;
    } else {
        // A peer keeps only the scores, however they were written.
        load::fill_in_bulk(&group.servers[0], &BULK_BOARD, members)?;
    }
    load::run(&group.servers[0], "ZADD bonus 10 newcomer")?;
    group.settle()?;
    Ok(group)
}

impl Stall {
    /// Whether another can be measured on the same nodes afterwards.
    pub fn keeps_the_board(&self) -> bool {
        self.effect == Effect::Copies
    }

    pub fn measure(&self, group: &Group, members: usize, scale: Scale) -> Result<Stalled> {
        let window = Duration::from_millis(scale.of(1000).max(40) as u64);
        // An earlier command's copy goes first, and the nodes get time to free it.
        load::run(&group.servers[0], "DEL copy")?;
        await_rest(group, 0.0, window / 4)?;
        let (lost_links, is_done) = (group.lost_links()?, AtomicBool::new(false));
        let waits = thread::scope(|scope| -> Result<Waits> {
            let start = |server, request| {
                let is_done = &is_done;
                scope.spawn(move || probe(server, request, is_done))
            };
            let (writers, replicas) = group.servers.split_at(group.writers().len());
            let mut readers: Vec<_> = writers.iter().map(|server| start(server, READ_AND_WRITE)).collect();
            readers.extend(replicas.iter().map(|server| start(server, READ)));
            let incrementers = writers.iter().map(|server| start(server, INCREMENT)).collect();
            let sent = self.run_to_the_end(group, members, window);
            is_done.store(true, Ordering::Relaxed);
            Ok(Waits { sender_ms: sent?, reader_ms: longest(readers)?, incrementer_ms: longest(incrementers)? })
        })?;
        let lost_link = group.lost_links()?.into_iter().find(|line| !lost_links.contains(line));
        Ok(Stalled { waits, fault: group.difference()?.or(lost_link) })
    }

    /// Returns once both nodes have finished, with the milliseconds that the reply took.
    fn run_to_the_end(&self, group: &Group, members: usize, window: Duration) -> Result<f64> {
        let mut sender = group.servers[0].connect()?;
        let cores_for_probes = cores_in_use(group, window / 4)?;
        let sender_ms = timed(&mut sender, self.commands)?;
        for server in &group.servers {
            let mut client = server.connect()?;
            let mut count = |key| -> Result<usize> { Ok(client.text(&["ZCARD", key])?.parse()?) };
            wait::until("the command has had its effect", 5 * PAUSE, || match self.effect {
                Effect::Copies | Effect::Moves => Ok(count("copy")? >= members),
                Effect::Shrinks => Ok(count("board")? <= KEPT + PROBED),
            })?;
        }
        await_rest(group, cores_for_probes, window)?;
        Ok(sender_ms)
    }
}

/// The longest wait, while `work` runs, of a client on each node that takes writes and sets keys of its own.
pub fn of_other_keys(group: &Group, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let is_done = &AtomicBool::new(false);
    thread::scope(|scope| {
        let start = |server| scope.spawn(move || probe(server, |turn| format!("SET other:{turn} 1"), is_done));
        let probes = group.writers().iter().map(start).collect();
        let worked = work();
        is_done.store(true, Ordering::Relaxed);
        worked.and(longest(probes))
    })
}

/// Makes a client's commands, given a number that counts up.
type Request = fn(usize) -> String;

// The other keys are many, so that some share a lock with the board.
const READ_AND_WRITE: Request = |turn| format!("ZSCORE board user:{:012}; SET other:{turn} 1", turn % PROBED);
const READ: Request = |turn| format!("ZSCORE board user:{:012}; GET other:{turn}", turn % PROBED);
const INCREMENT: Request = |turn| ZINCRBY(turn % PROBED, 1);

/// The most milliseconds that any one command took.
fn probe(server: &Server, request: Request, is_done: &AtomicBool) -> Result<f64> {
    let (mut client, mut longest, mut turn) = (server.connect()?, 0.0, 0);
    while turn == 0 || !is_done.load(Ordering::Relaxed) {
        for command in request(turn).split("; ") {
            longest = timed(&mut client, command)?.max(longest);
        }
        turn += 1;
        thread::sleep(PAUSE);
    }
    Ok(longest)
}

fn longest(probes: Vec<thread::ScopedJoinHandle<Result<f64>>>) -> Result<f64> {
    probes.into_iter().try_fold(0.0, |longest, probe| Ok(probe.join().map_err(|_| "a probe panicked")??.max(longest)))
}

fn timed(client: &mut Client, commands: &str) -> Result<f64> {
    let start = Instant::now();
    load::pipeline(client, commands.split("; "))?;
    Ok(start.elapsed().as_secs_f64() * 1000.0)
}

/// Waits out work in the background, such as freeing memory, which no reply tells of: until the nodes have used little
/// more than the `usual` cores for a whole window.
pub fn await_rest(group: &Group, usual: f64, window: Duration) -> Result<()> {
    group.settle()?;
    wait::until("the nodes are at rest", Duration::ZERO, || Ok(cores_in_use(group, window)? < usual * 1.5 + 0.1))
}

fn cores_in_use(group: &Group, window: Duration) -> Result<f64> {
    let (before, start) = (group.cpu_seconds()?, Instant::now());
    thread::sleep(window);
    Ok((group.cpu_seconds()? - before) / start.elapsed().as_secs_f64())
}
