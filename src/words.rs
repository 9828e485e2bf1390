//! Splits a line into words by Redis's quoting rules, which inline commands and configuration files share.
//!
//! Blanks separate words. Inside double quotes, `\n`, `\r`, `\t`, `\b`, `\a` and `\xHH` stand for bytes, and a
//! backslash before any other byte stands for that byte. Inside single quotes only `\'` is special. A quote may open
//! in the middle of a word, but where it closes the word must end.

/// Returns the words of `line`, or `None` if a quote is left open or is followed by more of the same word.
pub fn split(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    let mut rest = line;
    while let Some(start) = rest.iter().position(|&byte| !is_blank(byte)) {
        rest = &rest[start..];
        let bare = rest.iter().take_while(|byte| !b" \t\r\n\"'".contains(byte)).count();
        let mut word = rest[..bare].to_vec();
        rest = &rest[bare..];
        if let [quote @ (b'"' | b'\''), inside @ ..] = rest {
            rest = unquote(*quote, inside, &mut word)?;
            if rest.first().is_some_and(|&byte| !is_blank(byte)) {
                return None;
            }
        }
        words.push(word);
    }
    Some(words)
}

/// Appends the text up to the closing `quote` to `word`, and returns what follows that quote.
fn unquote<'a>(quote: u8, mut rest: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let (byte, length) = match (quote, rest) {
            (_, []) => return None,
            (_, [byte, after @ ..]) if *byte == quote => return Some(after),
            (b'"', [b'\\', escaped, after @ ..]) => unescape(*escaped, after),
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [byte, ..]) => (*byte, 1),
        };
        word.push(byte);
        rest = &rest[length..];
    }
}

/// The byte that a backslash and `escaped` stand for, and the length of the whole escape.
fn unescape(escaped: u8, after: &[u8]) -> (u8, usize) {
    let digit = |index: usize| char::from(*after.get(index)?).to_digit(16);
    match (escaped, digit(0), digit(1)) {
        (b'x', Some(high), Some(low)) => ((high * 16 + low) as u8, 4),
        (b'n', ..) => (b'\n', 2),
        (b'r', ..) => (b'\r', 2),
        (b't', ..) => (b'\t', 2),
        (b'b', ..) => (0x08, 2),
        (b'a', ..) => (0x07, 2),
        _ => (escaped, 2),
    }
}

/// C's `isspace`, which unlike Rust's test includes the vertical tab.
fn is_blank(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

#[cfg(test)]
mod tests {
    use super::split;

    #[track_caller]
    fn check(line: &str, words: &[&str]) {
        assert_eq!(split(line.as_bytes()), Some(words.iter().map(|word| word.as_bytes().to_vec()).collect()));
    }

    #[test]
    fn blanks_separate_words() {
        check("", &[]);
        check(" \t\x0b\r\n", &[]);
        check("  set\tkey  value\r\n", &["set", "key", "value"]);
        check(r"a\nb", &[r"a\nb"]);
    }

    #[test]
    fn quotes_keep_blanks_and_make_empty_words() {
        check(r#""a b" 'c "d"' "" ''"#, &["a b", r#"c "d""#, "", ""]);
        check(r#"a"b c" d"#, &["ab c", "d"]);
    }

    #[test]
    fn escapes_depend_on_the_kind_of_quote() {
        check(r#""\n\r\t\b\a\"\\\q\x41\x4g""#, &["\n\r\t\x08\x07\"\\qAx4g"]);
        check(r"'it\'s \n'", &[r"it's \n"]);
        assert_eq!(split(br#""\xfF\x00""#), Some(vec![vec![0xff, 0]]));
    }

    #[test]
    fn unbalanced_quotes_are_refused() {
        for line in [r#""open"#, "'open", r#""a"b"#, "'a'b", r#""a\""#, r#""a\"#, r#"a""#] {
            assert_eq!(split(line.as_bytes()), None, "{line}");
        }
    }
}
