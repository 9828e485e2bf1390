//! Builds a [`Config`] from a file, variables and flags, in that order, so that each overrides those before it.
//!
//! Within one source a repeated `peer` or `save` adds to the list; a later source replaces the whole list. Every
//! error says where the mistake is and how to mend it.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::PathBuf;

use super::{Config, DIRECTIVES, Directive, file};

const VARIABLE_PREFIX: &str = "ZMESH_";

/// Everything that a node's settings come from.
#[derive(Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// The environment. Variables without the `ZMESH_` prefix are passed over.
    pub variables: Vec<(String, String)>,
    /// Each use of a flag, with the words that followed it.
    pub flags: Vec<(&'static Directive, Vec<String>)>,
}

impl Sources {
    /// This process's variables, and nothing else.
    pub fn from_environment() -> Self {
        let text = |text: OsString| text.to_string_lossy().into_owned();
        let variables = std::env::vars_os().map(|(name, value)| (text(name), text(value))).collect();
        Self { variables, ..Self::default() }
    }

    /// Returns the settings, and warnings to log once there is a log.
    pub fn load(&self) -> Result<(Config, Vec<String>), String> {
        let (mut config, mut warnings) = (Config::default(), Vec::new());
        if let Some(path) = &self.file {
            let mut layer = Layer::over(&mut config);
            file::read(path, &mut |name, words| match Directive::find(name) {
                Some(directive) => layer.set(directive, directive.name, words),
                None => Err(unknown_directive(name)),
            })?;
            if layer.seen.is_empty() {
                warnings.push(format!("{} has no settings in it; is it the right file?", path.display()));
            }
        }
        warnings.extend(self.apply_variables(&mut Layer::over(&mut config))?);
        let mut layer = Layer::over(&mut config);
        for (directive, words) in &self.flags {
            layer.set(directive, &format!("--{}", directive.name), words)?;
        }
        Ok((config, warnings))
    }

    fn apply_variables(&self, layer: &mut Layer) -> Result<Vec<String>, String> {
        let mut warnings = Vec::new();
        for (variable, value) in &self.variables {
            let Some(name) = variable.strip_prefix(VARIABLE_PREFIX).map(|name| name.replace('_', "-")) else {
                continue;
            };
            match Directive::find(&name) {
                Some(directive) if directive.name == "port" && value.starts_with("tcp://") => {
                    warnings.push(format!("ignoring {variable}, which Kubernetes sets for a service named zmesh"));
                }
                Some(directive) => layer.set(directive, variable, std::slice::from_ref(value))?,
                // Other programs may use the prefix too, so an unknown name cannot be an error.
                None => warnings.extend(nearest(&name).map(|meant| {
                    format!("ignoring the unknown variable {variable:?}; did you mean {}?", variable_name(meant))
                })),
            }
        }
        Ok(warnings)
    }
}

impl Directive {
    /// The variables that set this directive.
    pub fn variables(&self) -> impl Iterator<Item = String> {
        self.names().map(variable_name)
    }
}

fn variable_name(directive: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", directive.to_ascii_uppercase().replace('-', "_"))
}

/// The settings as one source changes them.
struct Layer<'a> {
    config: &'a mut Config,
    seen: HashSet<&'static str>,
}

impl<'a> Layer<'a> {
    fn over(config: &'a mut Config) -> Self {
        Self { config, seen: HashSet::new() }
    }

    /// Sets `directive`, which this source spells as `label`.
    fn set(&mut self, directive: &Directive, label: &str, words: &[String]) -> Result<(), String> {
        let expected = || match directive.default {
            "" => format!("expected {}", (directive.form)()),
            default => format!("expected {}, such as {default}", (directive.form)()),
        };
        match words {
            [] => return Err(format!("{label} needs a value; {}", expected())),
            [_, rest @ ..] if rest.iter().any(|word| word.starts_with('#')) => {
                return Err(format!("{label} is followed by a comment; put the comment on a line of its own"));
            }
            [first, _, ..] if first == "=" => return Err(format!("{label} is followed by \"=\"; leave that out")),
            [_, _, ..] if !(directive.is_list)() => {
                return Err(format!("{label} takes one value, in quotes if it has spaces; {}", expected()));
            }
            _ => {}
        }
        let text = words.join(" ");
        let repeated = !self.seen.insert(directive.name);
        (directive.set)(self.config, &text, repeated).map_err(|why| format!("{label} {text:?}: {why}; {}", expected()))
    }
}

fn unknown_directive(name: &str) -> String {
    let meant = match name.split_once(['=', ':']) {
        Some((before, _)) if Directive::find(before).is_some() => {
            format!("write only a space between {before:?} and its value")
        }
        _ => match nearest(name) {
            Some(meant) => format!("did you mean {meant:?}?"),
            None => "\"zmesh --help\" lists the directives".into(),
        },
    };
    format!("unknown directive {name:?}; {meant}")
}

/// The known name that `name` is most likely a slip for.
fn nearest(name: &str) -> Option<&'static str> {
    let name = name.trim_start_matches('-').to_ascii_lowercase().replace('_', "-");
    let known = DIRECTIVES.iter().flat_map(Directive::names).chain([file::INCLUDE]);
    known
        .map(|known| (strsim::osa_distance(known, &name), known))
        .filter(|(distance, known)| *distance <= (known.len() / 3).min(3))
        .min()
        .map(|(_, known)| known)
}
