//! What a client may do and most likely did not mean, which the log tells of.

use crate::harness::Node;

#[test]
fn a_command_that_a_script_misses_is_named() {
    let mut node = Node::started(&[]);
    let call = |words: &str| node.run(&format!("EVAL return(redis.call({words})) 0"));
    let unknown = "error ERR Unknown Redis command called from script";
    assert!(call("'SWAPDB','k','v'").starts_with(&format!("{unknown}: 'SWAPDB' is not supported by zmesh script: ")));
    assert!(call("'memory','doctor'").contains("'memory|doctor' is not supported"));
    for _ in 0..3 {
        assert!(call("'no\\nsuch'").starts_with(&format!("{unknown} script: ")));
    }
    node.run("EVAL redis.pcall('lolwut') 0");
    node.process().wait_for_output("a script called \"lolwut\"");
    let log = node.process().output();
    assert_eq!(["\"SWAPDB\"", "\"memory doctor\"", "such\""].map(|name| log.matches(name).count()), [1, 1, 1], "{log}");
}

#[test]
fn a_doubtful_time_in_a_document_is_taken_and_logged_with_its_key_and_place() {
    let mut node = Node::started(&[]);
    let update =
        |time: u64| format!(r#"{{"value":1,"timestamp":{{"physical_time":{time},"logical":0}},"device_id":"tv"}}"#);
    let tag = r#"{"device_id":"tv","hlc":{"physical_time":1700000000,"logical":0},"sequence":1}"#;
    assert_eq!(node.run(&format!("CRDT.MERGE plain {}", update(2000))), "1");
    for (key, document, warning) in [
        ("old", update(1_000_000_000), "at $.timestamp.physical_time: the time looks like seconds"),
        (
            "tagged",
            format!(r#"{{"elements":{{"x":[{tag}]}}}}"#),
            "at $.elements.x[0].hlc.physical_time: the time looks like seconds",
        ),
        (
            "seconds",
            r#"{"type":"lww-e-set","e":[["x",1700000000.5]]}"#.into(),
            "at $.e[0][1]: the time looks like seconds",
        ),
        ("quoted", r#"{"type":"lww-e-set","e":[["x","17"]]}"#.into(), "at $.e[0][1]: a time in quotes"),
        ("mixed", r#"{"type":"lww-e-set","e":[["x","2026-01-01",5]]}"#.into(), "at $.e[0][1]: a time in quotes"),
    ] {
        assert_eq!(node.run(&format!("CRDT.MERGE {key} {document}")), "1");
        node.process().wait_for_output(&format!("merged into \"{key}\", {warning}"));
    }
    assert!(!node.process().output().contains("plain"));
}

#[test]
fn a_password_with_curly_quotes_is_warned_of_when_it_is_set() {
    let mut node = Node::started(&[]);
    assert_eq!(node.run("CONFIG SET requirepass \u{201c}sesame\u{201d}"), "OK");
    node.process().wait_for_output("requirepass holds curly quotes");
    assert!(!node.process().output().contains("sesame"));
}
