//! The command table. Lookup, arity checks, key locking, COMMAND, the HELP subcommands and the command reference all
//! come from it, so a new command is one row and one handler.
//!
//! A row gives the name, the [syntax](super::syntax), the arity, the flags, the keys, the behaviour under conflict, the
//! handler and a summary. Subcommands directly follow their command.

use super::Conflict::{self, *};
use super::admin::{describe, exclusive, info, introspect, mesh, node, settings};
use super::call::{Call, Flow};
use super::data::expiry::elements;
use super::data::{
    bits, documents, expiry, explain, geo, hash, hyperloglog, keyspace, lcs, list, object, scan, set, stream, string,
    zset,
};
use super::flag::*;
use super::keys::KeySpec;
use super::keys::layout::*;
use super::secrets::Secrets;
use super::session::{client, connection, link, pubsub, script, tracking, transaction};
use super::spec::Handler::{self, Blocking, Data, Server};
use super::{Args, Group, Spec};
use crate::error::Result;

const READ: Flags = READONLY;
/// A write that may use more memory.
const GROW: Flags = WRITE | DENYOOM;
/// Does not depend on the data.
const ANYTIME: Flags = LOADING | STALE;
/// Concerns the connection itself.
const SESSION: Flags = NOSCRIPT | ANYTIME;
const OPERATOR: Flags = ADMIN | SESSION;
/// Changes which keys are exclusive, or who may write them.
const RULING: Flags = ADMIN | NOSCRIPT | NO_MULTI | USES_STORE | NEEDS_MESH;
const GREETING: Flags = SESSION | FAST | NO_AUTH | ALLOW_BUSY;
const SUBSCRIPTION: Flags = PUBSUB | SESSION | FOR_SUBSCRIBERS | PUSHES;
const EVAL: Flags = NOSCRIPT | STALE | RUNS_SCRIPT | USES_STORE | NEEDS_MESH;

#[rustfmt::skip]
const GROUPS: &[(Group, &[Spec])] = &[
    (Group::SortedSet, &[
        row("zadd", "key [NX | XX] [GT | LT] [CH] [INCR] (score member)...", -4, GROW | FAST, UPDATES, Assign, Data(zset::zadd), "Adds members or sets their scores; with INCR, increments one."),
        row("zincrby", "key increment member", 4, GROW | FAST, MODIFIES, Increment, Data(zset::zincrby), "Adds to a member's score."),
        row("zrem", "key member...", -3, WRITE | FAST, DELETES, Remove, Data(zset::zrem), "Removes members."),
        row("zscore", "key member", 3, READ | FAST, READS, Read, Data(zset::zscore), "Gets a member's score."),
        row("zmscore", "key member...", -3, READ | FAST, READS, Read, Data(zset::zmscore), "Gets the scores of several members."),
        row("zcard", "key", 2, READ | FAST, PROBES, Read, Data(zset::zcard), "Counts the members."),
        row("zrank", "key member [WITHSCORE]", -3, READ | FAST, READS, Read, Data(zset::zrank), "Gets a member's place, from the lowest score."),
        row("zrevrank", "key member [WITHSCORE]", -3, READ | FAST, READS, Read, Data(zset::zrevrank), "Gets a member's place, from the highest score."),
        row("zrandmember", "key [count [WITHSCORES]]", -2, READ, READS, Read, Data(zset::zrandmember), "Picks members at random."),
        row("zscan", "key cursor [MATCH pattern] [COUNT count]", -3, READ, READS, Read, Data(scan::zscan), "Walks the members a few at a time."),
        row("zcount", "key min max", 4, READ | FAST, READS, Read, Data(zset::zcount), "Counts the members between two scores."),
        row("zlexcount", "key min max", 4, READ | FAST, READS, Read, Data(zset::zlexcount), "Counts the members between two names."),
        row("zrange", "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]", -4, READ, READS, Read, Data(zset::zrange), "Lists a range of members by rank, score or name."),
        row("zrevrange", "key start stop [WITHSCORES]", -4, READ, READS, Read, Data(zset::zrevrange), "Lists a range by rank, highest first."),
        row("zrangebyscore", "key min max [WITHSCORES] [LIMIT offset count]", -4, READ, READS, Read, Data(zset::zrangebyscore), "Lists a range by score."),
        row("zrevrangebyscore", "key max min [WITHSCORES] [LIMIT offset count]", -4, READ, READS, Read, Data(zset::zrevrangebyscore), "Lists a range by score, highest first."),
        row("zrangebylex", "key min max [LIMIT offset count]", -4, READ, READS, Read, Data(zset::zrangebylex), "Lists a range by name."),
        row("zrevrangebylex", "key max min [LIMIT offset count]", -4, READ, READS, Read, Data(zset::zrevrangebylex), "Lists a range by name, last first."),
        row("zrangestore", "destination source min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]", -5, GROW, STORES, Replace, Data(zset::zrangestore), "Stores a range of members in a key."),
        row("zremrangebyrank", "key start stop", 4, WRITE, DELETES, Remove, Data(zset::zremrangebyrank), "Removes a range by rank."),
        row("zremrangebyscore", "key min max", 4, WRITE, DELETES, Remove, Data(zset::zremrangebyscore), "Removes a range by score."),
        row("zremrangebylex", "key min max", 4, WRITE, DELETES, Remove, Data(zset::zremrangebylex), "Removes a range by name."),
        row("zpopmin", "key [count]", -2, WRITE | FAST, TAKES, Pop, Data(zset::zpopmin), "Takes the members with the lowest scores."),
        row("zpopmax", "key [count]", -2, WRITE | FAST, TAKES, Pop, Data(zset::zpopmax), "Takes the members with the highest scores."),
        row("zmpop", "numkeys key... <MIN | MAX> [COUNT count]", -4, WRITE, TAKES_N, Pop, Data(zset::zmpop), "Takes members from the first key that has any."),
        row("bzpopmin", "key... timeout", -3, WRITE | BLOCKING | FAST, AWAITS_ALL, Pop, Blocking(zset::bzpopmin), "Waits for a member and takes the lowest."),
        row("bzpopmax", "key... timeout", -3, WRITE | BLOCKING | FAST, AWAITS_ALL, Pop, Blocking(zset::bzpopmax), "Waits for a member and takes the highest."),
        row("bzmpop", "timeout numkeys key... <MIN | MAX> [COUNT count]", -5, WRITE | BLOCKING, AWAITS_N, Pop, Blocking(zset::bzmpop), "Waits until a key has members and takes some."),
        row("zunion", "numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]", -3, READ, READS_N, Read, Data(zset::zunion), "Lists the members of any of the keys."),
        row("zinter", "numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]", -3, READ, READS_N, Read, Data(zset::zinter), "Lists the members that all the keys share."),
        row("zdiff", "numkeys key... [WITHSCORES]", -3, READ, READS_N, Read, Data(zset::zdiff), "Lists the members that only the first key has."),
        row("zunionstore", "destination numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX>]", -4, GROW, STORES_N, Replace, Data(zset::zunionstore), "Stores the result of ZUNION."),
        row("zinterstore", "destination numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX>]", -4, GROW, STORES_N, Replace, Data(zset::zinterstore), "Stores the result of ZINTER."),
        row("zdiffstore", "destination numkeys key...", -4, GROW, STORES_N, Replace, Data(zset::zdiffstore), "Stores the result of ZDIFF."),
        row("zintercard", "numkeys key... [LIMIT limit]", -3, READ, READS_N, Read, Data(zset::zintercard), "Counts the members that all the keys share."),
        row("zexpire", "key seconds [NX | XX | GT | LT] (MEMBERS nummembers member...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes members expire after some seconds."),
        row("zpexpire", "key milliseconds [NX | XX | GT | LT] (MEMBERS nummembers member...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes members expire after some milliseconds."),
        row("zexpireat", "key unix-time-seconds [NX | XX | GT | LT] (MEMBERS nummembers member...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes members expire at a Unix time."),
        row("zpexpireat", "key unix-time-milliseconds [NX | XX | GT | LT] (MEMBERS nummembers member...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes members expire at a Unix time in milliseconds."),
        row("zpersist", "key (MEMBERS nummembers member...)", -5, WRITE | FAST, UPDATES, Expiry, Data(elements::persist), "Keeps members from expiring."),
        row("zttl", "key (MEMBERS nummembers member...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the seconds that members have left."),
        row("zpttl", "key (MEMBERS nummembers member...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the milliseconds that members have left."),
        row("zexpiretime", "key (MEMBERS nummembers member...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the Unix times at which members expire."),
        row("zpexpiretime", "key (MEMBERS nummembers member...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the expiries of members as Unix times in milliseconds."),
    ]),
    (Group::Set, &[
        row("sadd", "key member...", -3, GROW | FAST, INSERTS, Assign, Data(set::sadd), "Adds members."),
        row("srem", "key member...", -3, WRITE | FAST, DELETES, Remove, Data(set::srem), "Removes members."),
        row("sismember", "key member", 3, READ | FAST, PROBES, Read, Data(set::sismember), "Tests for a member."),
        row("smismember", "key member...", -3, READ | FAST, READS, Read, Data(set::smismember), "Tests for several members."),
        row("smembers", "key", 2, READ, READS, Read, Data(set::smembers), "Lists the members."),
        row("scard", "key", 2, READ | FAST, PROBES, Read, Data(set::scard), "Counts the members."),
        row("spop", "key [count]", -2, WRITE | FAST, TAKES, Pop, Data(set::spop), "Takes members at random."),
        row("srandmember", "key [count]", -2, READ, READS, Read, Data(set::srandmember), "Picks members at random."),
        row("smove", "source destination member", 4, WRITE | FAST, MOVES, Move, Data(set::smove), "Moves a member to another set."),
        row("sscan", "key cursor [MATCH pattern] [COUNT count]", -3, READ, READS, Read, Data(scan::sscan), "Walks the members a few at a time."),
        row("sunion", "key...", -2, READ, READS_ALL, Read, Data(set::sunion), "Lists the members of any of the sets."),
        row("sinter", "key...", -2, READ, READS_ALL, Read, Data(set::sinter), "Lists the members that all the sets share."),
        row("sdiff", "key...", -2, READ, READS_ALL, Read, Data(set::sdiff), "Lists the members that only the first set has."),
        row("sunionstore", "destination key...", -3, GROW, STORES_ALL, Replace, Data(set::sunionstore), "Stores the result of SUNION."),
        row("sinterstore", "destination key...", -3, GROW, STORES_ALL, Replace, Data(set::sinterstore), "Stores the result of SINTER."),
        row("sdiffstore", "destination key...", -3, GROW, STORES_ALL, Replace, Data(set::sdiffstore), "Stores the result of SDIFF."),
        row("sintercard", "numkeys key... [LIMIT limit]", -3, READ, READS_N, Read, Data(set::sintercard), "Counts the members that all the sets share."),
        row("sexpire", "key seconds [NX | XX | GT | LT] (MEMBERS nummembers member...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes members expire after some seconds."),
        row("spexpire", "key milliseconds [NX | XX | GT | LT] (MEMBERS nummembers member...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes members expire after some milliseconds."),
        row("sexpireat", "key unix-time-seconds [NX | XX | GT | LT] (MEMBERS nummembers member...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes members expire at a Unix time."),
        row("spexpireat", "key unix-time-milliseconds [NX | XX | GT | LT] (MEMBERS nummembers member...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes members expire at a Unix time in milliseconds."),
        row("spersist", "key (MEMBERS nummembers member...)", -5, WRITE | FAST, UPDATES, Expiry, Data(elements::persist), "Keeps members from expiring."),
        row("sttl", "key (MEMBERS nummembers member...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the seconds that members have left."),
        row("spttl", "key (MEMBERS nummembers member...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the milliseconds that members have left."),
        row("sexpiretime", "key (MEMBERS nummembers member...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the Unix times at which members expire."),
        row("spexpiretime", "key (MEMBERS nummembers member...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the expiries of members as Unix times in milliseconds."),
    ]),
    (Group::String, &[
        row("get", "key", 2, READ | FAST, READS, Read, Data(string::get), "Gets a value."),
        row("set", "key value [NX | XX | IFEQ value | IFNE value | IFDEQ digest | IFDNE digest] [GET] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]", -3, GROW, SETS, Assign, Data(string::set), "Sets a value and its expiry."),
        row("setnx", "key value", 3, GROW | FAST, CREATES, AssignIf, Data(string::msetnx), "Sets a value if the key does not exist."),
        row("setex", "key seconds value", 4, GROW, SETS, Assign, Data(string::setex), "Sets a value that lasts some seconds."),
        row("psetex", "key milliseconds value", 4, GROW, SETS, Assign, Data(string::psetex), "Sets a value that lasts some milliseconds."),
        row("getset", "key value", 3, GROW | FAST, MODIFIES, Assign, Data(string::getset), "Sets a value and returns the old one."),
        row("getdel", "key", 2, WRITE | FAST, TAKES, Pop, Data(string::getdel), "Gets a value and deletes its key."),
        row("getex", "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST]", -2, WRITE | FAST, MODIFIES, Expiry, Data(string::getex), "Gets a value and changes its expiry."),
        row("mget", "key...", -2, READ | FAST, READS_ALL, Read, Data(string::mget), "Gets several values."),
        row("mset", "(key value)...", -3, GROW, SETS_PAIRS, Assign, Data(string::mset), "Sets several values."),
        row("msetnx", "(key value)...", -3, GROW, CREATES_PAIRS, AssignIf, Data(string::msetnx), "Sets several values if none of the keys exists."),
        row("msetex", "numkeys (key value)... [NX | XX] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]", -4, GROW, SETS_N, Assign, Data(string::msetex), "Sets several values with one expiry."),
        row("delex", "key [IFEQ value | IFNE value | IFDEQ digest | IFDNE digest]", -2, WRITE | FAST, DELETES, Remove, Data(string::delex), "Deletes a key, if its value is as given."),
        row("digest", "key", 2, READ | FAST, READS, Read, Data(string::digest), "Gets the hash of a value that IFDEQ and IFDNE compare."),
        row("append", "key value", 3, GROW | FAST, INSERTS, Assign, Data(string::append), "Sets a value to itself and a suffix."),
        row("strlen", "key", 2, READ | FAST, PROBES, Read, Data(string::strlen), "Gets a value's length."),
        row("getrange", "key start end", 4, READ, READS, Read, Data(string::getrange), "Gets part of a value."),
        row("substr", "key start end", 4, READ, READS, Read, Data(string::getrange), "Is the old name of GETRANGE."),
        row("setrange", "key offset value", 4, GROW, UPDATES, Assign, Data(string::setrange), "Sets a value to itself with a part overwritten."),
        row("incr", "key", 2, GROW | FAST, MODIFIES, Increment, Data(string::incr), "Adds one to a counter."),
        row("decr", "key", 2, GROW | FAST, MODIFIES, Increment, Data(string::decr), "Subtracts one from a counter."),
        row("incrby", "key increment", 3, GROW | FAST, MODIFIES, Increment, Data(string::incrby), "Adds an integer to a counter."),
        row("decrby", "key decrement", 3, GROW | FAST, MODIFIES, Increment, Data(string::decrby), "Subtracts an integer from a counter."),
        row("incrbyfloat", "key increment", 3, GROW | FAST, MODIFIES, Increment, Data(string::incrbyfloat), "Adds a float to a counter."),
        row("lcs", "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]", -3, READ, READS_TWO, Read, Data(lcs::lcs), "Finds the longest common subsequence of two values."),
    ]),
    (Group::Hash, &[
        row("hset", "key (field value)...", -4, GROW | FAST, UPDATES, Assign, Data(hash::hset), "Sets fields."),
        row("hmset", "key (field value)...", -4, GROW | FAST, UPDATES, Assign, Data(hash::hmset), "Sets fields and replies OK."),
        row("hsetnx", "key field value", 4, GROW | FAST, INSERTS, AssignIf, Data(hash::hsetnx), "Sets a field if it does not exist."),
        row("hget", "key field", 3, READ | FAST, READS, Read, Data(hash::hget), "Gets a field's value."),
        row("hmget", "key field...", -3, READ | FAST, READS, Read, Data(hash::hmget), "Gets the values of several fields."),
        row("hdel", "key field...", -3, WRITE | FAST, DELETES, Remove, Data(hash::hdel), "Removes fields."),
        row("hlen", "key", 2, READ | FAST, PROBES, Read, Data(hash::hlen), "Counts the fields."),
        row("hstrlen", "key field", 3, READ | FAST, PROBES, Read, Data(hash::hstrlen), "Gets the length of a field's value."),
        row("hexists", "key field", 3, READ | FAST, PROBES, Read, Data(hash::hexists), "Tests for a field."),
        row("hkeys", "key", 2, READ, READS, Read, Data(hash::hkeys), "Lists the fields."),
        row("hvals", "key", 2, READ, READS, Read, Data(hash::hvals), "Lists the values."),
        row("hgetall", "key", 2, READ, READS, Read, Data(hash::hgetall), "Lists the fields with their values."),
        row("hincrby", "key field increment", 4, GROW | FAST, MODIFIES, Increment, Data(hash::hincrby), "Adds an integer to a field."),
        row("hincrbyfloat", "key field increment", 4, GROW | FAST, MODIFIES, Increment, Data(hash::hincrbyfloat), "Adds a float to a field."),
        row("hrandfield", "key [count [WITHVALUES]]", -2, READ, READS, Read, Data(hash::hrandfield), "Picks fields at random."),
        row("hscan", "key cursor [MATCH pattern] [COUNT count] [NOVALUES]", -3, READ, READS, Read, Data(scan::hscan), "Walks the fields a few at a time."),
        row("hgetdel", "key (FIELDS numfields field...)", -5, WRITE | FAST, TAKES, Pop, Data(elements::hgetdel), "Gets fields and removes them."),
        row("hgetex", "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST] (FIELDS numfields field...)", -5, WRITE | FAST, MODIFIES, Expiry, Data(elements::hgetex), "Gets fields and changes their expiry."),
        row("hsetex", "key [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL] (FIELDS numfields (field value)...)", -6, GROW | FAST, UPDATES, Assign, Data(elements::hsetex), "Sets fields with their expiry."),
        row("hexpire", "key seconds [NX | XX | GT | LT] (FIELDS numfields field...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes fields expire after some seconds."),
        row("hpexpire", "key milliseconds [NX | XX | GT | LT] (FIELDS numfields field...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes fields expire after some milliseconds."),
        row("hexpireat", "key unix-time-seconds [NX | XX | GT | LT] (FIELDS numfields field...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes fields expire at a Unix time."),
        row("hpexpireat", "key unix-time-milliseconds [NX | XX | GT | LT] (FIELDS numfields field...)", -6, WRITE | FAST, UPDATES, Expiry, Data(elements::expire), "Makes fields expire at a Unix time in milliseconds."),
        row("hpersist", "key (FIELDS numfields field...)", -5, WRITE | FAST, UPDATES, Expiry, Data(elements::persist), "Keeps fields from expiring."),
        row("httl", "key (FIELDS numfields field...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the seconds that fields have left."),
        row("hpttl", "key (FIELDS numfields field...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the milliseconds that fields have left."),
        row("hexpiretime", "key (FIELDS numfields field...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the Unix times at which fields expire."),
        row("hpexpiretime", "key (FIELDS numfields field...)", -5, READ | FAST, READS, Read, Data(elements::ttl), "Gets the expiries of fields as Unix times in milliseconds."),
    ]),
    (Group::List, &[
        row("lpush", "key element...", -3, GROW | FAST | SHARES, INSERTS, Insert, Data(list::lpush), "Adds elements at the head."),
        row("rpush", "key element...", -3, GROW | FAST | SHARES, INSERTS, Insert, Data(list::rpush), "Adds elements at the tail."),
        row("lpushx", "key element...", -3, GROW | FAST, INSERTS, Insert, Data(list::lpushx), "Adds elements at the head of a list that exists."),
        row("rpushx", "key element...", -3, GROW | FAST, INSERTS, Insert, Data(list::rpushx), "Adds elements at the tail of a list that exists."),
        row("linsert", "key <BEFORE | AFTER> pivot element", 5, GROW, INSERTS, Insert, Data(list::linsert), "Adds an element beside another."),
        row("llen", "key", 2, READ | FAST, PROBES, Read, Data(list::llen), "Counts the elements."),
        row("lindex", "key index", 3, READ, READS, Read, Data(list::lindex), "Gets the element at an index."),
        row("lrange", "key start stop", 4, READ, READS, Read, Data(list::lrange), "Lists a range of elements."),
        row("lpos", "key element [RANK rank] [COUNT count] [MAXLEN length]", -3, READ, READS, Read, Data(list::lpos), "Finds the indexes of an element."),
        row("lset", "key index element", 4, GROW, UPDATES, Assign, Data(list::lset), "Replaces the element at an index."),
        row("lrem", "key count element", 4, WRITE, DELETES, Remove, Data(list::lrem), "Removes elements by their value."),
        row("ltrim", "key start stop", 4, WRITE, DELETES, Remove, Data(list::ltrim), "Removes all but a range."),
        row("lpop", "key [count]", -2, WRITE | FAST, TAKES, Pop, Data(list::lpop), "Takes elements from the head."),
        row("rpop", "key [count]", -2, WRITE | FAST, TAKES, Pop, Data(list::rpop), "Takes elements from the tail."),
        row("lmpop", "numkeys key... <LEFT | RIGHT> [COUNT count]", -4, WRITE, TAKES_N, Pop, Data(list::lmpop), "Takes elements from the first key that has any."),
        row("lmove", "source destination <LEFT | RIGHT> <LEFT | RIGHT>", 5, GROW, MOVES, Pop, Data(list::lmove), "Moves an element from an end of one list to an end of another."),
        row("rpoplpush", "source destination", 3, GROW, MOVES, Pop, Data(list::rpoplpush), "Moves an element from the tail of one list to the head of another."),
        row("blpop", "key... timeout", -3, WRITE | BLOCKING, AWAITS_ALL, Pop, Blocking(list::blpop), "Waits for an element and takes it from the head."),
        row("brpop", "key... timeout", -3, WRITE | BLOCKING, AWAITS_ALL, Pop, Blocking(list::brpop), "Waits for an element and takes it from the tail."),
        row("blmpop", "timeout numkeys key... <LEFT | RIGHT> [COUNT count]", -5, WRITE | BLOCKING, AWAITS_N, Pop, Blocking(list::blmpop), "Waits until a key has elements and takes some."),
        row("blmove", "source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout", 6, GROW | BLOCKING, MOVES, Pop, Blocking(list::blmove), "Waits for an element and does as LMOVE."),
        row("brpoplpush", "source destination timeout", 4, GROW | BLOCKING, MOVES, Pop, Blocking(list::brpoplpush), "Waits for an element and does as RPOPLPUSH."),
    ]),
    (Group::Stream, &[
        row("xadd", "key [NOMKSTREAM] [<MAXLEN | MINID> [operator] threshold [LIMIT count]] id (field value)...", -5, GROW | FAST, UPDATES, Insert, Data(stream::xadd), "Adds an entry, and may trim the stream."),
        row("xlen", "key", 2, READ | FAST, PROBES, Read, Data(stream::xlen), "Counts the entries."),
        row("xrange", "key start end [COUNT count]", -4, READ, READS, Read, Data(stream::xrange), "Lists the entries between two ids."),
        row("xrevrange", "key end start [COUNT count]", -4, READ, READS, Read, Data(stream::xrevrange), "Lists the entries between two ids, last first."),
        row("xread", "[COUNT count] [BLOCK milliseconds] (STREAMS key... id...)", -4, READ | BLOCKING, READS_STREAMS, Read, Blocking(stream::xread), "Lists the entries after an id, and may wait for some."),
        row("xdel", "key id...", -3, WRITE | FAST, DELETES, Remove, Data(stream::xdel), "Removes entries."),
        row("xtrim", "key <MAXLEN | MINID> [operator] threshold [LIMIT count]", -4, WRITE, DELETES, Remove, Data(stream::xtrim), "Removes the oldest entries."),
        row("xsetid", "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID id]", -3, GROW | FAST, UPDATES, Deliver, Data(stream::xsetid), "Sets a stream's last id and its counts."),
        container("xgroup", "Manages a stream's consumer groups."),
        row("xgroup|create", "key group id [MKSTREAM] [ENTRIESREAD entries-read]", -5, GROW, INSERTS_2ND, Deliver, Data(stream::create_group), "Makes a group."),
        row("xgroup|setid", "key group id [ENTRIESREAD entries-read]", -5, WRITE, UPDATES_2ND, Deliver, Data(stream::set_group_id), "Sets where a group delivers from."),
        row("xgroup|destroy", "key group", 4, WRITE, DELETES_2ND, Remove, Data(stream::destroy_group), "Removes a group."),
        row("xgroup|createconsumer", "key group consumer", 5, GROW, INSERTS_2ND, Deliver, Data(stream::create_consumer), "Adds a consumer to a group."),
        row("xgroup|delconsumer", "key group consumer", 5, WRITE, DELETES_2ND, Remove, Data(stream::delete_consumer), "Removes a consumer and its pending entries."),
        help("xgroup|help"),
        row("xreadgroup", "(GROUP group consumer) [COUNT count] [BLOCK milliseconds] [NOACK] (STREAMS key... id...)", -7, WRITE | BLOCKING, DELIVERS, Deliver, Blocking(stream::xreadgroup), "Delivers entries to a consumer, and may wait for some."),
        row("xack", "key group id...", -4, WRITE | FAST, UPDATES, Remove, Data(stream::xack), "Acknowledges pending entries."),
        row("xpending", "key group [[IDLE milliseconds] start end count [consumer]]", -3, READ, READS, Read, Data(stream::xpending), "Counts or lists the pending entries."),
        row("xclaim", "key group consumer min-idle-time id... [IDLE milliseconds] [TIME unix-time-milliseconds] [RETRYCOUNT retries] [FORCE] [JUSTID] [LASTID last-id]", -6, WRITE | FAST, UPDATES, Deliver, Data(stream::xclaim), "Gives pending entries to another consumer."),
        row("xautoclaim", "key group consumer min-idle-time start [COUNT count] [JUSTID]", -6, WRITE | FAST, DELETES, Deliver, Data(stream::xautoclaim), "Does so for those that have been idle."),
        container("xinfo", "Inspects a stream."),
        row("xinfo|stream", "key [FULL [COUNT count]]", -3, READ, READS_2ND, Read, Data(stream::describe_stream), "Describes a stream."),
        row("xinfo|groups", "key", 3, READ, READS_2ND, Read, Data(stream::describe_groups), "Describes its groups."),
        row("xinfo|consumers", "key group", 4, READ, READS_2ND, Read, Data(stream::describe_consumers), "Describes a group's consumers."),
        help("xinfo|help"),
    ]),
    (Group::Bitmap, &[
        row("setbit", "key offset value", 4, GROW, MODIFIES, Flip, Data(bits::setbit), "Sets or clears a bit."),
        row("getbit", "key offset", 3, READ | FAST, READS, Read, Data(bits::getbit), "Gets a bit."),
        row("bitcount", "key [start end [BYTE | BIT]]", -2, READ, READS, Read, Data(bits::bitcount), "Counts the bits that are set."),
        row("bitpos", "key bit [start [end [BYTE | BIT]]]", -3, READ, READS, Read, Data(bits::bitpos), "Finds the first bit that is set or clear."),
        row("bitop", "<AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE> destination key...", -4, GROW, STORES_2ND, Replace, Data(bits::bitop), "Stores a combination of bitmaps."),
        row("bitfield", "key [GET encoding offset | SET encoding offset value | INCRBY encoding offset increment | OVERFLOW <WRAP | SAT | FAIL>]...", -2, GROW, MODIFIES, Flip, Data(bits::bitfield), "Gets, sets and adds to integers within a string."),
        row("bitfield_ro", "key [GET encoding offset]...", -2, READ | FAST, READS, Read, Data(bits::bitfield), "Gets integers within a string."),
    ]),
    (Group::HyperLogLog, &[
        row("pfadd", "key [element...]", -2, GROW | FAST, INSERTS, Unite, Data(hyperloglog::pfadd), "Adds elements to a sketch."),
        row("pfcount", "key...", -2, READ, READS_ALL, Read, Data(hyperloglog::pfcount), "Estimates how many different elements some sketches have had."),
        row("pfmerge", "destination [source...]", -2, GROW, UNITES, Unite, Data(hyperloglog::pfmerge), "Adds sketches to another."),
    ]),
    (Group::Geo, &[
        row("geoadd", "key [NX | XX] [CH] (longitude latitude member)...", -5, GROW, UPDATES, Assign, Data(geo::geoadd), "Adds places to a sorted set."),
        row("geopos", "key [member...]", -2, READ, READS, Read, Data(geo::geopos), "Gets the coordinates of places."),
        row("geohash", "key [member...]", -2, READ, READS, Read, Data(geo::geohash), "Gets the geohashes of places."),
        row("geodist", "key member1 member2 [M | KM | FT | MI]", -4, READ, READS, Read, Data(geo::geodist), "Gets the distance between two places."),
        row("geosearch", "key <FROMMEMBER member | FROMLONLAT longitude latitude> <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]", -7, READ, READS, Read, Data(geo::geosearch), "Lists the places in a circle or a box."),
        row("geosearchstore", "destination source <FROMMEMBER member | FROMLONLAT longitude latitude> <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> [ASC | DESC] [COUNT count [ANY]] [STOREDIST]", -8, GROW, STORES, Replace, Data(geo::geosearchstore), "Stores the result of GEOSEARCH."),
        row("georadius", "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]", -6, GROW, MAY_STORE_6, Replace, Data(geo::georadius), "Lists or stores the places near a point."),
        row("georadius_ro", "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]", -6, READ, READS, Read, Data(geo::georadius), "Lists the places near a point."),
        row("georadiusbymember", "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]", -5, GROW, MAY_STORE_5, Replace, Data(geo::georadiusbymember), "Lists or stores the places near another."),
        row("georadiusbymember_ro", "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]", -5, READ, READS, Read, Data(geo::georadiusbymember), "Lists the places near another."),
    ]),
    (Group::Generic, &[
        row("del", "key...", -2, WRITE, DROPS_ALL, Remove, Data(keyspace::del), "Deletes keys."),
        row("unlink", "key...", -2, WRITE | FAST, DROPS_ALL, Remove, Data(keyspace::del), "Is the same as DEL."),
        row("exists", "key...", -2, READ | FAST | PEEKS, PROBES_ALL, Read, Data(keyspace::exists), "Counts the given keys that exist."),
        row("touch", "key...", -2, READ | FAST | TOUCHES, PROBES_ALL, Read, Data(keyspace::exists), "Does as EXISTS, and counts as a use of the keys."),
        row("type", "key", 2, READ | FAST | PEEKS, PROBES, Read, Data(keyspace::type_of), "Names a key's type."),
        row("keys", "pattern", 2, READ | EXCLUSIVE | DANGEROUS, NO_KEYS, Read, Data(keyspace::keys), "Lists the keys that match a pattern."),
        row("scan", "cursor [MATCH pattern] [COUNT count] [TYPE type]", -2, READ | WALKS, NO_KEYS, Read, Data(scan::scan), "Walks the keys a few at a time."),
        row("randomkey", "", 1, READ | WALKS, NO_KEYS, Read, Data(keyspace::randomkey), "Picks a key at random."),
        row("dbsize", "", 1, READ | FAST | EXCLUSIVE, NO_KEYS, Read, Data(keyspace::dbsize), "Counts the keys of the database."),
        row("flushdb", "[ASYNC | SYNC]", -1, WRITE | EXCLUSIVE | DANGEROUS, NO_KEYS, Remove, Data(keyspace::flushdb), "Deletes the keys of the database."),
        row("flushall", "[ASYNC | SYNC]", -1, WRITE | EXCLUSIVE | DANGEROUS, NO_KEYS, Remove, Data(keyspace::flushall), "Deletes the keys of every database."),
        row("rename", "key newkey", 3, WRITE, RENAMES, Move, Data(keyspace::rename), "Gives a key another name."),
        row("renamenx", "key newkey", 3, WRITE | FAST, RENAMES, Move, Data(keyspace::renamenx), "Gives a key a name that is not in use."),
        row("copy", "source destination [DB db] [REPLACE]", -3, GROW | STRAYS, COPIES, Replace, Data(keyspace::copy), "Copies a key."),
        row("move", "key db", 3, WRITE | FAST | STRAYS, MODIFIES, Move, Data(keyspace::move_key), "Moves a key to another database."),
        row("sort", "key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC | DESC] [ALPHA] [STORE destination]", -2, GROW | DANGEROUS, SORTS, Replace, Data(list::sort), "Sorts a list, a set or a sorted set, and may store that as a list."),
        row("sort_ro", "key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC | DESC] [ALPHA]", -2, READ | DANGEROUS, READS, Read, Data(list::sort), "Sorts a list, a set or a sorted set."),
        row("expire", "key seconds [NX | XX | GT | LT]", -3, WRITE | FAST, UPDATES, Expiry, Data(expiry::expire), "Makes a key expire after some seconds."),
        row("pexpire", "key milliseconds [NX | XX | GT | LT]", -3, WRITE | FAST, UPDATES, Expiry, Data(expiry::pexpire), "Makes a key expire after some milliseconds."),
        row("expireat", "key unix-time-seconds [NX | XX | GT | LT]", -3, WRITE | FAST, UPDATES, Expiry, Data(expiry::expireat), "Makes a key expire at a Unix time."),
        row("pexpireat", "key unix-time-milliseconds [NX | XX | GT | LT]", -3, WRITE | FAST, UPDATES, Expiry, Data(expiry::pexpireat), "Makes a key expire at a Unix time in milliseconds."),
        row("persist", "key", 2, WRITE | FAST, UPDATES, Expiry, Data(expiry::persist), "Keeps a key from expiring."),
        row("ttl", "key", 2, READ | FAST | PEEKS, READS, Read, Data(expiry::ttl), "Gets the seconds that a key has left."),
        row("pttl", "key", 2, READ | FAST | PEEKS, READS, Read, Data(expiry::pttl), "Gets the milliseconds that a key has left."),
        row("expiretime", "key", 2, READ | FAST | PEEKS, READS, Read, Data(expiry::expiretime), "Gets the Unix time at which a key expires."),
        row("pexpiretime", "key", 2, READ | FAST | PEEKS, READS, Read, Data(expiry::pexpiretime), "Gets a key's expiry as a Unix time in milliseconds."),
        container("object", "Inspects a key."),
        row("object|encoding", "key", 3, READ | PEEKS, PROBES_2ND, Read, Data(object::encoding), "Names the encoding that Redis would give a key's contents."),
        row("object|refcount", "key", 3, READ | PEEKS, PROBES_2ND, Read, Data(object::refcount), "Replies 1 for a key that exists: values are never shared."),
        row("object|idletime", "key", 3, READ | PEEKS, PROBES_2ND, Read, Data(object::idle_time), "Gets the seconds since a client of this node used a key."),
        row("object|freq", "key", 3, READ | PEEKS, PROBES_2ND, Read, Data(object::frequency), "Gets how often this node's clients use a key, on a scale that ends at 255."),
        help("object|help"),
    ]),
    (Group::Connection, &[
        server("ping", "[message]", -1, FAST | FOR_SUBSCRIBERS, connection::ping, "Replies PONG, or with its argument."),
        server("echo", "message", 2, ANYTIME | FAST, connection::echo, "Replies with its argument."),
        server("select", "db", 2, ANYTIME | FAST | SELECTS, connection::select, "Switches to a database."),
        server("hello", "[protover [AUTH username password] [SETNAME name]]", -1, GREETING, connection::hello, "Chooses the protocol and describes the server.").hiding(Secrets::Credentials),
        server("auth", "[username] password", -2, GREETING, connection::auth, "Gives the password.").hiding(Secrets::Arguments),
        server("quit", "", -1, GREETING | FOR_SUBSCRIBERS | NEVER_QUEUED, connection::quit, "Closes the connection."),
        server("reset", "", 1, GREETING | FOR_SUBSCRIBERS | NEVER_QUEUED, connection::reset, "Returns the connection to its first state."),
        container("client", "Inspects and controls connections."),
        server("client|id", "", 2, SESSION, client::id, "Gets the connection's number."),
        server("client|setname", "name", 3, SESSION, client::set_name, "Names the connection."),
        server("client|getname", "", 2, SESSION, client::get_name, "Gets the connection's name."),
        server("client|setinfo", "<LIB-NAME name | LIB-VER version>", 4, SESSION, client::set_info, "Records the client library's name or version."),
        server("client|list", "[TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [ID client-id...]", -2, OPERATOR, client::list, "Describes the connections."),
        server("client|info", "", 2, SESSION, client::info, "Describes this connection."),
        server("client|kill", "<address | <ID client-id | TYPE type | USER username | ADDR address | LADDR address | SKIPME <YES | NO>>...>", -3, OPERATOR, client::kill, "Closes connections."),
        server("client|unblock", "client-id [TIMEOUT | ERROR]", -3, OPERATOR, client::unblock, "Ends another connection's wait."),
        server("client|reply", "<ON | OFF | SKIP>", 3, SESSION, client::reply, "Turns replies on or off, or skips one."),
        server("client|pause", "timeout [WRITE | ALL]", -3, OPERATOR, client::pause, "Holds up this node's clients for some milliseconds."),
        server("client|unpause", "", 2, OPERATOR, client::unpause, "Ends that."),
        server("client|no-evict", "<ON | OFF>", 3, OPERATOR, client::no_evict, "Replies OK: no connection is ever closed to make room."),
        server("client|no-touch", "<ON | OFF>", 3, SESSION, client::no_touch, "Stops the connection's commands from counting as uses of their keys."),
        server("client|tracking", "<ON | OFF> [REDIRECT client-id] [PREFIX prefix]... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]", -3, SESSION, tracking::tracking, "Asks to be told when keys change, for a cache in the client."),
        server("client|caching", "<YES | NO>", 3, SESSION, tracking::caching, "Says whether the next command's keys are tracked."),
        server("client|getredir", "", 2, SESSION, tracking::get_redirect, "Gets the client that is told in this one's place."),
        server("client|trackinginfo", "", 2, SESSION, tracking::info, "Describes the connection's tracking."),
        help("client|help"),
    ]),
    (Group::Server, &[
        server("info", "[section...]", -1, ANYTIME | DANGEROUS | USES_STORE | WALKS, info::info, "Reports the node's state and statistics."),
        server("time", "", 1, ANYTIME | FAST, node::time, "Gets the node's time."),
        server("role", "", 1, SESSION | FAST | FOR_OPERATORS, node::role, "Reports the node as a master, as every node is."),
        server("shutdown", "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]", -1, OPERATOR | NO_MULTI | ALLOW_BUSY, node::shutdown, "Stops the node."),
        server("save", "", 1, ADMIN | NOSCRIPT | NO_MULTI, node::save, "Writes a snapshot and waits for it."),
        server("bgsave", "[SCHEDULE]", -1, ADMIN | NOSCRIPT, node::background_save, "Starts a snapshot."),
        server("bgrewriteaof", "", 1, ADMIN | NOSCRIPT, node::rewrite_log, "Starts a snapshot, which lets the log be cut."),
        server("lastsave", "", 1, ANYTIME | FAST | FOR_OPERATORS, node::last_save, "Gets the time of the last snapshot."),
        server("monitor", "", 1, OPERATOR, node::monitor, "Streams the commands that this node's clients send."),
        container("config", "Reads and changes settings."),
        server("config|get", "pattern...", -3, OPERATOR, settings::get, "Gets the settings that match patterns."),
        server("config|set", "(name value)...", -4, OPERATOR, settings::set, "Changes settings on this node.").hiding(Secrets::Settings),
        server("config|resetstat", "", 2, OPERATOR, settings::reset_statistics, "Zeroes the statistics."),
        help("config|help"),
        container("slowlog", "Reads the record of slow commands."),
        server("slowlog|get", "[count]", -2, ADMIN | ANYTIME, node::slowlog_get, "Lists the latest slow commands."),
        server("slowlog|len", "", 2, ADMIN | ANYTIME, node::slowlog_len, "Counts the slow commands on record."),
        server("slowlog|reset", "", 2, ADMIN | ANYTIME, node::slowlog_reset, "Forgets the slow commands."),
        help("slowlog|help"),
        container("memory", "Reports on memory."),
        row("memory|usage", "key [SAMPLES count]", -3, READ | PEEKS, PROBES_2ND, Read, Data(object::memory_usage), "Estimates the bytes that a key takes."),
        help("memory|help"),
        row("command", "", -1, ANYTIME, NO_KEYS, Local, Data(introspect::info), "Describes every command."),
        row("command|count", "", 2, ANYTIME, NO_KEYS, Local, Data(introspect::count), "Counts the commands."),
        row("command|list", "[FILTERBY <MODULE name | ACLCAT category | PATTERN pattern>]", -2, ANYTIME, NO_KEYS, Local, Data(introspect::list), "Lists the names of commands."),
        row("command|info", "[name...]", -2, ANYTIME, NO_KEYS, Local, Data(introspect::info), "Gives the arity, flags and keys of commands."),
        row("command|docs", "[name...]", -2, ANYTIME, NO_KEYS, Local, Data(describe::docs), "Gives the summaries and arguments of commands."),
        row("command|getkeys", "command [argument...]", -3, ANYTIME, NO_KEYS, Local, Data(introspect::getkeys), "Finds the keys in a request."),
        row("command|getkeysandflags", "command [argument...]", -3, ANYTIME, NO_KEYS, Local, Data(introspect::getkeysandflags), "Finds the keys in a request, and their use."),
        help("command|help"),
    ]),
    (Group::Transactions, &[
        server("multi", "", 1, SESSION | FAST | ALLOW_BUSY | NEVER_QUEUED, transaction::multi, "Starts to queue commands."),
        row("exec", "", 1, SESSION | NEVER_QUEUED | RUNS_QUEUE | USES_STORE | NEEDS_MESH, NO_KEYS, Atomic, Server(transaction::exec), "Runs the queued commands as one."),
        server("discard", "", 1, SESSION | FAST | ALLOW_BUSY | NEVER_QUEUED, transaction::discard, "Drops the queued commands."),
        row("watch", "key...", -2, SESSION | FAST | ALLOW_BUSY | NEVER_QUEUED | USES_STORE | PEEKS, PROBES_ALL, Read, Server(transaction::watch), "Makes EXEC fail if this node sees a key change."),
        server("unwatch", "", 1, SESSION | FAST | ALLOW_BUSY, transaction::unwatch, "Stops watching keys."),
    ]),
    (Group::Scripting, &[
        row("eval", "script numkeys [key...] [argument...]", -3, EVAL, SCRIPT, Atomic, Server(script::eval), "Runs a Lua script."),
        row("evalsha", "sha1 numkeys [key...] [argument...]", -3, EVAL, SCRIPT, Atomic, Server(script::evalsha), "Runs a script that this node has loaded."),
        row("eval_ro", "script numkeys [key...] [argument...]", -3, READ | EVAL, SCRIPT_RO, Read, Server(script::eval), "Runs a Lua script that may not write."),
        row("evalsha_ro", "sha1 numkeys [key...] [argument...]", -3, READ | EVAL, SCRIPT_RO, Read, Server(script::evalsha), "Runs a loaded script that may not write."),
        container("script", "Manages this node's scripts."),
        server("script|load", "script", 3, NOSCRIPT | STALE, script::load, "Loads a script and returns its SHA-1."),
        server("script|exists", "sha1...", -3, NOSCRIPT, script::exists, "Tests whether scripts are loaded."),
        server("script|flush", "[ASYNC | SYNC]", -2, NOSCRIPT, script::flush, "Unloads all scripts."),
        server("script|kill", "", 2, NOSCRIPT | ALLOW_BUSY, script::kill, "Stops a running script that has not written."),
        help("script|help"),
        container("function", "Answers as a server without functions does."),
        server("function|flush", "[ASYNC | SYNC]", -2, NOSCRIPT, script::function_flush, "Replies OK: there are no functions to drop."),
        server("function|list", "[LIBRARYNAME pattern] [WITHCODE]", -2, NOSCRIPT, script::function_list, "Replies with an empty list."),
        help("function|help"),
    ]),
    (Group::PubSub, &[
        server("subscribe", "channel...", -2, SUBSCRIPTION, pubsub::subscribe, "Listens to channels."),
        server("psubscribe", "pattern...", -2, SUBSCRIPTION, pubsub::psubscribe, "Listens to the channels that match patterns."),
        server("ssubscribe", "channel...", -2, SUBSCRIPTION, pubsub::ssubscribe, "Listens to shard channels.").routed_by(CHANNELS),
        server("unsubscribe", "[channel...]", -1, SUBSCRIPTION, pubsub::unsubscribe, "Stops listening to channels."),
        server("punsubscribe", "[pattern...]", -1, SUBSCRIPTION, pubsub::punsubscribe, "Stops listening to patterns."),
        server("sunsubscribe", "[channel...]", -1, SUBSCRIPTION, pubsub::sunsubscribe, "Stops listening to shard channels.").routed_by(CHANNELS),
        row("publish", "channel message", 3, PUBSUB | ANYTIME | FAST | NEEDS_MESH, NO_KEYS, Broadcast, Server(pubsub::publish), "Sends a message to a channel."),
        row("spublish", "channel message", 3, PUBSUB | ANYTIME | FAST | NEEDS_MESH, NO_KEYS, Broadcast, Server(pubsub::spublish), "Sends a message to a shard channel.").routed_by(CHANNEL),
        container("pubsub", "Inspects this node's subscriptions."),
        server("pubsub|channels", "[pattern]", -2, PUBSUB | ANYTIME, pubsub::channels, "Lists the channels that have listeners."),
        server("pubsub|numsub", "[channel...]", -2, PUBSUB | ANYTIME, pubsub::numsub, "Counts the listeners of channels."),
        server("pubsub|numpat", "", 2, PUBSUB | ANYTIME, pubsub::numpat, "Counts the patterns that have listeners."),
        server("pubsub|shardchannels", "[pattern]", -2, PUBSUB | ANYTIME, pubsub::shardchannels, "Lists the shard channels that have listeners."),
        server("pubsub|shardnumsub", "[channel...]", -2, PUBSUB | ANYTIME, pubsub::shardnumsub, "Counts the listeners of shard channels."),
        help("pubsub|help"),
    ]),
    (Group::Mesh, &[
        server("wait", "numnodes milliseconds", 3, NEEDS_MESH, mesh::wait, "Waits until other nodes hold this client's writes."),
        row("crdt.create", "key kind [BIAS <A | R>]", -3, GROW | FAST, INSERTS, Merge, Data(documents::create), "Makes an empty set of a kind, or a sorted set that ranks ties by time."),
        row("crdt.merge", "key json", 3, GROW, UPDATES, Merge, Data(documents::merge), "Merges a JSON document into a set or a register."),
        row("crdt.export", "key [TAGGED]", -2, READ, READS, Read, Data(documents::export), "Gets a set or a string as a JSON document."),
        row("crdt.newest", "key offset count", 4, READ, READS, Read, Data(documents::newest), "Lists a set's members, most recently added first."),
        row("crdt.compact", "key retention-ms", 3, WRITE, DELETES, Remove, Data(documents::compact), "Drops an or-set's old removed tags."),
        row("crdt.explain", "key [member]", -2, READ | PEEKS, READS, Read, Data(explain::explain), "Lists the live writes behind a value."),
        server("crdt.digest", "", 1, NOSCRIPT | NO_MULTI, mesh::digest, "Hashes the replicated state."),
        server("crdt.clock", "", 1, NOSCRIPT | FAST, mesh::token, "Gets a token for all that this node has seen."),
        server("crdt.wait", "token milliseconds", 3, NOSCRIPT, mesh::wait_for_token, "Waits until this node has seen what a token stands for."),
        server("crdt.pause", "", 1, OPERATOR | NO_MULTI, mesh::pause, "Drops and refuses all links."),
        server("crdt.resume", "", 1, OPERATOR | NO_MULTI, mesh::resume, "Undoes CRDT.PAUSE."),
        server("crdt.link", "word...", -2, OPERATOR | NO_AUTH | NO_MULTI | ALLOW_BUSY | FOR_OUTSIDERS, link::link, "Turns the connection into a link between nodes.").hiding(Secrets::Arguments),
        row("crdt.help", "[command [subcommand]]", -1, ANYTIME, NO_KEYS, Local, Data(describe::crdt_help), "Lists the CRDT commands, or describes any command."),
        container("crdt.exclusive", "Manages the keys that take one decision at a time."),
        server("crdt.exclusive|add", "pattern", 3, RULING, exclusive::add, "Makes the keys that match a pattern exclusive."),
        server("crdt.exclusive|remove", "pattern", 3, RULING, exclusive::remove, "Makes them ordinary keys again."),
        server("crdt.exclusive|list", "", 2, NOSCRIPT, exclusive::list, "Lists each pattern with the node that has its baton."),
        server("crdt.exclusive|take", "pattern", 3, RULING, exclusive::take, "Takes a baton from a node that is dead."),
        help("crdt.exclusive|help"),
        container("crdt.peer", "Manages the members of the mesh."),
        server("crdt.peer|add", "host:port", 3, OPERATOR, mesh::add_peer, "Starts to dial an address."),
        server("crdt.peer|remove", "host:port", 3, OPERATOR, mesh::remove_peer, "Stops dialling an address."),
        server("crdt.peer|list", "", 2, OPERATOR, mesh::list_peers, "Lists the peers."),
        server("crdt.peer|forget", "node-id", 3, OPERATOR | USES_STORE | NEEDS_MESH, mesh::forget_peer, "Expels a node from the mesh."),
        help("crdt.peer|help"),
    ]),
];

#[expect(clippy::too_many_arguments, reason = "a row of the table reads best as one line of columns")]
const fn row(
    name: &'static str,
    syntax: &'static str,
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
    Spec {
        name,
        syntax,
        arity,
        flags,
        key_specs,
        routing: key_specs,
        conflict,
        handler,
        secrets: Secrets::None,
        summary,
        group,
        index,
        subcommand_count,
        is_subcommand,
    }
}

/// A command that needs the connection or the node, and names no keys.
const fn server(
    name: &'static str,
    syntax: &'static str,
    arity: i8,
    flags: Flags,
    handler: fn(&mut Call, &mut Args) -> Result<Flow>,
    summary: &'static str,
) -> Spec {
    row(name, syntax, arity, flags, NO_KEYS, Local, Server(handler), summary)
}

/// A command that is nothing without a subcommand.
const fn container(name: &'static str, summary: &'static str) -> Spec {
    row(name, "", -2, 0, NO_KEYS, Local, Data(describe::help), summary)
}

const fn help(name: &'static str) -> Spec {
    row(name, "", 2, ANYTIME, NO_KEYS, Local, Data(describe::help), "Lists the subcommands.")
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
