//! What a replicated value is: clocks, the cell that holds an element's live writes, and a key's life.
//!
//! Nothing here does I/O, takes the time or names a data type. [`cell`] states the one rule that every type follows.

pub mod brief;
mod bundle;
pub mod carried;
pub mod cell;
pub mod change;
pub mod clock;
pub mod device;
mod ghost;
pub mod life;
pub mod members;
pub mod origin;
pub mod packed;
pub mod shift;
pub mod short;
pub mod sum;
pub mod term;

pub use cell::Cell;
pub use change::Change;
pub use clock::{Clock, Stamp, Time};
pub use members::{MemberId, Members};
pub use origin::{NodeName, Origin, OriginId, Origins};
pub use sum::Sum;
