//! The expiries of single fields and members. They are asked for once their elements have been passed on.

use super::piece::{HASH, Names};
use super::server::{Request, Server, request};
use super::target::{Target, is_of_the_key};
use crate::resp::client::Frame;

/// An expiry that is so near may have come by the time that the target is asked about it.
const LAST_MOMENTS_MS: i64 = 2000;

impl Names {
    /// A command's name without its type's letter, a time if it takes one, and the names.
    fn request(&self, verb: &str, time: Option<i64>, names: &[Vec<u8>]) -> Request {
        let mut words = vec![format!("{}{verb}", &self.kind.write[..1]).into(), self.key.clone()];
        words.extend(time.map(|time| time.to_string().into()));
        words.extend(request(&[if *self.kind == HASH { "FIELDS" } else { "MEMBERS" }, &names.len().to_string()]));
        words.extend_from_slice(names);
        words
    }

    fn pass_on(&self, times: &[Frame], target: &mut Target) -> Result<(), String> {
        let soon_ms = crate::time::wall().millis() as i64 + LAST_MOMENTS_MS;
        for (name, time) in self.names.chunks(1).zip(times) {
            let ms = match *time {
                // It has gone since it was read, and must not last on the target.
                Frame::Integer(-2) => 1,
                Frame::Integer(ms @ 0..) => ms,
                _ => continue,
            };
            let look_up = self.request("PEXPIRETIME", None, name);
            if !target.knows(&look_up)? {
                target.skip_expiries(&self.key);
                return Ok(());
            }
            target.write_more(&self.key, self.request("PEXPIREAT", Some(ms), name))?;
            let is_same = move |found: &Frame| ms < soon_ms || *found == Frame::Array(vec![Frame::Integer(ms)]);
            target.verify_more(&self.key, look_up, "elements' expiries", is_same)?;
        }
        Ok(())
    }
}

/// No reply of the source may be due.
pub fn read(source: &mut Server, target: &mut Target) -> Result<(), String> {
    let pieces = std::mem::take(&mut target.named);
    let requests: Vec<_> = pieces.iter().map(|piece| piece.request("PEXPIRETIME", None, &piece.names)).collect();
    for (piece, reply) in pieces.iter().zip(source.pipeline(&requests)?) {
        match reply {
            Frame::Array(times) => piece.pass_on(&times, target)?,
            // A set with a kind has none.
            Frame::Error(error) if is_of_the_key(&error) || error.contains("has a kind") => {}
            reply => return Err(source.unexpected(&reply)),
        }
    }
    Ok(())
}
