//! What a row of the command table says about a command.

use super::call::{Call, Flow};
use super::keys::KeySpec;
use super::secrets::Secrets;
use super::{Args, Wait, flag};
use crate::error::{Error, Result};
use crate::resp::{Reply, Request};
use crate::store::{Gate, Txn};

#[derive(Clone, Copy, Debug)]
pub struct Spec {
    /// In lower case. A subcommand's is like `client|id`.
    pub name: &'static str,
    /// Its arguments, in the [table's notation](super::syntax).
    pub syntax: &'static str,
    /// The number of words with the name, or, if negative, the least number.
    pub arity: i8,
    pub flags: flag::Flags,
    pub key_specs: &'static [KeySpec],
    /// What a cluster's client or proxy routes it by: its keys, or else its shard channels.
    pub routing: &'static [KeySpec],
    pub conflict: Conflict,
    pub(super) handler: Handler,
    pub(super) secrets: Secrets,
    pub summary: &'static str,
    pub group: Group,
    /// The row's place in [`COMMANDS`](super::COMMANDS).
    pub index: usize,
    /// How many rows after this one are its subcommands.
    pub(super) subcommand_count: usize,
    pub is_subcommand: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Handler {
    /// Needs nothing but the store.
    Data(fn(&mut Args, &mut Txn, &mut Reply) -> Result<()>),
    /// Either replies, or writes nothing and asks to be run again when one of its keys is ready.
    Blocking(fn(&mut Args, &mut Txn, &mut Reply) -> Result<Option<Wait>>),
    /// Needs the connection or the node, and says what the connection does next.
    Server(fn(&mut Call, &mut Args) -> Result<Flow>),
}

impl Spec {
    pub(super) const fn routed_by(self, routing: &'static [KeySpec]) -> Self {
        Self { routing, ..self }
    }

    pub(super) const fn hiding(self, secrets: Secrets) -> Self {
        Self { secrets, ..self }
    }

    /// Its name and arguments, as a manual shows them.
    pub fn usage(&self) -> String {
        let arguments = super::syntax::parse(self.syntax).into_iter().map(|argument| format!(" {argument}"));
        self.name.to_uppercase().replace('|', " ") + &arguments.collect::<String>()
    }

    /// Whether it is nothing without a subcommand.
    pub fn is_container(&self) -> bool {
        self.subcommand_count > 0 && self.arity != -1
    }

    /// Whether the command has any of `flags`.
    #[inline]
    pub fn has(&self, flags: flag::Flags) -> bool {
        self.flags & flags != 0
    }

    /// Whether it, or a script that it runs, may write.
    #[inline]
    pub fn may_write(&self) -> bool {
        self.has(flag::WRITE) || (self.has(flag::RUNS_SCRIPT) && !self.has(flag::READONLY))
    }

    /// Whether the store is not enough to [run](super::run) it.
    #[inline]
    pub fn needs_connection(&self) -> bool {
        matches!(self.handler, Handler::Server(_))
    }

    /// Whether it may change the connection or the node in a way that is not undone with an attempt.
    #[inline]
    pub(crate) fn is_irrevocable(&self) -> bool {
        self.needs_connection() && self.has(flag::NOSCRIPT) && !self.has(flag::RUNS_SCRIPT)
    }

    /// How it holds the store's gate, if it needs the store.
    #[inline]
    pub(crate) fn gate(&self) -> Option<Gate> {
        if self.has(flag::EXCLUSIVE) {
            Some(Gate::Exclusive)
        } else if !self.needs_connection() || self.has(flag::USES_STORE) {
            Some(Gate::Shared)
        } else {
            None
        }
    }

    #[inline]
    pub fn check_arity(&self, request: Request) -> Result<()> {
        let words = usize::from(self.arity.unsigned_abs());
        let fits = if self.arity < 0 { request.len() >= words } else { request.len() == words };
        if fits { Ok(()) } else { Err(Error::arity(self.name)) }
    }

    /// The keys that `request` names. A count of keys that is wrong names none.
    #[inline]
    pub fn keys<'a>(&self, request: Request<'a>) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        self.key_specs.iter().flat_map(move |spec| spec.keys(request))
    }

    /// Those of them that it may write.
    #[inline]
    pub fn written_keys<'a>(&self, request: Request<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.key_specs.iter().filter(|spec| spec.is_written()).flat_map(move |spec| spec.keys(request))
    }

    /// For a subcommand, the name of its command and its own.
    pub fn split_name(&self) -> Option<(&'static str, &'static str)> {
        self.name.split_once('|')
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    SortedSet,
    Set,
    String,
    Hash,
    List,
    Stream,
    Bitmap,
    HyperLogLog,
    Geo,
    Generic,
    Connection,
    Server,
    Transactions,
    Scripting,
    PubSub,
    Mesh,
}

impl Group {
    /// As COMMAND DOCS names it.
    pub fn name(self) -> &'static str {
        match self {
            Self::SortedSet => "sorted-set",
            Self::Set => "set",
            Self::String => "string",
            Self::Hash => "hash",
            Self::List => "list",
            Self::Stream => "stream",
            Self::Bitmap => "bitmap",
            Self::HyperLogLog => "hyperloglog",
            Self::Geo => "geo",
            Self::Generic => "generic",
            Self::Connection => "connection",
            Self::Server => "server",
            Self::Transactions => "transactions",
            Self::Scripting => "scripting",
            Self::PubSub => "pubsub",
            Self::Mesh => "mesh",
        }
    }
}

/// What a command does to concurrent writes on other nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conflict {
    Read,
    Assign,
    AssignIf,
    Increment,
    Remove,
    Pop,
    Insert,
    Deliver,
    Replace,
    Move,
    Expiry,
    Merge,
    Flip,
    Unite,
    Atomic,
    Broadcast,
    Local,
}

impl Conflict {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Read => "Reads what this node has seen.",
            Self::Assign => {
                "The newest assign wins, concurrent increments add to it, and it survives a concurrent remove."
            }
            Self::AssignIf => "An assign whose condition is tested on this node alone, so it is no lock across nodes.",
            Self::Increment => "Concurrent increments all count, and survive a concurrent assign or remove.",
            Self::Remove => "Erases the writes that this node has seen. Concurrent writes survive.",
            Self::Pop => "A remove of what this node chose. Two nodes may hand out the same element.",
            Self::Insert => "Concurrent ones all stay, in the same order on every node.",
            Self::Deliver => "A group's state replicates, and two nodes may deliver the same entry.",
            Self::Replace => "Removes what this node saw at the destination and assigns the result that it computed.",
            Self::Move => {
                "A remove at the source and an assign at the destination. Concurrent writes stay where they were made."
            }
            Self::Expiry => "Of concurrent expiries the longest wins, and none is the longest.",
            Self::Merge => "Concurrent states merge by the set's kind, or by a register's own times.",
            Self::Flip => "Concurrent changes to different bits all count. Of one bit's, the longer history wins.",
            Self::Unite => "Concurrent additions all count.",
            Self::Atomic => "Its writes replicate as effects, and appear on every node together.",
            Self::Broadcast => "Reaches the nodes that are connected now, at most once.",
            Self::Local => "Writes no data.",
        }
    }
}
