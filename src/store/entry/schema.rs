//! What it takes to read and to pack an entry: the types and origins that its numbers stand for, and the thresholds.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::kind::{Kind, KindNumber, Threshold};
use crate::codec::Malformed;
use crate::collections::{Pack, View};
use crate::crdt::Origins;

pub(super) const MAX_KINDS: usize = 32;
/// A pack is searched and copied whole, so no setting lets it grow past this.
const MAX_PACK_BYTES: usize = 64 << 10;
const UNKNOWN: Malformed = Malformed("a data type is unknown");

/// The data types that a store can hold, by their codes.
#[derive(Clone, Copy)]
pub struct Types([Option<Kind>; MAX_KINDS]);

impl Types {
    /// These, and the store's own kinds. As a constant it does not compile if two have one number or one rank.
    pub const fn new(kinds: &[Kind]) -> Self {
        let mut types = Self([None; MAX_KINDS]).with(Kind::LIFE).with(Kind::DECLARATION);
        let mut index = 0;
        while index < kinds.len() {
            types = types.with(kinds[index]);
            index += 1;
        }
        types
    }

    const fn with(mut self, kind: Kind) -> Self {
        let mut index = 0;
        while index < MAX_KINDS {
            if let Some(other) = self.0[index] {
                assert!(other.code().0 != kind.code().0, "two kinds have one number");
                assert!(other.rank() != kind.rank() || other.number().0 == kind.number().0, "two kinds have one rank");
            }
            index += 1;
        }
        self.0[kind.code().0 as usize] = Some(kind);
        self
    }
}

#[derive(Default)]
struct SharedThreshold {
    entries: AtomicUsize,
    value: AtomicUsize,
    integers: AtomicUsize,
}

pub struct Schema {
    types: Types,
    origins: Origins,
    /// By the numbers of their owners.
    thresholds: [SharedThreshold; MAX_KINDS],
}

impl Schema {
    pub fn new(types: Types) -> Self {
        let schema = Self { types, origins: Origins::default(), thresholds: Default::default() };
        for kind in types.0.into_iter().flatten() {
            if let Some(threshold) = kind.first_threshold() {
                schema.set_threshold(kind, threshold);
            }
        }
        schema
    }

    #[inline]
    pub fn origins(&self) -> &Origins {
        &self.origins
    }

    /// The kind for a number from a file or a peer.
    #[inline]
    pub fn find(&self, number: KindNumber) -> Result<Kind, Malformed> {
        self.find_variant(number).ok().filter(|kind| !kind.is_variant()).ok_or(UNKNOWN)
    }

    /// The same for a code.
    #[inline]
    pub fn find_variant(&self, code: KindNumber) -> Result<Kind, Malformed> {
        self.types.0.get(usize::from(code.0)).copied().flatten().ok_or(UNKNOWN)
    }

    /// The kind for a code that came from one, or has been checked.
    #[inline]
    pub fn kind(&self, number: KindNumber) -> Kind {
        self.find_variant(number).expect("a kind's number is checked on its way in")
    }

    /// A pack's tag is its kind's number, plus a multiple of [`MAX_KINDS`] if it has a compact form.
    #[inline]
    pub fn kind_of(&self, pack: &Pack) -> Kind {
        self.kind(KindNumber(pack.tag() % MAX_KINDS as u8))
    }

    /// The kind that a declaration with this member names.
    pub fn declared(&self, member: &[u8]) -> Option<Kind> {
        let &[number] = member else { return None };
        self.find_variant(KindNumber(number)).ok().filter(|kind| kind.is_declared() || kind.is_variant())
    }

    /// Whether there can be such an element.
    #[inline]
    pub fn admits(&self, kind: Kind, member: &[u8]) -> bool {
        if kind == Kind::DECLARATION { self.declared(member).is_some() } else { kind.admits(member) }
    }

    #[inline]
    fn shared_threshold(&self, kind: Kind) -> &SharedThreshold {
        &self.thresholds[usize::from(kind.threshold_owner().unwrap_or(kind).number().0)]
    }

    #[inline]
    pub fn threshold(&self, kind: Kind) -> Threshold {
        let shared = self.shared_threshold(kind);
        Threshold {
            entries: shared.entries.load(Ordering::Relaxed),
            value: shared.value.load(Ordering::Relaxed),
            integers: shared.integers.load(Ordering::Relaxed),
        }
    }

    pub fn set_threshold(&self, kind: Kind, threshold: Threshold) {
        let shared = self.shared_threshold(kind);
        shared.entries.store(threshold.entries, Ordering::Relaxed);
        shared.value.store(threshold.value, Ordering::Relaxed);
        shared.integers.store(threshold.integers, Ordering::Relaxed);
    }

    /// Whether a pack has become too large, now that it holds a member or a value of this length.
    #[inline]
    pub(super) fn is_outgrown(&self, kind: Kind, pack: &Pack, longest: usize) -> bool {
        if kind.threshold_owner().is_none() {
            return false;
        }
        let threshold = self.threshold(kind);
        View::Pack(pack, None).total() > threshold.entries
            || longest > threshold.value
            || pack.is_longer_than(MAX_PACK_BYTES)
    }
}
