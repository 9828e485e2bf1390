//! A script's name: the SHA-1 of its source.

use std::cell::RefCell;
use std::fmt;

use xxhash_rust::xxh3::xxh3_64;

/// How many sources each thread remembers, and the longest of them.
const REMEMBERED: usize = 64;
const MAX_REMEMBERED_BYTES: usize = 8 << 10;

struct Named {
    source: Box<[u8]>,
    sha: Sha,
}

thread_local! {
    static RECENT: RefCell<[Option<Named>; REMEMBERED]> = const { RefCell::new([const { None }; REMEMBERED]) };
}

/// Forty hexadecimal digits, in lower case.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    /// The name of a script. Clients send the same few again and again, and comparing is far cheaper than SHA-1.
    pub fn of(source: &[u8]) -> Self {
        if source.len() > MAX_REMEMBERED_BYTES {
            return Self::digest(source);
        }
        RECENT.with_borrow_mut(|recent| match &mut recent[xxh3_64(source) as usize % REMEMBERED] {
            Some(named) if *named.source == *source => named.sha,
            slot => slot.insert(Named { source: source.into(), sha: Self::digest(source) }).sha,
        })
    }

    /// As [`Self::of`], for bytes that are unlikely to come again.
    pub fn digest(bytes: &[u8]) -> Self {
        let digest = sha1_smol::Sha1::from(bytes).digest().bytes();
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)]))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut digits = <[u8; 40]>::try_from(text).ok()?;
        digits.make_ascii_lowercase();
        Some(Self(digits))
    }
}

impl AsRef<[u8]> for Sha {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Sha {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.escape_ascii().fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_that_share_a_slot_keep_their_own_names() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let source = format!("return {}", random.usize(..3 * REMEMBERED));
            assert_eq!(Sha::of(source.as_bytes()).to_string(), sha1_smol::Sha1::from(&source).digest().to_string());
        }
    }
}
