//! Made-up trees, which show that each rule can fail.

use super::module::Files;
use super::rules::Rules;

const RULES: Rules = Rules { order: &[("src", &["high", "low"])], circular: &[], max_files: 5 };
const ROOMS: Rules = Rules { order: &[("src/low", &["a", "b", "c"])], ..RULES };
const NONE: [&str; 0] = [];

/// The faults of a sound tree once these files are put in it.
fn faults(rules: Rules, changes: &[(&str, &str)]) -> Vec<String> {
    let sound = [
        ("src/lib.rs", "mod high; mod low;"),
        ("src/high.rs", "use crate::low::A; pub struct High;"),
        ("src/low/mod.rs", "mod a; mod b; mod c; pub use a::{A, Old as New}; pub use c::*; pub struct Shared;"),
        ("src/low/a.rs", "use super::{Shared, b::B}; pub struct A; pub struct Old;"),
        ("src/low/b/mod.rs", "mod deep; pub struct B;"),
        ("src/low/b/deep.rs", "use super::B; use glob::glob;"),
        ("src/low/c.rs", "pub fn see() {}"),
    ];
    let files: Files = sound.iter().chain(changes).map(|&(path, text)| (path.into(), text.into())).collect();
    rules.faults(&files)
}

#[test]
fn a_sound_tree_has_no_faults() {
    assert_eq!(faults(RULES, &[]), NONE);
    assert_eq!(faults(ROOMS, &[]), NONE);
}

#[test]
fn an_import_from_above_is_found_however_it_is_written() {
    for (code, path) in [
        ("use crate::high::High;", "crate::high::High"),
        ("use crate::{low::Shared, high::{self as h}};", "crate::high"),
        ("use crate::{high::{inner::Deep,}};", "crate::high::inner::Deep"),
        ("pub(crate) use super::super::high::*;", "super::super::high::*"),
        ("fn f() { if true { crate::high::go::<u8>(1) } }", "crate::high::go"),
        ("fn f(x: Vec<super::super::high::High>) {}", "super::super::high::High"),
        ("fn f() { assert!(crate::high::go()) }", "crate::high::go"),
        ("macro_rules! m { () => { $crate::high::go() } }", "crate::high::go"),
        ("mod inline { use super::super::super::high; }", "super::super::super::high"),
        ("use crate as root; const X: u8 = root::high::X;", "root::high::X"),
        ("#[cfg(test)] use a::{b}; #[cfg(not(test))] use crate::high;", "crate::high"),
        ("struct S { #[cfg(test)] a: u8, b: crate::high::High }", "crate::high::High"),
    ] {
        let fault = format!("src/low/c.rs imports `{path}`, but high is above low in src");
        assert_eq!(faults(RULES, &[("src/low/c.rs", code)]), [fault]);
    }
}

#[test]
fn comments_strings_and_test_code_import_nothing() {
    for code in [
        "// use crate::high;\n/* crate::high::go() */\n/// [crate::high::High]\nfn f() {}",
        r##"const A: (char, &str, &str) = ('"', "crate::high::A", r#""crate::high::A"#);"##,
        "#[cfg(test)] mod tests { use super::*; use crate::high; }",
        "#[cfg(test)] mod tests;",
        "impl S { #[cfg(test)] #[inline] pub fn f<A, B>() -> crate::high::High { crate::high::go() } }",
    ] {
        assert_eq!(faults(RULES, &[("src/low/c.rs", code)]), NONE, "{code}");
    }
}

#[test]
fn a_name_that_the_parent_passes_on_belongs_to_its_child() {
    for path in ["super::A", "super::New", "crate::low::A"] {
        let fault = format!("src/low/c.rs imports `{path}`, but a is above c in src/low");
        assert_eq!(faults(ROOMS, &[("src/low/c.rs", &format!("use {path};"))]), [fault]);
    }
    let reversed = Rules { order: &[("src/low", &["c", "a", "b"])], ..RULES };
    assert_eq!(
        faults(reversed, &[("src/low/a.rs", "use super::see;")]),
        ["src/low/a.rs imports `super::see`, but c is above a in src/low"]
    );
}

#[test]
fn a_folder_in_an_order_may_not_use_what_its_parent_defines() {
    let change = [("src/low/b/deep.rs", "use super::super::Shared;")];
    assert_eq!(faults(RULES, &change), NONE);
    assert_eq!(
        faults(ROOMS, &change),
        ["src/low/b/deep.rs imports `super::super::Shared`, which src/low/mod.rs defines above b"]
    );
}

#[test]
fn a_glob_of_an_enclosing_module_is_refused() {
    assert_eq!(
        faults(RULES, &[("src/low/c.rs", "use super::*;")]),
        ["src/low/c.rs imports `super::*`, which hides what it uses of src/low"]
    );
}

#[test]
fn the_order_lists_exactly_the_children() {
    assert_eq!(
        faults(Rules { order: &[("src/low", &["a", "b", "d"])], ..RULES }, &[]),
        ["src/low/c has no place in the order", "src/low/d is in the order, and does not exist"]
    );
}

#[test]
fn a_circle_is_shown_once_with_each_of_its_imports() {
    let changes = [("src/low/b/deep.rs", "use crate::low::see;"), ("src/low/c.rs", "fn see(_: super::A) {}")];
    let fault = "a circle in src/low: src/low/a.rs imports `super::b::B`, and src/low/b/deep.rs imports \
                 `crate::low::see`, and src/low/c.rs imports `super::A`";
    assert_eq!(faults(RULES, &changes), [fault]);
    assert_eq!(faults(Rules { circular: &["src/low"], ..RULES }, &changes), NONE);
}

#[test]
fn a_folder_holds_only_so_many_files_of_any_kind() {
    let more = [("src/low/d.txt", ""), ("src/low/e.txt", ""), ("src/low/f.txt", "")];
    assert_eq!(faults(RULES, &more[..2]), NONE);
    assert_eq!(faults(RULES, &more), ["src/low holds 6 files, and may hold 5"]);
}
