//! Runs the scripts beside this file against a store, with no server.
//!
//! `=== title` starts a case on an empty store. Each line is `command -> reply`, or `command ~> reply` where the order
//! of items does not count. `HELLO n`, `SELECT n` and `ELAPSE ms` set the protocol, the database and the time. Replies
//! show their RESP type: `+OK`, `-ERR ..`, `:1`, `,1.5`, `text`, `{json}` or `"other text"`, `nil`, `*nil`, `[array]`,
//! `~[set]` and `%[map]`. A command that fails must write nothing.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{COMMANDS, flag, resolve, run};
use crate::crdt::Time;
use crate::resp::{OwnedRequest, Protocol, Reply};
use crate::store::{Observer, Store, Touch};
use crate::types;

struct Session {
    store: Store,
    db: u8,
    protocol: Protocol,
    now_ms: u64,
}

impl Session {
    fn new() -> Self {
        Self { store: Store::begun("a", types::ALL), db: 0, protocol: Protocol::Resp2, now_ms: 1_800_000_000_000 }
    }

    /// Returns the reply, and whether the command wrote.
    fn send(&self, request: &OwnedRequest, sorted: bool) -> (String, bool) {
        let (mut out, now, mut wrote) = (Reply::new(self.protocol), Time::from_millis(self.now_ms), false);
        let result = resolve(request.as_request()).and_then(|spec| {
            let mut txn = if spec.has(flag::EXCLUSIVE) { self.store.exclusive(now) } else { self.store.shared(now) };
            let result = run(spec, request.as_request(), self.db, &mut txn, &mut out);
            wrote = txn.has_written();
            result
        });
        match result {
            Ok(Some(wait)) => return (format!("waits {:?}", wait.timeout.unwrap_or_default()), wrote),
            Ok(None) => {}
            Err(error) => out.error(&error),
        }
        let mut bytes = out.as_bytes();
        let shown = show(&mut bytes, sorted);
        assert!(bytes.is_empty(), "{:?} gave more than one reply", request.as_request());
        (shown, wrote)
    }

    fn call(&self, line: &str, sorted: bool) -> (String, bool) {
        self.send(&crate::words::split(line.as_bytes()).unwrap().into_iter().collect(), sorted)
    }
}

/// Takes one reply off `bytes` and writes it in the scripts' notation.
fn show(bytes: &mut &[u8], sorted: bool) -> String {
    let line = bytes.split_off(..memchr::memchr(b'\n', bytes).unwrap() + 1).unwrap();
    let line = str::from_utf8(&line[..line.len() - 2]).unwrap();
    match line.split_at(1) {
        ("_", _) | ("$", "-1") => "nil".into(),
        ("*", "-1") => "*nil".into(),
        ("$", len) => {
            let text = bytes.split_off(..len.parse().unwrap()).unwrap();
            *bytes = bytes.strip_prefix(b"\r\n").unwrap();
            let is_word =
                !text.is_empty() && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_.|@+-".contains(byte));
            match str::from_utf8(text) {
                Ok(text) if is_word || text.starts_with("{\"") => text.into(),
                _ => format!("\"{}\"", text.escape_ascii()),
            }
        }
        (kind @ ("*" | "~" | "%"), len) => {
            let len = len.parse::<usize>().unwrap() * if kind == "%" { 2 } else { 1 };
            let mut items: Vec<_> = (0..len).map(|_| show(bytes, sorted)).collect();
            if sorted {
                items.sort();
            }
            format!("{}[{}]", kind.trim_start_matches('*'), items.join(" "))
        }
        _ => line.into(),
    }
}

fn is_error(reply: &str) -> bool {
    ["-ERR", "-WRONGTYPE", "-NOGROUP", "-BUSYGROUP", "-INVALIDOBJ"].iter().any(|code| reply.starts_with(code))
}

fn check(script: &str) {
    let (mut session, mut faults) = (Session::new(), Vec::new());
    for (number, line) in (1..).zip(script.lines()).filter(|(_, line)| !line.is_empty()) {
        match line.split_once(' ') {
            Some(("===", _)) => session = Session::new(),
            Some(("HELLO", "3")) => session.protocol = Protocol::Resp3,
            Some(("SELECT", db)) => session.db = db.parse().unwrap(),
            Some(("ELAPSE", millis)) => session.now_ms += millis.parse::<u64>().unwrap(),
            _ => {
                let (command, expected) = line.split_once(" -> ").or(line.split_once(" ~> ")).expect(line);
                let (reply, wrote) = session.call(command, line.contains(" ~> "));
                assert!(!(wrote && is_error(&reply)), "line {number} failed and yet wrote: {line}");
                if reply.trim_end() != expected {
                    faults.push(format!("line {number}: {line}\n    but got {reply}"));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

macro_rules! scripts {
    ($($test:ident: $file:literal,)*) => {
        $(#[test] fn $test() { check(include_str!($file)) })*
    };
}

scripts! {
    sorted_sets_reply_as_in_redis: "zset.txt",
    boards_rank_ties_by_time: "boards.txt",
    elements_expire_and_conditions_hold: "elements.txt",
    sets_reply_as_in_redis: "set.txt",
    strings_reply_as_in_redis: "string.txt",
    hashes_reply_as_in_redis: "hash.txt",
    lists_reply_as_in_redis: "list.txt",
    streams_reply_as_in_redis: "stream.txt",
    places_reply_as_in_redis: "geo.txt",
    key_commands_reply_as_in_redis: "keyspace.txt",
    expiry_commands_reply_as_in_redis: "expiry.txt",
    the_table_describes_commands_as_redis_does: "table.txt",
    what_redis_cannot_be_asked_has_its_own_replies: "own.txt",
    each_kind_of_set_follows_its_rule: "kinds/kinds.txt",
    documents_merge_as_people_save_them_or_say_what_is_wrong: "kinds/documents.txt",
    registers_compete_by_their_own_times: "kinds/registers.txt",
}

#[test]
fn set_and_key_commands_work_on_every_kind() {
    for kind in ["g-set", "2p-set", "u-set", "lww-e-set", "lww-e-set BIAS r", "or-set", "mc-set"] {
        println!("{kind}");
        check(&include_str!("kinds/any-kind.txt").replace("$KIND", kind));
        if kind != "g-set" {
            check(&include_str!("kinds/any-kind-removals.txt").replace("$KIND", kind));
        }
    }
}

#[test]
fn an_unchanged_value_is_written_and_a_stopped_write_is_not() {
    let session = Session::new();
    let setup = ["ZADD z 1 a", "SADD s a", "HSET h f v", "SET k v"];
    for line in setup.iter().chain(&setup) {
        assert!(session.call(line, false).1, "{line}");
    }
    let stopped = "ZADD z NX 2 a;ZADD z GT 1 a;ZADD z XX 1 b;ZADD z LT INCR 1 a;ZREM z b;ZREMRANGEBYSCORE z 5 6;\
        SREM s b;SMOVE s s a;HSETNX h f w;SET k w NX;MSETNX n 1 k 1;EXPIRE k 9 XX;PERSIST k;RENAMENX k z;DEL none";
    for line in stopped.split(';') {
        assert!(!session.call(line, false).1, "{line}");
    }
}

#[test]
fn writes_announce_the_events_of_redis() {
    #[derive(Default)]
    struct Heard(Mutex<Vec<String>>);

    impl Observer for Heard {
        fn is_listening(&self) -> bool {
            true
        }

        fn touched(&self, touch: Touch) {
            self.0
                .lock()
                .extend(touch.event.describe().map(|(name, _)| format!("{name}:{}", touch.key.escape_ascii())));
        }
    }

    let (session, heard) = (Session::new(), Arc::new(Heard::default()));
    session.store.set_observer(heard.clone());
    for (line, events) in [
        ("ZADD z 1 a 2 b 3 c", "zadd:z"),
        ("ZADD z 1 a", ""),
        ("ZADD z 1 a 5 b 3 c", "zadd:z"),
        ("ZADD z INCR 1 a", "zincr:z"),
        ("ZPOPMAX z 2", "zpopmax:z"),
        ("ZUNIONSTORE d 1 z", "zunionstore:d"),
        ("ZRANGESTORE d z 5 6", "del:d"),
        ("ZREMRANGEBYRANK z 0 -1", "zremrangebyrank:z"),
        ("SADD s a b", "sadd:s"),
        ("SMOVE s t a", "srem:s sadd:t"),
        ("EXPIRE t 9", "expire:t"),
        ("SADD t b", "sadd:t"),
        ("SMOVE s t b", "srem:s"),
        ("SET k 1 EX 9", "set:k expire:k"),
        ("GETEX k PERSIST", "persist:k"),
        ("DECR k", "incrby:k"),
        ("RENAME k t", "rename_from:k rename_to:t"),
        ("EXPIRE t 0", "del:t"),
        ("HSETEX h EX 9 FIELDS 2 a 1 b 2", "hset:h hexpire:h"),
        ("HPERSIST h FIELDS 1 a", "hpersist:h"),
        ("HEXPIRE h 0 FIELDS 1 a", "hdel:h"),
        ("SETBIT bits 9 1", "setbit:bits"),
        ("PFADD sketch a b", "pfadd:sketch"),
        ("PFADD sketch a", ""),
        ("RPUSH l a b c d", "rpush:l"),
        ("LMOVE l l2 LEFT RIGHT", "rpush:l2 lpop:l"),
        ("LTRIM l 1 1", "ltrim:l"),
        ("SORT l ALPHA STORE l2", "sortstore:l2"),
        ("XADD x MAXLEN 0 1-1 f v", "xadd:x xtrim:x"),
        ("XGROUP CREATE x g 0", "xgroup-create:x"),
        ("XADD x 2-1 f v", "xadd:x"),
        ("XREADGROUP GROUP g c STREAMS x >", "xgroup-createconsumer:x"),
        ("XACK x g 2-1", ""),
        ("CRDT.CREATE m mc-set", "sadd:m"),
        ("CRDT.CREATE m mc-set", ""),
        (r#"CRDT.MERGE m '{"type":"mc-set","e":[["a",1],["b",2]]}'"#, "sadd:m"),
        (r#"CRDT.MERGE m '{"type":"mc-set","e":[["a",1],["b",1]]}'"#, ""),
        (r#"CRDT.MERGE m '{"type":"mc-set","e":[["a",2],["b",-1]]}'"#, ""),
        ("SADD m a", ""),
        ("SREM m b", ""),
        ("SREM m a", "srem:m"),
        (r#"CRDT.MERGE r '{"value":1,"timestamp":{"physical_time":2,"logical":0},"device_id":"tv"}'"#, "set:r"),
        (r#"CRDT.MERGE r '{"value":1,"timestamp":{"physical_time":2,"logical":0},"device_id":"tv"}'"#, ""),
        (r#"CRDT.MERGE r '{"value":2,"timestamp":{"physical_time":1,"logical":0},"device_id":"tv"}'"#, ""),
    ] {
        session.call(line, false);
        assert_eq!(std::mem::take(&mut *heard.0.lock()).join(" "), events, "{line}");
    }
}

/// A handler that uses a key outside its row's layout panics, so this checks the layouts too.
#[test]
fn any_arguments_get_one_reply_and_an_error_writes_nothing() {
    let words = "z z s s h k n g p or-set tagged new 0 0 1 1 2 2 3 -1 -2 1.5 (1 [a - + inf -inf nan a b * 9223372036854775807 \
        -9223372036854775807 -9223372036854775808 nx xx gt ch incr rev byscore bylex limit withscores weights aggregate \
        min max count match get ex keepttl persist db replace idx km store storedist frommember byradius bybox any \
                 l l x x x left right before by alpha w* # streams group block > $ 1-1 2-* maxlen minid ~ force justid full \
        fields fields members members u8 i64 #1 set incrby overflow fail or not bit bits hll ifeq ifne fnx px highest-first";
    let words: Vec<_> = words.split(' ').collect();
    let rows = COMMANDS.iter().filter(|spec| !spec.needs_connection());
    for (seed, spec) in (0..).zip(rows.cycle().take(3000)) {
        let (session, mut random) = (Session::new(), fastrand::Rng::with_seed(seed));
        let kinds = ["CRDT.CREATE g g-set", "SADD g a 2", "CRDT.CREATE p 2p-set", "SADD p a b", "SREM p a"];
        let plain = ["ZADD z 1 a 2 b inf c", "SADD s a 1", "HSET h a 1 b x", "SET k text", "SET n 1 EX 9"];
        let queues = ["RPUSH l 2 a 1", "XADD x 1-1 a b", "XGROUP CREATE x a 0", "XREADGROUP GROUP a b STREAMS x >"];
        let others = ["SETBIT bits 999 1", "PFADD hll a", "HEXPIRE h 9 FIELDS 1 a", "ZEXPIRE z 9 MEMBERS 1 a"];
        for line in plain.into_iter().chain(kinds).chain(queues).chain(others) {
            session.call(line, false);
        }
        for _ in 0..30 {
            let len = usize::from(spec.arity.unsigned_abs()) + if spec.arity < 0 { random.usize(..5) } else { 0 };
            let arguments = std::iter::repeat_with(|| words[random.usize(..words.len())]);
            let request = spec.name.split('|').chain(arguments).take(len).collect();
            let (reply, wrote) = session.send(&request, false);
            let failed = is_error(&reply);
            assert!(!wrote || (spec.has(flag::WRITE) && !failed), "seed {seed}: {:?}", request.as_request());
        }
    }
}
