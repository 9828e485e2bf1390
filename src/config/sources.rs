//! Builds a [`Config`] from a file, variables and flags, in that order, so that each overrides those before it.
//!
//! Within one source a repeated `peer` or `save` adds to the list; a later source replaces the whole list. Every
//! error says where the mistake is and how to mend it.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsString;
use std::path::PathBuf;

use super::{Config, DIRECTIVES, Directive, Secret, file, foreign};

const VARIABLE_PREFIX: &str = "ZMESH_";

/// Everything that a node's settings come from.
#[derive(Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// The environment. Variables without the `ZMESH_` prefix are passed over.
    pub variables: Vec<(String, String)>,
    /// Each use of a flag, with the words that followed it.
    pub flags: Vec<(&'static Directive, Vec<String>)>,
    /// The same, for the flags of Redis that zmesh lacks.
    pub foreign_flags: Vec<(&'static str, Vec<String>)>,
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
        let (mut layer, mut warnings) = (Layer::default(), Vec::new());
        if let Some(path) = &self.file {
            file::read(path, &mut |name, words| match (Directive::find(name), foreign::find(name)) {
                (Some(directive), _) => layer.set(directive, directive.name, words),
                (_, Some(name)) => layer.ignore(name, words),
                _ => Err(unknown_directive(name)),
            })?;
            if layer.seen.is_empty() && layer.ignored.is_empty() {
                warnings.push(format!("{} has no settings in it; is it the right file?", path.display()));
            }
            layer.end()?;
        }
        warnings.extend(self.apply_variables(&mut layer)?);
        layer.end()?;
        for (directive, words) in &self.flags {
            layer.set(directive, &format!("--{}", directive.name), words)?;
        }
        self.foreign_flags.iter().try_for_each(|(name, words)| layer.ignore(name, words))?;
        layer.end()?;
        if !layer.ignored.is_empty() {
            let names = Vec::from_iter(layer.ignored.iter().copied()).join(", ");
            warnings.push(format!("these directives do not apply to zmesh, and are ignored: {names}"));
        }
        for (name, secret, path) in layer.secrets() {
            if let Some(path) = path {
                *secret = Some(Secret::read(path).map_err(|error| format!("{name}-file: {error}"))?);
            }
        }
        warnings.extend(layer.config.doubts_of_secrets());
        Ok((layer.config, warnings))
    }

    fn apply_variables(&self, layer: &mut Layer) -> Result<Vec<String>, String> {
        let mut warnings = Vec::new();
        for (variable, value) in &self.variables {
            let Some(name) = variable.strip_prefix(VARIABLE_PREFIX).map(|name| name.replace('_', "-")) else {
                continue;
            };
            if let Some(name) = foreign::find(&name) {
                layer.ignore(name, std::slice::from_ref(value))?;
                continue;
            }
            match Directive::find(&name) {
                Some(directive) if directive.name.ends_with("port") && value.starts_with("tcp://") => {
                    warnings.push(format!("ignoring {variable}, which Kubernetes sets for a service of that name"));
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

impl Config {
    /// Warnings, none of which shows a secret.
    pub fn doubts_of_secrets(&self) -> Vec<String> {
        let secrets = [("requirepass", &self.requirepass), ("peer-secret", &self.peer_secret)];
        let doubt = |(name, secret): (&str, &Option<Secret>)| {
            Some(format!("{name} {}, and that is part of the password; is it meant?", secret.as_ref()?.doubt()?))
        };
        secrets.into_iter().filter_map(doubt).collect()
    }
}

fn variable_name(directive: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", directive.to_ascii_uppercase().replace('-', "_"))
}

/// The settings, as one source after another changes them.
#[derive(Default)]
struct Layer {
    config: Config,
    /// The directives that the present source has set.
    seen: HashSet<&'static str>,
    ignored: BTreeSet<&'static str>,
}

impl Layer {
    /// Each secret's name, its value and its file.
    fn secrets(&mut self) -> [(&'static str, &mut Option<Secret>, &mut Option<PathBuf>); 2] {
        let Config { requirepass, requirepass_file, peer_secret, peer_secret_file, .. } = &mut self.config;
        [("requirepass", requirepass, requirepass_file), ("peer-secret", peer_secret, peer_secret_file)]
    }

    /// Ends a source. A secret that it gives overrides an earlier source's file.
    fn end(&mut self) -> Result<(), String> {
        let seen = std::mem::take(&mut self.seen);
        for (name, secret, path) in self.secrets() {
            if seen.contains(name)
                && secret.is_some()
                && path.take().is_some()
                && seen.contains(&*format!("{name}-file"))
            {
                return Err(format!("both {name} and {name}-file are set; keep one"));
            }
        }
        Ok(())
    }

    fn ignore(&mut self, name: &'static str, words: &[String]) -> Result<(), String> {
        self.ignored.insert(name);
        foreign::check(name, words)
    }

    /// Sets `directive`, which this source spells as `label`.
    fn set(&mut self, directive: &Directive, label: &str, words: &[String]) -> Result<(), String> {
        let expected = || match (&*(directive.form)(), directive.default) {
            ("SIZE", "0") => "expected SIZE, such as 1500mb".into(),
            (form, default) if default.is_empty() || default == form => format!("expected {form}"),
            (form, default) => format!("expected {form}, such as {default}"),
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
        // A URL that is given in place of an address may hold a password.
        let shown =
            if directive.is_secret() || text.contains('@') { label.into() } else { format!("{label} {text:?}") };
        (directive.set)(&mut self.config, &text, repeated).map_err(|why| format!("{shown}: {why}; {}", expected()))
    }
}

fn unknown_directive(name: &str) -> String {
    // What follows the sign may be a secret.
    let is_sign = |c: char| c == '=' || c == ':' || c.is_whitespace();
    let (name, is_joined) = name.split_once(is_sign).map_or((name, false), |(before, _)| (before, true));
    if is_joined && (Directive::find(name).is_some() || foreign::find(name).is_some()) {
        return format!("write only a space between {name:?} and its value");
    }
    let meant = nearest(name).map(|meant| format!("did you mean {meant:?}?"));
    format!("unknown directive {name:?}; {}", meant.as_deref().unwrap_or("\"zmesh --help\" lists the directives"))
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
