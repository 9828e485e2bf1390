//! The calling thread's interpreter, and the scripts that it has compiled.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use ahash::AHashMap;

use super::cache::{Source, Stay};
use super::shared::Scripts;
use super::{Interpreter, IsCommand, Script, Sha};
use crate::error::{Error, Result};

thread_local! {
    static LOCAL: RefCell<Option<Local>> = const { RefCell::new(None) };
}

pub struct Local {
    compiled: AHashMap<Sha, Compiled>,
    pub interpreter: Interpreter,
    scripts: Arc<Scripts>,
    /// The counts of these in `scripts`, when it last looked.
    flushes: u64,
    drops: u64,
}

struct Compiled {
    script: Rc<Script>,
    source: Arc<Source>,
}

impl Local {
    /// Lends it, and starts it first if need be. The thread needs a stack of [`STACK_BYTES`](super::STACK_BYTES).
    #[inline]
    pub fn with<R>(
        scripts: &Arc<Scripts>,
        is_command: IsCommand,
        work: impl FnOnce(&mut Self) -> Result<R>,
    ) -> Result<R> {
        LOCAL.with(|local| {
            let mut local = local.try_borrow_mut().map_err(|_| Error::err("the command cannot reach Lua here"))?;
            let (flushes, drops) = (scripts.flushes(), scripts.drops());
            local.take_if(|local| local.flushes != flushes || !Arc::ptr_eq(&local.scripts, scripts));
            let local = match &mut *local {
                Some(local) => local,
                None => {
                    let interpreter = Interpreter::new(scripts.add_activity(), is_command)?;
                    local.insert(Self {
                        compiled: AHashMap::new(),
                        interpreter,
                        scripts: scripts.clone(),
                        flushes,
                        drops,
                    })
                }
            };
            if std::mem::replace(&mut local.drops, drops) != drops {
                local.compiled.retain(|_, compiled| !compiled.source.is_dropped());
            }
            work(local)
        })
    }

    /// Frees it if the scripts have been flushed since it was started.
    pub fn drop_if_flushed() {
        LOCAL.with_borrow_mut(|local| local.take_if(|local| local.flushes != local.scripts.flushes()));
    }

    #[inline]
    pub fn find(&mut self, sha: Sha, memory_limit: usize) -> Result<Option<Rc<Script>>> {
        if let Some(Compiled { script, source }) = self.compiled.get(&sha) {
            self.scripts.note_use(source);
            return Ok(Some(script.clone()));
        }
        let Some(source) = self.scripts.source(&sha) else { return Ok(None) };
        self.scripts.note_use(&source);
        let script = Rc::new(self.interpreter.compile(sha, &source.text, memory_limit)?);
        self.compiled.insert(sha, Compiled { script: script.clone(), source });
        Ok(Some(script))
    }

    /// Compiles a script and caches it, unless that is done.
    pub fn load(&mut self, text: &[u8], stay: Stay, memory_limit: usize) -> Result<Rc<Script>> {
        let sha = Sha::of(text);
        let script = match self.find(sha, memory_limit)? {
            Some(script) if stay == Stay::Passing => return Ok(script),
            Some(script) => script,
            None => Rc::new(self.interpreter.compile(sha, text, memory_limit)?),
        };
        let source = self.scripts.add(sha, Arc::new(Source::new(text)), stay, memory_limit)?;
        self.compiled.insert(sha, Compiled { script: script.clone(), source });
        Ok(script)
    }
}
