//! The value of `notify-keyspace-events`: a set of Redis's letters.

use super::syntax::Syntax;

/// In the order in which Redis prints them. Those before `n` are the classes that `A` stands for.
const LETTERS: &[u8] = b"g$lshzxetdnKEm";
const ALL: u32 = (1 << 10) - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notifications(pub u32);

fn bit(letter: u8) -> Option<u32> {
    if letter == b'A' { Some(ALL) } else { LETTERS.iter().position(|&known| known == letter).map(|index| 1 << index) }
}

impl Notifications {
    pub fn has(self, letter: u8) -> bool {
        bit(letter).is_some_and(|bits| self.0 & bits == bits)
    }
}

pub(super) struct Letters;

impl Syntax<Notifications> for Letters {
    fn form(&self) -> String {
        "LETTERS".into()
    }

    fn parse(&self, text: &str) -> Result<Notifications, String> {
        let bits = text.bytes().try_fold(0, |bits, letter| Some(bits | bit(letter)?));
        bits.map(Notifications).ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into())
    }

    fn print(&self, value: &Notifications) -> String {
        let letters = if value.has(b'A') { &b"AnKEm"[..] } else { LETTERS };
        letters.iter().filter(|&&letter| value.has(letter)).map(|&letter| char::from(letter)).collect()
    }
}
