//! The fuzzers' targets, run on sound inputs, on seeded damage to those, and on what the fuzzers have found.

mod targets;

use std::path::{Path, PathBuf};
use std::{env, fs};

use fastrand::Rng;
use zmesh::storage::MemoryDisk;

use self::targets::FILES;
use self::targets::nodes::{NOW, linked, open};
use crate::seeds::{self, mutated};
use crate::workload::{self, Workload};

type Target = fn(&[u8]);

const TARGETS: [(&str, Target); 6] = [
    ("requests", targets::requests),
    ("commands", targets::commands),
    ("frames", targets::frames),
    ("files", targets::files),
    ("config", targets::config),
    ("documents", targets::documents),
];

const TEXTS: &[(&str, &str)] = &[
    ("requests", "*2\r\n$3\r\nGET\r\n$1\r\nk\r\nSET \"a\\x41\\n\" 'b'\r\n*0\r\nGET / HTTP/1.1\r\n"),
    (
        "config",
        "PORT 7000\npeer [::1]:1 a 2\nbind * -::1\nsave 9 1\nmaxmemory 1GB\nexpire-grace 5m\nhz 10\ninclude *.conf",
    ),
    ("config", "client-output-buffer-limit pubsub 1mb 1k 6\ntls-protocols \"TLSv1.2\"\nnotify-keyspace-events KEA\n"),
    ("documents", r#"{"type":"g-set","e":["a",1.5,null,true]}"#),
    ("documents", r#"{'type':'2p-set','a':['\u00e9',2],'r':[2]}"#),
    ("documents", r#"{"type":"lww-e-set","bias":"r","e":[["a",1],["b",1e3,"x"]]}"#),
    ("documents", r#"{"type":"or-set","e":[["a",[1,"tv:1700000000000:1"],[1]]]}"#),
    ("documents", r#"{"type":"mc-set","e":[["a",18446744073709551615]]}"#),
    ("documents", r#"[{"value":{"a":[1]},"timestamp":{"physical_time":1700000000000,"logical":0},"device_id":"tv"}]"#),
];

/// The project's files that match a pattern.
fn files_in(pattern: &str) -> Vec<PathBuf> {
    let root = glob::Pattern::escape(env!("CARGO_MANIFEST_DIR"));
    glob::glob(&format!("{root}/{pattern}")).unwrap().map(Result::unwrap).collect()
}

/// The commands of each case in the golden scripts, some of them on another node or later.
fn scripts(rng: &mut Rng) -> Vec<Vec<u8>> {
    let text: String =
        files_in("src/command/tests/**/*.txt").iter().map(|path| fs::read_to_string(path).unwrap()).collect();
    let mut script = |case: &str| {
        let commands = case.lines().filter_map(|line| line.split_once(" -> ").or(line.split_once(" ~> ")));
        let turn = |rng: &mut Rng| ["SWAP\n", "PULL\n", "LATER\n"].get(rng.usize(..12)).copied().unwrap_or_default();
        commands.map(|(command, _)| format!("{command}\n{}", turn(rng))).collect::<String>().into_bytes()
    };
    text.split("=== ").skip(1).map(&mut script).collect()
}

/// Sound inputs, each with its target's name. The files and the frames are those of a node that ran some commands.
fn samples(rng: &mut Rng) -> Vec<(&'static str, Vec<u8>)> {
    let (disk, workload) = (MemoryDisk::new(), Workload::new(rng, 100));
    let ((store, storage), other) = (open("b", &disk).unwrap(), open("a", &MemoryDisk::new()).unwrap());
    for command in (0..12).flat_map(|_| workload.request(rng)) {
        workload::execute(&mut store.exclusive(NOW.wall), &command);
    }
    storage.save(0).unwrap();
    let ((mut mesh, link), (mut peer, peers_link)) = (linked(&store, &storage, "a"), linked(&other.0, &other.1, "b"));
    peer.poll(NOW);
    mesh.receive(link, peer.output(peers_link), NOW);
    mesh.tick(NOW);
    mesh.poll(NOW);
    let (header, body) = mesh.output(link).split_at(8);
    let packet = if header[3] & 0x80 == 0 { body.into() } else { lz4_flex::block::decompress(body, 1 << 20).unwrap() };
    let frames = [[&[0], &packet[..]].concat(), [&[header[3]], body].concat(), [&[1], header, body].concat()];
    let files = (0..).zip(FILES).map(|(number, name)| ("files", [vec![number], disk.get(name).unwrap()].concat()));
    let texts = TEXTS.iter().map(|&(name, text)| (name, text.into()));
    let scripts = scripts(rng);
    let scripts = (0..8).map(|_| ("commands", seeds::pick(rng, &scripts)));
    texts.chain(scripts).chain(files).chain(frames.map(|frame| ("frames", frame))).collect()
}

#[test]
fn no_damage_to_an_input_breaks_its_parser() {
    seeds::for_each(40, |rng| {
        for (name, sample) in samples(rng) {
            if let Some(corpus) = env::var_os("WRITE_CORPUS").map(|corpus| Path::new(&corpus).join(name)) {
                fs::create_dir_all(&corpus).unwrap();
                fs::write(corpus.join(crc32fast::hash(&sample).to_string()), &sample).unwrap();
            }
            let (_, target) = TARGETS.iter().find(|target| target.0 == name).unwrap();
            target(&sample);
            (0..5).for_each(|_| target(&mutated(rng, &sample)));
        }
    });
}

#[test]
fn what_the_fuzzers_found_breaks_nothing() {
    let found = files_in("tests/simulation/parsers/findings/*/*");
    assert!(!found.is_empty());
    for path in found {
        println!("{}", path.display());
        let (_, target) = TARGETS.iter().find(|(name, _)| path.parent().unwrap().ends_with(name)).unwrap();
        target(&fs::read(path).unwrap());
    }
}
