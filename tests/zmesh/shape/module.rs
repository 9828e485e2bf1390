//! Reading a crate's modules: what each declares, defines and names.
//!
//! It reads tokens and not syntax, so it also sees the paths in a macro's arguments.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};

/// Each file's text, by a path that begins with `src/`.
pub type Files = BTreeMap<String, String>;
/// Each module, by its file's path without `.rs` or `/mod.rs`. The root is `src`.
pub type Modules = BTreeMap<String, Module>;
/// A path's segments, as they are written.
pub type Path = Vec<String>;

/// The words that come before the name of an item.
const ITEMS: [&str; 8] = ["const", "enum", "fn", "static", "struct", "trait", "type", "union"];

#[derive(Default)]
pub struct Module {
    pub file: String,
    pub children: BTreeSet<String>,
    pub defined: BTreeSet<String>,
    /// What each name that a `use` brings in stands for.
    pub bindings: BTreeMap<String, Path>,
    /// What comes before each `::*`.
    pub globs: Vec<Path>,
    /// All that it names, in a `use` or in code.
    pub paths: Vec<Path>,
}

pub fn read_crate(files: &Files) -> Modules {
    let mut reader = Reader { files, modules: Modules::new() };
    reader.read_file("src", "src/lib.rs");
    reader.modules
}

struct Reader<'a> {
    files: &'a Files,
    modules: Modules,
}

impl Reader<'_> {
    fn read_file(&mut self, name: &str, file: &str) {
        let text = self.files.get(file).unwrap_or_else(|| panic!("{file} is missing"));
        self.read_module(name, file, text.parse().unwrap_or_else(|error| panic!("{file}: {error}")));
    }

    fn read_module(&mut self, name: &str, file: &str, stream: TokenStream) {
        let tokens = without_tests(stream);
        let mut module = Module { file: file.into(), defined: defined_names(&tokens), ..Module::default() };
        self.read_code(name, &mut module, &tokens);
        self.modules.insert(name.into(), module);
    }

    fn read_code(&mut self, name: &str, module: &mut Module, mut tokens: &[TokenTree]) {
        while let [first, rest @ ..] = tokens {
            tokens = match (first, rest) {
                (_, [TokenTree::Ident(child), body, rest @ ..]) if is(first, "mod") => {
                    self.read_child(&format!("{name}/{child}"), &module.file, body);
                    module.children.insert(child.to_string());
                    rest
                }
                // `use<'a>` is a bound.
                (_, [next, ..]) if is(first, "use") && !is(next, "<") => {
                    let end = rest.iter().position(|token| is(token, ";")).unwrap_or(rest.len());
                    module.read_use(Path::new(), &rest[..end]);
                    &rest[end..]
                }
                (TokenTree::Ident(_), _) => module.read_path(tokens),
                (TokenTree::Group(group), _) => {
                    self.read_code(name, module, &without_tests(group.stream()));
                    rest
                }
                _ => rest,
            };
        }
    }

    fn read_child(&mut self, name: &str, parent_file: &str, body: &TokenTree) {
        let plain_file = format!("{name}.rs");
        match body {
            TokenTree::Group(inline) => self.read_module(name, parent_file, inline.stream()),
            _ if self.files.contains_key(&plain_file) => self.read_file(name, &plain_file),
            _ => self.read_file(name, &format!("{name}/mod.rs")),
        }
    }
}

impl Module {
    /// Reads one branch of a `use`, of which `path` has been read.
    fn read_use(&mut self, mut path: Path, tokens: &[TokenTree]) {
        let mut alias = None;
        for token in tokens {
            match token {
                TokenTree::Group(group) => {
                    let inner: Vec<_> = group.stream().into_iter().collect();
                    for branch in inner.split(|token| is(token, ",")).filter(|branch| !branch.is_empty()) {
                        self.read_use(path.clone(), branch);
                    }
                    return;
                }
                _ if is(token, "*") => {
                    self.globs.push(path.clone());
                    path.push("*".into());
                    self.paths.push(path);
                    return;
                }
                _ if is(token, "as") => {
                    alias = tokens.last().map(TokenTree::to_string);
                    break;
                }
                _ if is(token, "self") && !path.is_empty() => {}
                TokenTree::Ident(segment) => path.push(segment.to_string()),
                _ => {}
            }
        }
        if let Some(name) = alias.or(path.last().cloned()) {
            self.bindings.insert(name, path.clone());
            self.paths.push(path);
        }
    }

    /// Reads the path that `tokens` begin with, and returns the rest.
    fn read_path<'a>(&mut self, tokens: &'a [TokenTree]) -> &'a [TokenTree] {
        let (mut path, mut rest) = (vec![tokens[0].to_string()], &tokens[1..]);
        while let [first, second, TokenTree::Ident(segment), after @ ..] = rest
            && is(first, ":")
            && is(second, ":")
        {
            path.push(segment.to_string());
            rest = after;
        }
        if path.len() > 1 {
            self.paths.push(path);
        }
        rest
    }
}

fn is(token: &TokenTree, text: &str) -> bool {
    match token {
        TokenTree::Ident(ident) => ident == text,
        TokenTree::Punct(punct) => text.chars().eq([punct.as_char()]),
        TokenTree::Group(_) | TokenTree::Literal(_) => false,
    }
}

fn defined_names(tokens: &[TokenTree]) -> BTreeSet<String> {
    let definitions = tokens.windows(2).filter(|pair| ITEMS.iter().any(|word| is(&pair[0], word)));
    definitions.map(|pair| pair[1].to_string()).collect()
}

/// The tokens of one level, less all that `#[cfg(test)]` applies to.
fn without_tests(stream: TokenStream) -> Vec<TokenTree> {
    let is_for_tests = |attribute: &Group| attribute.stream().to_string().replace(' ', "") == "cfg(test)";
    let (mut tokens, mut kept) = (stream.into_iter(), Vec::new());
    while let Some(token) = tokens.next() {
        match &token {
            TokenTree::Group(group) if kept.last().is_some_and(|last| is(last, "#")) && is_for_tests(group) => {
                skip_one(&mut tokens);
            }
            _ => kept.push(token),
        }
    }
    kept
}

/// Skips an item, a statement, a field or a variant. A comma ends only the last two, since an item may have generics.
fn skip_one(tokens: &mut impl Iterator<Item = TokenTree>) {
    let mut is_item = false;
    for token in tokens {
        is_item |= ITEMS.iter().chain(&["impl", "let"]).any(|word| is(&token, word));
        let is_body = matches!(&token, TokenTree::Group(group) if group.delimiter() == Delimiter::Brace);
        if is_body || is(&token, ";") || (is(&token, ",") && !is_item) {
            return;
        }
    }
}
