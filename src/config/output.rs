//! `client-output-buffer-limit`: how much a client may leave unread.

use super::syntax::{INT_MAX, Integer, Size, Syntax};

const CLASSES: [&str; 3] = ["normal", "slave", "pubsub"];

/// A size of 0 is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard: usize,
    /// It may be passed for `seconds`.
    pub soft: usize,
    pub seconds: u64,
}

/// By class. A value may name only some, and the others then stay as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits([Option<OutputLimit>; 3]);

impl OutputLimits {
    pub fn normal(&self) -> OutputLimit {
        self.0[0].unwrap_or_default()
    }

    pub fn pubsub(&self) -> OutputLimit {
        self.0[2].unwrap_or_default()
    }
}

pub(super) struct ByClass;

impl Syntax<OutputLimits> for ByClass {
    fn is_list(&self) -> bool {
        true
    }

    fn is_partial(&self) -> bool {
        true
    }

    fn form(&self) -> String {
        "CLASS HARD SOFT SECONDS".into()
    }

    fn parse(&self, text: &str) -> Result<OutputLimits, String> {
        let (text, mut limits) = (text.to_ascii_lowercase().replace("replica", "slave"), OutputLimits::default());
        for group in text.split_whitespace().collect::<Vec<_>>().chunks(4) {
            let [class, hard, soft, seconds] = group else {
                return Err("Wrong number of arguments in buffer limit configuration.".into());
            };
            let class = CLASSES.iter().position(|known| known == class);
            let class = class.ok_or("Invalid client class specified in buffer limit configuration.")?;
            let (Ok(hard), Ok(soft), Ok(seconds)) =
                (Size(0).parse(hard), Size(0).parse(soft), Integer(0, INT_MAX).parse(seconds))
            else {
                return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
            };
            limits.0[class] = Some(OutputLimit { hard, soft, seconds });
        }
        Ok(limits)
    }

    fn print(&self, limits: &OutputLimits) -> String {
        let print = |(class, limit): (&str, Option<OutputLimit>)| {
            limit.map(|OutputLimit { hard, soft, seconds }| format!("{class} {hard} {soft} {seconds}"))
        };
        CLASSES.into_iter().zip(limits.0).filter_map(print).collect::<Vec<_>>().join(" ")
    }

    fn repeat(&self, limits: &mut OutputLimits, next: OutputLimits) {
        limits.0 = std::array::from_fn(|class| next.0[class].or(limits.0[class]));
    }
}
