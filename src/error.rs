//! Why a command fails. An error's text is the whole of Redis's error reply, its code first.

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR value is not an integer or out of range")]
    NotInteger,
    #[error("ERR value is not a valid float")]
    NotFloat,
    #[error("ERR hash value is not an integer")]
    FieldNotInteger,
    #[error("ERR hash value is not a float")]
    FieldNotFloat,
    #[error("ERR increment or decrement would overflow")]
    Overflow,
    #[error("ERR resulting score is not a number (NaN)")]
    NanScore,
    #[error("ERR increment would produce NaN or Infinity")]
    NanOrInfinity,
    #[error("ERR no such key")]
    NoSuchKey,
    #[error("ERR value is out of range")]
    OutOfRange,
    #[error("ERR DB index is out of range")]
    NoSuchDb,
    #[error("ERR the reply would be too large")]
    ReplyTooLarge,
    #[error("OOM command not allowed when used memory > 'maxmemory'.")]
    OutOfMemory,
    #[error("{0}")]
    Other(Box<str>),
}

impl Error {
    /// An error with the general code, `ERR`.
    #[cold]
    pub fn err(text: impl std::fmt::Display) -> Self {
        Self::Other(format!("ERR {text}").into())
    }

    /// An error whose text starts with a code of its own, such as `NOAUTH`.
    #[cold]
    pub fn coded(text: impl Into<Box<str>>) -> Self {
        Self::Other(text.into())
    }

    /// The error for a call of `command` with too few or too many arguments.
    #[cold]
    pub fn arity(command: &str) -> Self {
        Self::err(format_args!("wrong number of arguments for '{command}' command"))
    }
}

/// The start of a user's word, fit to quote in an error.
pub fn excerpt(word: &[u8], limit: usize) -> String {
    String::from_utf8_lossy(&word[..word.len().min(limit)]).replace(char::is_control, " ")
}

#[cfg(test)]
mod tests {
    use super::Error;

    #[test]
    fn the_text_starts_with_the_code() {
        assert_eq!(Error::err("no").to_string(), "ERR no");
        assert_eq!(Error::coded("NOAUTH no").to_string(), "NOAUTH no");
        assert_eq!(Error::arity("get").to_string(), "ERR wrong number of arguments for 'get' command");
    }

    #[test]
    fn an_error_is_cheap_to_return() {
        assert!(size_of::<super::Result<i64>>() <= 24);
    }
}
