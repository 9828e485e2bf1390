//! Waiting, for a bounded time, for a server that cannot serve a copy yet.

use std::time::{Duration, Instant};

use crate::resp::client::Frame;

/// A server that is cut off may stay so, and its data only gets older.
const OUT_OF_STEP_PATIENCE: Duration = Duration::from_secs(2);
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// A state that a server should leave by itself. The later ones say more about its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    Busy,
    CatchingUp,
    OutOfStep,
    Loading,
}

impl Obstacle {
    /// The gravest for which any of these was refused.
    pub fn among(replies: &[Frame]) -> Option<Self> {
        replies.iter().filter_map(Self::of).max()
    }

    pub fn of(reply: &Frame) -> Option<Self> {
        let Frame::Error(error) = reply else { return None };
        let error = error.strip_prefix("EXECABORT Transaction discarded because of: ").unwrap_or(error);
        match error.trim_start_matches('-').split(' ').next()? {
            "BUSY" => Some(Self::Busy),
            "LOADING" => Some(Self::Loading),
            "MASTERDOWN" => Some(Self::OutOfStep),
            _ => None,
        }
    }

    fn describe(self) -> &'static str {
        match self {
            Self::Busy => "it is running a script or a long command (BUSY)",
            Self::CatchingUp => "it is catching up with its peers",
            Self::OutOfStep => "it is not in step with its primary or peers",
            Self::Loading => "it is loading its data (LOADING)",
        }
    }
}

/// All the tries at one step of the copy.
pub struct Wait {
    patience: Duration,
    began: Option<Instant>,
    /// The present obstacle, and when it was first met.
    latest: Option<(Obstacle, Instant)>,
    announced: Vec<Obstacle>,
}

impl Wait {
    pub fn new(patience: Duration) -> Self {
        Self { patience, began: None, latest: None, announced: Vec::new() }
    }

    /// Sleeps until the next try, or fails if the time is up. Each obstacle is announced once.
    pub fn pause(&mut self, obstacle: Obstacle, announce: impl FnOnce(String)) -> Result<(), String> {
        let (what, seconds) = (obstacle.describe(), self.patience.as_secs());
        let waited = self.began.get_or_insert_with(Instant::now).elapsed();
        self.latest.take_if(|(latest, _)| *latest != obstacle);
        let (_, met) = *self.latest.get_or_insert((obstacle, Instant::now()));
        if obstacle == Obstacle::OutOfStep && (met.elapsed() >= OUT_OF_STEP_PATIENCE || waited >= self.patience) {
            return Err(format!("{what}; wait, or use one of those"));
        }
        if waited >= self.patience {
            return Err(format!("after {seconds} s, {what}; run the copy again later, or with a longer --wait"));
        }
        if !self.announced.contains(&obstacle) {
            self.announced.push(obstacle);
            announce(format!("{what}; waiting"));
        }
        std::thread::sleep((waited / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_refusal_that_will_pass_is_an_obstacle() {
        for (error, obstacle) in [
            ("BUSY Redis is busy running a script.", Some(Obstacle::Busy)),
            ("EXECABORT Transaction discarded because of: LOADING Valkey is loading", Some(Obstacle::Loading)),
            ("MASTERDOWN Link with MASTER is down", Some(Obstacle::OutOfStep)),
            ("EXECABORT Transaction discarded because of: OOM command not allowed", None),
            ("BUSYKEY Target key name already exists.", None),
        ] {
            assert_eq!(Obstacle::of(&Frame::Error(error.into())), obstacle, "{error}");
        }
        assert_eq!(Obstacle::of(&Frame::BulkString(b"BUSY".into())), None);
    }
}
