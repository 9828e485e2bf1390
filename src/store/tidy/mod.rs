//! Letting go of what no member can need any more: expired keys, and markers.

mod elements;
mod eviction;
mod expiry;
mod markers;

pub use eviction::{Eviction, evict};
pub use expiry::erase_expired;
pub use markers::{Acknowledged, Awaited, Markers};
