//! Keeps `docs/commands.md` equal to what the command table says. `REWRITE_DOCS=1 cargo test reference` writes it.

use std::{env, fs};

use zmesh::command::{COMMANDS, Conflict, Group, Spec};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
const HEAD: &str = "\
# Commands

Every command that zmesh has. Arguments, replies and errors are those of Redis 7.2, or of the later
Redis that brought a command; [moving from Redis](migrating.md)
lists what differs and what is missing. `CRDT.HELP name` gives the same at the prompt.
`REWRITE_DOCS=1 cargo test reference` writes this page from the command table.

## Under conflict

What a command does to concurrent writes on other nodes. [Conflicts](conflicts.md) has the rule and examples.

| behaviour | meaning |
| --- | --- |
";

fn title(group: Group) -> &'static str {
    match group {
        Group::SortedSet => "Sorted sets",
        Group::Set => "Sets",
        Group::String => "Strings",
        Group::Hash => "Hashes",
        Group::List => "Lists",
        Group::Stream => "Streams",
        Group::Bitmap => "Bitmaps",
        Group::HyperLogLog => "HyperLogLogs",
        Group::Geo => "Geo",
        Group::Generic => "Keys and expiry",
        Group::Connection => "Connections",
        Group::Server => "The node",
        Group::Transactions => "Transactions",
        Group::Scripting => "Scripts",
        Group::PubSub => "Pub/sub",
        Group::Mesh => "The mesh",
    }
}

fn label(conflict: Conflict) -> String {
    format!("{conflict:?}").replace("If", " if").to_lowercase()
}

fn row(spec: &Spec) -> String {
    format!("| `{}` | {} | {} |\n", spec.usage().replace('|', "\\|"), label(spec.conflict), spec.summary)
}

fn page() -> String {
    let mut conflicts: Vec<_> = COMMANDS.iter().map(|spec| spec.conflict).collect();
    conflicts.sort_by_key(|&conflict| conflict as u8);
    conflicts.dedup();
    let mut page = HEAD.to_owned();
    page.extend(conflicts.into_iter().map(|conflict| format!("| {} | {} |\n", label(conflict), conflict.describe())));
    for specs in COMMANDS.chunk_by(|a, b| a.group == b.group) {
        page +=
            &format!("\n## {}\n\n| command | under conflict | summary |\n| --- | --- | --- |\n", title(specs[0].group));
        page.extend(specs.iter().filter(|spec| !spec.is_container()).map(row));
    }
    page
}

#[test]
fn the_command_reference_is_current() {
    if env::var_os("REWRITE_DOCS").is_some() {
        fs::write(PATH, page()).unwrap();
    }
    assert!(fs::read_to_string(PATH).unwrap() == page(), "{PATH} is stale: run REWRITE_DOCS=1 cargo test reference");
}
