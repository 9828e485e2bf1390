//! Tests that keep the shipped configuration files and `docs/configuration.md` in step with the table of directives.

use std::path::{Path, PathBuf};

use super::{Config, DIRECTIVES, Directive, Sources, file};

fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn load(path: &str) -> Config {
    Sources { file: Some(shipped(path)), ..Sources::default() }.load().unwrap().0
}

fn row(directive: &Directive) -> String {
    let names: Vec<_> = directive.names().map(|name| format!("`{name}`")).collect();
    let form = (directive.form)().replace('|', "\\|");
    let default = if directive.default.is_empty() { "empty".into() } else { format!("`{}`", directive.default) };
    let live = if directive.mutable { "yes" } else { "no" };
    format!("| {} | `{form}` | {default} | {live} | {} |\n", names.join(", "), directive.help)
}

#[test]
fn the_manual_has_the_table_of_directives() {
    let rows: String = DIRECTIVES.iter().map(row).collect();
    let table = format!("| name | value | default | live | meaning |\n| --- | --- | --- | --- | --- |\n{rows}\n");
    let mut manual = std::fs::read_to_string(shipped("docs/configuration.md")).unwrap();
    if std::env::var_os("REWRITE_DOCS").is_some() {
        manual.replace_range(manual.find("| name | value |").unwrap()..manual.find("## Values").unwrap(), &table);
        std::fs::write(shipped("docs/configuration.md"), &manual).unwrap();
    }
    assert!(manual.contains(&table), "docs/configuration.md is out of date; run REWRITE_DOCS=1 cargo test manual");
}

#[test]
fn the_sample_file_sets_every_directive_once_to_its_default() {
    let mut named = Vec::new();
    file::read(&shipped("config/zmesh.conf"), &mut |name, _| {
        named.push(name.to_owned());
        Ok(())
    })
    .unwrap();
    for Directive { name, .. } in DIRECTIVES {
        assert_eq!(named.iter().filter(|named| named == name).count(), 1, "lines for {name} in config/zmesh.conf");
    }
    assert_eq!(load("config/zmesh.conf"), Config::default());
}

#[test]
fn each_compose_node_dials_the_other_two() {
    let names = ["node1", "node2", "node3"];
    for name in names {
        let config = load(&format!("config/compose/{name}.conf"));
        assert_eq!(config.node_id.as_deref(), Some(name));
        let others = names.iter().filter(|&&other| other != name).map(|other| format!("{other}:{}", config.port));
        assert_eq!(config.peers, others.map(|other| other.parse().unwrap()).collect::<Vec<_>>());
    }
}
