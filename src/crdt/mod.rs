//! What a replicated value is: clocks, the cell that holds an element's live writes, and how each type reads one.
//!
//! Nothing here does I/O, takes the time or knows of keys. [`cell`] states the one rule that every type follows.

pub mod brief;
mod bundle;
pub mod cell;
pub mod change;
pub mod clock;
pub mod counter;
pub mod device;
pub mod document;
pub mod kind;
pub mod life;
pub mod members;
pub mod origin;
pub mod packed;
pub mod sets;
pub mod string;
pub mod sum;
pub mod zset;

pub use cell::Cell;
pub use change::Change;
pub use clock::{Clock, Stamp, Time};
pub use kind::Kind;
pub use members::{MemberId, Members};
pub use origin::{NodeName, Origin, OriginId, Origins};
pub use sum::Sum;
