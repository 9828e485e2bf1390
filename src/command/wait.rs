//! What the blocking commands share: their timeouts, and finding the key to take from.

use std::time::Duration;

use crate::error::{Error, Result};
use crate::node::blocking::Awaited;
use crate::number::{parse_f64, parse_i64};
use crate::resp::{OwnedRequest, Request};
use crate::store::{Kind, Txn};

/// A blocking command found nothing that it can take, and has not replied.
#[derive(Debug)]
pub struct Wait {
    /// `None` waits for ever.
    pub timeout: Option<Duration>,
    pub(crate) awaited: Awaited,
    /// The request to run again in place of this one, whose meaning would change meanwhile.
    pub(super) instead: Option<Box<OwnedRequest>>,
}

impl Wait {
    fn new(millis: u64, awaited: Awaited) -> Self {
        Self { timeout: (millis > 0).then(|| Duration::from_millis(millis)), awaited, instead: None }
    }

    /// Reads seconds, and rounds them up so that a short wait does not become an endless one.
    pub(super) fn of_seconds(text: &[u8], now_ms: u64, awaited: Awaited) -> Result<Self> {
        let seconds = parse_f64(text).ok_or_else(|| Error::err("timeout is not a float or out of range"))?;
        let millis = (seconds * 1000.0).ceil();
        if millis < 0.0 {
            Err(Error::err("timeout is negative"))
        } else if millis + now_ms as f64 >= i64::MAX as f64 {
            Err(Error::err("timeout is out of range"))
        } else {
            Ok(Self::new(millis as u64, awaited))
        }
    }

    pub(super) fn of_millis(text: &[u8], now_ms: u64, awaited: Awaited) -> Result<Self> {
        parse_millis(text, now_ms).map(|timeout| Self::new(timeout.as_millis() as u64, awaited))
    }
}

pub(super) fn parse_millis(text: &[u8], now_ms: u64) -> Result<Duration> {
    let millis = parse_i64(text).ok_or_else(|| Error::err("timeout is not an integer or out of range"))?;
    let millis = u64::try_from(millis).map_err(|_| Error::err("timeout is negative"))?;
    if millis + now_ms > i64::MAX as u64 {
        return Err(Error::err("timeout is out of range"));
    }
    Ok(Duration::from_millis(millis))
}

/// The first of the keys that exists, unless it is exclusive and its baton is elsewhere. That baton is then asked for.
pub(super) fn first_to_take<'a>(txn: &mut Txn, keys: Request<'a>, kind: Kind) -> Result<Option<&'a [u8]>> {
    for key in keys.iter() {
        if txn.view(key, kind)?.is_some() {
            return Ok(txn.has_batons([key]).then_some(key));
        }
    }
    Ok(None)
}
