//! COMMAND, which reads the table out for clients and proxies.

use crate::command::keys::{Find, KeySpec};
use crate::command::lookup::{find, find_subcommand};
use crate::command::{Args, COMMANDS, Group, Spec, flag, lookup};
use crate::error::{Error, Result};
use crate::pattern;
use crate::resp::Reply;
use crate::store::Txn;

pub(super) fn commands() -> impl Iterator<Item = &'static Spec> {
    COMMANDS.iter().filter(|spec| !spec.is_subcommand)
}

/// The row with a name such as `get` or `client|id`.
pub(super) fn named(name: &[u8]) -> Option<&'static Spec> {
    let mut parts = name.splitn(2, |&byte| byte == b'|');
    let command = find(parts.next()?)?;
    parts.next().map_or(Some(command), |subcommand| find_subcommand(command, subcommand))
}

pub fn count(_: &mut Args, _: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(commands().count());
    Ok(())
}

pub fn list(args: &mut Args, _: &mut Txn, out: &mut Reply) -> Result<()> {
    let mut specs: Vec<_> = COMMANDS.iter().collect();
    if args.flag("filterby") {
        let (filter, value) = args.keyword().zip(args.next()).ok_or(Error::Syntax)?;
        match &*filter {
            b"module" => specs.clear(),
            b"aclcat" => specs.retain(|spec| categories(spec).any(|name| name.as_bytes().eq_ignore_ascii_case(value))),
            b"pattern" => specs.retain(|spec| pattern::matches(value, spec.name.as_bytes(), true)),
            _ => return Err(Error::Syntax),
        }
    }
    args.end()?;
    out.array(specs.len());
    specs.iter().for_each(|spec| out.bulk(spec.name));
    Ok(())
}

pub fn info(args: &mut Args, _: &mut Txn, out: &mut Reply) -> Result<()> {
    let specs: Vec<_> = if args.is_done() { commands().map(Some).collect() } else { args.map(named).collect() };
    out.array(specs.len());
    for spec in specs {
        match spec {
            Some(spec) => write_info(spec, out),
            None => out.null(),
        }
        out.check_room(0)?;
    }
    Ok(())
}

fn write_info(spec: &Spec, out: &mut Reply) {
    out.array(10);
    out.bulk(spec.name);
    out.integer(spec.arity.into());
    let movable = spec.key_specs.iter().any(|keys| !matches!(keys.find, Find::At(_) | Find::From { .. }));
    let flags = flag::NAMES.iter().filter(|(flag, _)| spec.has(*flag)).map(|(_, name)| *name);
    write_names(flags.chain(movable.then_some("movablekeys")), out);
    fixed_keys(spec).into_iter().for_each(|number| out.integer(number));
    write_names(categories(spec).map(|name| format!("@{name}")), out);
    // No tips for cluster proxies.
    out.set(0);
    out.set(spec.routing.len());
    spec.routing.iter().for_each(|keys| write_key_spec(keys, out));
    out.array(spec.subcommands().len());
    spec.subcommands().iter().for_each(|subcommand| write_info(subcommand, out));
}

pub(super) fn write_names(names: impl Iterator<Item = impl AsRef<[u8]>>, out: &mut Reply) {
    let header = out.defer();
    let count = names.map(|name| out.simple(name)).count();
    out.finish_set(header, count);
}

/// The first key, the last (from the end, if negative) and the step, of the keys whose places are fixed.
fn fixed_keys(spec: &Spec) -> [i64; 3] {
    let runs = spec.routing.iter().filter_map(|keys| match keys.find {
        Find::At(place) => Some([place as i64, place as i64, 1]),
        Find::From { first, step, spare } => Some([first as i64, -1 - spare as i64, step as i64]),
        Find::Counted(_) | Find::CountedPairs(_) | Find::Stored(_) | Find::Sorted | Find::Streams(_) => None,
    });
    runs.reduce(|[first, ..], [_, last, step]| [first, last, step]).unwrap_or_default()
}

fn write_key_spec(keys: &KeySpec, out: &mut Reply) {
    let range = |last: i64, step: usize| ("range", [("lastkey", last), ("keystep", step as i64), ("limit", 0)]);
    let (place, (method, numbers)) = match keys.find {
        Find::At(place) | Find::Stored(place) => (place, range(0, 1)),
        Find::Sorted => (2, range(0, 1)),
        Find::Streams(place) => (place, ("range", [("lastkey", -1), ("keystep", 1), ("limit", 2)])),
        Find::From { first, step, spare } => (first, range(-1 - spare as i64, step)),
        Find::Counted(place) => (place, ("keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", 1)])),
        Find::CountedPairs(place) => (place, ("keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", 2)])),
    };
    let start_step = |out: &mut Reply, step: &str, method: &str, fields: usize| {
        out.bulk(step);
        out.map(2);
        ["type", method, "spec"].into_iter().for_each(|word| out.bulk(word));
        out.map(fields);
    };
    out.map(3);
    out.bulk("flags");
    write_names(keys.usage.split(' '), out);
    if let Find::Stored(_) | Find::Sorted | Find::Streams(_) = keys.find {
        let keyword = if let Find::Streams(_) = keys.find { "STREAMS" } else { "STORE" };
        start_step(out, "begin_search", "keyword", 2);
        ["keyword", keyword, "startfrom"].into_iter().for_each(|word| out.bulk(word));
    } else {
        start_step(out, "begin_search", "index", 1);
        out.bulk("index");
    }
    out.count(place);
    start_step(out, "find_keys", method, numbers.len());
    for (name, number) in numbers {
        out.bulk(name);
        out.integer(number);
    }
}

/// Redis's ACL categories, as far as they follow from a row.
fn categories(spec: &Spec) -> impl Iterator<Item = &'static str> {
    let family = match spec.group {
        Group::SortedSet => Some("sortedset"),
        Group::PubSub if spec.is_subcommand && !spec.has(flag::PUBSUB) => None,
        Group::Generic | Group::Server | Group::Mesh | Group::Connection | Group::Scripting | Group::Transactions => {
            None
        }
        other => Some(other.name()),
    };
    let command = spec.split_name().map_or(spec.name, |(command, _)| command);
    let is_of_connection = spec.group == Group::Connection || matches!(command, "command" | "wait");
    let sorts = matches!(command, "sort" | "sort_ro");
    let all = [
        (spec.group == Group::Generic && !sorts).then_some("keyspace"),
        (spec.has(flag::READONLY) && spec.group != Group::Scripting).then_some("read"),
        // That one writes nothing here, where there are no functions.
        (spec.has(flag::WRITE) || spec.name == "function|flush").then_some("write"),
        sorts.then_some("set"),
        sorts.then_some("sortedset"),
        family.or(sorts.then_some("list")),
        spec.has(flag::ADMIN | flag::FOR_OPERATORS).then_some("admin"),
        Some(if spec.has(flag::FAST) { "fast" } else { "slow" }),
        spec.has(flag::BLOCKING).then_some("blocking"),
        spec.has(flag::ADMIN | flag::FOR_OPERATORS | flag::DANGEROUS).then_some("dangerous"),
        is_of_connection.then_some("connection"),
        (spec.group == Group::Transactions).then_some("transaction"),
        (spec.group == Group::Scripting).then_some("scripting"),
    ];
    // A command that is nothing without a subcommand has no subject of its own.
    all.into_iter().flatten().filter(|&name| name == "slow" || !spec.is_container())
}

pub fn getkeys(args: &mut Args, _: &mut Txn, out: &mut Reply) -> Result<()> {
    let keys = find_keys(args)?;
    out.array(keys.len());
    keys.iter().for_each(|(key, _)| out.bulk(key));
    Ok(())
}

pub fn getkeysandflags(args: &mut Args, _: &mut Txn, out: &mut Reply) -> Result<()> {
    let keys = find_keys(args)?;
    out.array(keys.len());
    for (key, usage) in keys {
        out.array(2);
        out.bulk(key);
        write_names(usage.split(' '), out);
    }
    Ok(())
}

/// The keys of the request that the arguments spell, each with its use.
fn find_keys<'a>(args: &mut Args<'a>) -> Result<Vec<(&'a [u8], &'static str)>> {
    let request = args.several(args.len()).ok_or(Error::Syntax)?;
    let spec = lookup(request).map_err(|_| Error::err("Invalid command specified"))?;
    if spec.key_specs.is_empty() {
        return Err(Error::err("The command has no key arguments"));
    }
    spec.check_arity(request).map_err(|_| Error::err("Invalid number of arguments specified for command"))?;
    let with_usage = |keys: &'static KeySpec| keys.keys(request).map(|key| (key, keys.usage));
    let keys: Vec<_> = spec.key_specs.iter().flat_map(with_usage).collect();
    let miscounted = spec.key_specs.iter().any(|keys| keys.places(request).is_none());
    if (miscounted || keys.is_empty()) && spec.group != Group::Scripting {
        return Err(Error::err("Invalid arguments specified for command"));
    }
    Ok(keys)
}
