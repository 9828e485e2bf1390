//! What crosses a link: a [`Hello`] in RESP, and then [`Message`]s in checksummed frames.
//!
//! - The bytes of a released version never change. A later version adds messages at the end.
//! - A peer's bytes are not trusted: lengths have limits, and an origin's number counts only once it is defined.

mod frame;
mod hello;
mod message;
mod numbering;
mod post;
mod profile;

pub use frame::{Inbox, MAX_ITEM, Outbox};
pub use hello::{Hello, Refusal};
pub use message::{Item, Message, Mode, Progress, Remarks, Report, Subscription};
pub use numbering::{Numbering, Wire};
pub use post::{Post, Publication};
pub use profile::Profile;
