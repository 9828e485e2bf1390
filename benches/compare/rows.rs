//! What is measured: one entry for each row of the report.
//!
//! Commands are in redis-benchmark's notation, where each `__rand_int__` is 12 random digits. So a member is 17 bytes.

/// The sizes of a run.
#[derive(Clone, Copy, PartialEq)]
pub struct Scale(usize);

impl Scale {
    pub const FULL: Self = Self(1);
    pub const QUICK: Self = Self(20);

    pub fn of(self, full: usize) -> usize {
        full / self.0
    }
}

pub const CONNECTIONS: usize = 50;
/// The members or keys that the load picks from.
pub const KEYSPACE: usize = 1_000_000;
/// The elements that are written to measure memory.
pub const ELEMENTS: usize = 700_000;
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
const MEMORY: Table = Table { name: "memory", title: "Resident memory: bytes for each element", more_is_better: false };
const REPLICATION: Table =
    Table { name: "replication", title: "Replication between three nodes", more_is_better: false };
pub const TABLES: [Table; 3] = [SPEED, MEMORY, REPLICATION];

pub struct Row {
    pub name: &'static str,
    pub title: &'static str,
    pub method: Method,
}

pub enum Method {
    Speed(Speed),
    /// Writes each element once, on each node that takes writes.
    Memory {
        fill: Fill,
        nodes: usize,
    },
    LinkBytes,
    Delay,
}

pub struct Speed {
    pub command: &'static str,
    /// What is written for every number in the keyspace before the load starts.
    pub fill: Option<Fill>,
    pub keyspace: usize,
    pub requests: usize,
    pub depth: usize,
    pub nodes: usize,
}

/// Makes the command that writes an element, given its number and a random score.
pub type Fill = fn(usize, usize) -> String;

pub const ZADD: Fill = |number, score| format!("ZADD board {score} user:{number:012}");
pub const ZINCRBY: Fill = |number, score| format!("ZINCRBY board {score} user:{number:012}");
const SADD: Fill = |number, _| format!("SADD seen user:{number:012}");
pub const SET: Fill = |number, _| format!("SET user:{number:012} 0123456789abcdef");
const SMALL_ZADD: Fill = |number, score| format!("ZADD board:{} {score} user:{number:012}", number / 20);

pub const BOARD: Speed = Speed {
    command: "ZINCRBY board 1 user:__rand_int__",
    fill: Some(ZADD),
    keyspace: KEYSPACE,
    requests: 1_000_000,
    depth: 32,
    nodes: 1,
};

const fn speed(name: &'static str, title: &'static str, speed: Speed) -> Row {
    Row { name, title, method: Method::Speed(speed) }
}

const fn memory(name: &'static str, title: &'static str, fill: Fill, nodes: usize) -> Row {
    Row { name, title, method: Method::Memory { fill, nodes } }
}

pub const ROWS: &[Row] = &[
    speed("zadd", "ZADD", Speed { command: "ZADD board __rand_int__ user:__rand_int__", ..BOARD }),
    speed("zincrby", "ZINCRBY", BOARD),
    speed("zrank", "ZRANK", Speed { command: "ZRANK board user:__rand_int__", ..BOARD }),
    speed(
        "zrange",
        "ZRANGE BYSCORE, 100 members with scores, depth 8",
        Speed {
            command: "ZRANGE board __rand_int__ +inf BYSCORE LIMIT 0 100 WITHSCORES",
            requests: 100_000,
            depth: 8,
            ..BOARD
        },
    ),
    speed("zscore", "ZSCORE", Speed { command: "ZSCORE board user:__rand_int__", requests: 2_000_000, ..BOARD }),
    speed("sadd", "SADD", Speed { command: "SADD seen user:__rand_int__", fill: None, ..BOARD }),
    speed("set", "SET", Speed { command: "SET user:__rand_int__ 0123456789abcdef", fill: None, ..BOARD }),
    speed("get", "GET", Speed { command: "GET user:__rand_int__", fill: Some(SET), requests: 2_000_000, ..BOARD }),
    speed("unpipelined", "ZINCRBY without pipelining", Speed { requests: 200_000, depth: 1, ..BOARD }),
    speed(
        "mesh",
        "ZINCRBY on three nodes, counting the CPU of all",
        Speed { fill: None, keyspace: MESH_KEYSPACE, nodes: 3, ..BOARD },
    ),
    memory("zadd-memory", "a sorted-set member written by ZADD", ZADD, 1),
    memory("zincrby-memory", "a sorted-set member written by ZINCRBY", ZINCRBY, 1),
    memory("set-memory", "a set member", SADD, 1),
    memory("string-memory", "a string key with a 16-byte value", SET, 1),
    memory("small-memory", "a member of a 20-member sorted set", SMALL_ZADD, 1),
    memory("mesh-memory", "a member that three nodes increment, on each", ZINCRBY, 3),
    Row { name: "bytes", title: "bytes for each ZINCRBY and receiving node", method: Method::LinkBytes },
    Row { name: "delay", title: "median ms until a write shows on another node", method: Method::Delay },
];

impl Row {
    pub fn table(&self) -> &'static Table {
        match self.method {
            Method::Speed(_) => &SPEED,
            Method::Memory { .. } => &MEMORY,
            Method::LinkBytes | Method::Delay => &REPLICATION,
        }
    }
}
