//! Lua scripts on real nodes. What a script alone decides is in `scripts.txt`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use redis::Connection;

use crate::harness::{Mesh, Node, PATIENCE, eventually, eventually_eq, render};

const BUSY: &str = "error BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.";
const NO_SCRIPT: &str = "error NOSCRIPT No matching script. Please use EVAL.";

fn send(connection: &mut Connection, words: &[&str]) {
    connection.send_packed_command(&redis::Cmd::new().arg(words).get_packed_command()).unwrap();
}

fn receive(connection: &mut Connection) -> String {
    render(&connection.recv_response().unwrap())
}

fn call(connection: &mut Connection, words: &[&str]) -> String {
    send(connection, words);
    receive(connection)
}

fn eval(connection: &mut Connection, script: &str) -> String {
    call(connection, &["EVAL", script, "1", "key", "arg"])
        .replace(&format!("script: {}, on @user_script:1.", sha(script)), "@")
}

fn sha(script: &str) -> String {
    sha1_smol::Sha1::from(script).digest().to_string()
}

/// Starts an endless script, and gives its connection once the node is busy with it.
fn make_busy(node: &Node, script: &str) -> Connection {
    let mut connection = node.connect();
    assert_eq!(node.run("CONFIG SET lua-time-limit 10"), "OK");
    send(&mut connection, &["EVAL", script, "0"]);
    eventually_eq(|| node.run("GET key"), BUSY);
    connection
}

#[track_caller]
fn assert_starts(reply: String, start: &str) {
    assert!(reply.starts_with(start), "{reply:?} should start with {start:?}");
}

/// Sends inline commands, and checks how the lines that come back end.
#[track_caller]
fn assert_lines(stream: &mut BufReader<TcpStream>, commands: &str, lines: &[&str]) {
    stream.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
    stream.get_mut().write_all(commands.as_bytes()).unwrap();
    for expected in lines {
        let line = stream.lines().next().unwrap().unwrap();
        assert!(line.ends_with(expected), "{line:?} should end with {expected:?}");
    }
}

#[test]
fn scripts_give_the_replies_in_the_table() {
    let node = Node::started(&[]);
    let mut connection = node.connect();
    let lines: Vec<_> =
        include_str!("scripts.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    for case in lines.chunks(2) {
        assert_eq!(eval(&mut connection, case[0]), case[1].trim_start(), "{}", case[0]);
    }
}

#[test]
fn the_command_and_the_shebang_are_checked() {
    let node = Node::started(&[]);
    let (mut connection, write) = (node.connect(), "return redis.call('set', 'k', 1)");
    let (read_only, declared) = (format!("#!lua flags=no-writes\n{write}"), format!("#!lua flags=\n{write}"));
    for (command, script, keys, reply) in [
        ("EVAL", "return 1", "-1", "error ERR Number of keys can't be negative"),
        ("EVAL", "return 1", "1", "error ERR Number of keys can't be greater than number of args"),
        ("EVALSHA", "short", "0", NO_SCRIPT),
        ("EVAL_RO", write, "0", "error ERR Write commands are not allowed from read-only scripts."),
        ("EVAL", &read_only, "0", "error ERR Write commands are not allowed from read-only scripts."),
        ("EVAL_RO", &declared, "0", "error ERR Can not execute a script with write flag using *_ro command."),
        ("EVAL", &declared, "0", "OK"),
        ("EVAL", "#!lua\nerror('x')", "0", "error ERR user_script:2: x"),
        ("EVAL", "#!js\n", "0", "error ERR Unexpected engine in script shebang: #!js"),
        ("EVAL", "#!lua a=b\n", "0", "error ERR Unknown lua shebang option: a=b"),
        ("EVAL", "#!lua flags=allow-oom,x\n", "0", "error ERR Unexpected flag in script shebang: x"),
        ("EVAL", "\x1bLua", "0", "error ERR Error compiling script (new function)"),
    ] {
        assert_starts(call(&mut connection, &[command, script, keys]), reply);
    }
}

#[test]
fn loaded_scripts_stay_until_a_flush_and_sent_ones_make_way() {
    let node = Node::started(&["--lua-memory-limit", "4mb"]);
    let (mut connection, loaded, sent) = (node.connect(), sha("return 'kept'"), sha("return 0"));
    assert_eq!(call(&mut connection, &["SCRIPT", "LOAD", "return 'kept'"]), loaded);
    for number in 0..=500 {
        assert_eq!(node.run(&format!("SCRIPT EXISTS {sent}")), if number == 0 { "[0]" } else { "[1]" });
        assert_eq!(eval(&mut connection, &format!("return {number}")), number.to_string());
    }
    assert_eq!(node.run(&format!("EVALSHA {sent} 0")), NO_SCRIPT);
    assert_eq!(node.run(&format!("EVALSHA_RO {} 0", loaded.to_uppercase())), "kept");
    assert_eq!(node.info("memory", "number_of_cached_scripts"), "501");
    assert_starts(call(&mut connection, &["SCRIPT", "LOAD", &"-".repeat(1 << 20)]), "error OOM too many scripts");
    assert_eq!(node.run("SCRIPT FLUSH ASYNC"), "OK");
    assert_eq!(node.run(&format!("EVALSHA {loaded} 0")), NO_SCRIPT);
}

#[test]
fn a_script_and_its_caller_keep_their_own_settings() {
    let node = Node::started(&[]);
    let open = || BufReader::new(TcpStream::connect(node.port.address).unwrap());
    let (mut client, mut monitor) = (open(), open());
    assert_lines(&mut monitor, "MONITOR\n", &["+OK"]);
    let script = "redis.call('select',1)redis.call('zadd','z',1.5,'a')";
    assert_lines(&mut client, &format!("CLIENT REPLY SKIP\nEVAL \"{script}\" 0\nEXISTS z\n"), &[":0"]);
    monitor.by_ref().lines().map(Result::unwrap).find(|line| line.contains(script)).unwrap();
    assert_lines(&mut monitor, "", &[r#"[0 lua] "select" "1""#, r#"[1 lua] "zadd" "z" "1.5" "a""#]);

    assert_lines(&mut client, "SELECT 1\nHELLO 3\n", &["+OK"]);
    client.by_ref().lines().map(Result::unwrap).find(|line| line == "*0").unwrap();
    let score = "return redis.call('zscore','z','a')";
    let commands = format!("MULTI\nEVAL \"redis.setresp(3) {score}\" 0\nEVAL \"{score}\" 0\nEXEC\n");
    assert_lines(&mut client, &commands, &["+OK", "+QUEUED", "+QUEUED", "*2", ",1.5", "$3", "1.5"]);
}

#[test]
fn an_error_is_counted_once() {
    let node = Node::started(&[]);
    for script in ["redis.call('select',99)", "return(redis.pcall('select',99))", "error('own')"] {
        assert_starts(node.run(&format!("EVAL {script} 0")), "error ERR");
    }
    assert_eq!(node.info("errorstats", "errorstat_ERR"), "count=3");
    assert!(node.info("commandstats", "cmdstat_eval").ends_with("failed_calls=3"));
}

#[test]
fn effects_replicate_whole_across_a_partition_even_if_the_script_fails() {
    const ROUNDS: usize = 200;
    let mesh = Mesh::start("a-b", &[]);
    let transfer =
        "redis.call('decr', 'from') redis.call('incr', 'to') redis.call('sadd', 'drawn', math.random()) error()";
    std::thread::scope(|scope| {
        for node in mesh.running() {
            let (mut writer, mut reader, mesh) = (node.connect(), node.connect(), &mesh);
            scope.spawn(move || {
                for round in 0..ROUNDS {
                    assert_eq!(eval(&mut writer, transfer), "error ERR nil @");
                    if node.name == "a" && round == ROUNDS / 2 {
                        mesh.cut("a", "b");
                    }
                }
                if node.name == "a" {
                    mesh.heal();
                }
            });
            scope.spawn(move || {
                eventually("every transfer has arrived", || {
                    let (from, to): (Option<i64>, Option<i64>) =
                        redis::cmd("MGET").arg(&["from", "to"]).query(&mut reader).unwrap();
                    assert_eq!(from.map(|from| -from), to);
                    to == Some(2 * ROUNDS as i64)
                });
            });
        }
    });
    mesh.sync();
    assert_eq!(mesh["a"].run("CRDT.DIGEST"), mesh["b"].run("CRDT.DIGEST"));
}

#[test]
fn no_script_that_only_reads_outlives_script_kill() {
    let node = Node::started(&[]);
    assert_eq!(node.run("SCRIPT KILL"), "error NOTBUSY No scripts in execution right now.");
    for script in [
        "while true do end",
        "while true do pcall(function() while true do redis.call('ping') end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do xpcall(error, function() while true do end end) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f(n) for i = 1, n > 0 and 9 or 0 do coroutine.wrap(f)(n - 1) end end f(50)",
    ] {
        let mut connection = make_busy(&node, script);
        send(&mut connection, &["PING"]);
        assert_eq!(node.run("WATCH key"), BUSY);
        assert_eq!([node.run("PING"), node.run("EVAL return 0"), node.run("SCRIPT KILL")], [BUSY, BUSY, "OK"]);
        assert_starts(receive(&mut connection), "error ERR Script killed by user with SCRIPT KILL...");
        assert_eq!(receive(&mut connection), "PONG", "{script}");
    }
}

#[test]
fn a_script_that_waits_behind_an_endless_one_is_told_busy() {
    let node = Node::started(&["--busy-reply-threshold", "300"]);
    let mut connection = node.connect();
    send(&mut connection, &["EVAL", "while true do end", "0"]);
    eventually_eq(|| node.run("EVAL return 0"), BUSY);
    assert_eq!(node.run("MULTI"), "OK");
    assert_starts(node.run("EXEC"), "error EXECABORT Transaction discarded because of: BUSY");
}

#[test]
fn a_script_that_wrote_ends_only_with_the_node_and_leaves_nothing() {
    let mut node = Node::started(&[]);
    assert_eq!(node.run("SET key before"), "OK");
    for is_signal in [false, true] {
        let _script = make_busy(&node, "redis.call('set', 'key', 'during') while true do end");
        assert_starts(node.run("SCRIPT KILL"), "error UNKILLABLE");
        if is_signal {
            node.stop();
        } else {
            let mut connection = node.connect();
            send(&mut connection, &["SHUTDOWN", "NOSAVE"]);
            assert!(node.wait().success());
        }
        node.start();
        assert_eq!(node.run("GET key"), "before");
    }
}

#[test]
fn links_stay_up_while_a_script_is_busy() {
    let mut mesh = Mesh::start("a-b", &[]);
    mesh.sync();
    let mut script = make_busy(&mesh["a"], "redis.call('GET', 'key') while true do end");
    assert_eq!(mesh["b"].run("SET key meanwhile"), "OK");
    // The wait outlasts the silence after which a link is dropped.
    assert_eq!(mesh["b"].run("WAIT 1 5000"), "0");
    assert!(!mesh["b"].process().output().contains("lost the link"));
    assert_eq!(mesh["a"].run("SCRIPT KILL"), "OK");
    assert_starts(receive(&mut script), "error ERR Script killed");
    eventually_eq(|| mesh["a"].run("GET key"), "meanwhile");
}

#[test]
fn a_script_that_passes_a_limit_fails_and_the_next_one_runs() {
    let node = Node::started(&["--lua-memory-limit", "2mb"]);
    let (mut connection, no_memory) = (node.connect(), "error ERR not enough memory");
    let wide = "local t = {('x'):rep(1000)} for i = 1, 14 do t = {t, t, t, t} end";
    for (script, reply) in [
        ("return #('x'):rep(2^30)", no_memory),
        ("local t = {} for i = 1, 1e9 do t[i] = {} end", no_memory),
        ("local t = {} for i = 1, 1e9 do t[i] = cjson.decode('[[], {}, \"' .. i .. '\"]') end", no_memory),
        ("local t = {} for i = 1, 1e9 do t[i] = redis.call('time') end", no_memory),
        ("redis.call('setrange', 'big', 3e6, 'x') return #redis.call('get', 'big')", no_memory),
        (&format!("{wide} cjson.encode(t)"), no_memory),
        (&format!("{wide} cmsgpack.pack(t)"), no_memory),
        (&format!("{wide} return t"), "error ERR the reply is larger than lua-memory-limit"),
        ("local t = {} t[1], t[2] = t, t return t", "error ERR reached lua stack limit"),
        ("local s = ('x'):rep(1e5) for i = 1, 1e9 do redis.call('set', i, s) end", "error OOM the script's writes"),
        ("local s = ('x'):rep(5e5) redis.call('del', s, s, s, s, s)", "error ERR the command is larger"),
        ("local function f() ('a'):gsub('a', f) end f()", "error ERR C stack overflow"),
    ] {
        assert_starts(eval(&mut connection, script), reply);
        assert_eq!(eval(&mut connection, "return #('x'):rep(2e5)"), "200000", "after {script}");
    }
    let mut raw = BufReader::new(TcpStream::connect(node.port.address).unwrap());
    let lines = [vec!["*1"; 1000], vec!["-ERR reached lua stack limit"]].concat();
    assert_lines(&mut raw, "EVAL \"local t = {} t[1] = t return t\" 0\n", &lines);
}
