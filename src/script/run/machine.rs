//! Lua's C API, for what every run does: passing `KEYS` and `ARGV`, `redis.call`, and reading the result. Through
//! mlua's handles that costs several times as much as a short script's commands.
//!
//! All the interpreter's `unsafe` is here. Lua raises errors with a `longjmp`, so its API is used in two ways only:
//!
//! - Outside a script the memory limit is off, and only calls that fail for no other reason are made.
//! - Inside a script any call that allocates may jump. It is made from frames of this file that own nothing, and never
//!   while [`Commands`] runs.

use std::cell::Cell;
use std::ffi::c_int;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::rc::Rc;

use mlua::{Error, Function, Lua, RegistryKey, Result, Value, ffi, lua_CFunction, lua_State};

use super::pieces::{Name, Piece, Scalar};
use crate::number::parse_f64;
use crate::resp::{OwnedRequest, Request};
use crate::script::Inputs;
use crate::script::native::Budget;

/// What `redis.call` and `redis.pcall` do.
pub trait Commands {
    /// Runs a command. An error reply is an error if the call `raises`.
    fn call(&mut self, words: Words, raises: bool) -> Result<()>;
    /// The reply to the last call.
    fn reply(&self) -> &[u8];
    /// Fails if the script may not take `more` bytes.
    fn check(&self, more: usize) -> Result<()>;
}

/// What the functions that Lua calls share. Each has its address as its first upvalue.
struct Shared {
    /// Set only while a script runs.
    commands: Cell<Option<NonNull<dyn Commands>>>,
    /// The error that is about to be raised.
    failure: Cell<Option<Error>>,
    /// Whether a script may have written into a read-only table.
    is_soiled: Cell<bool>,
    names: [RegistryKey; Name::TEXTS.len()],
    /// Lua's own functions, behind those of ours.
    insert: lua_CFunction,
    tonumber: lua_CFunction,
}

pub struct Machine {
    shared: Rc<Shared>,
    budget: Rc<Budget>,
    /// These three are what `sandbox.lua` returns.
    globals: RegistryKey,
    report: RegistryKey,
    clean: Function,
    lua: Lua,
}

impl Machine {
    /// Adds its functions to Lua's libraries, and then runs the `sandbox` that hides those.
    pub fn new(lua: &Lua, budget: &Rc<Budget>, sandbox: impl FnOnce() -> Result<mlua::Table>) -> Result<Self> {
        let globals = lua.globals();
        let (redis, table): (mlua::Table, mlua::Table) = (globals.raw_get("redis")?, globals.raw_get("table")?);
        let names: Result<Vec<_>> = Name::TEXTS.iter().map(|&text| lua.create_registry_value(text)).collect();
        let shared = Rc::new(Shared {
            commands: Cell::new(None),
            failure: Cell::new(None),
            is_soiled: Cell::new(false),
            names: names?.try_into().expect("there is a key for each name"),
            insert: builtin(lua, table.raw_get("insert")?)?,
            tonumber: builtin(lua, globals.raw_get("tonumber")?)?,
        });
        // `lua_pcall` makes this message after its protection has ended, so it must find the string there already.
        lua.set_named_registry_value("error in error handling", true)?;

        let (failed, watched) = (shared.clone(), budget.clone());
        let raise =
            lua.create_function(move |lua, ()| watched.outside_lua(lua, || failed.failure.take().map_or(Ok(()), Err)))?;
        let closure = |function: lua_CFunction| {
            let address = mlua::LightUserData(Rc::as_ptr(&shared).cast_mut().cast());
            // SAFETY: the two arguments become the upvalues. `raise` owns `shared`, so the address stays good.
            unsafe { lua.exec_raw::<Function>((address, &raise), |state| ffi::lua_pushcclosure(state, function, 2)) }
        };
        redis.raw_set("call", closure(call::<true>)?)?;
        redis.raw_set("pcall", closure(call::<false>)?)?;
        table.raw_set("insert", closure(insert)?)?;
        globals.raw_set("tonumber", closure(tonumber)?)?;

        let parts = sandbox()?;
        Ok(Self {
            shared,
            budget: budget.clone(),
            globals: lua.create_registry_value(parts.raw_get::<mlua::Table>("globals")?)?,
            report: lua.create_registry_value(parts.raw_get::<Function>("report")?)?,
            clean: parts.raw_get("clean")?,
            lua: lua.clone(),
        })
    }

    /// Runs a script. Its inputs stay in the globals until the next run, or [`Self::drop_inputs`].
    #[inline]
    pub fn run(
        &mut self,
        script: &RegistryKey,
        inputs: Inputs,
        memory_limit: usize,
        commands: &mut dyn Commands,
    ) -> Result<Outcome<'_>> {
        if self.shared.is_soiled.get() {
            self.clean.call::<()>(())?;
            self.shared.is_soiled.set(false);
        }
        let stack = self.set_inputs(inputs.keys, inputs.arguments);
        let state = stack.state;
        // SAFETY: the limit is off outside `lua_pcall`, and an idle stack has room for twenty values. The pointer to
        // `commands` is taken back before its borrow ends, and nothing between can unwind.
        unsafe {
            let returned = Returned { stack, base: ffi::lua_gettop(state) };
            ffi::lua_rawgeti_(state, ffi::LUA_REGISTRYINDEX, self.report.id());
            ffi::lua_rawgeti_(state, ffi::LUA_REGISTRYINDEX, script.id());
            let commands = std::mem::transmute::<NonNull<dyn Commands + '_>, NonNull<dyn Commands>>(commands.into());
            let status = self.budget.enforce(&self.lua, memory_limit, || {
                self.shared.commands.set(Some(commands));
                let status = ffi::lua_pcall(state, 0, 1, -2);
                self.shared.commands.set(None);
                Ok(status)
            })?;
            Ok(match status {
                ffi::LUA_OK => Outcome::Returned(returned),
                _ => Outcome::Raised(self.lua.exec_raw_lua(|lua| lua.pop_value())),
            })
        }
    }

    /// Lets the collector have the last script's `KEYS` and `ARGV`.
    pub fn drop_inputs(&mut self) {
        let none = OwnedRequest::default();
        self.set_inputs(none.as_request(), none.as_request());
    }

    #[inline]
    fn set_inputs(&self, keys: Request, arguments: Request) -> Stack<'_> {
        let stack = Stack { state: self.lua.exec_raw_lua(|lua| lua.state()), shared: &self.shared };
        // SAFETY: the limit is off, `globals` is a table, and the four values that are pushed are popped.
        unsafe {
            ffi::lua_rawgeti_(stack.state, ffi::LUA_REGISTRYINDEX, self.globals.id());
            for (name, words) in [(Name::Keys, keys), (Name::Arguments, arguments)] {
                stack.push_name(name);
                ffi::lua_createtable(stack.state, words.len() as c_int, 0);
                for (word, index) in words.iter().zip(1..=c_int::MAX) {
                    stack.push_scalar(Scalar::Text(word));
                    ffi::lua_rawseti_(stack.state, -2, index);
                }
                ffi::lua_rawset(stack.state, -3);
            }
            ffi::lua_pop(stack.state, 1);
        }
        stack
    }
}

/// The code of one of Lua's own functions. It must have no upvalues.
fn builtin(lua: &Lua, function: Function) -> Result<lua_CFunction> {
    let mut code = None;
    // SAFETY: this only looks at the argument.
    unsafe { lua.exec_raw::<()>(function, |state| code = ffi::lua_tocfunction(state, -1)) }?;
    code.ok_or_else(|| Error::runtime("a builtin is not written in C"))
}

// The functions that Lua calls. Lua gives each a stack with its arguments, and room for twenty more values.

/// `redis.call` if it `RAISES` an error reply, and `redis.pcall` if it returns it.
unsafe extern "C-unwind" fn call<const RAISES: bool>(state: *mut lua_State) -> c_int {
    // SAFETY: `Machine::run` lends `commands` for as long as it is set, and they run no script, so this is the only
    // reference. The words are dropped only after the command. This frame owns nothing.
    unsafe {
        let stack = Stack::of_closure(state);
        let Some(mut commands) = stack.shared.commands.get() else { return 0 };
        let words = Words { state, indices: 1..ffi::lua_gettop(state) + 1, strings: PhantomData };
        let called = stack.shared.attempt(|| commands.as_mut().call(words, RAISES));
        ffi::lua_settop(state, 0);
        let commands = commands.as_ref();
        if called.and_then(|()| stack.push_reply(&mut commands.reply(), commands)).is_none() {
            // The second upvalue raises `failure`, as any function written in Rust would.
            ffi::lua_settop(state, 0);
            ffi::lua_pushvalue(state, ffi::lua_upvalueindex(2));
            ffi::lua_call(state, 0, 1);
        }
        1
    }
}

/// `table.insert`, the only function left to scripts that adds to a table past its metatable.
unsafe extern "C-unwind" fn insert(state: *mut lua_State) -> c_int {
    // SAFETY: Lua's function gets the stack as it came, and this frame owns nothing.
    unsafe {
        let shared = Stack::of_closure(state).shared;
        if ffi::lua_getmetatable(state, 1) != 0 {
            ffi::lua_pop(state, 1);
            shared.is_soiled.set(true);
        }
        (shared.insert)(state)
    }
}

/// `tonumber`. Lua's own calls `strtod` twice, and nearly every script reads its arguments with it.
unsafe extern "C-unwind" fn tonumber(state: *mut lua_State) -> c_int {
    // SAFETY: as for `insert`.
    unsafe {
        if ffi::lua_gettop(state) == 1
            && ffi::lua_type(state, 1) == ffi::LUA_TSTRING
            && let Some(number) = parse_f64(text_at(state, 1))
        {
            ffi::lua_pushnumber(state, number);
            return 1;
        }
        (Stack::of_closure(state).shared.tonumber)(state)
    }
}

impl Shared {
    /// Runs Rust code for a script, and puts its error aside, so that the caller owns nothing.
    #[inline]
    fn attempt(&self, work: impl FnOnce() -> Result<()>) -> Option<()> {
        // A panic must not unwind through Lua.
        let result = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| std::process::abort());
        result.map_err(|error| self.failure.set(Some(error))).ok()
    }
}

/// # Safety
///
/// There must be a string at `index`, and it must stay on the stack for `'s`.
#[inline]
unsafe fn text_at<'s>(state: *mut lua_State, index: c_int) -> &'s [u8] {
    let mut length = 0;
    // SAFETY: Lua neither moves nor changes a string.
    unsafe {
        let start = ffi::lua_tolstring(state, index, &mut length);
        std::slice::from_raw_parts(start.cast(), length)
    }
}

/// The stack of a live Lua thread. Its unsafe methods need room for what they push, and a place where Lua may raise
/// an error if they allocate.
#[derive(Clone, Copy)]
struct Stack<'s> {
    state: *mut lua_State,
    shared: &'s Shared,
}

impl Stack<'_> {
    /// # Safety
    ///
    /// The running function must be one that [`Machine::new`] made.
    #[inline]
    unsafe fn of_closure(state: *mut lua_State) -> Self {
        // SAFETY: its first upvalue is the address, and its second keeps that alive.
        Self { state, shared: unsafe { &*ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)).cast() } }
    }

    #[inline]
    unsafe fn push_name(self, name: Name) {
        // SAFETY: the caller has room.
        unsafe { ffi::lua_rawgeti_(self.state, ffi::LUA_REGISTRYINDEX, self.shared.names[name as usize].id()) }
    }

    #[inline]
    unsafe fn push_scalar(self, scalar: Scalar) {
        // SAFETY: the caller has room, and Lua copies the text.
        unsafe {
            match scalar {
                Scalar::Nil => ffi::lua_pushnil(self.state),
                Scalar::Boolean(truth) => ffi::lua_pushboolean(self.state, truth.into()),
                Scalar::Number(number) => ffi::lua_pushnumber(self.state, number),
                Scalar::Text(text) => ffi::lua_pushlstring_(self.state, text.as_ptr().cast(), text.len()),
            }
        }
    }

    unsafe fn push_fields(self, fields: &[(Name, Scalar)]) {
        // SAFETY: the caller has room for three values.
        unsafe {
            ffi::lua_createtable(self.state, 0, fields.len() as c_int);
            for &(name, value) in fields {
                self.push_name(name);
                self.push_scalar(value);
                ffi::lua_rawset(self.state, -3);
            }
        }
    }

    /// Pushes the reply at the front of `bytes`. After `None` there is a failure to raise, and litter on the stack.
    #[inline]
    unsafe fn push_reply(self, bytes: &mut &[u8], commands: &dyn Commands) -> Option<()> {
        let Some(piece) = Piece::take(bytes) else {
            return self.shared.attempt(|| Err(Error::runtime("the command gave no reply")));
        };
        if let Some(more) = piece.bytes() {
            self.shared.attempt(|| commands.check(more))?;
        }
        // SAFETY: the caller has room for one value.
        unsafe {
            match piece {
                Piece::Plain(scalar) => self.push_scalar(scalar),
                _ => self.push_table(piece, bytes, commands)?,
            }
        }
        Some(())
    }

    #[inline(never)]
    unsafe fn push_table(self, head: Piece, bytes: &mut &[u8], commands: &dyn Commands) -> Option<()> {
        /// A tagged table, its tag, the table within, a key and a value.
        const SLOTS: c_int = 5;
        let state = self.state;
        // SAFETY: room is made first, and each `rawset` has its table below a key and a value.
        unsafe {
            if ffi::lua_checkstack(state, SLOTS) == 0 {
                return self.shared.attempt(|| Err(Error::StackError));
            }
            let tagged = |name, push: &mut dyn FnMut() -> Option<()>| {
                ffi::lua_createtable(state, 0, 1);
                self.push_name(name);
                push().map(|()| ffi::lua_rawset(state, -3))
            };
            match head {
                Piece::Plain(scalar) => self.push_scalar(scalar),
                Piece::Tagged(name, scalar) => self.push_fields(&[(name, scalar)]),
                Piece::Error(text) => {
                    self.push_fields(&[(Name::Err, Scalar::Text(text)), (Name::Counted, Scalar::Boolean(true))]);
                }
                Piece::Verbatim { format, text } => tagged(Name::Verbatim, &mut || {
                    self.push_fields(&[(Name::Format, Scalar::Text(format)), (Name::String, Scalar::Text(text))]);
                    Some(())
                })?,
                Piece::List(length) => {
                    ffi::lua_createtable(state, length as c_int, 0);
                    for index in 1..=length as c_int {
                        self.push_reply(bytes, commands)?;
                        ffi::lua_rawseti_(state, -2, index);
                    }
                }
                Piece::Map(length) | Piece::Set(length) => {
                    let is_map = matches!(head, Piece::Map(_));
                    tagged(if is_map { Name::Map } else { Name::Set }, &mut || {
                        ffi::lua_createtable(state, 0, 0);
                        for _ in 0..length {
                            self.push_reply(bytes, commands)?;
                            match is_map {
                                true => self.push_reply(bytes, commands)?,
                                false => self.push_scalar(Scalar::Boolean(true)),
                            }
                            ffi::lua_rawset(state, -3);
                        }
                        Some(())
                    })?;
                }
            }
        }
        Some(())
    }
}

/// An argument of a command.
pub enum Word<'s> {
    Text(&'s [u8]),
    Number(f64),
    Other,
}

/// The arguments of a call. Reading them allocates nothing.
pub struct Words<'s> {
    state: *mut lua_State,
    indices: std::ops::Range<c_int>,
    strings: PhantomData<&'s [u8]>,
}

impl<'s> Iterator for Words<'s> {
    type Item = Word<'s>;

    #[inline]
    fn next(&mut self) -> Option<Word<'s>> {
        let index = self.indices.next()?;
        // SAFETY: the arguments stay on the stack until `Commands::call` has returned.
        Some(unsafe {
            match ffi::lua_type(self.state, index) {
                ffi::LUA_TSTRING => Word::Text(text_at(self.state, index)),
                ffi::LUA_TNUMBER => Word::Number(ffi::lua_tonumber(self.state, index)),
                _ => Word::Other,
            }
        })
    }
}

// Reading a result. The limit is off and tables are read raw, so nothing here can raise an error. A value is lent to a
// closure, and stays on the stack until that returns.

pub enum Outcome<'s> {
    Returned(Returned<'s>),
    /// What `report` in `sandbox.lua` made of the error, or text if that could not run.
    Raised(Value),
}

/// A script's result, which is at the top of the stack until this is dropped.
pub struct Returned<'s> {
    stack: Stack<'s>,
    base: c_int,
}

impl Returned<'_> {
    #[inline]
    pub fn item(&self) -> Item<'_> {
        // SAFETY: the result is above the error handler, and stays while it is borrowed.
        unsafe { Item::at(self.stack, self.base + 2) }
    }
}

impl Drop for Returned<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is the height at which the run began.
        unsafe { ffi::lua_settop(self.stack.state, self.base) }
    }
}

#[derive(Clone, Copy)]
pub enum Item<'s> {
    Nil,
    Boolean(bool),
    Number(f64),
    Text(&'s [u8]),
    Table(Table<'s>),
    Other,
}

impl<'s> Item<'s> {
    /// # Safety
    ///
    /// There must be a value at `index`, and it must stay there for `'s`.
    #[inline]
    unsafe fn at(stack: Stack<'s>, index: c_int) -> Self {
        let state = stack.state;
        // SAFETY: each value is read as the type that it has.
        unsafe {
            match ffi::lua_type(state, index) {
                ffi::LUA_TNIL => Self::Nil,
                ffi::LUA_TBOOLEAN => Self::Boolean(ffi::lua_toboolean(state, index) != 0),
                ffi::LUA_TNUMBER => Self::Number(ffi::lua_tonumber(state, index)),
                ffi::LUA_TSTRING => Self::Text(text_at(state, index)),
                ffi::LUA_TTABLE => Self::Table(Table { stack, index: ffi::lua_absindex(state, index) }),
                _ => Self::Other,
            }
        }
    }
}

#[derive(Clone, Copy)]
pub struct Table<'s> {
    stack: Stack<'s>,
    index: c_int,
}

impl Table<'_> {
    /// Makes room for a key and a value.
    #[inline]
    fn state(self) -> *mut lua_State {
        // SAFETY: the limit is off.
        let has_room = unsafe { ffi::lua_checkstack(self.stack.state, 2) } != 0;
        assert!(has_room, "a reader bounds its depth");
        self.stack.state
    }

    /// Lends the value that was just pushed, and pops it.
    #[inline]
    unsafe fn lend<T>(self, read: impl FnOnce(Item) -> T) -> T {
        // SAFETY: whatever `read` pushes, it pops.
        unsafe {
            let result = read(Item::at(self.stack, -1));
            ffi::lua_pop(self.stack.state, 1);
            result
        }
    }

    #[inline]
    pub fn field<T>(self, name: Name, read: impl FnOnce(Item) -> T) -> T {
        let state = self.state();
        // SAFETY: there is room, and a table at `index`.
        unsafe {
            self.stack.push_name(name);
            ffi::lua_rawget_(state, self.index);
            self.lend(read)
        }
    }

    #[inline]
    pub fn get<T>(self, position: c_int, read: impl FnOnce(Item) -> T) -> T {
        // SAFETY: as for `field`.
        unsafe {
            ffi::lua_rawgeti_(self.state(), self.index, position);
            self.lend(read)
        }
    }

    /// Visits the keys and values, until `visit` fails.
    #[inline]
    pub fn try_for_each<E>(
        self,
        mut visit: impl FnMut(Item, Item) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let state = self.state();
        // SAFETY: as for `field`. The table does not change, so `lua_next` finds the key that it gave.
        unsafe {
            ffi::lua_pushnil(state);
            while ffi::lua_next(state, self.index) != 0 {
                let key = Item::at(self.stack, -2);
                self.lend(|value| visit(key, value)).inspect_err(|_| ffi::lua_pop(state, 1))?;
            }
        }
        Ok(())
    }
}
