//! Telling the rest of the node that a key changed: for WATCH, blocked clients and keyspace notifications.

use serde::{Deserialize, Serialize};

pub trait Observer: Send + Sync {
    fn is_listening(&self) -> bool;

    /// Called while the key is still locked, so it must be quick and must not use the store.
    fn touched(&self, touch: Touch<'_>);

    /// The same for a change that a state merge has made.
    fn merged(&self, touch: Touch<'_>) {
        self.touched(touch);
    }

    /// A key reads differently with no write, since it or some of its elements have expired.
    fn lapsed(&self, _db: u8, _key: &[u8]) {}

    /// A database is about to be flushed.
    fn flushing(&self) {}
}

/// One command's change to one key, made here or on another node.
#[derive(Clone, Copy, Debug)]
pub struct Touch<'a> {
    pub db: u8,
    pub key: &'a [u8],
    pub event: Event,
    /// Whether the key had data before, expired or not.
    pub existed: bool,
    pub exists: bool,
}

macro_rules! events {
    (
        $($variant:ident $name:literal $class:literal,)*;
        $($later:ident $later_name:literal $later_class:literal,)*
    ) => {
        /// What a command did to a key, in the words of Redis's keyspace notifications. Ops carry it, so that peers can
        /// notify too. New ones go at the end.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Event {
            /// A change that Redis does not announce.
            Silent,
            $($variant,)*
            /// A consumer group's bookkeeping, which also breaks no WATCH. Version 1 has nothing from here on.
            Delivery,
            $($later,)*
            /// A key has gone with its database. No op has this.
            #[serde(skip)]
            Flushed,
        }

        impl Event {
            /// Whether it erases elements that users no longer saw, so that their key may have seemed absent.
            pub fn ends_elements(self) -> bool {
                matches!(self, Self::Hexpired | Self::Sexpired | Self::Zexpired)
            }

            /// The event's name, and the letter of `notify-keyspace-events` that turns it on.
            pub fn describe(self) -> Option<(&'static str, u8)> {
                match self {
                    Self::Silent | Self::Delivery | Self::Flushed => None,
                    $(Self::$variant => Some(($name, $class)),)*
                    $(Self::$later => Some(($later_name, $later_class)),)*
                }
            }
        }
    };
}

events! {
    Del "del" b'g',
    Expire "expire" b'g',
    Persist "persist" b'g',
    RenameFrom "rename_from" b'g',
    RenameTo "rename_to" b'g',
    MoveFrom "move_from" b'g',
    MoveTo "move_to" b'g',
    CopyTo "copy_to" b'g',
    Expired "expired" b'x',
    Set "set" b'$',
    SetRange "setrange" b'$',
    Append "append" b'$',
    IncrBy "incrby" b'$',
    IncrByFloat "incrbyfloat" b'$',
    Hset "hset" b'h',
    Hdel "hdel" b'h',
    HincrBy "hincrby" b'h',
    HincrByFloat "hincrbyfloat" b'h',
    Sadd "sadd" b's',
    Srem "srem" b's',
    Spop "spop" b's',
    SunionStore "sunionstore" b's',
    SinterStore "sinterstore" b's',
    SdiffStore "sdiffstore" b's',
    Zadd "zadd" b'z',
    Zincr "zincr" b'z',
    Zrem "zrem" b'z',
    ZremRangeByScore "zremrangebyscore" b'z',
    ZremRangeByRank "zremrangebyrank" b'z',
    ZremRangeByLex "zremrangebylex" b'z',
    ZpopMin "zpopmin" b'z',
    ZpopMax "zpopmax" b'z',
    ZrangeStore "zrangestore" b'z',
    ZunionStore "zunionstore" b'z',
    ZinterStore "zinterstore" b'z',
    ZdiffStore "zdiffstore" b'z',
    GeoRadiusStore "georadiusstore" b'z',
    GeoSearchStore "geosearchstore" b'z',
    ;
    Lpush "lpush" b'l',
    Rpush "rpush" b'l',
    Lpop "lpop" b'l',
    Rpop "rpop" b'l',
    Linsert "linsert" b'l',
    Lset "lset" b'l',
    Lrem "lrem" b'l',
    Ltrim "ltrim" b'l',
    SortStore "sortstore" b'l',
    Xadd "xadd" b't',
    Xtrim "xtrim" b't',
    Xdel "xdel" b't',
    XsetId "xsetid" b't',
    XgroupCreate "xgroup-create" b't',
    XgroupDestroy "xgroup-destroy" b't',
    XgroupSetId "xgroup-setid" b't',
    XgroupCreateConsumer "xgroup-createconsumer" b't',
    XgroupDelConsumer "xgroup-delconsumer" b't',
    SetBit "setbit" b'$',
    PfAdd "pfadd" b'$',
    Evicted "evicted" b'e',
    Hexpire "hexpire" b'h',
    Hpersist "hpersist" b'h',
    Hexpired "hexpired" b'h',
    Sexpire "sexpire" b's',
    Spersist "spersist" b's',
    Sexpired "sexpired" b's',
    Zexpire "zexpire" b'z',
    Zpersist "zpersist" b'z',
    Zexpired "zexpired" b'z',
}
