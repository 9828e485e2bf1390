//! The command table. Lookup, arity checks, key locking, COMMAND, the HELP subcommands and the command reference all
//! come from it, so a new command is one row and one handler.
//!
//! A row gives the name, the arity, the flags, the keys, the behaviour under conflict, the handler and a summary.
//! Subcommands directly follow their command.

use super::Conflict::{self, *};
use super::Handler::{self, Blocking, Data, Server};
use super::keys::KeySpec;
use super::keys::layout::*;
use super::spec::flag::*;
use super::{Group, ServerCommand as S, Spec};
use super::{documents, expiry, explain, geo, hash, introspect, keyspace, lcs, object, scan, set, string, zset};

const READ: Flags = READONLY;
/// A write that may use more memory.
const GROW: Flags = WRITE | DENYOOM;
/// Does not depend on the data.
const ANYTIME: Flags = LOADING | STALE;
/// Concerns the connection itself.
const SESSION: Flags = NOSCRIPT | ANYTIME;
const OPERATOR: Flags = ADMIN | SESSION;
const GREETING: Flags = SESSION | FAST | NO_AUTH | ALLOW_BUSY;

#[rustfmt::skip]
const GROUPS: &[(Group, &[Spec])] = &[
    (Group::SortedSet, &[
        row("zadd", -4, GROW | FAST, UPDATES, Assign, Data(zset::zadd), "Adds members or sets their scores; with INCR, increments one."),
        row("zincrby", 4, GROW | FAST, MODIFIES, Increment, Data(zset::zincrby), "Adds to a member's score."),
        row("zrem", -3, WRITE | FAST, DELETES, Remove, Data(zset::zrem), "Removes members."),
        row("zscore", 3, READ | FAST, READS, Read, Data(zset::zscore), "Gets a member's score."),
        row("zmscore", -3, READ | FAST, READS, Read, Data(zset::zmscore), "Gets the scores of several members."),
        row("zcard", 2, READ | FAST, PROBES, Read, Data(zset::zcard), "Counts the members."),
        row("zrank", -3, READ | FAST, READS, Read, Data(zset::zrank), "Gets a member's place, from the lowest score."),
        row("zrevrank", -3, READ | FAST, READS, Read, Data(zset::zrevrank), "Gets a member's place, from the highest score."),
        row("zrandmember", -2, READ, READS, Read, Data(zset::zrandmember), "Picks members at random."),
        row("zscan", -3, READ, READS, Read, Data(scan::zscan), "Walks the members a few at a time."),
        row("zcount", 4, READ | FAST, READS, Read, Data(zset::zcount), "Counts the members between two scores."),
        row("zlexcount", 4, READ | FAST, READS, Read, Data(zset::zlexcount), "Counts the members between two names."),
        row("zrange", -4, READ, READS, Read, Data(zset::zrange), "Lists a range of members by rank, score or name."),
        row("zrevrange", -4, READ, READS, Read, Data(zset::zrevrange), "Lists a range by rank, highest first."),
        row("zrangebyscore", -4, READ, READS, Read, Data(zset::zrangebyscore), "Lists a range by score."),
        row("zrevrangebyscore", -4, READ, READS, Read, Data(zset::zrevrangebyscore), "Lists a range by score, highest first."),
        row("zrangebylex", -4, READ, READS, Read, Data(zset::zrangebylex), "Lists a range by name."),
        row("zrevrangebylex", -4, READ, READS, Read, Data(zset::zrevrangebylex), "Lists a range by name, last first."),
        row("zrangestore", -5, GROW, STORES, Replace, Data(zset::zrangestore), "Stores a range of members in a key."),
        row("zremrangebyrank", 4, WRITE, DELETES, Remove, Data(zset::zremrangebyrank), "Removes a range by rank."),
        row("zremrangebyscore", 4, WRITE, DELETES, Remove, Data(zset::zremrangebyscore), "Removes a range by score."),
        row("zremrangebylex", 4, WRITE, DELETES, Remove, Data(zset::zremrangebylex), "Removes a range by name."),
        row("zpopmin", -2, WRITE | FAST, TAKES, Pop, Data(zset::zpopmin), "Takes the members with the lowest scores."),
        row("zpopmax", -2, WRITE | FAST, TAKES, Pop, Data(zset::zpopmax), "Takes the members with the highest scores."),
        row("zmpop", -4, WRITE, TAKES_N, Pop, Data(zset::zmpop), "Takes members from the first key that has any."),
        row("bzpopmin", -3, WRITE | BLOCKING | FAST, AWAITS_ALL, Pop, Blocking(zset::bzpopmin), "Waits for a member and takes the lowest."),
        row("bzpopmax", -3, WRITE | BLOCKING | FAST, AWAITS_ALL, Pop, Blocking(zset::bzpopmax), "Waits for a member and takes the highest."),
        row("bzmpop", -5, WRITE | BLOCKING, AWAITS_N, Pop, Blocking(zset::bzmpop), "Waits until a key has members and takes some."),
        row("zunion", -3, READ, READS_N, Read, Data(zset::zunion), "Lists the members of any of the keys."),
        row("zinter", -3, READ, READS_N, Read, Data(zset::zinter), "Lists the members that all the keys share."),
        row("zdiff", -3, READ, READS_N, Read, Data(zset::zdiff), "Lists the members that only the first key has."),
        row("zunionstore", -4, GROW, STORES_N, Replace, Data(zset::zunionstore), "Stores the result of ZUNION."),
        row("zinterstore", -4, GROW, STORES_N, Replace, Data(zset::zinterstore), "Stores the result of ZINTER."),
        row("zdiffstore", -4, GROW, STORES_N, Replace, Data(zset::zdiffstore), "Stores the result of ZDIFF."),
        row("zintercard", -3, READ, READS_N, Read, Data(zset::zintercard), "Counts the members that all the keys share."),
    ]),
    (Group::Set, &[
        row("sadd", -3, GROW | FAST, INSERTS, Assign, Data(set::sadd), "Adds members."),
        row("srem", -3, WRITE | FAST, DELETES, Remove, Data(set::srem), "Removes members."),
        row("sismember", 3, READ | FAST, PROBES, Read, Data(set::sismember), "Tests for a member."),
        row("smismember", -3, READ | FAST, READS, Read, Data(set::smismember), "Tests for several members."),
        row("smembers", 2, READ, READS, Read, Data(set::smembers), "Lists the members."),
        row("scard", 2, READ | FAST, PROBES, Read, Data(set::scard), "Counts the members."),
        row("spop", -2, WRITE | FAST, TAKES, Pop, Data(set::spop), "Takes members at random."),
        row("srandmember", -2, READ, READS, Read, Data(set::srandmember), "Picks members at random."),
        row("smove", 4, WRITE | FAST, MOVES, Move, Data(set::smove), "Moves a member to another set."),
        row("sscan", -3, READ, READS, Read, Data(scan::sscan), "Walks the members a few at a time."),
        row("sunion", -2, READ, READS_ALL, Read, Data(set::sunion), "Lists the members of any of the sets."),
        row("sinter", -2, READ, READS_ALL, Read, Data(set::sinter), "Lists the members that all the sets share."),
        row("sdiff", -2, READ, READS_ALL, Read, Data(set::sdiff), "Lists the members that only the first set has."),
        row("sunionstore", -3, GROW, STORES_ALL, Replace, Data(set::sunionstore), "Stores the result of SUNION."),
        row("sinterstore", -3, GROW, STORES_ALL, Replace, Data(set::sinterstore), "Stores the result of SINTER."),
        row("sdiffstore", -3, GROW, STORES_ALL, Replace, Data(set::sdiffstore), "Stores the result of SDIFF."),
        row("sintercard", -3, READ, READS_N, Read, Data(set::sintercard), "Counts the members that all the sets share."),
    ]),
    (Group::String, &[
        row("get", 2, READ | FAST, READS, Read, Data(string::get), "Gets a value."),
        row("set", -3, GROW, SETS, Assign, Data(string::set), "Sets a value and its expiry."),
        row("setnx", 3, GROW | FAST, CREATES, AssignIf, Data(string::msetnx), "Sets a value if the key does not exist."),
        row("setex", 4, GROW, SETS, Assign, Data(string::setex), "Sets a value that lasts some seconds."),
        row("psetex", 4, GROW, SETS, Assign, Data(string::psetex), "Sets a value that lasts some milliseconds."),
        row("getset", 3, GROW | FAST, MODIFIES, Assign, Data(string::getset), "Sets a value and returns the old one."),
        row("getdel", 2, WRITE | FAST, TAKES, Pop, Data(string::getdel), "Gets a value and deletes its key."),
        row("getex", -2, WRITE | FAST, MODIFIES, Expiry, Data(string::getex), "Gets a value and changes its expiry."),
        row("mget", -2, READ | FAST, READS_ALL, Read, Data(string::mget), "Gets several values."),
        row("mset", -3, GROW, SETS_PAIRS, Assign, Data(string::mset), "Sets several values."),
        row("msetnx", -3, GROW, CREATES_PAIRS, AssignIf, Data(string::msetnx), "Sets several values if none of the keys exists."),
        row("append", 3, GROW | FAST, INSERTS, Assign, Data(string::append), "Sets a value to itself and a suffix."),
        row("strlen", 2, READ | FAST, PROBES, Read, Data(string::strlen), "Gets a value's length."),
        row("getrange", 4, READ, READS, Read, Data(string::getrange), "Gets part of a value."),
        row("substr", 4, READ, READS, Read, Data(string::getrange), "Is the old name of GETRANGE."),
        row("setrange", 4, GROW, UPDATES, Assign, Data(string::setrange), "Sets a value to itself with a part overwritten."),
        row("incr", 2, GROW | FAST, MODIFIES, Increment, Data(string::incr), "Adds one to a counter."),
        row("decr", 2, GROW | FAST, MODIFIES, Increment, Data(string::decr), "Subtracts one from a counter."),
        row("incrby", 3, GROW | FAST, MODIFIES, Increment, Data(string::incrby), "Adds an integer to a counter."),
        row("decrby", 3, GROW | FAST, MODIFIES, Increment, Data(string::decrby), "Subtracts an integer from a counter."),
        row("incrbyfloat", 3, GROW | FAST, MODIFIES, Increment, Data(string::incrbyfloat), "Adds a float to a counter."),
        row("lcs", -3, READ, READS_TWO, Read, Data(lcs::lcs), "Finds the longest common subsequence of two values."),
    ]),
    (Group::Hash, &[
        row("hset", -4, GROW | FAST, UPDATES, Assign, Data(hash::hset), "Sets fields."),
        row("hmset", -4, GROW | FAST, UPDATES, Assign, Data(hash::hmset), "Sets fields and replies OK."),
        row("hsetnx", 4, GROW | FAST, INSERTS, AssignIf, Data(hash::hsetnx), "Sets a field if it does not exist."),
        row("hget", 3, READ | FAST, READS, Read, Data(hash::hget), "Gets a field's value."),
        row("hmget", -3, READ | FAST, READS, Read, Data(hash::hmget), "Gets the values of several fields."),
        row("hdel", -3, WRITE | FAST, DELETES, Remove, Data(hash::hdel), "Removes fields."),
        row("hlen", 2, READ | FAST, PROBES, Read, Data(hash::hlen), "Counts the fields."),
        row("hstrlen", 3, READ | FAST, PROBES, Read, Data(hash::hstrlen), "Gets the length of a field's value."),
        row("hexists", 3, READ | FAST, PROBES, Read, Data(hash::hexists), "Tests for a field."),
        row("hkeys", 2, READ, READS, Read, Data(hash::hkeys), "Lists the fields."),
        row("hvals", 2, READ, READS, Read, Data(hash::hvals), "Lists the values."),
        row("hgetall", 2, READ, READS, Read, Data(hash::hgetall), "Lists the fields with their values."),
        row("hincrby", 4, GROW | FAST, MODIFIES, Increment, Data(hash::hincrby), "Adds an integer to a field."),
        row("hincrbyfloat", 4, GROW | FAST, MODIFIES, Increment, Data(hash::hincrbyfloat), "Adds a float to a field."),
        row("hrandfield", -2, READ, READS, Read, Data(hash::hrandfield), "Picks fields at random."),
        row("hscan", -3, READ, READS, Read, Data(scan::hscan), "Walks the fields a few at a time."),
    ]),
    (Group::Geo, &[
        row("geoadd", -5, GROW, UPDATES, Assign, Data(geo::geoadd), "Adds places to a sorted set."),
        row("geopos", -2, READ, READS, Read, Data(geo::geopos), "Gets the coordinates of places."),
        row("geohash", -2, READ, READS, Read, Data(geo::geohash), "Gets the geohashes of places."),
        row("geodist", -4, READ, READS, Read, Data(geo::geodist), "Gets the distance between two places."),
        row("geosearch", -7, READ, READS, Read, Data(geo::geosearch), "Lists the places in a circle or a box."),
        row("geosearchstore", -8, GROW, STORES, Replace, Data(geo::geosearchstore), "Stores the result of GEOSEARCH."),
        row("georadius", -6, GROW, MAY_STORE_6, Replace, Data(geo::georadius), "Lists or stores the places near a point."),
        row("georadius_ro", -6, READ, READS, Read, Data(geo::georadius), "Lists the places near a point."),
        row("georadiusbymember", -5, GROW, MAY_STORE_5, Replace, Data(geo::georadiusbymember), "Lists or stores the places near another."),
        row("georadiusbymember_ro", -5, READ, READS, Read, Data(geo::georadiusbymember), "Lists the places near another."),
    ]),
    (Group::Generic, &[
        row("del", -2, WRITE, DROPS_ALL, Remove, Data(keyspace::del), "Deletes keys."),
        row("unlink", -2, WRITE | FAST, DROPS_ALL, Remove, Data(keyspace::del), "Is the same as DEL."),
        row("exists", -2, READ | FAST, PROBES_ALL, Read, Data(keyspace::exists), "Counts the given keys that exist."),
        row("touch", -2, READ | FAST, PROBES_ALL, Read, Data(keyspace::exists), "Is the same as EXISTS."),
        row("type", 2, READ | FAST, PROBES, Read, Data(keyspace::type_of), "Names a key's type."),
        row("keys", 2, READ | EXCLUSIVE, NO_KEYS, Read, Data(keyspace::keys), "Lists the keys that match a pattern."),
        row("scan", -2, READ, NO_KEYS, Read, Data(scan::scan), "Walks the keys a few at a time."),
        row("randomkey", 1, READ, NO_KEYS, Read, Data(keyspace::randomkey), "Picks a key at random."),
        row("dbsize", 1, READ | FAST | EXCLUSIVE, NO_KEYS, Read, Data(keyspace::dbsize), "Counts the keys of the database."),
        row("flushdb", -1, WRITE | EXCLUSIVE, NO_KEYS, Remove, Data(keyspace::flushdb), "Deletes the keys of the database."),
        row("flushall", -1, WRITE | EXCLUSIVE, NO_KEYS, Remove, Data(keyspace::flushall), "Deletes the keys of every database."),
        row("rename", 3, WRITE, RENAMES, Move, Data(keyspace::rename), "Gives a key another name."),
        row("renamenx", 3, WRITE | FAST, RENAMES, Move, Data(keyspace::renamenx), "Gives a key a name that is not in use."),
        row("copy", -3, GROW | EXCLUSIVE, COPIES, Replace, Data(keyspace::copy), "Copies a key."),
        row("move", 3, WRITE | FAST | EXCLUSIVE, MODIFIES, Move, Data(keyspace::move_key), "Moves a key to another database."),
        row("expire", -3, WRITE | FAST, UPDATES, Expiry, Data(expiry::expire), "Makes a key expire after some seconds."),
        row("pexpire", -3, WRITE | FAST, UPDATES, Expiry, Data(expiry::pexpire), "Makes a key expire after some milliseconds."),
        row("expireat", -3, WRITE | FAST, UPDATES, Expiry, Data(expiry::expireat), "Makes a key expire at a Unix time."),
        row("pexpireat", -3, WRITE | FAST, UPDATES, Expiry, Data(expiry::pexpireat), "Makes a key expire at a Unix time in milliseconds."),
        row("persist", 2, WRITE | FAST, UPDATES, Expiry, Data(expiry::persist), "Keeps a key from expiring."),
        row("ttl", 2, READ | FAST, READS, Read, Data(expiry::ttl), "Gets the seconds that a key has left."),
        row("pttl", 2, READ | FAST, READS, Read, Data(expiry::pttl), "Gets the milliseconds that a key has left."),
        row("expiretime", 2, READ | FAST, READS, Read, Data(expiry::expiretime), "Gets the Unix time at which a key expires."),
        row("pexpiretime", 2, READ | FAST, READS, Read, Data(expiry::pexpiretime), "Gets a key's expiry as a Unix time in milliseconds."),
        container("object", "Inspects a key."),
        row("object|encoding", 3, READ, PROBES_2ND, Read, Data(object::encoding), "Names the encoding that Redis would give a key's contents."),
        row("object|refcount", 3, READ, PROBES_2ND, Read, Data(object::refcount), "Replies 1 for a key that exists: values are never shared."),
        help("object|help"),
    ]),
    (Group::Connection, &[
        server("ping", -1, FAST, S::Ping, "Replies PONG, or with its argument."),
        server("echo", 2, ANYTIME | FAST, S::Echo, "Replies with its argument."),
        server("select", 2, ANYTIME | FAST, S::Select, "Switches to a database."),
        server("hello", -1, GREETING, S::Hello, "Chooses the protocol and describes the server."),
        server("auth", -2, GREETING, S::Auth, "Gives the password."),
        server("quit", -1, GREETING, S::Quit, "Closes the connection."),
        server("reset", 1, GREETING, S::Reset, "Returns the connection to its first state."),
        container("client", "Inspects and controls connections."),
        server("client|id", 2, SESSION, S::ClientId, "Gets the connection's number."),
        server("client|setname", 3, SESSION, S::ClientSetName, "Names the connection."),
        server("client|getname", 2, SESSION, S::ClientGetName, "Gets the connection's name."),
        server("client|setinfo", 4, SESSION, S::ClientSetInfo, "Records the client library's name or version."),
        server("client|list", -2, OPERATOR, S::ClientList, "Describes the connections."),
        server("client|info", 2, SESSION, S::ClientInfo, "Describes this connection."),
        server("client|kill", -3, OPERATOR, S::ClientKill, "Closes connections."),
        server("client|unblock", -3, OPERATOR, S::ClientUnblock, "Ends another connection's wait."),
        server("client|reply", 3, SESSION, S::ClientReply, "Turns replies on or off, or skips one."),
        help("client|help"),
    ]),
    (Group::Server, &[
        server("info", -1, ANYTIME, S::Info, "Reports the node's state and statistics."),
        server("time", 1, ANYTIME | FAST, S::Time, "Gets the node's wall clock."),
        server("role", 1, SESSION | FAST, S::Role, "Reports the node as a master, as every node is."),
        server("shutdown", -1, OPERATOR | NO_MULTI | ALLOW_BUSY, S::Shutdown, "Stops the node."),
        server("save", 1, ADMIN | NOSCRIPT | NO_MULTI, S::Save, "Writes a snapshot and waits for it."),
        server("bgsave", -1, ADMIN | NOSCRIPT, S::BgSave, "Starts a snapshot."),
        server("bgrewriteaof", 1, ADMIN | NOSCRIPT, S::BgRewriteAof, "Starts a snapshot, which lets the log be cut."),
        server("lastsave", 1, ANYTIME | FAST, S::LastSave, "Gets the time of the last snapshot."),
        server("monitor", 1, OPERATOR, S::Monitor, "Streams the commands that this node's clients send."),
        container("config", "Reads and changes settings."),
        server("config|get", -3, OPERATOR, S::ConfigGet, "Gets the settings that match patterns."),
        server("config|set", -4, OPERATOR, S::ConfigSet, "Changes settings on this node."),
        server("config|resetstat", 2, OPERATOR, S::ConfigResetStat, "Zeroes the statistics."),
        help("config|help"),
        container("slowlog", "Reads the record of slow commands."),
        server("slowlog|get", -2, ADMIN | ANYTIME, S::SlowlogGet, "Lists the latest slow commands."),
        server("slowlog|len", 2, ADMIN | ANYTIME, S::SlowlogLen, "Counts the slow commands on record."),
        server("slowlog|reset", 2, ADMIN | ANYTIME, S::SlowlogReset, "Forgets the slow commands."),
        help("slowlog|help"),
        container("memory", "Reports on memory."),
        row("memory|usage", -3, READ, PROBES_2ND, Read, Data(object::memory_usage), "Estimates the bytes that a key takes."),
        help("memory|help"),
        row("command", -1, ANYTIME, NO_KEYS, Local, Data(introspect::info), "Describes every command."),
        row("command|count", 2, ANYTIME, NO_KEYS, Local, Data(introspect::count), "Counts the commands."),
        row("command|list", -2, ANYTIME, NO_KEYS, Local, Data(introspect::list), "Lists the names of commands."),
        row("command|info", -2, ANYTIME, NO_KEYS, Local, Data(introspect::info), "Gives the arity, flags and keys of commands."),
        row("command|docs", -2, ANYTIME, NO_KEYS, Local, Data(introspect::docs), "Gives the summaries of commands."),
        row("command|getkeys", -3, ANYTIME, NO_KEYS, Local, Data(introspect::getkeys), "Finds the keys in a request."),
        row("command|getkeysandflags", -3, ANYTIME, NO_KEYS, Local, Data(introspect::getkeysandflags), "Finds the keys in a request, and their use."),
        help("command|help"),
    ]),
    (Group::Transactions, &[
        server("multi", 1, SESSION | FAST | ALLOW_BUSY, S::Multi, "Starts to queue commands."),
        row("exec", 1, SESSION, NO_KEYS, Atomic, Server(S::Exec), "Runs the queued commands as one."),
        server("discard", 1, SESSION | FAST | ALLOW_BUSY, S::Discard, "Drops the queued commands."),
        row("watch", -2, SESSION | FAST | ALLOW_BUSY, PROBES_ALL, Read, Server(S::Watch), "Makes EXEC fail if this node sees a key change."),
        server("unwatch", 1, SESSION | FAST | ALLOW_BUSY, S::Unwatch, "Stops watching keys."),
    ]),
    (Group::Scripting, &[
        row("eval", -3, NOSCRIPT | STALE, SCRIPT, Atomic, Server(S::Eval), "Runs a Lua script."),
        row("evalsha", -3, NOSCRIPT | STALE, SCRIPT, Atomic, Server(S::EvalSha), "Runs a script that this node has loaded."),
        row("eval_ro", -3, READ | NOSCRIPT | STALE, SCRIPT_RO, Read, Server(S::EvalRo), "Runs a Lua script that may not write."),
        row("evalsha_ro", -3, READ | NOSCRIPT | STALE, SCRIPT_RO, Read, Server(S::EvalShaRo), "Runs a loaded script that may not write."),
        container("script", "Manages this node's scripts."),
        server("script|load", 3, NOSCRIPT | STALE, S::ScriptLoad, "Loads a script and returns its SHA-1."),
        server("script|exists", -3, NOSCRIPT, S::ScriptExists, "Tests whether scripts are loaded."),
        server("script|flush", -2, NOSCRIPT, S::ScriptFlush, "Unloads all scripts."),
        server("script|kill", 2, NOSCRIPT | ALLOW_BUSY, S::ScriptKill, "Stops a running script that has not written."),
        help("script|help"),
        container("function", "Answers as a server without functions does."),
        server("function|flush", -2, NOSCRIPT, S::FunctionFlush, "Replies OK: there are no functions to drop."),
        server("function|list", -2, NOSCRIPT, S::FunctionList, "Replies with an empty list."),
        help("function|help"),
    ]),
    (Group::PubSub, &[
        server("subscribe", -2, PUBSUB | SESSION, S::Subscribe, "Listens to channels."),
        server("psubscribe", -2, PUBSUB | SESSION, S::PSubscribe, "Listens to the channels that match patterns."),
        server("ssubscribe", -2, PUBSUB | SESSION, S::SSubscribe, "Listens to shard channels."),
        server("unsubscribe", -1, PUBSUB | SESSION, S::Unsubscribe, "Stops listening to channels."),
        server("punsubscribe", -1, PUBSUB | SESSION, S::PUnsubscribe, "Stops listening to patterns."),
        server("sunsubscribe", -1, PUBSUB | SESSION, S::SUnsubscribe, "Stops listening to shard channels."),
        row("publish", 3, PUBSUB | ANYTIME | FAST, NO_KEYS, Broadcast, Server(S::Publish), "Sends a message to a channel."),
        row("spublish", 3, PUBSUB | ANYTIME | FAST, NO_KEYS, Broadcast, Server(S::SPublish), "Sends a message to a shard channel."),
        container("pubsub", "Inspects this node's subscriptions."),
        server("pubsub|channels", -2, PUBSUB | ANYTIME, S::PubSubChannels, "Lists the channels that have listeners."),
        server("pubsub|numsub", -2, PUBSUB | ANYTIME, S::PubSubNumSub, "Counts the listeners of channels."),
        server("pubsub|numpat", 2, PUBSUB | ANYTIME, S::PubSubNumPat, "Counts the patterns that have listeners."),
        server("pubsub|shardchannels", -2, PUBSUB | ANYTIME, S::PubSubShardChannels, "Lists the shard channels that have listeners."),
        server("pubsub|shardnumsub", -2, PUBSUB | ANYTIME, S::PubSubShardNumSub, "Counts the listeners of shard channels."),
        help("pubsub|help"),
    ]),
    (Group::Mesh, &[
        server("wait", 3, 0, S::Wait, "Waits until other nodes hold this client's writes."),
        row("crdt.create", -3, GROW | FAST, INSERTS, Merge, Data(documents::create), "Makes an empty set of a kind."),
        row("crdt.merge", 3, GROW, UPDATES, Merge, Data(documents::merge), "Merges a JSON document into a set or a register."),
        row("crdt.export", -2, READ, READS, Read, Data(documents::export), "Gets a set or a string as a JSON document."),
        row("crdt.newest", 4, READ, READS, Read, Data(documents::newest), "Lists a set's members, most recently added first."),
        row("crdt.compact", 3, WRITE, DELETES, Remove, Data(documents::compact), "Drops an or-set's old removed tags."),
        row("crdt.explain", -2, READ, READS, Read, Data(explain::explain), "Lists the live writes behind a value."),
        server("crdt.digest", 1, NOSCRIPT | NO_MULTI, S::CrdtDigest, "Hashes the replicated state."),
        server("crdt.clock", 1, NOSCRIPT | FAST, S::CrdtClock, "Gets a token for all that this node has seen."),
        server("crdt.wait", 3, NOSCRIPT, S::CrdtWait, "Waits until this node has seen what a token stands for."),
        server("crdt.pause", 1, OPERATOR | NO_MULTI, S::CrdtPause, "Drops and refuses all links."),
        server("crdt.resume", 1, OPERATOR | NO_MULTI, S::CrdtResume, "Undoes CRDT.PAUSE."),
        server("crdt.link", -2, OPERATOR | NO_AUTH | NO_MULTI | ALLOW_BUSY, S::CrdtLink, "Turns the connection into a link between nodes."),
        container("crdt.peer", "Manages the members of the mesh."),
        server("crdt.peer|add", 3, OPERATOR, S::CrdtPeerAdd, "Starts to dial an address."),
        server("crdt.peer|remove", 3, OPERATOR, S::CrdtPeerRemove, "Stops dialling an address."),
        server("crdt.peer|list", 2, OPERATOR, S::CrdtPeerList, "Lists the peers."),
        server("crdt.peer|forget", 3, OPERATOR, S::CrdtPeerForget, "Expels a node from the mesh."),
        help("crdt.peer|help"),
    ]),
];

const fn row(
    name: &'static str,
    arity: i8,
    flags: Flags,
    key_specs: &'static [KeySpec],
    conflict: Conflict,
    handler: Handler,
    summary: &'static str,
) -> Spec {
    // These depend on the row's place, and `COMMANDS` fills them in.
    let (group, index, subcommand_count) = (Group::Server, 0, 0);
    let is_subcommand = has_bar(name.as_bytes());
    Spec { name, arity, flags, key_specs, conflict, handler, summary, group, index, subcommand_count, is_subcommand }
}

const fn server(name: &'static str, arity: i8, flags: Flags, command: S, summary: &'static str) -> Spec {
    row(name, arity, flags, NO_KEYS, Local, Server(command), summary)
}

/// A command that is nothing without a subcommand.
const fn container(name: &'static str, summary: &'static str) -> Spec {
    row(name, -2, 0, NO_KEYS, Local, Data(introspect::help), summary)
}

const fn help(name: &'static str) -> Spec {
    row(name, 2, ANYTIME, NO_KEYS, Local, Data(introspect::help), "Lists the subcommands.")
}

const fn has_bar(name: &[u8]) -> bool {
    match name {
        [] => false,
        [first, rest @ ..] => *first == b'|' || has_bar(rest),
    }
}

const fn count_rows(groups: &[(Group, &[Spec])]) -> usize {
    match groups {
        [] => 0,
        [(_, rows), rest @ ..] => rows.len() + count_rows(rest),
    }
}

/// Every command and subcommand.
pub static COMMANDS: [Spec; count_rows(GROUPS)] = {
    let mut table = [GROUPS[0].1[0]; count_rows(GROUPS)];
    let (mut groups, mut index, mut command) = (GROUPS, 0, 0);
    while let [(group, rows), later_groups @ ..] = groups {
        let mut rows = *rows;
        while let [row, later_rows @ ..] = rows {
            table[index] = Spec { group: *group, index, ..*row };
            if row.is_subcommand {
                table[command].subcommand_count += 1
            } else {
                command = index
            }
            (rows, index) = (later_rows, index + 1);
        }
        groups = later_groups;
    }
    table
};
