//! Runs the timelines in `tests/conflicts/*.txt`, each on a mesh of its own. A new one needs no Rust.
//!
//! | line | meaning |
//! | --- | --- |
//! | `timeline NAME` | starts a timeline, on two linked nodes `a` and `b` |
//! | `mesh a-b-c`, `mesh a-b b>c` | as its first step: another topology, in the notation of [`Mesh::start`] |
//! | `a> COMMAND` | runs on node `a`, and must not be an error; `*>` runs on every running node |
//! | `a> COMMAND => REPLY` | must give this reply, written as [`crate::harness::run`] does; `...` ends a prefix |
//! | `a> COMMAND ~> REPLY` | runs again until it gives this reply |
//! | `sync` | waits until the nodes that can reach each other are equal |
//! | `part`, `part a b / c d` | syncs, then cuts every link, or all but those within each group, and syncs again |
//! | `cut a b` | cuts one link |
//! | `heal` | restores every link, and syncs |
//! | `stop a`, `kill a`, `start a`, `restart a` | SIGTERM, SIGKILL, a start, or SIGTERM and a start |
//! | `wipe a`, `backup a`, `restore a` | deletes, copies or puts back a stopped node's directory |
//! | `# text` | a comment |
//!
//! `TIMELINE=words cargo test conflicts` runs only the timelines with those words in their file's name or their own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{env, fs, thread};

use parking_lot::Mutex;

use crate::harness::{Mesh, Node, eventually_eq};

/// Timelines mostly wait for links to come back, so more of them run at once than there are cores.
const AT_ONCE: usize = 6;

#[test]
fn timelines_hold_when_nodes_catch_up_by_replay() {
    run_all(&[]);
}

#[test]
fn timelines_hold_when_nodes_catch_up_by_state_merge() {
    run_all(&["--repl-backlog-size", "0"]);
}

struct Timeline {
    file: String,
    name: String,
    /// Each step with its line number.
    steps: Vec<(usize, String)>,
}

fn load() -> Vec<Timeline> {
    let mut timelines: Vec<Timeline> = Vec::new();
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conflicts")).unwrap().map(Result::unwrap) {
        let file = entry.file_name().into_string().unwrap();
        if !file.ends_with(".txt") {
            continue;
        }
        for (number, line) in (1..).zip(fs::read_to_string(entry.path()).unwrap().lines().map(str::trim)) {
            if let Some(name) = line.strip_prefix("timeline ") {
                timelines.push(Timeline { file: file.clone(), name: name.into(), steps: Vec::new() });
            } else if !line.is_empty() && !line.starts_with('#') {
                let open = timelines.last_mut().filter(|timeline| timeline.file == file);
                open.unwrap_or_else(|| panic!("{file}:{number}: no timeline has begun"))
                    .steps
                    .push((number, line.into()));
            }
        }
    }
    timelines
}

fn run_all(flags: &[&str]) {
    let mut timelines = load();
    let wanted = env::var("TIMELINE").unwrap_or_default();
    timelines.retain(|timeline| timeline.file.contains(&wanted) || timeline.name.contains(&wanted));
    assert!(!timelines.is_empty(), "no timeline matches {wanted:?}");

    let (queue, failures) = (Mutex::new(timelines.iter()), Mutex::new(Vec::new()));
    let next = || queue.lock().next();
    thread::scope(|scope| {
        for _ in 0..AT_ONCE {
            scope.spawn(|| {
                while let Some(timeline) = next() {
                    let mut line = 0;
                    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| timeline.run(flags, &mut line))) {
                        let why = panic.downcast_ref::<String>().map_or("see above", String::as_str);
                        failures.lock().push(format!("{}:{line}: {}: {why}", timeline.file, timeline.name));
                    }
                }
            });
        }
    });
    let failures = failures.into_inner();
    assert!(failures.is_empty(), "{} of {} failed:\n{}", failures.len(), timelines.len(), failures.join("\n"));
}

impl Timeline {
    /// Keeps `line` at the step in hand, for the report if it panics.
    fn run(&self, flags: &[&str], line: &mut usize) {
        assert!(self.steps.iter().any(|(_, step)| step.contains(" => ")), "{:?} checks no reply", self.name);
        *line = self.steps[0].0;
        let topology = self.steps[0].1.strip_prefix("mesh ");
        let mut mesh = Mesh::start(topology.unwrap_or("a-b"), flags);
        for (number, step) in &self.steps[usize::from(topology.is_some())..] {
            *line = *number;
            take_step(&mut mesh, step);
        }
    }
}

fn take_step(mesh: &mut Mesh, step: &str) {
    match step.split_once("> ") {
        Some(("*", command)) => return mesh.running().for_each(|node| check(node, command)),
        Some((name, command)) => return check(&mesh[name], command),
        None => {}
    }
    match step.split_whitespace().collect::<Vec<_>>()[..] {
        ["sync"] => mesh.sync(),
        ["part", ref groups @ ..] => {
            // Without the first sync, what each side has seen would depend on timing.
            mesh.sync();
            mesh.partition(&groups.split(|&word| word == "/").collect::<Vec<_>>());
            mesh.sync();
        }
        ["cut", a, b] => mesh.cut(a, b),
        ["heal"] => {
            mesh.heal();
            mesh.sync();
        }
        ["stop", name] => mesh[name].stop(),
        ["kill", name] => mesh[name].kill(),
        ["start", name] => mesh[name].start(),
        ["restart", name] => mesh[name].restart(),
        ["wipe", name] => mesh[name].wipe(),
        ["backup", name] => mesh[name].backup(),
        ["restore", name] => mesh[name].restore(),
        _ => panic!("{step:?} is not a step"),
    }
}

fn check(node: &Node, step: &str) {
    if let Some((command, expected)) = step.split_once(" ~> ") {
        return eventually_eq(|| node.run(command), expected);
    }
    let (command, expected) = step.split_once(" => ").map_or((step, None), |(command, reply)| (command, Some(reply)));
    let reply = node.run(command);
    let fits = match expected.map(str::trim) {
        Some(expected) => expected.strip_suffix("...").map_or(reply == expected, |prefix| reply.starts_with(prefix)),
        None => !reply.starts_with("error "),
    };
    assert!(fits, "{}> {} gave {reply}, not {}", node.name, command.trim(), expected.unwrap_or("success"));
}
