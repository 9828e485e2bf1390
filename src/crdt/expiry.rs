//! A key's expiry: one more element, whose assigns each hold a deadline or none.
//!
//! Of concurrent expiries the longest wins, and none is the longest. A string's winning SET takes part with the expiry
//! in its own payload, unless an EXPIRE or PERSIST saw that SET. Those cannot erase the SET, which also holds the
//! value, so they name it instead.

use super::cell::Assign;
use super::packed::{Input, put_number};
use super::{Cell, Origins, Stamp, string};

/// Names a SET in a way that is the same on every node.
fn name(stamp: Stamp, origins: &Origins) -> [u8; 16] {
    (u128::from(stamp.time.0) << 64 | u128::from(origins.get(stamp.origin).incarnation)).to_le_bytes()
}

/// Writes an expiry that replaces those of the SETs in `string`.
pub fn write_payload(deadline: Option<u64>, string: &Cell, origins: &Origins, out: &mut Vec<u8>) {
    put_number(deadline.map_or(0, |deadline| deadline.max(1)), out);
    string.assigns.iter().for_each(|set| out.extend_from_slice(&name(set.stamp, origins)));
}

/// The deadline, and the names of the SETs that it replaces. Any bytes read as some expiry.
pub fn read_payload(payload: &[u8]) -> (Option<u64>, &[[u8; 16]]) {
    let mut input = Input(payload);
    (input.number().filter(|&deadline| deadline > 0), input.0.as_chunks().0)
}

/// The deadline in force, given the expiry's cell and the SET whose value the key shows.
pub fn deadline(expiry: &Cell, set: Option<Assign>, origins: &Origins) -> Option<u64> {
    let expiries = || expiry.assigns.iter().map(|assign| read_payload(assign.payload));
    let standing = set.filter(|set| !expiries().any(|(_, replaced)| replaced.contains(&name(set.stamp, origins))));
    let of_set = standing.map(|set| string::Payload::read(set.payload).deadline);
    expiries().map(|(deadline, _)| deadline).chain(of_set).reduce(|a, b| Some(a?.max(b?)))?
}
