//! Reads files in redis.conf syntax, as any editor saves them, and follows their `include` lines.
//!
//! This module knows no directive but `include`. The size and number of files are bounded, so no file can make the
//! reader hang or run out of memory.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::words;

pub(super) const INCLUDE: &str = "include";

const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_FILES: usize = 256;

/// Takes a directive's name and the words after it.
type Visit<'a> = dyn FnMut(&str, &[String]) -> Result<(), String> + 'a;

/// Calls `visit` for each directive in order. An error, its own included, gains the file's name and the line.
pub(super) fn read(path: &Path, visit: &mut Visit) -> Result<(), String> {
    let mut reader = Reader { visit, open: Vec::new(), files_read: 0 };
    let text = reader.enter(path)?;
    reader.read_lines(path, &text)
}

struct Reader<'a, 'b> {
    visit: &'a mut Visit<'b>,
    /// The files being read, outermost first.
    open: Vec<PathBuf>,
    files_read: usize,
}

impl Reader<'_, '_> {
    /// Returns a file's text, and counts the file as open until `read_lines` is through with it.
    fn enter(&mut self, path: &Path) -> Result<Vec<u8>, String> {
        // A pipe has no canonical name.
        let identity = path.canonicalize().unwrap_or_else(|_| path.into());
        if self.open.contains(&identity) {
            return Err(format!("{} ends up including itself; remove this line", path.display()));
        }
        self.files_read += 1;
        if self.files_read > MAX_FILES {
            return Err(format!("more than {MAX_FILES} files are included; join some of them"));
        }
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| format!("cannot read the configuration file {}: {error}", path.display()))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(format!("{} is over 1 MiB; is it really a configuration file?", path.display()));
        }
        self.open.push(identity);
        Ok(decode(bytes))
    }

    fn read_lines(&mut self, path: &Path, text: &[u8]) -> Result<(), String> {
        for (index, line) in lines(text).enumerate() {
            let locate = |error: String| format!("{}:{}: {error}", path.display(), index + 1);
            match parse_line(line).map_err(locate)?.as_slice() {
                [] => {}
                [name, words @ ..] if name.eq_ignore_ascii_case(INCLUDE) => {
                    for included in included_files(path, words).map_err(locate)? {
                        let text = self.enter(&included).map_err(locate)?;
                        self.read_lines(&included, &text)?;
                    }
                }
                [name, words @ ..] => (self.visit)(name, words).map_err(locate)?,
            }
        }
        self.open.pop();
        Ok(())
    }
}

/// Each line ends in its own way, since a file may have been through several editors. A comment also ends at Unicode's
/// line breaks: what an editor shows below it must not be swallowed.
fn lines(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    const ENDS: [&str; 6] = ["\r\n", "\n", "\r", "\u{85}", "\u{2028}", "\u{2029}"];
    std::iter::from_fn(move || {
        let is_comment = rest.iter().find(|byte| !b" \t".contains(byte)) == Some(&b'#');
        let ends = if is_comment { &ENDS[..] } else { &ENDS[..3] };
        let end_at = |at: usize| Some((at, ends.iter().find(|end| rest[at..].starts_with(end.as_bytes()))?.len()));
        let (length, end) = (0..rest.len()).find_map(end_at).unwrap_or((rest.len(), 0));
        let line = (!rest.is_empty()).then(|| &rest[..length]);
        rest = &rest[length + end..];
        line
    })
}

/// A line's words. A comment has none, and may be in any encoding.
fn parse_line(line: &[u8]) -> Result<Vec<String>, String> {
    // A byte-order mark can open any line of a file that was joined from several.
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
    if line.starts_with(b"#") {
        return Ok(Vec::new());
    }
    let words = words::split(line).ok_or("unbalanced quotes; close each quote, and put a space after it")?;
    let words: Result<_, _> = words.into_iter().map(String::from_utf8).collect();
    words.map_err(|_| "this line is not valid UTF-8; save the file as UTF-8".into())
}

/// The files that an `include` in `parent` names. A pattern may match none.
fn included_files(parent: &Path, words: &[String]) -> Result<Vec<PathBuf>, String> {
    let [name] = words else { return Err("include takes one path, in quotes if it has spaces".into()) };
    if name.contains("**") {
        return Err("include does not search whole trees; write one * for each level".into());
    }
    let beside = parent.parent().unwrap_or(Path::new(""));
    // Redis looks only in the working directory, so files written for it need that as the second place.
    for base in [beside, Path::new("")] {
        if base.join(name).exists() {
            return Ok(vec![base.join(name)]);
        }
        let pattern = Path::new(&glob::Pattern::escape(&base.to_string_lossy())).join(name);
        let matches = glob::glob(&pattern.to_string_lossy()).map_err(|error| format!("include {name:?}: {error}"))?;
        let files: Vec<_> =
            matches.take(MAX_FILES).collect::<Result<_, _>>().map_err(|error| format!("include {name:?}: {error}"))?;
        if !files.is_empty() {
            return Ok(files);
        }
    }
    Ok(if name.contains(['*', '?', '[']) { Vec::new() } else { vec![beside.join(name)] })
}

/// Turns UTF-16, which Windows tools write, into UTF-8. Without a byte-order mark, a zero byte gives it away.
pub(super) fn decode(bytes: Vec<u8>) -> Vec<u8> {
    let unit = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => u16::from_be_bytes,
        _ => return bytes,
    };
    let units: Vec<_> = bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect();
    String::from_utf16_lossy(&units).into_bytes()
}
