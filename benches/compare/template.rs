//! A round of commands, encoded once, with holes that are filled each time it is sent.
//!
//! Commands are separated by `; `, and their words by spaces. A word may end in one of these:
//!
//! | hole | becomes |
//! | --- | --- |
//! | `{key}` | 12 digits that pick a key or member at random, the same throughout the round |
//! | `{any}` | the same, but picked anew |
//! | `{below:N}` | a random number below N |
//! | `{round/N}` | the round's number, divided by N |
//! | `{behind:N}` | the number of the round N before |
//! | `{now}` | a time in milliseconds, which is one later in each round |
//! | `{bytes:N}` | N random letters and digits, always the same |
//! | `{script}` | the hash of the round's script |

use crate::Result;

const KEY_DIGITS: usize = 12;
const FIRST_MILLISECOND: usize = 1_800_000_000_000;

#[derive(Clone, Copy)]
enum Hole {
    Key,
    Any,
    Below(usize),
    RoundOver(usize),
    Behind(usize),
    Now,
}

enum Piece {
    Encoded(Vec<u8>),
    Word { prefix: &'static str, hole: Hole },
}

pub struct Template {
    pieces: Vec<Piece>,
    pub commands: usize,
    keys: usize,
    random: fastrand::Rng,
    /// How many rounds have been written.
    pub written: usize,
}

impl Template {
    pub fn parse(round: &'static str, keys: usize, script_hash: &str) -> Result<Self> {
        let mut template =
            Self { pieces: Vec::new(), commands: 0, keys, random: fastrand::Rng::with_seed(2), written: 0 };
        for command in round.split("; ") {
            template.commands += 1;
            template.push_encoded(&format!("*{}\r\n", command.split(' ').count()));
            command.split(' ').try_for_each(|word| template.push_word(word, script_hash))?;
        }
        Ok(template)
    }

    fn push_word(&mut self, word: &'static str, script_hash: &str) -> Result<()> {
        let Some((prefix, hole)) = word.strip_suffix('}').and_then(|word| word.split_once('{')) else {
            self.push_text(word);
            return Ok(());
        };
        let (name, number) = hole.split_once([':', '/']).unwrap_or((hole, ""));
        match name {
            "key" => self.pieces.push(Piece::Word { prefix, hole: Hole::Key }),
            "any" => self.pieces.push(Piece::Word { prefix, hole: Hole::Any }),
            "below" => self.pieces.push(Piece::Word { prefix, hole: Hole::Below(number.parse()?) }),
            "round" => self.pieces.push(Piece::Word { prefix, hole: Hole::RoundOver(number.parse()?) }),
            "behind" => self.pieces.push(Piece::Word { prefix, hole: Hole::Behind(number.parse()?) }),
            "now" => self.pieces.push(Piece::Word { prefix, hole: Hole::Now }),
            "bytes" => self.push_text(&format!("{prefix}{}", letters(number.parse()?))),
            "script" => self.push_text(script_hash),
            _ => return Err(format!("unknown hole in {word:?}").into()),
        }
        Ok(())
    }

    fn push_text(&mut self, word: &str) {
        self.push_encoded(&format!("${}\r\n{word}\r\n", word.len()));
    }

    fn push_encoded(&mut self, text: &str) {
        match self.pieces.last_mut() {
            Some(Piece::Encoded(bytes)) => bytes.extend_from_slice(text.as_bytes()),
            _ => self.pieces.push(Piece::Encoded(text.into())),
        }
    }

    /// Appends the next round.
    pub fn write(&mut self, output: &mut Vec<u8>) {
        let key = self.random.usize(..self.keys);
        for piece in &self.pieces {
            match *piece {
                Piece::Encoded(ref bytes) => output.extend_from_slice(bytes),
                Piece::Word { prefix, hole } => {
                    let (number, width) = match hole {
                        Hole::Key => (key, KEY_DIGITS),
                        Hole::Any => (self.random.usize(..self.keys), KEY_DIGITS),
                        Hole::Below(bound) => (self.random.usize(..bound), 0),
                        Hole::RoundOver(divisor) => (self.written / divisor, 0),
                        Hole::Behind(rounds) => (self.written.saturating_sub(rounds), 0),
                        Hole::Now => (FIRST_MILLISECOND + self.written, 0),
                    };
                    write_word(output, prefix, number, width);
                }
            }
        }
        self.written += 1;
    }
}

fn write_word(output: &mut Vec<u8>, prefix: &str, number: usize, width: usize) {
    let (mut digits, mut length) = (itoa::Buffer::new(), itoa::Buffer::new());
    let digits = digits.format(number);
    let zeros = &"000000000000"[..width.saturating_sub(digits.len())];
    for part in ["$", length.format(prefix.len() + zeros.len() + digits.len()), "\r\n", prefix, zeros, digits, "\r\n"] {
        output.extend_from_slice(part.as_bytes());
    }
}

/// A value that no server can make much smaller by compressing it.
pub fn letters(length: usize) -> String {
    let mut random = fastrand::Rng::with_seed(3);
    (0..length).map(|_| random.alphanumeric()).collect()
}
