//! What is measured: one entry for each row of the report, but for those in `mixes.rs` and `stalls.rs`.
//!
//! Commands are in redis-benchmark's notation, where each `__rand_int__` is 12 random digits. So a member is 17 bytes.

use crate::mixes::{self, Mix};
use crate::stalls::{self, Stall};
use crate::template::letters;

/// The sizes of a run.
#[derive(Clone, Copy, PartialEq)]
pub struct Scale(usize);

impl Scale {
    pub const FULL: Self = Self(1);
    pub const QUICK: Self = Self(20);
    pub const SMOKE: Self = Self(250);

    pub fn of(self, full: usize) -> usize {
        full.div_ceil(self.0)
    }
}

pub const CONNECTIONS: usize = 50;
/// The members or keys that the load picks from.
pub const KEYSPACE: usize = 1_000_000;
/// The keys or members that are written to measure memory.
const ELEMENTS: usize = 700_000;
/// The members that a mesh's load picks from.
pub const MESH_KEYSPACE: usize = 100_000;

#[derive(PartialEq)]
pub struct Table {
    pub name: &'static str,
    pub title: &'static str,
    pub more_is_better: bool,
}

pub const SPEED: Table =
    Table { name: "speed", title: "Speed: thousands of requests for each second of server CPU", more_is_better: true };
const ROUNDS: Table =
    Table { name: "mixes", title: "Mixes: thousands of rounds for each second of server CPU", more_is_better: true };
const MEMORY: Table = Table { name: "memory", title: "Resident memory: bytes for each element", more_is_better: false };
const REPLICATION: Table =
    Table { name: "replication", title: "Replication between three nodes", more_is_better: false };
pub const STALLS: Table = Table {
    name: "stalls",
    title: "Stalls: the longest wait, in ms, of a client that reads a large key and writes others",
    more_is_better: false,
};
pub const TABLES: [Table; 5] = [SPEED, ROUNDS, MEMORY, REPLICATION, STALLS];

pub struct Row {
    pub name: &'static str,
    pub title: &'static str,
    pub method: Method,
}

pub enum Method {
    Speed(Speed),
    Rounds(Mix),
    /// Writes each element once, on each node that takes writes.
    Memory {
        fill: Fill,
        elements: usize,
        nodes: usize,
    },
    LinkBytes,
    Delay,
    Stall(Stall),
}

pub struct Speed {
    pub command: &'static str,
    /// What is written for every number in the keyspace before the load starts.
    pub fill: Option<Bulk>,
    pub keyspace: usize,
    pub requests: usize,
    pub depth: usize,
    pub nodes: usize,
}

/// Makes the commands that write an element, separated by `; `, given its number and a random score.
pub type Fill = fn(usize, usize) -> String;

pub const ZADD: Fill = |number, score| format!("ZADD board {score} user:{number:012}");
pub const ZINCRBY: Fill = |number, score| format!("ZINCRBY board {score} user:{number:012}");
const SADD: Fill = |number, _| format!("SADD seen user:{number:012}");
pub const SET: Fill = |number, _| format!("SET user:{number:012} 0123456789abcdef");
const SMALL_ZADD: Fill = |number, score| format!("ZADD board:{} {score} user:{number:012}", number / 20);

const COUNTER: Fill = |number, _| format!("INCR hits:{number:012}; EXPIRE hits:{number:012} 3600");
const RENEWED_COUNTER: Fill = |number, _| {
    let hit = |seconds| format!("INCR hits:{number:012}; EXPIRE hits:{number:012} {seconds}");
    [3600, 3601, 3602].map(hit).join("; ")
};
const SESSION: Fill = |number, _| format!("SET session:{number:012} {} EX 3600", letters(32));
pub const HASH: Fill = |number, random| {
    let fields: Vec<_> = (0..10).map(|field| format!("field{field} value:{:06}", random + field)).collect();
    format!("HSET user:{number:012} {}", fields.join(" "))
};
const EXPIRING_HASH: Fill = |number, random| format!("{}; EXPIRE user:{number:012} 3600", HASH(number, random));

/// Adds 100 different integers below `bound` to a set, one to a command.
fn integers(set: usize, bound: usize) -> String {
    let (mut random, step) = (fastrand::Rng::with_seed(set as u64), bound / 100);
    let mut commands: Vec<_> =
        (0..100).map(|index| format!("SADD ids:{set:012} {}", index * step + random.usize(..step))).collect();
    random.shuffle(&mut commands);
    commands.join("; ")
}

/// A command that writes many elements at once, for data whose making is not what is measured.
pub struct Bulk {
    pub command: &'static str,
    /// Makes the arguments for one element.
    pub element: Fill,
}

pub const BULK_BOARD: Bulk =
    Bulk { command: "ZADD board", element: |number, score| format!("{score} user:{number:012}") };
const BULK_STRINGS: Bulk = Bulk { command: "MSET", element: |number, _| format!("user:{number:012} 0123456789abcdef") };

pub const BOARD: Speed = Speed {
    command: "ZINCRBY board 1 user:__rand_int__",
    fill: Some(BULK_BOARD),
    keyspace: KEYSPACE,
    requests: 300_000,
    depth: 32,
    nodes: 1,
};

/// With as many requests as keys, 63% of the requests add one.
const GROWING: Speed = Speed { fill: None, requests: KEYSPACE, ..BOARD };

const fn speed(name: &'static str, title: &'static str, speed: Speed) -> Row {
    Row { name, title, method: Method::Speed(speed) }
}

const fn memory(name: &'static str, title: &'static str, fill: Fill, elements: usize) -> Row {
    Row { name, title, method: Method::Memory { fill, elements, nodes: 1 } }
}

pub fn all() -> impl Iterator<Item = &'static Row> {
    [SPEED_ROWS, mixes::ROWS, MEMORY_ROWS, REPLICATION_ROWS, stalls::ROWS].into_iter().flatten()
}

/// Those on the board share it. The increments come last, so that the others find it as ZADD wrote it.
const SPEED_ROWS: &[Row] = &[
    speed("zadd", "ZADD", Speed { command: "ZADD board __rand_int__ user:__rand_int__", ..BOARD }),
    speed("zrank", "ZRANK", Speed { command: "ZRANK board user:__rand_int__", ..BOARD }),
    speed(
        "zrange",
        "ZRANGE BYSCORE, 100 members with scores, depth 8",
        Speed {
            command: "ZRANGE board __rand_int__ +inf BYSCORE LIMIT 0 100 WITHSCORES",
            requests: 15_000,
            depth: 8,
            ..BOARD
        },
    ),
    speed("zscore", "ZSCORE", Speed { command: "ZSCORE board user:__rand_int__", requests: 500_000, ..BOARD }),
    speed("zincrby", "ZINCRBY", Speed { requests: KEYSPACE, ..BOARD }),
    speed("unpipelined", "ZINCRBY without pipelining", Speed { requests: 50_000, depth: 1, ..BOARD }),
    speed("sadd", "SADD", Speed { command: "SADD seen user:__rand_int__", ..GROWING }),
    speed("set", "SET", Speed { command: "SET user:__rand_int__ 0123456789abcdef", ..GROWING }),
    speed(
        "get",
        "GET",
        Speed { command: "GET user:__rand_int__", fill: Some(BULK_STRINGS), requests: 500_000, ..BOARD },
    ),
    speed(
        "mesh",
        "ZINCRBY on three nodes, counting the CPU of all",
        Speed { fill: None, keyspace: MESH_KEYSPACE, requests: 500_000, nodes: 3, ..BOARD },
    ),
];

const MEMORY_ROWS: &[Row] = &[
    memory("zadd-memory", "a sorted-set member written by ZADD", ZADD, ELEMENTS),
    memory("zincrby-memory", "a sorted-set member written by ZINCRBY", ZINCRBY, ELEMENTS),
    memory("set-memory", "a set member", SADD, ELEMENTS),
    memory("string-memory", "a string key with a 16-byte value", SET, ELEMENTS),
    memory("small-memory", "a member of a 20-member sorted set", SMALL_ZADD, ELEMENTS),
    memory("counter-memory", "a counter with an expiry", COUNTER, ELEMENTS),
    memory("renewed-counter-memory", "a counter whose expiry was renewed twice", RENEWED_COUNTER, 200_000),
    memory("session-memory", "a 32-byte session with an expiry", SESSION, ELEMENTS),
    memory("hash-memory", "a hash of 10 fields", HASH, 100_000),
    memory("expiring-hash-memory", "a hash of 10 fields with an expiry", EXPIRING_HASH, 100_000),
    memory("integers-memory", "a set of 100 integers below 10,000", |set, _| integers(set, 10_000), 20_000),
    memory(
        "wide-integers-memory",
        "a set of 100 integers below 10 million",
        |set, _| integers(set, 10_000_000),
        20_000,
    ),
    memory("list-memory", "a list element of 100 bytes", |_, _| format!("RPUSH queue {}", letters(100)), ELEMENTS),
    memory(
        "stream-memory",
        "a stream entry of 100 bytes",
        |_, _| format!("XADD events * data {}", letters(100)),
        ELEMENTS,
    ),
    Row {
        name: "mesh-memory",
        title: "a member that three nodes increment, on each",
        method: Method::Memory { fill: ZINCRBY, elements: ELEMENTS, nodes: 3 },
    },
];

const REPLICATION_ROWS: &[Row] = &[
    Row { name: "bytes", title: "bytes for each ZINCRBY and receiving node", method: Method::LinkBytes },
    Row { name: "delay", title: "median ms until a write shows on another node", method: Method::Delay },
];

impl Row {
    pub fn table(&self) -> &'static Table {
        match self.method {
            Method::Speed(_) => &SPEED,
            Method::Rounds(_) => &ROUNDS,
            Method::Memory { .. } => &MEMORY,
            Method::LinkBytes | Method::Delay => &REPLICATION,
            Method::Stall(_) => &STALLS,
        }
    }

    /// Whether a run of every table measures it only once: sizes hardly vary, and a stall needs a long fill.
    pub fn needs_one_round(&self) -> bool {
        matches!(self.method, Method::Memory { .. } | Method::LinkBytes | Method::Stall(_))
    }

    /// Whether `next` can go on with this row's servers, and so spare a fill.
    pub fn leaves_data_for(&self, next: &Self) -> bool {
        let data = |speed: &Speed| speed.fill.as_ref().map(|fill| (fill.command, speed.keyspace, speed.nodes));
        match (&self.method, &next.method) {
            (Method::Speed(this), Method::Speed(next)) => this.fill.is_some() && data(this) == data(next),
            (Method::Stall(this), Method::Stall(_)) => this.keeps_the_board(),
            _ => false,
        }
    }
}
