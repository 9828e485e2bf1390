//! EVAL, SCRIPT and FUNCTION.
//!
//! A script locks the keys that it names, and any other as it comes to it. Its writes are one op, even if it fails halfway.

use std::time::Duration;

use crate::command::call::{Call, Flow, Pending};
use crate::command::{self, Args, Conflict, Spec, flag};
use crate::error::{Error, Result};
use crate::logging;
use crate::node::Node;
use crate::resp::{Reply, Request};
use crate::script::{Activity, Host, Inputs, Interpreter, Local, Mode, Script, Sha, Stay, not_busy};
use crate::store::Access;
use crate::time::Tick;

/// How often SCRIPT KILL looks whether the script has ended or become busy.
const KILL_RETRY: Duration = Duration::from_millis(2);

fn with_lua<R>(node: &Node, work: impl FnOnce(&mut Local) -> Result<R>) -> Result<R> {
    Local::with(&node.scripts, |request| command::lookup(request).is_ok(), work)
}

pub fn eval(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let source = args.bytes()?;
    let inputs = parse_inputs(args)?;
    with_lua(call.node, |lua| {
        let script = lua.load(source, Stay::Passing, call.state.config.lua_memory_limit)?;
        run(call, &mut lua.interpreter, args.spec(), &script, inputs)
    })?;
    Ok(Flow::Done)
}

pub fn evalsha(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let missing = || Error::coded("NOSCRIPT No matching script. Please use EVAL.");
    let sha = Sha::parse(args.bytes()?).ok_or_else(missing)?;
    let inputs = parse_inputs(args)?;
    with_lua(call.node, |lua| {
        let script = lua.find(sha, call.state.config.lua_memory_limit)?.ok_or_else(missing)?;
        run(call, &mut lua.interpreter, args.spec(), &script, inputs)
    })?;
    Ok(Flow::Done)
}

fn parse_inputs<'a>(args: &mut Args<'a>) -> Result<Inputs<'a>> {
    let count = usize::try_from(args.integer()?).map_err(|_| Error::err("Number of keys can't be negative"))?;
    let words = args.several(args.len()).and_then(|words| words.split_at(count));
    let (keys, arguments) = words.ok_or_else(|| Error::err("Number of keys can't be greater than number of args"))?;
    Ok(Inputs { keys, arguments })
}

fn run(call: &mut Call, lua: &mut Interpreter, spec: &Spec, script: &Script, inputs: Inputs) -> Result<()> {
    if script.mode == Mode::Writes && call.state.lacks_memory() {
        return Err(call.node.out_of_memory());
    }
    if matches!(script.mode, Mode::Writes | Mode::AllowsOom) {
        if spec.has(flag::READONLY) {
            return Err(Error::err("Can not execute a script with write flag using *_ro command."));
        }
        call.node.check_writable()?;
    }
    let (db, limit, start) = (call.state.db, call.state.config.lua_memory_limit, call.out.len());
    let is_read_only = spec.has(flag::READONLY) || script.mode == Mode::NoWrites;
    if !call.txn()?.begin_joint(db, inputs.keys.iter(), if is_read_only { Access::Read } else { Access::Write }) {
        return Ok(());
    }
    if !is_read_only {
        call.txn()?.need_batons(inputs.keys.iter())?;
    }
    if call.is_set_back() {
        return Ok(());
    }
    let (mut out, activity) = (std::mem::take(call.out), lua.activity());
    let began = Duration::from_micros(call.txn()?.now_micros());
    let mut host = Commands { call, activity: &activity, began, is_read_only, mode: script.mode, has_written: false };
    let failures = lua.run(script, inputs, limit, &mut host, &mut out);
    (*call.out, call.state.db) = (out, db);
    if !call.is_nested && !call.txn()?.stands() || call.is_set_back() {
        return Ok(());
    }
    for failure in failures.iter().filter(|failure| !failure.is_counted) {
        call.node.stats.count_error(&failure.error);
    }
    if call.out.as_bytes().get(start) == Some(&b'-') {
        call.stats.commands[spec.index].failed.add(1);
    }
    Ok(())
}

/// Runs the commands of one script.
struct Commands<'c, 'a, 's> {
    call: &'c mut Call<'a, 's>,
    activity: &'c Activity,
    began: Duration,
    is_read_only: bool,
    mode: Mode,
    has_written: bool,
}

impl Commands<'_, '_, '_> {
    fn admit(&mut self, spec: &Spec, request: Request) -> Result<()> {
        spec.check_arity(request).map_err(|_| Error::err("Wrong number of args calling Redis command from script"))?;
        if spec.has(flag::NOSCRIPT) {
            return Err(Error::err("This Redis command is not allowed from script"));
        }
        if self.is_read_only && (spec.has(flag::WRITE) || spec.conflict == Conflict::Broadcast) {
            return Err(Error::err("Write commands are not allowed from read-only scripts."));
        }
        // What it reads may decide what it writes.
        if !self.is_read_only && self.call.txn()?.has_rules() {
            self.call.txn()?.need_batons(spec.keys(request))?;
        }
        if !spec.has(flag::WRITE) || self.call.is_set_back() {
            return Ok(());
        }
        if self.call.txn()?.written_bytes() > self.call.state.config.lua_memory_limit {
            return Err(Error::coded("OOM the script's writes are larger than lua-memory-limit"));
        }
        // Once it has begun to write, a script is not stopped halfway for the sake of the log or of memory.
        if !self.has_written {
            if self.mode == Mode::Undeclared {
                self.call.state.check_memory(self.call.node, spec)?;
            }
            self.call.node.make_room(request.bytes())?;
            self.activity.begin_writing()?;
            self.has_written = true;
        }
        Ok(())
    }
}

/// For a name that Redis lacks too, the error is Redis's to the letter.
#[cold]
fn unknown_command(request: Request) -> Error {
    const UNKNOWN: &str = "Unknown Redis command called from script";
    let name = command::missing_name(request);
    logging::warn_seldom(format_args!("a script called {:?}, which zmesh does not have", name.replace('|', " ")));
    if command::is_unsupported(&name) {
        Error::err(format_args!("{UNKNOWN}: '{name}' is not supported by zmesh"))
    } else {
        Error::err(UNKNOWN)
    }
}

impl Host for Commands<'_, '_, '_> {
    fn call(&mut self, request: Request, out: &mut Reply) {
        let spec = command::lookup(request).map_err(|_| unknown_command(request));
        let admitted = spec.and_then(|spec| {
            let admitted = self.admit(spec, request).map(|()| spec);
            admitted.inspect_err(|_| self.call.stats.commands[spec.index].rejected.add(1))
        });
        match admitted {
            Ok(spec) => {
                let start = out.len();
                let Call { node, stats, state, txn, .. } = self.call;
                let (txn, clock, script_began) = (txn.as_deref_mut(), &mut Tick::now(), Some(self.began));
                Call { node, stats, state, out, txn, clock, is_nested: true, script_began }.run(spec, request);
                if self.call.is_set_back() {
                    self.activity.abandon();
                    out.truncate(start);
                    out.error(&Error::err("the script is run again"));
                }
            }
            Err(error) => {
                self.count_error(&error);
                out.error(&error);
            }
        }
    }

    fn count_error(&mut self, error: &Error) {
        self.call.node.stats.count_error(error);
    }
}

pub fn load(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let (source, limit) = (args.bytes()?, call.state.config.lua_memory_limit);
    call.out.bulk(with_lua(call.node, |lua| lua.load(source, Stay::Kept, limit))?.sha);
    Ok(Flow::Done)
}

pub fn exists(call: &mut Call, args: &mut Args) -> Result<Flow> {
    call.out.array(args.len());
    args.for_each(|sha| call.out.count(Sha::parse(sha).is_some_and(|sha| call.node.scripts.contains(&sha)).into()));
    Ok(Flow::Done)
}

pub fn flush(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let _ = args.flag("sync") || args.flag("async");
    args.end().map_err(|_| Error::err("SCRIPT FLUSH only support SYNC|ASYNC option"))?;
    call.node.scripts.flush();
    Local::drop_if_flushed();
    call.out.ok();
    Ok(Flow::Done)
}

/// As in Redis, a script that ends within `busy-reply-threshold` is never killed.
pub fn kill(call: &mut Call, _: &mut Args) -> Result<Flow> {
    let (scripts, threshold) = (call.node.scripts.clone(), call.state.config.busy_reply_threshold);
    if call.is_nested {
        // EXEC holds the gate, so no script runs.
        return Err(not_busy());
    }
    let killed = async move {
        while !scripts.has_run_for(threshold) {
            if !scripts.has_run_for(0) {
                return Err(not_busy());
            }
            tokio::time::sleep(KILL_RETRY).await;
        }
        scripts.kill(threshold)
    };
    Ok(Flow::Wait(Pending::work(killed, |(), out| out.ok())))
}

pub fn function_flush(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let _ = args.flag("sync") || args.flag("async");
    args.end().map_err(|_| Error::err("FUNCTION FLUSH only supports SYNC|ASYNC option"))?;
    call.out.ok();
    Ok(Flow::Done)
}

pub fn function_list(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.out.array(0);
    Ok(Flow::Done)
}
