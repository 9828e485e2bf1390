//! Nodes that join and leave, and members that share a name.

use crate::harness::{Mesh, Node, PATIENCE, Port, Writers, catch_up, eventually, eventually_eq, sync};

#[test]
fn added_and_removed_peers_stay_so_across_restarts() {
    let (b, c) = (Node::named("b", &[]), Node::named("c", &[]));
    let mut a = Node::named("a", &["--peer", &b.port.address.to_string()]);
    sync(&[&a, &b]);
    a.dial(&c);
    assert_eq!(a.run(&format!("CRDT.PEER REMOVE {}", b.port.address)), "OK");
    let listed = format!("[address={} node=c state=connected address=? node=b state=unreachable]", c.port.address);
    eventually_eq(|| a.run("CRDT.PEER LIST"), listed.as_str());
    a.kill();
    a.start();
    eventually_eq(|| a.run("CRDT.PEER LIST"), listed.as_str());

    a.dial(&b);
    a.restart();
    sync(&[&a, &b, &c]);
}

#[test]
fn mistakes_in_crdt_peer_are_explained() {
    let node = Node::started(&[]);
    let unused = Port::claim();
    let mistakes = [
        ("ADD no-port".into(), "port"),
        (format!("REMOVE {}", unused.address), "does not dial"),
        ("FORGET solo".into(), "cannot forget itself"),
        ("FORGET nobody".into(), "no member"),
    ];
    for (arguments, words) in mistakes {
        let reply = node.run(&format!("CRDT.PEER {arguments}"));
        assert!(reply.starts_with("error ERR") && reply.to_lowercase().contains(words), "{reply}");
    }
    assert_eq!(node.run("CRDT.PEER LIST"), "[]");
}

#[test]
fn a_node_joins_a_busy_mesh_and_the_merges_end() {
    for backlog in ["256mb", "0"] {
        let flags = ["--repl-backlog-size", backlog];
        let (mesh, d) = (Mesh::start("a-b-c", &flags), Node::named("d", &flags));
        let all: Vec<_> = mesh.running().chain([&d]).collect();
        let writers = Writers::start(all.iter().copied());
        writers.advance(all.iter().copied(), 200);
        mesh.running().for_each(|node| d.dial(node));

        let merges = || all.iter().map(|node| node.figure("crdt", "state_merges")).sum::<u64>();
        eventually("writes flow with no merge", || {
            let before = merges();
            writers.advance(all.iter().copied(), 200);
            catch_up(&all);
            let is_streaming = |node: &&Node| node.run("INFO crdt").matches("state=connected").count() == 3;
            all.iter().all(is_streaming) && merges() == before
        });
        println!("{} merges with a backlog of {backlog}", merges());
        assert!(if backlog == "0" { merges() > 0 } else { merges() == 0 });
        let acknowledged = writers.finish();
        sync(&all);
        all.iter().for_each(|node| acknowledged.assert_counted_once(node));
    }
}

#[test]
fn a_third_node_links_with_only_one_of_two_that_share_a_name() {
    let (hub, first, second) = (Node::named("hub", &[]), Node::named("twin", &[]), Node::named("twin", &[]));
    first.dial(&hub);
    sync(&[&hub, &first]);
    second.run("INCR n");
    second.dial(&hub);
    eventually("the second is refused", || second.run("CRDT.PEER LIST").contains("two live nodes are named twin"));
    first.run("INCR n");
    drop(second.run("CRDT.PAUSE"));
    sync(&[&hub, &first]);
    drop(first);
    second.run("CRDT.RESUME");
    sync(&[&hub, &second]);
    assert_eq!(second.run("GET n"), "2");
}

#[test]
fn an_empty_node_takes_a_snapshot_in_place_of_a_long_log() {
    for (rounds, merges) in [(1, 0), (12, 1)] {
        let (old, mut new) = (Node::started(&[]), Node::new("new", &[]));
        (0..rounds).for_each(|_| old.fill("large", 1 << 20).unwrap());
        new.start();
        new.run("INCR n");
        new.dial(&old);
        sync(&[&old, &new]);
        assert_eq!([new.run("STRLEN large"), old.run("GET n")], ["1048576", "1"]);
        eventually("the merges are counted", || new.figure("crdt", "state_merges") == merges);
    }
}

#[test]
fn two_members_with_one_name_are_both_tracked_until_one_is_forgotten_by_its_id() {
    let mesh = Mesh::start("a-b", &[]);
    let (a, first, second) = (&mesh["a"], Node::named("twin", &[]), Node::named("twin", &[]));
    first.dial(a);
    sync(&[a, &first]);
    second.dial(&mesh["b"]);
    for node in mesh.running() {
        eventually_eq(|| ["shared_names", "members"].map(|field| node.info("crdt", field)), ["twin", "4"]);
    }
    let (code, said) = a.status();
    assert!(code == 1 && said.contains("two members are named twin"), "{said}");
    assert_eq!(a.run("SET k v"), "OK");
    assert_eq!(a.run(&format!("WAIT 3 {}", PATIENCE.as_millis())), "3");

    let reply = a.run("CRDT.PEER FORGET twin");
    assert!(reply.starts_with("error ERR several members"), "{reply}");
    let id = second.info("crdt", "member_id");
    assert!(a.run("INFO crdt").contains(&format!("id={id}")));
    assert_eq!(a.run(&format!("CRDT.PEER FORGET {id}")), "OK");
    eventually_eq(|| second.info("crdt", "forgotten"), "1");
    eventually_eq(|| a.status().0, 0);
    assert_eq!(first.run("INCR n"), "1");
    sync(&[a, &mesh["b"], &first]);
    assert_eq!(a.figure("crdt", "members"), 3);
}

#[test]
fn the_token_stays_short_after_members_came_and_went() {
    let hub = Node::named("hub", &[]);
    let entries = || hub.run("CRDT.CLOCK").split(',').count();
    let names: Vec<_> = (0..12).map(|number| format!("guest{number}")).collect();
    let guests: Vec<_> = names.iter().map(|name| Node::named(name, &[])).collect();
    for guest in &guests {
        guest.run("INCR visits");
        guest.dial(&hub);
    }
    eventually_eq(|| hub.run("GET visits"), "12");
    drop(guests);
    eventually("the token names few of the absent", || entries() <= 3);

    for name in &names {
        assert_eq!(hub.run(&format!("CRDT.PEER FORGET {name}")), "OK");
    }
    eventually_eq(entries, 1);
    // It still stands for all that the guests wrote.
    let newcomer = Node::named("newcomer", &[]);
    let wait = format!("CRDT.WAIT {} {}", hub.run("CRDT.CLOCK"), PATIENCE.as_millis());
    newcomer.dial(&hub);
    assert_eq!([newcomer.run(&wait), newcomer.run("GET visits")], ["1", "12"]);
}

#[test]
fn forgetting_one_of_two_copies_of_a_directory_does_not_ban_the_other() {
    let mesh = Mesh::start("a-b", &[]);
    let (a, mut first, mut second) = (&mesh["a"], Node::named("twin", &[]), Node::new("twin", &[]));
    first.stop();
    crate::harness::replace_tree(&first.dir(), &second.dir());
    for (twin, hub) in [(&mut first, "a"), (&mut second, "b")] {
        twin.start();
        twin.dial(&mesh[hub]);
    }
    eventually_eq(|| a.info("crdt", "shared_names"), "twin");
    second.stop();
    eventually("the first is in reach", || a.run("INFO crdt").contains("node=twin,state=connected"));
    let reply = a.run("CRDT.PEER FORGET twin");
    assert!(reply.contains("restart the other"), "{reply}");
    first.restart();
    eventually_eq(|| ["shared_names", "members"].map(|field| a.info("crdt", field)), ["", "3"]);
}
