//! What a request will look up, as far as that can be told without running it.

use super::keys::{Find, KeySpec};
use super::{Group, Spec, flag};
use crate::number::parse_i64;
use crate::resp::Request;
use crate::types::string::bitmap;

/// The request's first key, and the member that it names. That of a bitmap's page is put in `room`.
#[inline]
pub fn wanted<'a>(spec: &Spec, request: Request<'a>, room: &'a mut [u8; 4]) -> Option<(&'a [u8], Option<&'a [u8]>)> {
    let [KeySpec { find: Find::At(1), .. }] = spec.key_specs else {
        // A command with many keys looks ahead by itself.
        return Some((request.get(if spec.has(flag::RUNS_SCRIPT) { 3 } else { 1 })?, None))
            .filter(|_| !spec.key_specs.is_empty());
    };
    // A wrong guess costs a little time and nothing else.
    let member = match spec.group {
        Group::SortedSet if spec.has(flag::WRITE) => request.get(request.len() - 1),
        Group::SortedSet | Group::Set | Group::Hash => request.get(2),
        Group::Bitmap => {
            *room = bitmap::member(request.get(2).and_then(parse_i64).unwrap_or(0) as usize / 8);
            return Some((request.get(1)?, Some(room)));
        }
        _ => None,
    };
    Some((request.get(1)?, member.filter(|_| spec.has(flag::FAST))))
}
