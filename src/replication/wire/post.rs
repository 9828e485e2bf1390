//! A message that a client published, and what travels with it.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::crdt::{OriginId, Stamp};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Publication<'a> {
    pub is_sharded: bool,
    #[serde(borrow, with = "serde_bytes")]
    pub channel: Cow<'a, [u8]>,
    #[serde(borrow, with = "serde_bytes")]
    pub payload: Cow<'a, [u8]>,
}

impl Publication<'_> {
    pub fn into_owned(self) -> Publication<'static> {
        let Self { is_sharded, channel, payload } = self;
        Publication { is_sharded, channel: channel.into_owned().into(), payload: payload.into_owned().into() }
    }

    pub fn size(&self) -> usize {
        self.channel.len() + self.payload.len()
    }
}

/// A message as it travels.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Post<'a> {
    pub origin: OriginId,
    pub sequence: u64,
    #[serde(borrow)]
    pub publication: Publication<'a>,
    pub after: Vec<Stamp>,
}
