//! The members of a stream's elements. They sort in the order of this table.
//!
//! ```text
//! id                              an entry. Each number is the count of its bytes, and then those, highest first
//! 16                              the tally
//! 17 tag                          a writer
//! 32 group                        a group's start
//! 33 length group  0 consumer     a consumer
//! 33 length group  1 id           a pending entry
//! 33 length group  2              a group's progress
//! ```

use super::id::Id;
use crate::codec;
use crate::types::sequence::Member;

pub const TALLY: &[u8] = &[16];
pub const WRITERS: &[u8] = &[17];
pub const STARTS: &[u8] = &[32];
pub const OF_GROUPS: &[u8] = &[33];

/// What follows a group's name.
#[derive(Clone, Copy)]
pub enum Section {
    Consumers,
    Pending,
    Progress,
    End,
}

#[inline]
pub fn with_id(mut member: Member, id: Id) -> Member {
    for number in [id.ms, id.sequence] {
        let zeros = number.leading_zeros() as usize / 8;
        member.push(8 - zeros as u8);
        member.extend_from_slice(&number.to_be_bytes()[zeros..]);
    }
    member
}

#[inline]
pub fn entry(id: Id) -> Member {
    with_id(Member::new(), id)
}

#[inline]
pub fn read_id(mut bytes: &[u8]) -> Option<Id> {
    let mut number = || {
        let len = bytes.split_off_first().filter(|&&len| len <= 8)?;
        let digits = bytes.split_off(..usize::from(*len)).filter(|digits| digits.first() != Some(&0))?;
        Some(digits.iter().fold(0, |number, &digit| number << 8 | u64::from(digit)))
    };
    Some(Id { ms: number()?, sequence: number()? }).filter(|_| bytes.is_empty())
}

#[inline]
pub fn joined(mut member: Member, rest: &[u8]) -> Member {
    member.extend_from_slice(rest);
    member
}

#[inline]
pub fn writer(tag: u32) -> Member {
    joined(WRITERS.into(), &tag.to_be_bytes())
}

#[inline]
pub fn read_tag(member: &[u8]) -> Option<u32> {
    member.strip_prefix(WRITERS)?.try_into().ok().map(u32::from_be_bytes)
}

#[inline]
pub fn start(group: &[u8]) -> Member {
    joined(STARTS.into(), group)
}

/// What the members of one section of a group begin with.
#[inline]
pub fn section(group: &[u8], section: Section) -> Member {
    let mut member = Member::from_slice(OF_GROUPS);
    match u8::try_from(group.len()) {
        Ok(len @ ..0x80) => member.push(len),
        _ => {
            let mut len = Vec::new();
            codec::encode(&group.len(), &mut len);
            member.extend_from_slice(&len);
        }
    }
    member.extend_from_slice(group);
    member.push(section as u8);
    member
}

/// What a member stands for.
pub enum Meaning<'a> {
    Entry(Id),
    Tally,
    Writer(u32),
    Start(&'a [u8]),
    Consumer(&'a [u8], &'a [u8]),
    Pending(&'a [u8], Id),
    Progress(&'a [u8]),
}

pub fn meaning(member: &[u8]) -> Option<Meaning<'_>> {
    Some(match member.split_at_checked(1)? {
        (TALLY, []) => Meaning::Tally,
        (WRITERS, _) => Meaning::Writer(read_tag(member)?),
        (STARTS, group) => Meaning::Start(group),
        (OF_GROUPS, mut rest) => match (codec::take(&mut rest).ok()?, rest) {
            (group, [0, consumer @ ..]) => Meaning::Consumer(group, consumer),
            (group, [1, id @ ..]) => Meaning::Pending(group, read_id(id)?),
            (group, [2]) => Meaning::Progress(group),
            _ => return None,
        },
        _ => Meaning::Entry(read_id(member)?),
    })
}

impl Meaning<'_> {
    pub fn label(&self) -> Vec<u8> {
        match *self {
            Self::Entry(id) => id.to_string().into(),
            Self::Tally => "tally".into(),
            Self::Writer(tag) => format!("writer {tag}").into(),
            Self::Start(group) => [b"group ", group].concat(),
            Self::Consumer(group, name) => [b"group ", group, b" consumer ", name].concat(),
            Self::Pending(group, id) => [b"group ", group, format!(" pending {id}").as_bytes()].concat(),
            Self::Progress(group) => [b"group ", group, b" progress"].concat(),
        }
    }
}
