//! Where a path leads. It is followed through the modules that enclose its file, and their re-exports, until it turns
//! off into a child of one of them or ends at something that one of them defines.

use std::collections::BTreeSet;
use std::fmt;

use super::module::Modules;

/// Bindings that lead to each other, as `use glob::glob` does to itself, are followed no further than this.
const MAX_HOPS: usize = 16;

pub struct Import {
    pub file: String,
    /// As it is written.
    pub path: String,
    /// The innermost module that holds both ends.
    pub folder: String,
    /// The child of the folder that holds the file.
    pub from: String,
    pub to: Target,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Child(String),
    /// Something that the folder's own file defines.
    Vocabulary,
    /// A glob, which hides what is used.
    Everything,
}

impl fmt::Display for Import {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} imports `{}`", self.file, self.path)
    }
}

/// Each module's first import from each other part of the crate.
pub fn find(modules: &Modules) -> Vec<Import> {
    let mut imports = Vec::new();
    for (importer, module) in modules {
        let (walk, mut seen) = (Walk { modules, importer }, BTreeSet::new());
        for path in &module.paths {
            let Some((folder, to)) = walk.follow(importer, path, MAX_HOPS) else { continue };
            let Some(from) = child_towards(folder, importer) else { continue };
            if seen.insert((folder, to.clone())) {
                let (file, path) = (module.file.clone(), path.join("::"));
                imports.push(Import { file, path, folder: folder.into(), from: from.into(), to });
            }
        }
    }
    imports
}

/// The child of `folder` that is or holds `module`.
fn child_towards<'a>(folder: &str, module: &'a str) -> Option<&'a str> {
    module.strip_prefix(folder)?.strip_prefix('/')?.split('/').next()
}

struct Walk<'a> {
    modules: &'a Modules,
    importer: &'a str,
}

impl<'a> Walk<'a> {
    /// Follows `path` from `at`, which is the importer or encloses it. Gives nothing for another crate's path.
    fn follow(&self, at: &'a str, path: &[String], hops: usize) -> Option<(&'a str, Target)> {
        let (name, rest) = path.split_first()?;
        let module = &self.modules[at];
        match name.as_str() {
            "crate" => self.follow("src", rest, hops),
            "self" => self.follow(at, rest, hops),
            "super" => self.follow(&at[..at.rfind('/')?], rest, hops),
            "*" => Some((at, Target::Everything)),
            _ if child_towards(at, self.importer) == Some(name) => {
                self.follow(&self.importer[..at.len() + 1 + name.len()], rest, hops)
            }
            _ if module.children.contains(name) => Some((at, Target::Child(name.clone()))),
            _ if module.defined.contains(name) => Some((at, Target::Vocabulary)),
            _ => match module.bindings.get(name) {
                Some(bound) => self.follow(at, &[bound, rest].concat(), hops.checked_sub(1)?),
                None => self.follow(at, &[self.glob_with(at, name)?, path].concat(), hops.checked_sub(1)?),
            },
        }
    }

    /// The glob in `at` that brings in `name` from a module of the crate.
    fn glob_with(&self, at: &str, name: &str) -> Option<&'a [String]> {
        self.modules[at].globs.iter().map(Vec::as_slice).find(|glob| {
            let source = glob.iter().fold(at.to_owned(), |source, segment| match segment.as_str() {
                "crate" => "src".into(),
                "self" => source,
                "super" => source[..source.rfind('/').unwrap_or(0)].into(),
                _ => format!("{source}/{segment}"),
            });
            self.modules.get(&source).is_some_and(|source| {
                source.defined.contains(name) || source.bindings.contains_key(name) || source.children.contains(name)
            })
        })
    }
}
