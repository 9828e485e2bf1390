//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` before a byte that stands for itself.
//!
//! Every item but `*` matches exactly one byte. So only the latest `*` ever needs to take more text, and a match costs
//! at most the product of the two lengths.

/// As in Redis, a pattern with more runs of stars than this before its end matches nothing.
const MAX_STARS: usize = 1000;

/// Whether all of `text` matches `pattern`.
pub fn matches(pattern: &[u8], text: &[u8], nocase: bool) -> bool {
    let (mut pattern, mut text) = (pattern, text);
    // What follows the latest star, and the text that this star has not taken.
    let mut retry: Option<(&[u8], &[u8])> = None;
    let mut stars = 0;
    while let [byte, text_after @ ..] = text {
        if let [b'*', after @ ..] = pattern {
            if after.is_empty() {
                return true;
            }
            stars += usize::from(after[0] != b'*');
            if stars > MAX_STARS {
                return false;
            }
            (pattern, retry) = (after, Some((after, text)));
        } else if let Some(after) = match_item(pattern, *byte, nocase) {
            (pattern, text) = (after, text_after);
        } else if let Some((after_star, [_, untaken @ ..])) = retry {
            (pattern, text, retry) = (after_star, untaken, Some((after_star, untaken)));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// What is likely a slip in a pattern, although Redis would read it somehow.
pub fn fault(mut pattern: &[u8]) -> Option<&'static str> {
    let mut is_in_class = false;
    loop {
        (is_in_class, pattern) = match pattern {
            [] => return is_in_class.then_some("a [ is not closed"),
            [b'\\'] => return Some("it ends in a backslash"),
            [b'\\', _, rest @ ..] => (is_in_class, rest),
            [b'[', rest @ ..] => (true, rest),
            [byte, rest @ ..] => (is_in_class && *byte != b']', rest),
        };
    }
}

/// If the first item of `pattern` matches `byte`, returns the rest of the pattern.
fn match_item(pattern: &[u8], byte: u8, nocase: bool) -> Option<&[u8]> {
    let fold = |byte: u8| if nocase { byte.to_ascii_lowercase() } else { byte };
    let (negated, mut class) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => return Some(rest),
        [b'[', b'^', rest @ ..] => (true, rest),
        [b'[', rest @ ..] => (false, rest),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => return (fold(*literal) == fold(byte)).then_some(rest),
    };
    let mut found = false;
    loop {
        let (hit, rest) = match class {
            // A class that is left open ends with the pattern.
            [] => return (found != negated).then_some(class),
            [b']', rest @ ..] => return (found != negated).then_some(rest),
            [b'\\', literal, rest @ ..] => (*literal == byte, rest),
            [from, b'-', to, rest @ ..] => ((fold(*from.min(to))..=fold(*from.max(to))).contains(&fold(byte)), rest),
            [literal, rest @ ..] => (fold(*literal) == fold(byte), rest),
        };
        found |= hit;
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_match_as_in_redis() {
        let cases: &[(&str, &[&str], &[&str])] = &[
            ("", &[""], &["a"]),
            ("*", &["", "abc"], &[]),
            ("h?llo", &["hello"], &["hllo", "Hello", "helloo"]),
            ("h*l*o**", &["hlo", "hello world"], &["hol"]),
            ("*ab", &["aab", "abab"], &["aba"]),
            ("[ae]x", &["ax", "ex"], &["bx", "x"]),
            ("[^e]", &["a"], &["e", ""]),
            ("[c-a]", &["a", "b", "c"], &["d", "-"]),
            (r"[\]*]", &["]", "*"], &["\\"]),
            ("[ab", &["a"], &["[ab"]),
            ("[]", &[], &["]", ""]),
            (r"\*\", &["*\\"], &["a\\"]),
        ];
        for (pattern, hits, misses) in cases {
            for text in hits.iter().chain(*misses) {
                assert_eq!(
                    matches(pattern.as_bytes(), text.as_bytes(), false),
                    hits.contains(text),
                    "{pattern} {text}"
                );
            }
        }
    }

    #[test]
    fn case_can_be_ignored() {
        assert!(matches(b"MAX[L-N]e*", b"maxmEmory", true));
    }

    #[test]
    fn many_stars_take_neither_stack_nor_exponential_time() {
        assert!(!matches(format!("{}b", "a*".repeat(100)).as_bytes(), &[b'a'; 200], false));
        let with_stars = |count| matches("**?".repeat(count).as_bytes(), &[b'a'; 50_000], false);
        assert_eq!([1000, 1001, 50_000].map(with_stars), [true, false, false]);
    }
}
