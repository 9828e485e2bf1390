//! Messages as bytes on a link.
//!
//! A *packet* is some whole messages, sent as one frame or, if it is large, several. A frame is two little-endian
//! 32-bit words and a body: the body's length with two flags, and a CRC-32 of that word and the body.

use bytes::{Buf, BytesMut};

use super::message::Message;
use crate::codec::{self, Malformed};

const HEADER: usize = 8;
/// The body is an LZ4 block.
const COMPRESSED: u32 = 1 << 31;
/// The packet goes on in the next frame.
const CONTINUED: u32 = 1 << 30;
/// The most bytes in a body, before and after decompression.
const MAX_BODY: usize = 512 << 10;
/// The largest op or published message that a link carries. A larger op travels by state merge.
pub const MAX_ITEM: usize = 64 << 20;
const MAX_PACKET: usize = MAX_ITEM + (32 << 20);
/// Less than this is not worth compressing.
const MIN_COMPRESSED: usize = 160;
/// A buffer that has grown past this is freed once it is empty.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Outbox {
    packet: Vec<u8>,
    frames: BytesMut,
    /// The most that `frames` has had room for. It says less itself, as its start is sent.
    frames_capacity: usize,
    compressed: Vec<u8>,
}

impl Outbox {
    pub fn push(&mut self, message: &Message) {
        codec::encode(message, &mut self.packet);
        if self.packet.len() >= MAX_BODY / 2 {
            self.seal();
        }
    }

    /// Frames the messages pushed so far.
    pub fn seal(&mut self) {
        let mut bodies = self.packet.chunks(MAX_BODY).peekable();
        while let Some(mut body) = bodies.next() {
            let mut flags = if bodies.peek().is_some() { CONTINUED } else { 0 };
            if body.len() >= MIN_COMPRESSED {
                let room = lz4_flex::block::get_maximum_output_size(body.len());
                self.compressed.resize(room.max(self.compressed.len()), 0);
                if let Ok(length) = lz4_flex::block::compress_into(body, &mut self.compressed)
                    && length < body.len()
                {
                    (body, flags) = (&self.compressed[..length], flags | COMPRESSED);
                }
            }
            let word = (body.len() as u32 | flags).to_le_bytes();
            for bytes in [&word[..], &checksum(word, body).to_le_bytes(), body] {
                self.frames.extend_from_slice(bytes);
            }
        }
        self.frames_capacity = self.frames_capacity.max(self.frames.capacity());
        self.packet.clear();
        self.packet.shrink_to(KEPT_BYTES);
    }

    pub fn allocated(&self) -> usize {
        self.packet.capacity() + self.frames_capacity + self.compressed.capacity()
    }

    /// The sealed bytes that have not been sent.
    pub fn bytes(&self) -> &[u8] {
        &self.frames
    }

    /// All that waits, sealed or not.
    pub fn backlog(&self) -> usize {
        self.frames.len() + self.packet.len()
    }

    pub fn advance(&mut self, count: usize) {
        self.frames.advance(count);
        if self.frames.is_empty() && self.frames.try_reclaim(KEPT_BYTES * 2) {
            (self.frames, self.frames_capacity) = (BytesMut::new(), 0);
        }
    }
}

fn checksum(word: [u8; 4], body: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&word);
    hasher.update(body);
    hasher.finalize()
}

#[derive(Default)]
pub struct Inbox {
    frames: BytesMut,
    /// As in an [`Outbox`].
    frames_capacity: usize,
    packet: Vec<u8>,
    decompressed: Vec<u8>,
}

impl Inbox {
    pub fn push(&mut self, bytes: &[u8]) {
        self.frames.extend_from_slice(bytes);
        self.frames_capacity = self.frames_capacity.max(self.frames.capacity());
    }

    /// Whether a part of a packet has arrived.
    pub fn is_midway(&self) -> bool {
        !self.frames.is_empty() || !self.packet.is_empty()
    }

    pub fn allocated(&self) -> usize {
        self.frames_capacity + self.packet.capacity() + self.decompressed.capacity()
    }

    /// Puts the next whole packet in `packet`, if one has arrived.
    pub fn next_packet(&mut self, packet: &mut Vec<u8>) -> Result<bool, Malformed> {
        while let Some((header, rest)) = self.frames.split_first_chunk::<HEADER>() {
            let mut header = &header[..];
            let (word, expected) = (header.get_u32_le(), header.get_u32_le());
            let length = (word & !(COMPRESSED | CONTINUED)) as usize;
            if length > MAX_BODY {
                return Err(Malformed("a frame is too long"));
            }
            let Some(mut body) = rest.get(..length) else { break };
            if checksum(word.to_le_bytes(), body) != expected {
                return Err(Malformed("a frame's checksum is wrong"));
            }
            if word & COMPRESSED != 0 {
                self.decompressed.resize(MAX_BODY, 0);
                let length = lz4_flex::block::decompress_into(body, &mut self.decompressed);
                body = &self.decompressed
                    [..length.map_err(|_| Malformed("a frame does not decompress within the limit"))?];
            }
            if self.packet.len() + body.len() > MAX_PACKET {
                return Err(Malformed("a packet is too long"));
            }
            if self.packet.len() > MAX_PACKET / 8 {
                // Doubling again and again would hold more than twice the limit.
                self.packet.reserve_exact(MAX_PACKET - self.packet.len());
            }
            self.packet.extend_from_slice(body);
            self.frames.advance(HEADER + length);
            if word & CONTINUED == 0 {
                std::mem::swap(packet, &mut self.packet);
                self.packet.clear();
                self.packet.shrink_to(KEPT_BYTES);
                return Ok(true);
            }
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn framed(bytes: &[u8]) -> Vec<u8> {
        let mut outbox = Outbox::default();
        outbox.push(&Message::SnapshotPart(bytes));
        outbox.seal();
        outbox.bytes().to_vec()
    }

    fn frame(flags: u32, body: &[u8]) -> Vec<u8> {
        let word = (body.len() as u32 | flags).to_le_bytes();
        [&word[..], &checksum(word, body).to_le_bytes(), body].concat()
    }

    fn first_packet(bytes: &[u8]) -> Result<bool, Malformed> {
        let mut inbox = Inbox::default();
        inbox.push(bytes);
        inbox.next_packet(&mut Vec::new())
    }

    #[test]
    fn a_message_of_any_size_survives_any_split() {
        let mut random = fastrand::Rng::with_seed(1);
        for size in [0, 100, 5_000, MAX_BODY * 2 + 7] {
            let sent: Vec<u8> = (0..size).map(|_| random.u8(..4)).collect();
            let (mut inbox, mut packet, mut packets) = (Inbox::default(), Vec::new(), 0);
            for piece in framed(&sent).chunks(random.usize(1..900)) {
                inbox.push(piece);
                packets += usize::from(inbox.next_packet(&mut packet).unwrap());
            }
            assert_eq!(packets, 1);
            assert!(matches!(codec::decode(&packet), Ok(Message::SnapshotPart(got)) if got == sent));
        }
    }

    #[test]
    fn the_bytes_of_version_1_never_change() {
        assert_eq!(framed(&[9]), [3, 0, 0, 0, 0xda, 0xe4, 0x4a, 0xcb, 4, 1, 9]);
        assert_eq!((COMPRESSED, CONTINUED, MAX_BODY), (1 << 31, 1 << 30, 512 << 10));
    }

    #[test]
    fn no_flipped_bit_yields_a_packet() {
        let good = framed(&[7; 300]);
        for bit in 0..good.len() * 8 {
            let mut bad = good.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert_ne!(first_packet(&bad), Ok(true), "bit {bit}");
        }
    }

    #[test]
    fn limits_hold_before_and_after_decompression() {
        assert_eq!(first_packet(&[0xff, 0xff, 0xff, 0x3f, 0, 0, 0, 0]), Err(Malformed("a frame is too long")));
        let bomb = frame(COMPRESSED, &lz4_flex::block::compress(&vec![0; MAX_BODY + 1]));
        assert_eq!(first_packet(&bomb), Err(Malformed("a frame does not decompress within the limit")));
        let endless = frame(COMPRESSED | CONTINUED, &lz4_flex::block::compress(&vec![0; MAX_BODY]));
        assert_eq!(first_packet(&endless.repeat(MAX_PACKET / MAX_BODY + 1)), Err(Malformed("a packet is too long")));
    }
}
