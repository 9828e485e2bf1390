//! What a stream has beside its entries: its last id and counts, and its groups with their consumers and pending entries.
//!
//! They are read once the entries have been passed on, so the last id is no lower than any of those.

use super::piece::{Deadline, id_after, words_of};
use super::server::{Server, request};
use super::target::{Target, is_of_the_key};
use crate::resp::client::Frame;

const PENDING_PER_PAGE: usize = 1000;

/// A named field of one of XINFO's replies.
fn field<'a>(reply: &'a Frame, name: &str) -> Option<&'a Frame> {
    let pair = items(reply).chunks_exact(2).find(|pair| words_of(&pair[0]) == [name.as_bytes()])?;
    Some(&pair[1])
}

fn items(reply: &Frame) -> &[Frame] {
    if let Frame::Array(items) = reply { items } else { &[] }
}

/// A string or a number as an argument.
fn word(value: &Frame) -> Option<Vec<u8>> {
    match value {
        Frame::BulkString(word) => Some(word.clone()),
        Frame::Integer(number) => Some(number.to_string().into()),
        _ => None,
    }
}

fn text(reply: &Frame, name: &str) -> Vec<u8> {
    field(reply, name).and_then(word).unwrap_or_default()
}

/// The named fields of each item of a reply.
fn table(reply: &Frame, names: &[&str]) -> Vec<Vec<Vec<u8>>> {
    items(reply).iter().map(|item| names.iter().map(|name| text(item, name)).collect()).collect()
}

struct Reader<'a, 't> {
    source: &'a mut Server,
    target: &'a mut Target<'t>,
    key: &'a [u8],
    has_changed: bool,
}

pub fn read(source: &mut Server, key: &[u8], deadline: Option<Deadline>, target: &mut Target) -> Result<(), String> {
    let mut reader = Reader { source, target, key, has_changed: false };
    reader.read_stream(deadline)?;
    if reader.has_changed {
        target.progress.skip_key(key, "it or one of its groups went during the copy");
    }
    Ok(())
}

impl Reader<'_, '_> {
    fn ask(&mut self, words: &[&[u8]]) -> Result<Frame, String> {
        match self.source.pipeline(&[request(words)])?.pop().unwrap_or(Frame::Null) {
            Frame::Error(error) if is_of_the_key(&error) => {
                self.has_changed = true;
                Ok(Frame::Null)
            }
            error @ Frame::Error(_) => Err(self.source.unexpected(&error)),
            reply => Ok(reply),
        }
    }

    /// Writes these words, and then an option for each of the fields that both servers have.
    fn write(&mut self, words: &[&[u8]], reply: &Frame, options: &[(&str, &str)]) -> Result<(), String> {
        let mut words = request(words);
        for (option, name) in options.iter().filter(|_| self.target.counts_entries()) {
            words.extend(
                field(reply, name).and_then(word).into_iter().flat_map(|value| [option.as_bytes().into(), value]),
            );
        }
        self.target.write_more(self.key, words)
    }

    /// Asks the source, and has the same asked of the target, where `view` must come to the same.
    fn ask_both<T: PartialEq + 'static>(
        &mut self,
        words: &[&[u8]],
        what: &'static str,
        view: fn(&Frame) -> T,
    ) -> Result<Frame, String> {
        let reply = self.ask(words)?;
        let expected = view(&reply);
        self.target.verify_more(self.key, request(words), what, move |found| view(found) == expected)?;
        Ok(reply)
    }

    fn read_stream(&mut self, deadline: Option<Deadline>) -> Result<(), String> {
        // The target would refuse all this, if the key had expired there by then.
        const LAST_MOMENTS_MS: i64 = 2000;
        if let Some(deadline) = deadline
            && deadline.ms < crate::time::wall().millis() as i64 + LAST_MOMENTS_MS
        {
            return Ok(());
        }
        let key = self.key;
        let stream = self.ask_both(&[b"XINFO", b"STREAM", key], "last id", |reply| text(reply, "last-generated-id"))?;
        if self.has_changed {
            return Ok(());
        }
        let counts = [("ENTRIESADDED", "entries-added"), ("MAXDELETEDID", "max-deleted-entry-id")];
        self.write(&[b"XSETID", key, &text(&stream, "last-generated-id")], &stream, &counts)?;
        let groups =
            self.ask_both(&[b"XINFO", b"GROUPS", key], "groups", |reply| table(reply, &["name", "last-delivered-id"]))?;
        items(&groups).iter().try_for_each(|group| self.read_group(group))
    }

    fn read_group(&mut self, group: &Frame) -> Result<(), String> {
        let (key, name, last) = (self.key, &text(group, "name"), &text(group, "last-delivered-id"));
        self.write(&[b"XGROUP", b"CREATE", key, name, last], group, &[("ENTRIESREAD", "entries-read")])?;
        let consumers =
            self.ask_both(&[b"XINFO", b"CONSUMERS", key, name], "consumers", |reply| table(reply, &["name"]))?;
        for consumer in items(&consumers) {
            self.write(&[b"XGROUP", b"CREATECONSUMER", key, name, &text(consumer, "name")], consumer, &[])?;
        }
        let mut from = Some(b"-".to_vec());
        while let Some(start) = from {
            let page = self.ask(&[b"XPENDING", key, name, &start, b"+", PENDING_PER_PAGE.to_string().as_bytes()])?;
            let page: Vec<Vec<_>> =
                items(&page).iter().map(|item| items(item).iter().filter_map(word).collect()).collect();
            let page: Vec<[Vec<u8>; 4]> = page.into_iter().filter_map(|words| words.try_into().ok()).collect();
            from = page.last().filter(|_| page.len() == PENDING_PER_PAGE).and_then(|[id, ..]| id_after(id));
            self.pass_pending(name, page)?;
        }
        Ok(())
    }

    /// No command can make an entry pending that has been deleted, so those are left out.
    fn pass_pending(&mut self, group: &[u8], page: Vec<[Vec<u8>; 4]>) -> Result<(), String> {
        let key = self.key;
        let looks: Vec<_> = page.iter().map(|[id, ..]| request(&[&b"XRANGE"[..], key, id, id])).collect();
        for ([id, consumer, idle, deliveries], entry) in page.into_iter().zip(self.source.pipeline(&looks)?) {
            if items(&entry).is_empty() {
                continue;
            }
            let claim: [&[u8]; 12] = [
                b"XCLAIM",
                key,
                group,
                &consumer,
                b"0",
                &id,
                b"IDLE",
                &idle,
                b"RETRYCOUNT",
                &deliveries,
                b"FORCE",
                b"JUSTID",
            ];
            self.target.write_more(key, request(&claim))?;
            let look_up = request(&[&b"XPENDING"[..], key, group, &id, &id, b"1", &consumer]);
            let is_same = move |found: &Frame| {
                items(found).iter().any(|found| items(found).last().and_then(word).as_ref() == Some(&deliveries))
            };
            self.target.verify_more(key, look_up, "pending entries", is_same)?;
        }
        Ok(())
    }
}
