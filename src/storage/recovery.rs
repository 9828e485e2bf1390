//! Reading a directory back into a store.
//!
//! The snapshot is loaded, every segment is verified, and the log is replayed from the last segment whose header the
//! snapshot covers. All of that only reads. What a crash left half done is put right afterwards, by
//! [`Recovered::repair`], so a start that fails has changed nothing.

use super::block::{Flaw, HEADER, PREAMBLE, Place, Reader};
use super::error::{Result, StorageError};
use super::folder::{Folder, HEAD, Handle, MERGES, SEGMENTS, SNAPSHOT};
use super::segment::{self, Position, Segment};
use super::snapshot::{self, SnapshotInfo};
use crate::codec::Malformed;
use crate::crdt::Clock;
use crate::store::{Image, Store};

/// Progress is reported after about this many bytes.
const PROGRESS_STEP: u64 = 1 << 20;
const SNAPSHOT_ALONE: &str = "delete the files named log*, to start from the snapshot alone";

#[derive(Default)]
pub struct Recovered {
    pub snapshot: Option<SnapshotInfo>,
    pub segments: Vec<Segment>,
    /// Where the valid log ends.
    pub end: Position,
    /// Where the log that the snapshot lacks begins.
    pub unsaved_from: Position,
    /// The merge files that the replay needed.
    pub merges: Vec<MergeFile>,
    /// How many bytes of the last segment lie beyond `end`.
    pub torn_bytes: u64,
    /// Segments that were begun when the log before them, or their own header, was not yet synced.
    pub unfinished: Vec<u64>,
    head: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct MergeFile {
    pub id: u64,
    pub size: u64,
}

/// A segment that has yet to be verified.
struct SegmentFile {
    number: u64,
    file: Handle,
}

struct Progress<'a> {
    report: &'a mut dyn FnMut(u64, u64),
    done: u64,
    total: u64,
}

impl Progress<'_> {
    fn advance(&mut self, bytes: u64) {
        let before = self.done;
        self.done = (before + bytes).min(self.total);
        if self.done / PROGRESS_STEP > before / PROGRESS_STEP {
            (self.report)(self.done, self.total);
        }
    }
}

/// Fills an empty store from the directory.
pub fn recover(folder: &Folder, store: &Store, report: &mut dyn FnMut(u64, u64)) -> Result<Recovered> {
    folder.refuse_unread_data()?;
    let snapshot = folder.open_if_present(SNAPSHOT)?;
    let open = |number| Ok(SegmentFile { number, file: folder.open(&SEGMENTS.name(number))? });
    let files = SEGMENTS.among(&folder.list()?).into_iter().map(open).collect::<Result<Vec<_>>>()?;
    let total = files.iter().map(|segment| &segment.file).chain(&snapshot).map(Handle::size).sum::<Result<u64>>()?;
    let mut progress = Progress { report, done: 0, total };

    let mut recovered = Recovered { head: segment::read_head(folder)?, ..Recovered::default() };
    if let Some(file) = snapshot {
        let (image, info) = snapshot::read(&file, store, &mut |bytes| progress.advance(bytes))?;
        store.load(image);
        recovered.snapshot = Some(info);
    }
    recovered.verify(folder, &files)?;
    recovered.replay(folder, store, &mut progress)?;
    (progress.report)(total, total);
    Ok(recovered)
}

impl Recovered {
    fn snapshot_covers(&self, clock: &Clock) -> bool {
        self.snapshot.as_ref().map_or(&Clock::default(), |snapshot| &snapshot.clock).covers(clock)
    }

    /// Whether the snapshot may hold writes that came after the log's end. A log that went on from here would have a
    /// hole, which a peer must not be led across.
    pub fn log_is_behind_snapshot(&self) -> bool {
        let (Some(snapshot), Some(last)) = (&self.snapshot, self.segments.last()) else { return false };
        self.end < snapshot.log_end && !last.checkpoint.clock.covers(&snapshot.clock)
    }

    fn verify(&mut self, folder: &Folder, files: &[SegmentFile]) -> Result<()> {
        let last = files.last().map_or(0, |last| last.number);
        if let Some(head) = self.head.filter(|&head| head > last) {
            return Err(StorageError::Missing {
                path: folder.path(&SEGMENTS.name(head)),
                evidence: format!("{HEAD} names it as the last segment"),
                salvage: Some(format!("delete {HEAD} to start without the writes that it held")),
            });
        }
        if let Some([before, after]) = files.windows(2).find(|pair| pair[0].number + 1 != pair[1].number) {
            return Err(StorageError::Missing {
                path: folder.path(&SEGMENTS.name(before.number + 1)),
                evidence: "there are segments before and after it".into(),
                salvage: Some(self.spare_before(Some(after)).unwrap_or_else(|| {
                    format!("delete {HEAD} and the later segments, to start without the writes from there on")
                })),
            });
        }
        for (index, SegmentFile { number, file }) in files.iter().enumerate() {
            if self.torn_bytes > 0 || !self.unfinished.is_empty() {
                self.unfinished.push(*number);
                continue;
            }
            self.verify_segment(*number, file, last).map_err(|error| {
                // A segment's header can show that the one before it is damaged.
                let here = matches!(&error, StorageError::Damaged { path, .. } if *path == file.path);
                error.with_salvage(|offset| {
                    self.spare_before(files.get(index + usize::from(here))).unwrap_or_else(|| {
                        format!(
                            "cut the file to {offset} bytes (truncate -s {offset}) and delete {HEAD} and any later \
                             segments, to start without the writes from there on"
                        )
                    })
                })
            })?;
        }
        Ok(())
    }

    /// The way out that loses nothing, if the snapshot holds everything before the segment `next`.
    fn spare_before(&self, next: Option<&SegmentFile>) -> Option<String> {
        let SegmentFile { number, file } = next?;
        let segment = Segment::read(file, *number, file.size().ok()?, &mut Reader::default()).ok()?;
        let advice = || format!("delete the segments before {}, which loses nothing", SEGMENTS.name(*number));
        self.snapshot_covers(&segment.checkpoint.clock).then(advice)
    }

    fn verify_segment(&mut self, number: u64, file: &Handle, last: u64) -> Result<()> {
        let header_may_be_torn = self.head.map_or(number == last, |head| number > head);
        let tail_may_be_torn = number >= self.head.unwrap_or(last);
        let size = file.size()?;
        let mut reader = Reader::default();
        let excuse = |reader: &mut Reader, offset, flaw: Flaw, may_be_torn: bool| {
            let torn = may_be_torn && reader.is_torn(file, Place { file: number, offset }, &flaw, size)?;
            if torn { Ok(()) } else { Err(flaw.into_error(file, offset)) }
        };

        let segment = match Segment::read(file, number, size, &mut reader) {
            Ok(segment) => segment,
            Err((offset, flaw)) => {
                excuse(&mut reader, offset, flaw, header_may_be_torn)?;
                self.unfinished.push(number);
                return Ok(());
            }
        };
        if let Some(previous) = self.segments.last().filter(|_| segment.base != self.end) {
            // Either the previous segment lost whole blocks, or this one was given up and the previous one went on.
            if self.head.is_some() && header_may_be_torn && (segment.base > self.end || size == segment.body) {
                self.unfinished.push(number);
                return Ok(());
            }
            let offset = self.end.min(segment.base).saturating_sub(previous.base);
            return Err(previous.file.damaged(offset, "it does not end where the next segment begins"));
        }

        let mut offset = segment.body;
        while offset < size {
            match reader.block(file, segment.place(offset), size) {
                Ok(records) => offset += (HEADER + records.len()) as u64,
                Err(flaw) => {
                    excuse(&mut reader, offset, flaw, tail_may_be_torn)?;
                    break;
                }
            }
        }
        self.torn_bytes = size - offset;
        self.end = segment.base + offset;
        self.segments.push(segment);
        Ok(())
    }

    fn replay(&mut self, folder: &Folder, store: &Store, progress: &mut Progress) -> Result<()> {
        let Some(first) = self.segments.first() else { return Ok(()) };
        let Some(start) = self.segments.iter().rposition(|segment| self.snapshot_covers(&segment.checkpoint.clock))
        else {
            return Err(self.missing_start(folder, first));
        };
        let from = self.segments[start].base;
        progress.advance(from - first.base);
        let saved_to = self.snapshot.as_ref().map(|snapshot| snapshot.log_end);
        self.unsaved_from = saved_to.filter(|saved_to| (from..=self.end).contains(saved_to)).unwrap_or(from);

        let ends = self.segments.iter().skip(start + 1).map(|next| next.base).chain([self.end]);
        for (segment, end) in self.segments[start..].iter().zip(ends) {
            let (file, size) = (&segment.file, end - segment.base);
            store
                .adopt(&segment.checkpoint)
                .map_err(|error| file.damaged(PREAMBLE, error).with_salvage(|_| SNAPSHOT_ALONE.into()))?;
            let mut reader = Reader::default();
            let mut offset = segment.body;
            while offset < size {
                let records =
                    reader.block(file, segment.place(offset), size).map_err(|flaw| flaw.into_error(file, offset))?;
                let merge_file =
                    |id| read_merge_file(folder, store, id, file, &mut self.merges).map_err(ReplayError::MergeFile);
                store.replay(records, merge_file).map_err(|error| match error {
                    ReplayError::Records(error) => file.damaged(offset, error),
                    ReplayError::MergeFile(error) => error,
                })?;
                offset += (HEADER + records.len()) as u64;
                progress.advance((HEADER + records.len()) as u64);
            }
        }
        Ok(())
    }

    fn missing_start(&self, folder: &Folder, first: &Segment) -> StorageError {
        let oldest = SEGMENTS.name(first.number);
        match self.snapshot {
            None => StorageError::Missing {
                path: folder.path(SNAPSHOT),
                evidence: format!("there were writes before {oldest}, the oldest segment, and no file holds them"),
                salvage: None,
            },
            Some(_) => StorageError::Missing {
                path: folder.path(&SEGMENTS.name(first.number.saturating_sub(1))),
                evidence: format!("{SNAPSHOT} lacks writes that came before {oldest}, the oldest segment"),
                salvage: Some(SNAPSHOT_ALONE.into()),
            },
        }
    }

    /// Clears away what a crash left, and syncs what the last process may only have handed to the system.
    pub fn repair(&self, folder: &Folder) -> Result<()> {
        folder.sync()?;
        for &number in self.unfinished.iter().rev() {
            let name = SEGMENTS.name(number);
            tracing::warn!("removing {}, which a crash left unfinished", folder.path(&name));
            folder.remove(&name)?;
        }
        if let Some(last) = self.segments.last() {
            let size = self.end - last.base;
            if self.torn_bytes > 0 {
                let (path, bytes) = (&last.file.path, self.torn_bytes);
                tracing::warn!("cutting off the torn tail of {path}: {bytes} bytes at offset {size}");
            }
            last.file.truncate(size)?;
            let unsynced_from = self.head.unwrap_or(last.number);
            for segment in self.segments.iter().filter(|segment| segment.number >= unsynced_from) {
                // Some file systems need room for this, and a full disk must not stop a start.
                if let Err(error) = rewrite(&segment.file) {
                    tracing::warn!("{error}");
                }
                segment.file.sync()?;
            }
        }
        let needless = |id: &u64| self.merges.iter().all(|merge| merge.id != *id);
        let merges = MERGES.among(&folder.list()?);
        merges.into_iter().filter(needless).try_for_each(|id| folder.remove(&MERGES.name(id)))?;
        folder.remove_temporaries()
    }
}

/// Writes a file's bytes over themselves. If the last process saw a sync fail, the system may still show pages that it
/// no longer means to write, and a sync alone would not save them.
fn rewrite(file: &Handle) -> Result<()> {
    const STEP: usize = 1 << 20;
    let (size, mut buffer) = (file.size()?, Vec::new());
    (0..size).step_by(STEP).try_for_each(|offset| {
        buffer.resize((size - offset).min(STEP as u64) as usize, 0);
        file.read_at(offset, &mut buffer)?;
        file.write_at(offset, &buffer)
    })
}

/// Why a block could not be replayed: its own records, or the merge file that one of them names.
enum ReplayError {
    Records(Malformed),
    MergeFile(StorageError),
}

impl From<Malformed> for ReplayError {
    fn from(error: Malformed) -> Self {
        Self::Records(error)
    }
}

fn read_merge_file(
    folder: &Folder,
    store: &Store,
    id: u64,
    segment: &Handle,
    used: &mut Vec<MergeFile>,
) -> Result<Image> {
    let name = MERGES.name(id);
    let file = folder.open_if_present(&name)?.ok_or_else(|| StorageError::Missing {
        path: folder.path(&name),
        evidence: format!("{} refers to it for a peer's state", segment.path),
        salvage: None,
    })?;
    let (image, info) = snapshot::read(&file, store, &mut |_| {})?;
    used.push(MergeFile { id, size: info.size });
    Ok(image)
}
