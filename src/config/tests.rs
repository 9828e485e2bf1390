use std::path::Path;
use std::time::Duration;

use super::*;

/// Writes the files, and loads the first. Errors name files without their directory.
fn load_files(files: &[(&str, &[u8])], mut sources: Sources) -> Result<Config, String> {
    let dir = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = dir.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    sources.file = Some(dir.path().join(files[0].0));
    sources.load().map(|(config, _)| config).map_err(|error| error.replace(&format!("{}/", dir.path().display()), ""))
}

fn load(text: impl AsRef<[u8]>) -> Result<Config, String> {
    load_files(&[("node.conf", text.as_ref())], Sources::default())
}

fn get(config: &Config, name: &str) -> String {
    config.get_all().into_iter().find(|(known, _)| *known == name).unwrap().1
}

fn variables(pairs: &[(&str, &str)]) -> Sources {
    Sources {
        variables: pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect(),
        ..Sources::default()
    }
}

#[test]
fn values_print_as_redis_prints_them() {
    for (text, name, printed) in [
        ("", "save", "3600 1 300 100 60 10000"),
        ("", "repl-backlog-size", "268435456"),
        ("", "expire-grace", "3600"),
        ("APPENDFSYNC\tAlways", "appendfsync", "always"),
        ("repl-backlog-size 1GB", "repl-backlog-size", "1073741824"),
        ("repl-backlog-size 2k", "repl-backlog-size", "2000"),
        ("max-clock-skew 1500ms", "max-clock-skew", "1500ms"),
        ("zset-max-ziplist-entries 7", "zset-max-listpack-entries", "7"),
        ("hash-max-listpack-value 7", "hash-max-ziplist-value", "7"),
        ("logfile \"a b\\x21\"", "logfile", "a b!"),
        ("port 1\nport 2", "port", "2"),
        ("save 900 1\nsave 60 5", "save", "900 1 60 5"),
        ("save 900 1\nsave \"\"", "save", ""),
        ("bind * -::*", "bind", "* -::*"),
        ("bind localhost 127.0.0.1", "bind", "127.0.0.1 -::1"),
        ("peer A:1\npeer b 2\npeer a:1", "peer", "a:1 b:2"),
        ("peer [::1]:1 0:0::2 2 [::3] 3", "peer", "[::1]:1 [::2]:2 [::3]:3"),
    ] {
        assert_eq!(get(&load(text).unwrap(), name), printed, "{text}");
    }
}

#[test]
fn what_is_printed_parses_to_the_same_settings() {
    let config = load("node-id a\ndir /x\npeer a:1 [::1]:2\nbind * -::1\nexpire-grace 5ms\nlogfile x").unwrap();
    let text: String = config.get_all().iter().map(|(name, value)| format!("{name} {value:?}\n")).collect();
    assert_eq!(load(text), Ok(config));
}

#[test]
fn files_are_read_as_editors_save_them() {
    let text = "# caf\u{e9}\r\n  Port\t7000\r\n\r\ndir 'caf\u{e9}'";
    let marked = format!("\u{feff}{text}");
    let mut files = vec![text.replace("\r\n", "\r").into_bytes()];
    for text in [text, &marked] {
        files.push(text.into());
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
    }
    for file in files {
        assert_eq!(load(file), Ok(Config { port: 7000, dir: "caf\u{e9}".into(), ..Config::default() }));
    }
    assert_eq!(load(b"# caf\xe9 isn't UTF-8\nport 7000").unwrap().port, 7000);
}

#[test]
fn a_mistake_names_the_file_the_line_and_the_fix() {
    assert_eq!(load("\npear a:1").unwrap_err(), r#"node.conf:2: unknown directive "pear"; did you mean "peer"?"#);
    for (line, fix) in [
        ("node_id a", r#"did you mean "node-id"?"#),
        ("frobnicate 1", "zmesh --help"),
        ("port=7000", "only a space"),
        ("port = 7000", "leave that out"),
        ("port 7000 # ours", "a line of its own"),
        ("port", "needs a value; expected NUMBER, such as 6379"),
        ("port 70000", "between 0 and 65535"),
        ("dir my data", "in quotes"),
        ("dir \"open", "unbalanced quotes"),
        ("appendonly true", "'yes' or 'no'"),
        ("repl-backlog-size 99999999999gb", "such as 256mb"),
        ("expire-grace 999999d", "between 0 and"),
        ("save 60", "SECONDS CHANGES"),
        ("peer a", "needs a port"),
        ("peer [::1]", "needs a port"),
        ("peer ::1:6379", "brackets"),
        ("peer redis://a:1", "not a URL"),
        ("peer a:0", "from 1 to 65535"),
        ("bind example.org", "an IP address"),
        ("node-id \"a\\r\\nb\"", r#""a\r\nb": a node id is"#),
        ("databases 32", "such as 16"),
        ("include absent.conf", "cannot read the configuration file absent.conf"),
        ("include ..", "cannot read the configuration file"),
        ("include /dev/zero", "over 1 MiB"),
    ] {
        let error = load(format!("# first\n{line}")).unwrap_err();
        assert!(error.starts_with("node.conf:2: ") && error.contains(fix), "{line}: {error}");
    }
}

#[test]
fn an_empty_file_gives_the_defaults_and_a_warning() {
    let (config, warnings) = Sources { file: Some("/dev/null".into()), ..Sources::default() }.load().unwrap();
    assert_eq!(config, Config::default());
    assert_eq!(warnings, ["/dev/null has no settings in it; is it the right file?"]);
}

#[test]
fn includes_are_read_in_place() {
    let files: &[(&str, &[u8])] = &[
        ("node.conf", b"port 1\ntimeout 1\ninclude conf.d/*.conf\ninclude none/*.conf\ntimeout 3"),
        ("conf.d/a.conf", b"peer a:1\ninclude ../common"),
        ("conf.d/b.conf", b"peer b:1\ninclude ../common"),
        ("common", b"port 2\ntimeout 2"),
    ];
    let config = load_files(files, Sources::default()).unwrap();
    assert_eq!((config.port, config.timeout, get(&config, "peer").as_str()), (2, 3, "a:1 b:1"));
}

#[test]
fn includes_cannot_run_for_ever() {
    let error = load_files(&[("a", b"include b"), ("b", b"\ninclude a")], Sources::default()).unwrap_err();
    assert_eq!(error, "b:2: a ends up including itself; remove this line");
    let (a, b) = ("include b\n".repeat(20), "include c\n".repeat(20));
    let error = load_files(&[("a", a.as_bytes()), ("b", b.as_bytes()), ("c", b"")], Sources::default()).unwrap_err();
    assert!(error.contains("more than 256 files"), "{error}");
}

#[test]
fn a_flag_overrides_a_variable_which_overrides_the_file() {
    let mut sources =
        variables(&[("ZMESH_PORT", "2"), ("ZMESH_PEER", "b:1, c:1 d 1"), ("ZMESH_DIR", "my data"), ("ZMESH_SAVE", "")]);
    sources.flags.push((Directive::find("port").unwrap(), vec!["3".into()]));
    let config = load_files(&[("node.conf", b"port 1\npeer a:1\ntimeout 9")], sources).unwrap();
    assert_eq!((config.port, config.timeout, get(&config, "peer").as_str()), (3, 9, "b:1 c:1 d:1"));
    assert_eq!((config.dir.as_path(), config.save.len()), (Path::new("my data"), 0));
}

#[test]
fn a_bad_variable_stops_the_start_but_a_strange_one_only_warns() {
    assert!(variables(&[("ZMESH_PORT", "x")]).load().unwrap_err().starts_with(r#"ZMESH_PORT "x": "#));
    let strange = [("ZMESH_PORT", "tcp://10.0.0.1:6379"), ("ZMESH_SERVICE_HOST", "x"), ("ZMESH_NODEID", "a")];
    let (config, warnings) = variables(&strange).load().unwrap();
    assert_eq!((config, warnings.len()), (Config::default(), 2));
    assert!(warnings[1].ends_with("did you mean ZMESH_NODE_ID?"), "{warnings:?}");
}

#[test]
fn config_set_changes_only_what_it_may() {
    let mut config = Config::default();
    let invalid = |why: &str| Err(SetError::Invalid(why.into()));
    assert_eq!(config.set_at_runtime("nonesuch", b"1"), Err(SetError::Unknown));
    assert_eq!(config.set_at_runtime("dir", b"/tmp"), Err(SetError::Immutable));
    assert_eq!(config.set_at_runtime("timeout", b"\xff"), invalid("argument couldn't be parsed into an integer"));
    assert_eq!(config.set_at_runtime("timeout", b"-1"), invalid("argument must be between 0 and 2147483647 inclusive"));
    assert_eq!(config.set_at_runtime("save", b"60 1 x 1"), invalid("Invalid save parameters"));
    assert_eq!(config, Config::default());

    config.set_at_runtime("SAVE", b"60 1").unwrap();
    config.set_at_runtime("expire-grace", b"2m").unwrap();
    assert_eq!((config.save, config.expire_grace), (vec![(60, 1)], Duration::from_secs(120)));
}

#[test]
fn an_address_cannot_carry_a_line_break() {
    assert!("a\r\nb:1".parse::<Address>().is_err());
}

#[test]
fn an_output_limit_changes_only_the_classes_that_it_names() {
    let name = "client-output-buffer-limit";
    let mut config = load(format!("{name} NORMAL 1kb 2 3\n{name} replica 0 0 0")).unwrap();
    config.set_at_runtime(name, b"pubsub 4 5 6").unwrap();
    assert_eq!(get(&config, name), "normal 1024 2 3 slave 0 0 0 pubsub 4 5 6");
    assert!(["normal 1 2", "other 1 2 3", "normal 1 2 x"].iter().all(|bad| load(format!("{name} {bad}")).is_err()));
}

#[test]
fn a_later_secret_overrides_an_earlier_file() {
    let config = load_files(&[("node.conf", b"requirepass-file absent")], variables(&[("ZMESH_REQUIREPASS", "a b")]));
    assert_eq!(config.unwrap().link_secret().map(Secret::expose), Some("a b"));
}

#[test]
fn no_directive_is_also_a_foreign_one() {
    assert_eq!(foreign::names().find(|name| Directive::find(name).is_some()), None);
}

#[test]
fn no_kind_of_line_break_lets_a_comment_swallow_the_next_line() {
    for end in ["\r", "\r\r\n", "\n\r", "\u{85}", "\u{2028}", "\u{2029}"] {
        let config = load(format!("port 7000\n  # the password{end}requirepass sesame\rtimeout 5\n")).unwrap();
        assert_eq!([get(&config, "requirepass"), get(&config, "timeout")], ["sesame", "5"], "{end:?}");
    }
    assert!(load("port 1\r\n# a\rpear x\n").unwrap_err().starts_with("node.conf:3: "));
}

#[test]
fn a_password_keeps_what_an_editor_has_put_in_it_and_gets_a_warning() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let sources = variables(&[("ZMESH_REQUIREPASS_FILE", file.path().to_str().unwrap())]);
    for (password, doubt) in [
        ("sesame ", "trailing space"),
        ("\tsesame", "begins with a space"),
        ("\u{201c}sesame\u{201d}", "curly quotes"),
        ("\"sesame\"", "quotes around it"),
        ("sesame\u{a0}", "no-break space"),
        ("ses\u{200b}ame", "invisible"),
        ("sesame\nmore", "line break"),
    ] {
        std::fs::write(&file, format!("{password}\r\n")).unwrap();
        let (config, warnings) = sources.load().unwrap();
        assert_eq!(get(&config, "requirepass"), password);
        assert!(matches!(&warnings[..], [one] if one.contains(doubt) && !one.contains("ses")), "{warnings:?}");
    }
    std::fs::write(&file, "open s\u{e9}same\n").unwrap();
    assert_eq!(sources.load().unwrap().1, [""; 0]);
    assert!(
        variables(&[("ZMESH_PEER_SECRET", "\u{2018}x\u{2019}")]).load().unwrap().1[0].starts_with("peer-secret holds")
    );
    assert_eq!(
        load("requirepass\u{a0}sesame").unwrap_err(),
        "node.conf:1: write only a space between \"requirepass\" and its value"
    );
}
