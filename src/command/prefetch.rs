//! What a request will look up, as far as that can be told without running it.

use super::keys::{Find, KeySpec};
use super::{Group, Spec, flag};
use crate::resp::Request;

/// The request's first key, and the member that it names.
#[inline]
pub fn wanted<'a>(spec: &Spec, request: Request<'a>) -> Option<(&'a [u8], Option<&'a [u8]>)> {
    let [KeySpec { find: Find::At(1), .. }] = spec.key_specs else { return Some((spec.keys(request).next()?, None)) };
    // A wrong guess costs a little time and nothing else.
    let member = match spec.group {
        Group::SortedSet if spec.has(flag::WRITE) => request.get(request.len() - 1),
        Group::SortedSet | Group::Set | Group::Hash => request.get(2),
        _ => None,
    };
    Some((request.get(1)?, member.filter(|_| spec.has(flag::FAST))))
}
