//! One run of a script: its inputs in, its commands out, and its result as a reply.
//!
//! Most scripts are a few commands long, so what surrounds them decides their speed. A run creates nothing in Lua but
//! `KEYS`, `ARGV` and the replies to its commands.

mod caller;
mod machine;
mod pieces;
mod reply;

use std::rc::Rc;

use mlua::{Lua, Result, Table};

pub use caller::{Spoken, fill};
pub use machine::Word;
pub use reply::Failure;

use super::native::Budget;
use super::{Host, Inputs, Script};
use crate::resp::Reply;
use caller::{Buffers, Caller};
use machine::{Machine, Outcome};

pub struct Runner {
    machine: Machine,
    buffers: Buffers,
    spoken: Spoken,
    budget: Rc<Budget>,
    lua: Lua,
}

impl Runner {
    /// Completes the libraries, and then runs the `sandbox` that hides them.
    pub fn new(
        lua: &Lua,
        budget: &Rc<Budget>,
        spoken: Spoken,
        sandbox: impl FnOnce() -> Result<Table>,
    ) -> Result<Self> {
        let machine = Machine::new(lua, budget, sandbox)?;
        Ok(Self { machine, buffers: Buffers::default(), spoken, budget: budget.clone(), lua: lua.clone() })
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
        let Self { machine, buffers, spoken, budget, lua } = self;
        let start = out.len();
        spoken.take();
        let ran =
            machine.run(&script.function, inputs, memory_limit, &mut Caller { lua, budget, spoken, buffers, host });
        buffers.clear();
        let failure = match ran {
            Ok(Outcome::Returned(result)) => match reply::write(budget, result.item(), spoken.get(), out) {
                Ok(failures) => return failures,
                Err(error) => Err(error),
            },
            Ok(Outcome::Raised(report)) => Failure::raised(&report, script.sha),
            Err(error) => Err(error),
        };
        let failure = failure.unwrap_or_else(|error| Failure::of(&error, script.sha));
        out.truncate(start);
        out.error(&failure.error);
        vec![failure]
    }

    /// Lets the collector have the last script's `KEYS` and `ARGV`.
    pub fn drop_inputs(&mut self) {
        self.machine.drop_inputs();
    }
}
