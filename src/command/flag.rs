//! Properties of a command, to test with [`Spec::has`](super::Spec::has).

pub type Flags = u32;

// What Redis has too.

pub const WRITE: Flags = 1;
pub const READONLY: Flags = 1 << 1;
/// May use more memory, so it is refused at the memory limit.
pub const DENYOOM: Flags = 1 << 2;
pub const ADMIN: Flags = 1 << 3;
pub const PUBSUB: Flags = 1 << 4;
pub const NOSCRIPT: Flags = 1 << 5;
pub const BLOCKING: Flags = 1 << 6;
pub const LOADING: Flags = 1 << 7;
pub const STALE: Flags = 1 << 8;
pub const FAST: Flags = 1 << 9;
pub const NO_AUTH: Flags = 1 << 10;
pub const NO_MULTI: Flags = 1 << 11;
/// Runs even while a script is busy.
pub const ALLOW_BUSY: Flags = 1 << 12;

// What COMMAND INFO does not name.

/// Needs the whole store, not only the keys that it names, and so takes the gate alone.
pub const EXCLUSIVE: Flags = 1 << 13;
/// In Redis's ACL category `@dangerous`, as every `ADMIN` command is too.
pub const DANGEROUS: Flags = 1 << 14;
/// In the categories of an `ADMIN` command, without being one.
pub const FOR_OPERATORS: Flags = 1 << 15;
/// Needs the connection, and yet reads or writes the store, so it shares the gate.
pub const USES_STORE: Flags = 1 << 16;
/// Refused on a node that its mesh has forgotten, as every `WRITE` and `READONLY` command is too.
pub const NEEDS_MESH: Flags = 1 << 17;
/// Open to another machine in protected mode.
pub const FOR_OUTSIDERS: Flags = 1 << 18;
/// Open to a subscriber that speaks RESP2.
pub const FOR_SUBSCRIBERS: Flags = 1 << 19;
/// Replies with pushes, which CLIENT REPLY does not silence.
pub const PUSHES: Flags = 1 << 20;
/// Changes the database of the commands after it.
pub const SELECTS: Flags = 1 << 21;
/// Runs at once even after MULTI.
pub const NEVER_QUEUED: Flags = 1 << 22;
/// Runs the commands queued since MULTI, and so needs all that they need.
pub const RUNS_QUEUE: Flags = 1 << 23;
/// Runs a script, which may write any key unless the command is `READONLY`.
pub const RUNS_SCRIPT: Flags = 1 << 24;
/// Reads every shard in turn. In a transaction or script it takes the gate alone.
pub const WALKS: Flags = 1 << 25;
/// May write a key of another database.
pub const STRAYS: Flags = 1 << 26;
/// Writes an exclusive key without its baton, unless it is in a transaction or a script.
pub const SHARES: Flags = 1 << 27;
/// Its look at a key does not count as a use of it.
pub const PEEKS: Flags = 1 << 28;
/// Its look does, even after CLIENT NO-TOUCH.
pub const TOUCHES: Flags = 1 << 29;

/// The flags that Redis has too, as COMMAND INFO names them.
pub const NAMES: [(Flags, &str); 13] = [
    (WRITE, "write"),
    (READONLY, "readonly"),
    (DENYOOM, "denyoom"),
    (ADMIN, "admin"),
    (PUBSUB, "pubsub"),
    (NOSCRIPT, "noscript"),
    (BLOCKING, "blocking"),
    (LOADING, "loading"),
    (STALE, "stale"),
    (FAST, "fast"),
    (NO_AUTH, "no_auth"),
    (NO_MULTI, "no_multi"),
    (ALLOW_BUSY, "allow_busy"),
];
