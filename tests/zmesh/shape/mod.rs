//! The shape of the source tree: imports point down, never go round, and no folder is crowded.
//!
//! An import counts between two children of one folder: the child that holds the importing file, and the one that holds
//! what it names. A name that an enclosing `mod.rs` only passes on belongs to the child that it comes from. What a
//! `mod.rs` defines itself is its folder's vocabulary. Comments and `#[cfg(test)]` code do not count, and neither does
//! a method call, which names no module.

mod imports;
mod module;
mod rules;
mod samples;

use std::fs;
use std::path::Path;

use module::Files;
use rules::Rules;

/// Every child of these folders, from the top down. Each imports only from those after it, and one that is a folder
/// does not use what its parent's `mod.rs` defines.
#[rustfmt::skip]
const ORDER: &[(&str, &[&str])] = &[
    ("src", &[
        "cli", "server", "command", "node", "script", "resp", "replication", "net", "logging", "time", "storage",
        "config", "types", "store", "crdt", "collections", "tally", "json", "error", "number", "codec", "pattern", "words",
    ]),
    ("src/store", &[
        "steward", "recover", "tidy", "merge", "snapshot", "txn", "errand", "journal", "custody", "keyspace", "entry", "event",
    ]),
    ("src/replication", &["io", "machine", "wire"]),
    ("src/replication/machine", &["mesh", "jobs", "link", "reports", "time"]),
];

/// The folders whose children may import each other in a circle. Those of all others may not.
const CIRCULAR: &[&str] = &[
    // A pack is made of thin bytes, and `thin.rs` keeps all the unsafe code, that which holds a pack included.
    "src/collections",
    // The table names every handler, and those of COMMAND and scripts look in the table.
    "src/command",
    // A packed cell holds bundles, which hold packed runs. A stamp names an origin, and the origins order stamps.
    "src/crdt",
];

const MAX_FILES: usize = 16;

fn read(package: &Path, folder: &str, files: &mut Files) {
    for entry in fs::read_dir(package.join(folder)).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        let path = format!("{folder}/{name}");
        if entry.path().is_dir() {
            read(package, &path, files);
        } else if !name.starts_with('.') {
            files.insert(path, String::from_utf8_lossy(&fs::read(entry.path()).unwrap()).into());
        }
    }
}

#[test]
fn imports_point_down_and_never_go_round_and_no_folder_is_crowded() {
    let mut files = Files::new();
    read(Path::new(env!("CARGO_MANIFEST_DIR")), "src", &mut files);
    let rules = Rules { order: ORDER, circular: CIRCULAR, max_files: MAX_FILES };
    let faults = rules.faults(&files);
    assert!(faults.is_empty(), "the source tree breaks the rules in {}:\n{}", file!(), faults.join("\n"));
}
