//! The data types. Each is one module, with its [`DataType`](crate::store::DataType) for the store and its typed reads and
//! writes for commands, and one row of the table here.
//!
//! A write fails, before it changes anything, if the key shows another type. So does a read, and an expired key reads as
//! absent.

mod collection;
pub mod combination;
mod counter;
pub mod document;
pub mod hash;
pub mod list;
mod sequence;
pub mod set;
pub mod stream;
pub mod string;
#[cfg(test)]
mod tests;
pub mod zset;

pub use sequence::End;

use crate::error::Result;
use crate::store::{Event, Kind, Txn, Types};

/// How a collection's module removes a member from a key. It returns whether that was there.
pub type Remove = fn(&mut Txn, &[u8], &[u8], Event) -> Result<bool>;

macro_rules! table {
    (
        $($constant:ident: $number:literal, $rank:literal, $type:ty;)*
        => $($variant:ident: $code:literal, $of:ident, $variant_type:ty;)*
    ) => {
        $(pub const $constant: Kind = Kind::of::<$type, $number, $rank>();)*
        $(pub const $variant: Kind = Kind::variant::<$variant_type, { $of.number().0 }, { $of.rank() }, $code>();)*

        /// What a store is made with.
        pub const ALL: Types = Types::new(&[$($constant,)* $($variant),*]);
    };
}

// The number is in files and ops, so it never changes; 11 and 12 are the store's own. If concurrent writes give a key
// several types, every node shows the one with the least rank. Ranks are stored nowhere, so a new type may take any place,
// as long as those of a release keep their order.
table! {
//  constant        number, rank, type
    ZSET:            0,  10, zset::Type;
    HASH:            1,  20, hash::Type;
    STREAM:         14,  24, stream::Type;
    LIST:           13,  26, list::Type;
    G_SET:           2,  30, set::Ruled<set::GrowOnly>;
    TWO_PHASE_SET:   3,  31, set::Ruled<set::TwoPhase>;
    U_SET:           4,  32, set::Ruled<set::Unique>;
    LWW_ADD_SET:     5,  33, set::Ruled<set::LastWrite<true>>;
    LWW_REMOVE_SET:  6,  34, set::Ruled<set::LastWrite<false>>;
    OR_SET:          7,  35, set::Ruled<set::Observed>;
    MC_SET:          8,  36, set::Ruled<set::Counted>;
    SET:             9,  40, set::Type;
    STRING:         10,  50, string::Type;
    HYPERLOGLOG:    15,  60, string::HyperLogLog;
    BITMAP:         16,  70, string::bitmap::Type;
    =>
//  variant         code, of, type
    HIGHEST_FIRST:  17, ZSET, zset::board::Type<true>;
    LOWEST_FIRST:   18, ZSET, zset::board::Type<false>;
}
