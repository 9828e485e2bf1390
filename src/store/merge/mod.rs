//! Merging another node's whole state into this one's. It is never a replace: each side keeps the writes that the
//! other has not seen, and loses those that the other has seen and erased.
//!
//! A snapshot is decoded into an [`Image`] ([`decode`]). Large parts are merged ahead while clients go on ([`premerge`]).
//! Then the merge takes effect at one moment, shard by shard ([`apply`]), and an op passes on the rare runs that it had
//! to remove ([`mending`]).

mod amendment;
mod apply;
mod cells;
mod decode;
mod image;
mod mending;
mod premerge;
mod replacement;
mod rivals;

pub use apply::merge;
pub use decode::ImageBuilder;
pub use image::Image;
pub use mending::{Losses, scribe};
