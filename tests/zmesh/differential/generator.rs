//! Random commands from the lines of `commands.txt`.
//!
//! | notation | meaning |
//! | --- | --- |
//! | `a; b` | several commands, in each of which `^` is the first one's first argument |
//! | `<a\|b,c>` | `a`, or the two words `b c` |
//! | `[a\|b]` | the same, or nothing |
//! | `{a b}` | one to three times |
//! | a capital letter | a random key or value; see [`value`] |
//! | `!` at the start | never damaged, since the result could wait, reply at random or depend on the server's version |
//! | `8` at the start | only for a Redis 8, since streams' counts have been mended from one release to the next |
//! | `V` at the start | only for Valkey, where that has kept to Redis 7.2 |

use fastrand::Rng;

const KEYS: &[&str] = &["z1", "z2", "z3", "s1", "s2", "s3", "t1", "t2", "t3", "h1", "h2", "q1", "q2", "x1"];
/// None is a short time to live, at whose end the two servers would differ for a moment.
const JUNK: &[&str] = &["\"\"", "junk", "0", "nan", "1e", "(", "99999999999999999999", "withscores", "limit"];

pub fn lines() -> impl Iterator<Item = &'static str> {
    include_str!("commands.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
}

/// The commands for one line. About one in six is damaged.
pub fn generate(line: &str, rng: &mut Rng) -> Vec<String> {
    let line = line.trim_start_matches("8 ").trim_start_matches("V ");
    let text = expand(line.trim_start_matches("! "), rng);
    let mut commands: Vec<Vec<_>> = text.split(';').map(|command| command.split_whitespace().collect()).collect();
    if !line.starts_with('!') && rng.u8(..6) == 0 {
        let words = &mut commands[0];
        let (place, junk) = (rng.usize(1..=words.len()), JUNK[rng.usize(..JUNK.len())]);
        match rng.u8(..3) {
            0 => words.truncate(place),
            1 if place < words.len() => words[place] = junk,
            _ => words.push(junk),
        }
    }
    let first = commands[0].get(1).copied().unwrap_or_default();
    commands.iter().filter(|words| !words.is_empty()).map(|words| words.join(" ").replace('^', first)).collect()
}

fn expand(pattern: &str, rng: &mut Rng) -> String {
    let (mut text, mut rest) = (String::new(), pattern);
    while !rest.is_empty() {
        let closer = [('<', '>'), ('[', ']'), ('{', '}')].into_iter().find(|(opener, _)| rest.starts_with(*opener));
        let end =
            closer.map_or(rest.find([' ', ';']).unwrap_or(rest.len()).max(1), |(_, end)| rest.find(end).unwrap() + 1);
        let (token, later) = rest.split_at(end);
        let inside = || &token[1..token.len() - 1];
        match closer {
            Some(('{', _)) => (0..rng.u8(1..=3)).for_each(|_| text += &(expand(inside(), rng) + " ")),
            Some(('[', _)) if rng.bool() => {}
            // A choice inside another is not split by the outer one.
            Some(_) if inside().contains('<') => text += &expand(&inside().replacen(',', " ", 1), rng),
            Some(_) => text += &expand(&pick(inside(), '|', rng).replace(',', " "), rng),
            None => text += &value(token, rng),
        }
        rest = later;
    }
    text
}

fn pick(choices: &str, separator: char, rng: &mut Rng) -> String {
    rng.choice(choices.split(separator).collect::<Vec<_>>()).unwrap().into()
}

fn value(token: &str, rng: &mut Rng) -> String {
    let choices = match token {
        // A key of any type, or mostly a sorted set's, set's, string's, hash's, list's or stream's.
        "K" => return KEYS[rng.usize(..KEYS.len())].into(),
        "Z" | "S" | "T" | "H" | "Q" | "Y" if rng.u8(..10) == 0 => return value("K", rng),
        "Z" => "z1 z2 z3",
        "S" => "s1 s2 s3",
        "T" => "t1 t2 t3",
        "H" => "h1 h2",
        "Q" => "q1 q2 q3",
        "Y" => "x1 x2",
        // A group, an entry's id, one that is likely above the last, an end of a range, and the new entries.
        "W" => "g1 g1 g2",
        "J" => return format!("{}-{}", rng.u8(5..9), rng.u8(..6)),
        "NEXT" => return format!("{}-*", rng.u8(5..10)),
        "E" if rng.bool() => return pick("|(", '|', rng) + &value("J", rng),
        "E" => "- - + + 6 8 (7 (- (0-0",
        "NEW" => ">",
        // Ranges by name are defined only where all scores are equal, and searches only on places.
        "L" => "lex",
        "G" => "g1 g2",
        // A member, a pattern, and bounds by name and by score.
        "M" => "a b c d e ab 1 2 \"\"",
        "P" => "* a* ? [a-c] z? *1 \\a",
        "X" => "- + [a (a [c (d [ a",
        "B" => "-inf +inf 0 1 (1 2.5 (2.5 -3 100 (inf",
        // A value, a float, an index and an integer.
        "V" => {
            "0 7 -12 1.5 007 word swords \"\" 9223372036854775807 a-value-that-is-longer-than-the-44-bytes-of-an-embstr"
        }
        "F" => "0 1 1 2 -3 2.5 0.1 0.2 1e3 -0.75 inf -inf",
        "I" => "0 0 1 2 3 5 -1 -1 -2 -7",
        // An offset. Valkey and Redis disagree about negative ones.
        "O" => "0 0 1 2 9",
        // A bit's offset, and a field's value and type.
        "BIT" => "0 1 7 8 13 63 380 383 384 1000 #2 -1",
        "FIELD" => "0 1 -1 5 -200 1000 9223372036854775807",
        "WIDTH" => "u1 u4 i5 u8 i16 u63 i64 u64",
        "N" => "1 -1 5 1000 9223372036854775807 -9223372036854775808",
        // Seconds from now, and since 1970. With three zeros they are milliseconds.
        "D" => return (rng.u32(100..1_000_000) * 100).to_string(),
        "A" => return rng.u64(4_000_000_000..5_000_000_000).to_string(),
        "D000" | "A000" => return value(&token[..1], rng) + "000",
        // A coordinate, a radius and its unit.
        "C" => return format!("{:.5}", rng.f64() * 20.0 - 10.0),
        "R" => "0 100 700 2000 900000",
        "U" => "m km mi ft",
        // Of the script `return(7)`.
        "SHA" => "bc70ae583496ef68242126e5f723b4224435af02",
        _ => return token.into(),
    };
    pick(choices, ' ', rng)
}
