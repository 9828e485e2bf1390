//! What a member says of itself for operators. It travels beside its reports, and nothing depends on it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Mesh;
use crate::codec::Malformed;
use crate::crdt::OriginId;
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
}

impl Mesh {
    /// It goes out with the next report.
    pub fn set_profile(&mut self, profile: Profile) {
        self.reports.own.profile = Some(Arc::new(profile));
    }

    pub(super) fn take_profile(&mut self, origin: OriginId, sequence: u64, profile: Profile) -> Result<(), Malformed> {
        let is_plain = |word: &Text| word.len() <= MAX_WORD && word.chars().all(Profile::allows);
        if !is_plain(&profile.address) || !is_plain(&profile.release) {
            return Err(Malformed("a profile is impossible"));
        }
        // An older one may come late, over another route.
        if let Some(known) = self.reports.others.get_mut(&origin).filter(|known| known.profiled < sequence) {
            (known.latest.profile, known.profiled) = (Some(Arc::new(profile)), sequence);
        }
        Ok(())
    }
}
