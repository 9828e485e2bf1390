//! A script's optional first line, such as `#!lua flags=no-writes`.

use crate::error::{Error, Result, excerpt};

const QUOTED: usize = 128;

/// What a script says that it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// It has no shebang, so each write is judged when it comes.
    Undeclared,
    Writes,
    /// It writes, even at `maxmemory`.
    AllowsOom,
    NoWrites,
}

/// The script's mode and its Lua code, which keeps its line numbers.
pub fn split(source: &[u8]) -> Result<(Mode, &[u8])> {
    if !source.starts_with(b"#!") {
        return Ok((Mode::Undeclared, source));
    }
    let end = memchr::memchr(b'\n', source).ok_or_else(|| Error::err("Invalid script shebang"))?;
    let complain = |what: &str, word| Err(Error::err(format_args!("{what}: {}", excerpt(word, QUOTED))));
    let mut words = source[..end].split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    if let Some(engine) = words.next().filter(|engine| engine != b"#!lua") {
        return complain("Unexpected engine in script shebang", engine);
    }
    let mut mode = Mode::Writes;
    for option in words {
        let Some(flags) = option.strip_prefix(b"flags=") else { return complain("Unknown lua shebang option", option) };
        for flag in flags.split(|&byte| byte == b',').filter(|_| !flags.is_empty()) {
            match flag {
                b"no-writes" => mode = Mode::NoWrites,
                b"allow-oom" if mode == Mode::Writes => mode = Mode::AllowsOom,
                b"allow-oom" | b"allow-stale" | b"no-cluster" | b"allow-cross-slot-keys" => {}
                _ => return complain("Unexpected flag in script shebang", flag),
            }
        }
    }
    Ok((mode, &source[end..]))
}
