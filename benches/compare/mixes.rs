//! What applications send: one entry for each row of the table on rounds. `template.rs` explains the notation.
//!
//! The load runs for a fixed time, so a faster server gets further. A mix therefore starts from the state that it would
//! reach, or makes new keys at an even rate.

use crate::caches::BITS;
use crate::rows::{Fill, HASH, Method, Row};
use crate::template::letters;

pub struct Mix {
    pub round: &'static str,
    pub script: Option<&'static str>,
    /// The keys or members that the rounds pick from.
    pub keys: usize,
    /// What is written for each of them before the load starts.
    pub fill: Option<Fill>,
}

impl Mix {
    pub const fn new(round: &'static str) -> Self {
        Self { round, script: None, keys: 50_000, fill: None }
    }

    const fn script(self, script: &'static str) -> Self {
        Self { script: Some(script), ..self }
    }

    pub const fn after(self, keys: usize, fill: Fill) -> Self {
        Self { keys, fill: Some(fill), ..self }
    }
}

const fn row(name: &'static str, title: &'static str, mix: Mix) -> Row {
    Row { name, title, method: Method::Rounds(mix) }
}

const LIMIT: &str = "local count = redis.call('INCR', KEYS[1])
    redis.call('EXPIRE', KEYS[1], ARGV[1])
    return count";
const WINDOW: &str = "redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, ARGV[1] - ARGV[2])
    redis.call('ZADD', KEYS[1], ARGV[1], ARGV[3])
    redis.call('PEXPIRE', KEYS[1], ARGV[2])
    return redis.call('ZCARD', KEYS[1])";
const UNLOCK: &str = "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end
    return 0";

const COUNTERS: Fill = |key, _| format!("INCR hits:{key:012}; EXPIRE hits:{key:012} 600");
const BOARD: Fill = |member, score| format!("ZINCRBY board {score} user:{member:012}");
const STRINGS: Fill = |key, _| format!("SET user:{key:012} 0123456789abcdef");
const CACHE: Fill = |key, _| format!("SET page:{key:012} {} EX 600", letters(200));
/// Each day shares three quarters of its members with the next.
const WEEK: Fill = |member, score| {
    let add = |day: usize| format!("ZADD day:{day} {score} user:{:012}", member + day * 5000);
    (1..=7).map(add).collect::<Vec<_>>().join("; ")
};

fn numbered(count: usize, word: fn(usize) -> String) -> String {
    (0..count).map(word).collect::<Vec<_>>().join(" ")
}

pub const JOBS: Fill = |_, _| format!("RPUSH queue {}", vec![letters(100); 20].join(" "));
/// A round acknowledges the entry that was delivered a thousand rounds before, on whichever connection.
const EVENTS: Fill = |number, _| {
    let add = format!("XADD events 1-* data {}", letters(100));
    if number == 0 { format!("{add}; XGROUP CREATE events workers 0") } else { add }
};

pub const ROWS: &[Row] = &[
    row(
        "multi",
        "MULTI, INCR, EXPIRE, EXEC, over 50,000 keys",
        Mix::new("MULTI; INCR hits:{key}; EXPIRE hits:{key} 600; EXEC").after(50_000, COUNTERS),
    ),
    row(
        "lua",
        "the same as a Lua script",
        Mix::new("EVALSHA {script} 1 hits:{key} 600").script(LIMIT).after(50_000, COUNTERS),
    ),
    row(
        "window",
        "a sliding window in Lua",
        // A window holds five requests on average.
        Mix { keys: 2000, ..Mix::new("EVALSHA {script} 1 window:{key} {now} 10000 request:{round/1}").script(WINDOW) },
    ),
    row(
        "zincrby-expire",
        "ZINCRBY and EXPIRE on one board of 200,000",
        Mix::new("ZINCRBY board 1 user:{key}; EXPIRE board 86400").after(200_000, BOARD),
    ),
    row("fractions", "ZINCRBY by fractions", Mix::new("ZINCRBY board 0.{below:1000} user:{key}").after(200_000, BOARD)),
    row("top-ten", "ZREVRANGE 0 9 WITHSCORES", Mix::new("ZREVRANGE board 0 9 WITHSCORES").after(200_000, BOARD)),
    row(
        "union",
        "ZUNIONSTORE of 7 × 20,000",
        Mix::new("ZUNIONSTORE week 7 day:1 day:2 day:3 day:4 day:5 day:6 day:7").after(20_000, WEEK),
    ),
    row("set-ex", "SET of 200 bytes with EX", Mix::new("SET page:{key} {bytes:200} EX 600").after(50_000, CACHE)),
    row("set-large", "SET of 50 KB", Mix { keys: 200, ..Mix::new("SET page:{key} {bytes:50000}") }),
    row("append", "APPEND of 100 bytes, up to 200 KB", Mix::new("APPEND log:{round/2000} {bytes:100}")),
    row(
        "incrbyfloat",
        "INCRBYFLOAT",
        Mix::new("INCRBYFLOAT sum:{key} 0.{below:1000}")
            .after(50_000, |key, _| format!("INCRBYFLOAT sum:{key:012} 0.1")),
    ),
    row("integers", "SADD to sets that grow to 400 integers", Mix::new("SADD ids:{round/400} {below:100000}")),
    row(
        "integers-again",
        "SADD to sets of 400 integers that have the member",
        Mix::new("SADD ids:{key} {below:400}")
            .after(500, |key, _| format!("SADD ids:{key:012} {}", numbered(400, |id| id.to_string()))),
    ),
    row(
        "session",
        "HSET of 2 fields and EXPIRE",
        Mix::new("HSET user:{key} field1 {now} field2 page:{below:1000}; EXPIRE user:{key} 1800").after(20_000, HASH),
    ),
    row("hgetall", "HGETALL of 10 fields", Mix::new("HGETALL user:{key}").after(20_000, HASH)),
    row(
        "hincrby",
        "HINCRBY",
        Mix::new("HINCRBY stats:{key} field{below:10} 1").after(10_000, |key, _| {
            format!("HSET stats:{key:012} {}", numbered(10, |field| format!("field{field} 0")))
        }),
    ),
    row(
        "lock",
        "a lock: SET NX PX, then a script that compares and deletes",
        Mix::new("SET lock:{key} token:{round/1} NX PX 30000; EVALSHA {script} 1 lock:{key} token:{round/1}")
            .script(UNLOCK),
    ),
    row(
        "watch",
        "WATCH, GET, MULTI, SET, EXEC",
        Mix::new("WATCH user:{key}; GET user:{key}; MULTI; SET user:{key} value:{round/1}; EXEC")
            .after(50_000, STRINGS),
    ),
    row(
        "mset",
        "MSET of 10 keys",
        Mix::new(
            "MSET user:{any} {bytes:16} user:{any} {bytes:16} user:{any} {bytes:16} user:{any} {bytes:16} \
             user:{any} {bytes:16} user:{any} {bytes:16} user:{any} {bytes:16} user:{any} {bytes:16} \
             user:{any} {bytes:16} user:{any} {bytes:16}",
        )
        .after(50_000, STRINGS),
    ),
    row(
        "mget",
        "MGET of 10 keys",
        Mix::new(
            "MGET user:{any} user:{any} user:{any} user:{any} user:{any} \
             user:{any} user:{any} user:{any} user:{any} user:{any}",
        )
        .after(50_000, STRINGS),
    ),
    row("get-expire", "GET and EXPIRE", Mix::new("GET page:{key}; EXPIRE page:{key} 600").after(50_000, CACHE)),
    row(
        "tags",
        "SADD, SISMEMBER, SCARD, SREM on sets of about 10",
        Mix::new(
            "SADD tags:{key} tag:{below:20}; SISMEMBER tags:{key} tag:{below:20}; SCARD tags:{key}; \
             SREM tags:{key} tag:{below:20}",
        )
        .after(10_000, |key, _| format!("SADD tags:{key:012} {}", numbered(10, |tag| format!("tag:{tag}")))),
    ),
    row(
        "capped",
        "ZADD and ZREMRANGEBYRANK, to keep the newest 1,000",
        Mix::new("ZADD board {now} post:{round/1}; ZREMRANGEBYRANK board 0 -1001").after(1000, BOARD),
    ),
    row(
        "queue",
        "ZADD and ZPOPMIN on a queue of 10,000",
        Mix::new("ZADD board {now} job:{round/1}; ZPOPMIN board").after(10_000, BOARD),
    ),
    row("rpush", "RPUSH of 100 bytes", Mix::new("RPUSH queue {bytes:100}")),
    row("lpop", "LPOP of 100 bytes", Mix::new("LPOP queue").after(150_000, JOBS)),
    row(
        "list-queue",
        "LPUSH and RPOP on a queue of 10,000",
        Mix::new("LPUSH queue {bytes:100}; RPOP queue").after(500, JOBS),
    ),
    row("lrange", "LRANGE of 100", Mix::new("LRANGE queue 0 99").after(500, JOBS)),
    row("xadd", "XADD of 100 bytes", Mix::new("XADD events * data {bytes:100}")),
    row(
        "xreadgroup",
        "XREADGROUP and XACK of one entry",
        Mix::new("XREADGROUP GROUP workers ann COUNT 1 STREAMS events >; XACK events workers 1-{behind:1000}")
            .after(700_000, EVENTS),
    ),
    row("setbit", "SETBIT on a bitmap of 10 MB", Mix::new("SETBIT seen {below:80000000} 1").after(1_000_000, BITS)),
    row("pfadd", "PFADD to 100 HyperLogLogs", Mix::new("PFADD visitors:{below:100} user:{round/1}")),
    row("set-del", "SET and DEL", Mix::new("SET job:{key} {bytes:32}; DEL job:{key}")),
];
