//! What a member says of itself for operators. It travels beside its reports, and nothing depends on it.

use serde::{Deserialize, Serialize};

use crate::json::Text;

const MAX_WORD: usize = 300;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    /// Where it listens.
    pub address: Text,
    /// The program's version.
    pub release: Text,
    pub keys: u64,
    /// Allocated bytes.
    pub memory: u64,
}

impl Profile {
    /// Whether a character is safe in a line of INFO and on a terminal.
    pub fn allows(character: char) -> bool {
        character.is_ascii_alphanumeric() || ".:-_+[]".contains(character)
    }

    /// Whether its words are short, and hold only such characters.
    pub fn is_plain(&self) -> bool {
        let is_plain = |word: &Text| word.len() <= MAX_WORD && word.chars().all(Self::allows);
        is_plain(&self.address) && is_plain(&self.release)
    }
}
