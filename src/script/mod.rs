//! The Lua interpreters behind EVAL, one for each thread that needs it. They know no sockets and no store: a script's
//! commands go to a [`Host`].
//!
//! Whatever a script does ends, at worst, in an error reply:
//!
//! - `sandbox.lua` builds all that a script can see, and guards the parts of Lua 5.1 that trust their caller.
//! - The allocator refuses Lua's own code memory past the limit. Rust code runs with that refusal off, because Lua
//!   reports it with a `longjmp`, and checks the [`Budget`] as it goes.
//! - Rust code reads tables raw, so it never runs a script's code, and it bounds its own depth.
//!
//! Lua's errors never cross a Rust frame that owns anything, so none of this depends on how panics are handled.
//! `run/machine.rs` alone calls Lua with the refusal on, and says why it may.

mod activity;
mod bit;
mod cache;
mod cjson;
mod cmsgpack;
mod local;
mod native;
mod random;
mod redis;
mod run;
mod sha;
mod shared;
mod shebang;
mod structs;

use std::rc::Rc;
use std::sync::Arc;

use mlua::chunk::ChunkMode;
use mlua::{HookTriggers, Lua, LuaOptions, RegistryKey, StdLib, Table, VmState};

pub use activity::{Activity, not_busy};
pub use cache::Stay;
pub use local::Local;
pub use run::Failure;
pub use sha::Sha;
pub use shared::Scripts;
pub use shebang::Mode;

use crate::error::{Error, Result};
use crate::resp::{Reply, Request};
use native::{Budget, Library};

/// The stack that an interpreter's thread needs. Lua matches patterns, and we walk tables, by recursion.
pub const STACK_BYTES: usize = 64 << 20;
/// How many of Lua's instructions run between two looks at SCRIPT KILL.
const HOOK_INTERVAL: u32 = 1000;
/// Garbage is collected after a script that left this much more memory in use than the last collection did.
const GARBAGE_BYTES: usize = 16 << 20;

/// Runs a script's commands.
pub trait Host {
    /// Writes exactly one reply, and counts it in the statistics if it is an error.
    fn call(&mut self, request: Request, out: &mut Reply);
    /// Counts an error that a call met before it became a command.
    fn count_error(&mut self, error: &Error);
}

/// Tells whether a request names a command, for `redis.acl_check_cmd`.
pub type IsCommand = fn(Request) -> bool;

/// What a script gets as `KEYS` and `ARGV`.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub keys: Request<'a>,
    pub arguments: Request<'a>,
}

/// A compiled script.
pub struct Script {
    pub sha: Sha,
    pub mode: Mode,
    function: RegistryKey,
}

pub struct Interpreter {
    runner: run::Runner,
    budget: Rc<Budget>,
    collected_bytes: usize,
    lua: Lua,
}

impl Interpreter {
    fn new(activity: Arc<Activity>, is_command: IsCommand) -> Result<Self> {
        let interpreter =
            Self::build(activity, is_command).map_err(|error| Error::err(format_args!("cannot start Lua: {error}")))?;
        interpreter.share_usage();
        Ok(interpreter)
    }

    fn build(activity: Arc<Activity>, is_command: IsCommand) -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let (budget, spoken) = (Rc::new(Budget::new(activity)), run::Spoken::default());
        let open = |name: &str| {
            let table = lua.globals().raw_get::<Option<Table>>(name)?.map_or_else(|| lua.create_table(), Ok)?;
            lua.globals().raw_set(name, &table)?;
            mlua::Result::Ok(Library { lua: &lua, budget: &budget, table })
        };
        redis::define(&open("redis")?, &spoken, is_command)?;
        random::define(&open("math")?)?;
        bit::define(&open("bit")?)?;
        open("os")?.define("clock", |_| Ok(cpu_seconds()))?;
        cjson::define(&open("cjson")?)?;
        cmsgpack::define(&open("cmsgpack")?)?;
        structs::define(&open("struct")?)?;

        let private = Library { lua: &lua, budget: &budget, table: lua.create_table()? };
        native::define_error_handling(&private)?;
        let sandbox = || lua.load(include_str!("sandbox.lua")).set_name(native::SANDBOX).call(private.table);
        let runner = run::Runner::new(&lua, &budget, spoken, sandbox)?;
        let watched = budget.clone();
        lua.set_global_hook(HookTriggers::new().every_nth_instruction(HOOK_INTERVAL), move |_, _| {
            watched.check_alive().map(|()| VmState::Continue)
        })?;
        lua.gc_collect()?;
        Ok(Self { runner, budget, collected_bytes: lua.used_memory(), lua })
    }

    pub fn activity(&self) -> Arc<Activity> {
        self.budget.activity.clone()
    }

    fn compile(&mut self, sha: Sha, source: &[u8], memory_limit: usize) -> Result<Script> {
        let (mode, code) = shebang::split(source)?;
        let chunk = self.lua.load(code).set_name("@user_script").set_mode(ChunkMode::Text);
        let compiled = self.budget.enforce(&self.lua, memory_limit, || chunk.into_function());
        let function = compiled.and_then(|function| self.lua.create_registry_value(function));
        self.lua.expire_registry_values();
        self.tidy(memory_limit);
        let failed =
            |error| Error::err(format_args!("Error compiling script (new function): {}", native::describe(&error)));
        Ok(Script { sha, mode, function: function.map_err(failed)? })
    }

    /// Runs a script and writes its reply. Returns the errors in that reply.
    pub fn run(
        &mut self,
        script: &Script,
        inputs: Inputs,
        memory_limit: usize,
        host: &mut dyn Host,
        out: &mut Reply,
    ) -> Vec<Failure> {
        self.budget.activity.begin();
        let failures = self.runner.run(script, inputs, memory_limit, host, out);
        self.budget.activity.end();
        self.tidy(memory_limit);
        failures
    }

    /// Lua collects only while it allocates, so a large script's garbage would stay, and count against the next.
    fn tidy(&mut self, memory_limit: usize) {
        if self.lua.used_memory() > self.collected_bytes + GARBAGE_BYTES.min(memory_limit / 4) {
            self.runner.drop_inputs();
            // Without finalizers and without the limit, a collection cannot fail.
            let _ = self.lua.gc_collect();
            self.collected_bytes = self.lua.used_memory();
        }
        self.share_usage();
    }

    fn share_usage(&self) {
        self.budget.activity.set_memory(self.lua.used_memory());
    }
}

/// The processor time that the node has used.
fn cpu_seconds() -> f64 {
    let used = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    used.tv_sec as f64 + used.tv_nsec as f64 / 1e9
}
