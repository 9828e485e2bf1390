//! The notation in which the table gives a command's arguments.
//!
//! | written | means |
//! | --- | --- |
//! | `member`, `NX` | a value, and a keyword. A keyword that opens a group names what follows it |
//! | `[a b]`, `(a b)` | an optional group, and one that is required |
//! | `[A \| B]`, `<A \| B>` | an optional choice, and one that is required |
//! | `a...` | one or more |

use std::fmt;

#[derive(Debug, PartialEq)]
pub struct Argument {
    pub form: Form,
    /// The keyword before it.
    pub token: Option<&'static str>,
    pub is_optional: bool,
    pub is_multiple: bool,
}

#[derive(Debug, PartialEq)]
pub enum Form {
    /// Nothing but the keyword.
    Token,
    Value(&'static str),
    Block(Vec<Argument>),
    OneOf(Vec<Argument>),
}

/// The arguments up to the end of a group or of one of its choices.
fn sequence(rest: &mut &'static str) -> Vec<Argument> {
    let mut arguments = Vec::new();
    loop {
        *rest = rest.trim_start();
        let mut argument = match rest.as_bytes().first() {
            None | Some(b']' | b')' | b'>' | b'|') => return arguments,
            Some(b'[') => Argument { is_optional: true, ..group(rest) },
            Some(b'(' | b'<') => group(rest),
            Some(_) => word(rest),
        };
        if let Some(after) = rest.strip_prefix("...") {
            (argument.is_multiple, *rest) = (true, after);
        }
        arguments.push(argument);
    }
}

fn word(rest: &mut &'static str) -> Argument {
    let word;
    (word, *rest) = rest.split_at(rest.find([' ', '.', ']', ')', '>']).unwrap_or(rest.len()));
    if word.starts_with(|c: char| c.is_ascii_uppercase()) {
        Argument { token: Some(word), ..Argument::of(Form::Token) }
    } else {
        Argument::of(Form::Value(word))
    }
}

fn group(rest: &mut &'static str) -> Argument {
    let mut choices = Vec::new();
    while choices.is_empty() || rest.starts_with('|') {
        *rest = &rest[1..];
        choices.push(Argument::joining(sequence(rest)));
    }
    *rest = &rest[1..];
    if choices.len() == 1 { choices.remove(0) } else { Argument::of(Form::OneOf(choices)) }
}

/// The table's tests read every row, so no text here is wrong.
pub fn parse(mut syntax: &'static str) -> Vec<Argument> {
    let arguments = sequence(&mut syntax);
    debug_assert_eq!(syntax, "", "a bracket is closed that was never opened");
    arguments
}

impl Argument {
    fn of(form: Form) -> Self {
        Self { form, token: None, is_optional: false, is_multiple: false }
    }

    fn joining(mut parts: Vec<Self>) -> Self {
        let token = if parts.len() > 1 && parts[0].form == Form::Token { parts.remove(0).token } else { None };
        let joined = if parts.len() == 1 { parts.remove(0) } else { Self::of(Form::Block(parts)) };
        Self { token: token.or(joined.token), ..joined }
    }

    /// Redis gives every argument a name, which no client shows for a group.
    pub fn name(&self) -> String {
        match (&self.form, self.token) {
            (Form::Value(name), _) => (*name).into(),
            (_, Some(token)) => token.to_lowercase(),
            _ => self.parts().iter().map(Self::name).collect::<Vec<_>>().join("-"),
        }
    }

    pub fn parts(&self) -> &[Self] {
        match &self.form {
            Form::Block(parts) | Form::OneOf(parts) => parts,
            Form::Token | Form::Value(_) => &[],
        }
    }

    /// As COMMAND DOCS names it. A value's follows from its name, and is `string` wherever that may be more than one.
    pub fn type_name(&self) -> &'static str {
        match self.form {
            Form::Token => "pure-token",
            Form::Block(_) => "block",
            Form::OneOf(_) => "oneof",
            Form::Value("key" | "key1" | "key2" | "newkey" | "source" | "destination") => "key",
            Form::Value("pattern") => "pattern",
            Form::Value("unix-time-seconds" | "unix-time-milliseconds") => "unix-time",
            Form::Value("score" | "weight" | "timeout" | "longitude" | "latitude" | "radius" | "width" | "height") => {
                "double"
            }
            Form::Value(
                "count" | "offset" | "limit" | "length" | "numkeys" | "numnodes" | "seconds" | "milliseconds" | "db"
                | "cursor" | "index" | "rank" | "retries" | "entries-read" | "entries-added" | "decrement" | "protover"
                | "client-id" | "retention-ms",
            ) => "integer",
            Form::Value(_) => "string",
        }
    }
}

/// In the style of Redis's own manual.
impl fmt::Display for Argument {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let joined = |between| self.parts().iter().map(Self::to_string).collect::<Vec<_>>().join(between);
        let once = match self.form {
            Form::Token => None,
            Form::Value(name) => Some(name.into()),
            Form::Block(_) => Some(joined(" ")),
            Form::OneOf(_) if self.is_optional && self.token.is_none() && !self.is_multiple => Some(joined(" | ")),
            Form::OneOf(_) => Some(format!("<{}>", joined(" | "))),
        };
        let more = once.as_ref().filter(|_| self.is_multiple).map(|once| format!("[{once} ...]"));
        let text = [self.token.map(String::from), once, more].into_iter().flatten().collect::<Vec<_>>().join(" ");
        if self.is_optional { write!(f, "[{text}]") } else { f.write_str(&text) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command::COMMANDS;

    fn fewest_words(argument: &Argument) -> usize {
        let parts = argument.parts().iter().map(fewest_words);
        let own = match argument.form {
            Form::Token => 0,
            Form::Value(_) => 1,
            Form::Block(_) => parts.sum(),
            Form::OneOf(_) => parts.min().unwrap(),
        };
        if argument.is_optional { 0 } else { own + usize::from(argument.token.is_some()) }
    }

    fn has(arguments: &[Argument], test: fn(&Argument) -> bool) -> bool {
        arguments.iter().any(|argument| test(argument) || has(argument.parts(), test))
    }

    #[test]
    fn every_rows_syntax_agrees_with_its_arity_and_its_keys() {
        for spec in COMMANDS.iter().filter(|spec| spec.subcommands().is_empty()) {
            let arguments = parse(spec.syntax);
            let fewest = spec.name.split('|').count() + arguments.iter().map(fewest_words).sum::<usize>();
            let varies = has(&arguments, |argument| argument.is_optional || argument.is_multiple);
            assert_eq!(fewest, usize::from(spec.arity.unsigned_abs()), "{}", spec.name);
            // Redis's QUIT passes over any arguments.
            assert_eq!(varies || spec.name == "quit", spec.arity < 0, "{}", spec.name);
            assert_eq!(has(&arguments, |key| key.type_name() == "key"), !spec.key_specs.is_empty(), "{}", spec.name);
        }
    }

    #[test]
    fn it_is_shown_in_the_style_of_redis() {
        let shown = parse("key [A | B n] [W w...] <M | K> [T <X | Y>] (s m)...")
            .iter()
            .map(Argument::to_string)
            .collect::<Vec<_>>();
        assert_eq!(shown.join(" "), "key [A | B n] [W w [w ...]] <M | K> [T <X | Y>] s m [s m ...]");
    }
}
