//! The markers that a job has made.

use std::sync::Arc;

use super::order::Name;
use crate::crdt::{OriginId, Stamp};
use crate::store::entry::Key;
use crate::store::journal::{Marked, Marker, MemberList, Scope};

pub struct Cuts {
    /// How many runs of each origin, in the order by which the edits name those.
    counts: Vec<(OriginId, usize)>,
    /// Their members, unless every element is cut. Were all the part's markers collected on its word, that would take
    /// those too that are made later of runs which it kept.
    members: Option<MemberList>,
}

impl Cuts {
    pub fn new(scope: Scope, origins: impl IntoIterator<Item = OriginId>) -> Self {
        let counts = origins.into_iter().map(|origin| (origin, 0)).collect();
        Self { counts, members: (scope == Scope::Listed).then(MemberList::default) }
    }

    pub fn origins(&self) -> impl Iterator<Item = OriginId> + Clone {
        self.counts.iter().map(|&(origin, _)| origin)
    }

    #[inline]
    pub fn position(&mut self, origin: OriginId) -> usize {
        let known = self.origins().position(|known| known == origin);
        known.unwrap_or_else(|| {
            self.counts.push((origin, 0));
            self.counts.len() - 1
        })
    }

    /// Notes that an element's runs of the origins at these positions have become markers.
    #[inline]
    pub fn add(&mut self, member: &[u8], positions: impl Iterator<Item = usize>) {
        let count = positions.map(|position| self.counts[position].1 += 1).count();
        if let Some(members) = self.members.as_mut().filter(|_| count > 0) {
            members.add(member);
        }
    }

    /// Takes back what was noted of an element.
    pub fn strike(&mut self, member: &Key) {
        self.members.iter_mut().for_each(|members| members.strike(member.clone()));
    }

    pub fn reserve(&mut self, elements: usize) {
        const USUAL_MEMBER: usize = 64;
        self.members.iter_mut().for_each(|members| members.reserve(elements * USUAL_MEMBER, elements));
    }

    /// `seen` begins with its origins, in their order.
    pub fn into_markers(self, Name { db, key, kind }: &Name, seen: &[Stamp]) -> Vec<Marker> {
        let members = self.members.map_or(Marked::All, |members| Marked::Listed(Arc::new(members)));
        let marker = |(&(_, count), &last)| {
            let mut marker = Marker::new(*db, key, *kind, members.clone(), last);
            marker.runs.count = count;
            marker
        };
        self.counts.iter().zip(seen).filter(|((_, count), _)| *count > 0).map(marker).collect()
    }
}
