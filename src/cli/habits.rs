//! Command lines as a user of redis-cli types them, which clap alone would misread.

use std::ffi::OsString;
use std::path::Path;

use clap::error::{ContextKind, ContextValue};

use super::{explain, ping, status};

/// The tools that talk to one node.
const TOOLS: [&str; 3] = [status::NAME, ping::NAME, explain::NAME];

/// The words, with the program's name, as the parser expects them.
pub fn straighten(mut words: Vec<OsString>) -> Vec<OsString> {
    let is = |word: &OsString, names: &[&str]| names.iter().any(|name| word == name);
    // As in `zmesh -p 6380 status`. A file of that name is a node's configuration.
    let flags = words
        .get(1..)
        .unwrap_or_default()
        .chunks_exact(2)
        .take_while(|pair| is(&pair[0], &["-p", "--port", "-h", "-a"]));
    let after_flags = 1 + 2 * flags.count();
    if words.get(after_flags).is_some_and(|word| is(word, &TOOLS) && !Path::new(word).is_file()) {
        words[1..=after_flags].rotate_right(1);
    }
    if !words.get(1).is_some_and(|word| is(word, &TOOLS)) {
        return words;
    }
    // Otherwise a health check with `-h HOST` would print the help, and pass.
    let flag_before_value = |words: &[OsString], flag: &str| {
        let mut pairs = words.windows(2).take_while(|pair| pair[0] != "--");
        pairs.position(|pair| pair[0] == flag && !pair[1].as_encoded_bytes().starts_with(b"-"))
    };
    if let Some(place) = flag_before_value(&words, "-h") {
        words[place] = "--host".into();
    }
    if let Some(place) = flag_before_value(&words, "-u").filter(|_| words[1] != explain::NAME) {
        words.remove(place);
    }
    words
}

/// For a flag that it does not know, clap's tip is to pass it as a value, which is never what was meant.
pub fn with_better_tip(mut error: clap::Error) -> clap::Error {
    let tip = match error.get(ContextKind::InvalidArg) {
        Some(ContextValue::String(flag)) if error.kind() == clap::error::ErrorKind::UnknownArgument => match &**flag {
            "--tls" => Some("for TLS, give the address as a URL that begins with rediss://"),
            "-p" | "--port" | "--host" | "-a" => Some("an address is a URL such as redis://:password@host:6379"),
            _ => None,
        },
        _ => return error,
    };
    error.remove(ContextKind::Suggested);
    if let Some(tip) = tip {
        error.remove(ContextKind::SuggestedArg);
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_tool_may_follow_its_flags_and_takes_a_host_after_h() {
        for (typed, read) in [
            ("zmesh -p 1 status", "zmesh status -p 1"),
            ("zmesh -h db --port 1 explain k", "zmesh explain --host db --port 1 k"),
            ("zmesh ping -u redis://db", "zmesh ping redis://db"),
            ("zmesh explain -u redis://db -- -h m", "zmesh explain -u redis://db -- -h m"),
            ("zmesh status -h", "zmesh status -h"),
            ("zmesh -p 1 --node-id status", "zmesh -p 1 --node-id status"),
            ("zmesh", "zmesh"),
        ] {
            assert_eq!(super::straighten(typed.split(' ').map(Into::into).collect()).join(" ".as_ref()), read);
        }
    }
}
