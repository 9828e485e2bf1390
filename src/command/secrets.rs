//! Which words of a request MONITOR and the slow log must not show.

use crate::config::REDACTED;
use crate::resp::Request;

#[derive(Clone, Copy, Debug)]
pub enum Secrets {
    None,
    Arguments,
    /// The two words after AUTH.
    Credentials,
    /// The values of secret settings.
    Settings,
}

impl Secrets {
    /// A request's words, without any secret.
    pub fn redact<'a>(self, request: Request<'a>) -> Vec<&'a [u8]> {
        let show = |(index, word)| if self.include(request, index) { REDACTED.as_bytes() } else { word };
        request.iter().enumerate().map(show).collect()
    }

    fn include(self, request: Request, index: usize) -> bool {
        let before = |back: usize| index.checked_sub(back).and_then(|at| request.get(at)).unwrap_or_default();
        match self {
            Self::None => false,
            Self::Arguments => index > 0,
            Self::Credentials => before(1).eq_ignore_ascii_case(b"auth") || before(2).eq_ignore_ascii_case(b"auth"),
            Self::Settings => index > 2 && is_secret_setting(before(1)),
        }
    }
}

/// By a part of the name, so that a slip in it, or a secret of Redis's own, is caught too.
fn is_secret_setting(name: &[u8]) -> bool {
    let name = String::from_utf8_lossy(name).to_ascii_lowercase();
    ["pass", "secret", "auth"].iter().any(|part| name.contains(part))
}
