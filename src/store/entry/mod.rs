//! What one key holds, with no locks and no log.
//!
//! An [`Entry`] has a [`Part`] for each [`Kind`] of element in the key, and nearly always just one. All that is known
//! here of a data type is what its [`DataType`] says.

mod builder;
mod compact;
mod explain;
mod form;
mod key;
mod kind;
mod large;
mod part;
mod records;
mod schema;
mod several;
mod status;
mod summary;
mod sweep;
mod timetable;

pub use builder::PartBuilder;
pub use compact::{Contents, Unfolded};
pub use explain::{LiveWrite, Standing};
pub use form::{Entry, Stored};
pub use key::Key;
pub use kind::{DataType, Description, Existence, Kind, KindNumber, Threshold};
pub use large::{Changes, Large, Watch};
pub use part::{Part, PartRef, store_cell};
pub use schema::{Schema, Types};
pub use several::Parts;
pub use status::Status;
pub use summary::{Seen, Summary, covers};
pub use sweep::{Sweep, Sweeping};
pub use timetable::{Times, Timetable};
