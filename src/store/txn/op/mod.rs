//! One op under way: its bytes and times, its writes as they are applied, and what it takes to undo them.

mod apply;
mod brief;
mod draft;
mod herald;
mod patch;
mod restamp;
mod sweep;
mod undo;

pub use apply::{Applier, Effects, Element};
pub use brief::Briefing;
pub use draft::{Draft, Intent, Planned};
pub use restamp::Restamp;
pub use undo::{Keeping, Undo};
