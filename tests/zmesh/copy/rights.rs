//! The ACL rights that the manual lists.

use super::{WRITES, assert_copies, copy, values};
use crate::harness::{Redis, Wire, shipped};

#[test]
#[ignore = "needs redis-server"]
fn the_manuals_rights_are_enough_and_each_is_needed() {
    let manual = std::fs::read_to_string(shipped("docs/migrating.md")).unwrap();
    let lines: Vec<_> = manual.lines().map(str::trim).filter(|line| line.starts_with("ACL SETUSER")).collect();
    let [read, write, verify] = lines[..] else { panic!("{lines:?}") };
    let [from, to] = [(); 2].map(|()| Redis::start("redis-server", &[]));
    Wire::to(from.port.address).run_all(WRITES);
    let from_url = format!("redis://copy-from:password@{}", from.port.address);
    let to_url = format!("redis://copy-to:password@{}", to.port.address);
    let run = |server: &Redis, line: &str| assert_eq!(Wire::to(server.port.address).run(line), "OK", "{line}");

    run(&from, read);
    for (line, flags) in [(write, &[][..]), (verify, &["--verify"])] {
        run(&to, line);
        assert_copies(&from_url, &to_url, flags);
        assert_eq!(values(to.port.address), values(from.port.address));
    }

    for (server, user, line) in [(&from, "copy-from", read), (&to, "copy-to", write), (&to, "copy-to", verify)] {
        for command in line.split(' ').filter_map(|word| word.strip_prefix('+')) {
            run(server, &format!("ACL SETUSER {user} -{command}"));
            let (status, said) = copy(&from_url, &to_url, &["--verify"]);
            assert!(status == 1 && said.contains("NOPERM"), "{command}: {said}");
            run(server, line);
        }
    }

    run(&from, "ACL SETUSER copy-from -pexpiretime +pttl +time");
    run(&to, "ACL SETUSER copy-to -pexpiretime +pttl +time");
    assert_copies(&from_url, &to_url, &["--verify"]);
}
