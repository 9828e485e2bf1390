//! Passwords, which no message may show.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use super::file::decode;
use super::syntax::Syntax;

/// What stands in a secret's place.
pub const REDACTED: &str = "(redacted)";
/// The longest word that a client may send before it has given the password.
const MAX_BYTES: usize = 16 << 10;

/// Never empty.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: &str) -> Option<Self> {
        (!text.is_empty()).then(|| Self(text.into()))
    }

    /// The text of a file, without its final line break.
    pub fn read(path: &Path) -> Result<Self, String> {
        let (mut bytes, name) = (Vec::new(), path.display());
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| format!("cannot read {name}: {error}"))?;
        if bytes.len() > MAX_BYTES {
            return Err(format!("{name} is over 16 KB; it should hold just the secret"));
        }
        let text =
            String::from_utf8(decode(bytes)).map_err(|_| format!("{name} is not text; encode the secret as base64"))?;
        Self::new(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n'])).ok_or(format!("{name} is empty"))
    }

    /// What is in it that was most likely not meant to be. It counts all the same, since clients may know it so.
    pub fn doubt(&self) -> Option<&'static str> {
        let is_invisible =
            |c: char| c.is_control() || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}');
        let is_quoted = |quote: char| self.0.len() > 1 && self.0.starts_with(quote) && self.0.ends_with(quote);
        let doubts = [
            (
                self.0.contains(|c: char| c.is_whitespace() && !c.is_ascii()),
                "holds a no-break space or another odd space",
            ),
            (self.0.ends_with(char::is_whitespace), "ends with a trailing space"),
            (self.0.starts_with(char::is_whitespace), "begins with a space"),
            (self.0.contains(|c| matches!(c, '\u{2018}'..='\u{201f}' | '«' | '»')), "holds curly quotes"),
            (is_quoted('"') || is_quoted('\''), "has quotes around it"),
            (self.0.contains(is_invisible), "holds a line break or an invisible character"),
        ];
        doubts.into_iter().find_map(|(applies, doubt)| applies.then_some(doubt))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Compares hashes, in constant time, so that the time taken tells nothing of the secret.
    pub fn matches(&self, guess: &[u8]) -> bool {
        digest(&SHA256, self.0.as_bytes()).as_ref().ct_eq(digest(&SHA256, guess).as_ref()).into()
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.matches(other.0.as_bytes())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(REDACTED)
    }
}

/// A secret, or nothing. It says who may read it back with CONFIG GET.
#[derive(PartialEq)]
pub(super) enum SecretFor {
    /// They know it already.
    Clients,
    Peers,
}

impl SecretFor {
    pub const FORM: &str = "SECRET";
}

impl Syntax<Option<Secret>> for SecretFor {
    fn form(&self) -> String {
        Self::FORM.into()
    }

    fn parse(&self, text: &str) -> Result<Option<Secret>, String> {
        match text {
            REDACTED => Err("that is what CONFIG GET shows in place of the secret".into()),
            _ if text.len() > MAX_BYTES => Err("a secret has at most 16 KB".into()),
            _ => Ok(Secret::new(text)),
        }
    }

    fn print(&self, secret: &Option<Secret>) -> String {
        secret.as_ref().map_or("", |secret| if *self == Self::Clients { secret.expose() } else { REDACTED }).into()
    }
}
