//! The keys of a node, and every way in which they change. It names no data type: it is given them as [`Types`].
//!
//! It is built of rooms, each of which uses only those before it:
//!
//! | room | job |
//! | --- | --- |
//! | [`entry`] | what one key holds |
//! | [`keyspace`] | the shards and their locks |
//! | [`custody`] | who on this node may write exclusive keys |
//! | [`journal`] | ops, the clock and the log's buffer |
//! | [`errand`] | long work on large parts, with no lock held |
//! | [`txn`] | transactions: making ops and applying them |
//! | [`snapshot`], [`merge`], [`tidy`] | work on the whole store |
//! | [`steward`] | fetching and passing batons |
//!
//! Locks are taken in this order, and only the first is ever held over I/O, as when room on disk is reserved:
//!
//! 1. The *gate*: shared by ordinary commands, exclusive for those that need the whole store to stand still.
//! 2. Shards, in ascending order. One that is wanted out of order is waited for only briefly.
//! 3. The journal, to log an op. If another of this node's was logged since the op drew its times, it gets later ones.
//!
//! Since an op is logged inside its shard locks, it follows in the log all that it could have seen. So the log's order
//! is a causal one.

mod custody;
mod entry;
mod errand;
mod event;
mod journal;
mod keyspace;
mod merge;
mod recover;
mod snapshot;
mod steward;
mod tidy;
mod txn;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

pub use custody::{Custody, Figures, Wish};
pub use entry::{Contents, DataType, Description, Existence, Kind, LiveWrite, Standing, Threshold, Types};
pub use errand::{Assigner, Recipe, Source};
pub use event::{Event, Observer, Touch};
pub use journal::{Checkpoint, MAX_SENT_ANNEX, Op, Piece, Record, Sink, Splice, Wanted, Writer};
pub use keyspace::{Access, Census, Counting, DATABASES, Gate, Layout, Place, Policy, Preference};
pub use merge::{Image, ImageBuilder};
pub use snapshot::Capture;
pub use steward::{Steward, Surroundings};
pub use tidy::{Acknowledged, Awaited, Eviction};
pub use txn::{
    Element, Intent, Joining, Offer, PREFETCH_WINDOW, Reach, Receipt, Retry, Shown, Sources, Transfer, Txn, Witness,
    Witnesses,
};

use crate::codec::Malformed;
use crate::crdt::{Clock, MemberId, Members, Origin, OriginId, Origins, Stamp, Time};

/// The rooms' state, and the one door to it.
pub struct Store {
    replica: txn::Replica,
    markers: tidy::Markers,
    losses: Arc<merge::Losses>,
    replayed: Mutex<recover::Replayed>,
}

/// Starting, and settings.
impl Store {
    /// An empty store. Recovery fills it, and then [`Self::begin`] lets it write.
    pub fn new(layout: Layout, types: Types) -> Self {
        Self {
            replica: txn::Replica::new(keyspace::Keyspace::new(layout, entry::Schema::new(types))),
            markers: tidy::Markers::default(),
            losses: Arc::default(),
            replayed: Mutex::default(),
        }
    }

    /// Ends recovery. From here on every change is logged, and the first is this node's join as a new origin.
    pub fn begin(&self, origin: Origin, member: MemberId) -> Result<(), Malformed> {
        self.replica.journal().begin(self.origins(), origin, member)?;
        self.shared(Time::ZERO).join(Joining::InTheirPlace);
        self.mend();
        Ok(())
    }

    /// A small store that has begun, as the node `name`.
    #[cfg(test)]
    pub fn begun(name: &str, types: Types) -> Self {
        let store = Self::new(Layout { shards: 4, ..Layout::default() }, types);
        let origin = Origin { node: crate::crdt::NodeName::new(name).unwrap(), incarnation: fastrand::u64(..) };
        store.begin(origin, MemberId(fastrand::u128(..))).unwrap();
        store.set_time(Time::HORIZON);
        store.shared(Time::ZERO).move_on();
        store.set_witnesses(Arc::new(Witnesses::none()));
        store
    }

    /// Makes the node pass for one of an earlier release. Only a simulation does so, before the store begins.
    pub fn pose_as(&self, version: u32) {
        self.replica.journal().pose_as(version);
    }

    /// Says what this node's time is, by which it judges the stamps of others.
    pub fn set_time(&self, now: Time) {
        self.replica.journal().times().set_now(now);
    }

    /// Sets the threshold of a family.
    pub fn set_threshold(&self, kind: Kind, threshold: Threshold) {
        self.replica.schema().set_threshold(kind, threshold);
    }

    /// Sets the longest string that a command may build: `proto-max-bulk-len`.
    pub fn set_max_string(&self, bytes: usize) {
        self.replica.set_max_string(bytes);
    }

    /// Says how long the node has run, by which it notes when keys are used.
    pub fn set_uptime(&self, uptime: Duration) {
        self.replica.keyspace().meter().set_time(uptime);
    }

    /// Makes it note how often keys are used, in place of when.
    pub fn set_counting(&self, counting: Option<Counting>) {
        self.replica.keyspace().meter().set_counting(counting);
    }

    /// Sets who writes the log out. Only the first call counts.
    pub fn set_sink(&self, sink: Weak<dyn Sink>) {
        self.replica.journal().set_sink(sink);
    }

    /// Sets who hears of changed keys. Only the first call counts.
    pub fn set_observer(&self, observer: Arc<dyn Observer>) {
        self.replica.keyspace().set_observer(observer);
    }
}

/// Transactions. `now` is the wall clock, by which their writes are stamped and keys expire.
impl Store {
    /// A transaction beside others.
    pub fn shared(&self, now: Time) -> Txn<'_> {
        Txn::begin(&self.replica, now, Gate::Shared)
    }

    /// A transaction beside which nothing else happens.
    pub fn exclusive(&self, now: Time) -> Txn<'_> {
        Txn::begin(&self.replica, now, Gate::Exclusive)
    }

    /// Either, unless the gate stays shut for `patience`.
    pub fn enter(&self, now: Time, gate: Gate, patience: Duration) -> Option<Txn<'_>> {
        Txn::try_begin(&self.replica, now, gate, patience)
    }

    /// Either, unless the gate stays shut for longer than usual.
    #[inline]
    pub fn enter_soon(&self, now: Time, gate: Gate) -> Option<Txn<'_>> {
        Txn::begin_soon(&self.replica, now, gate)
    }

    pub fn note_turned_away(&self) {
        self.replica.note_turned_away();
    }

    /// Whether anyone has given up on a lock since this was last asked. Such a one is in no queue.
    pub fn take_turned_away(&self) -> bool {
        self.replica.take_turned_away()
    }

    /// Does the work that an attempt put off, and returns how long to wait before the next. That may take long, and no
    /// transaction may be open. It fails if the log has no room.
    pub fn work(&self, retry: &mut Retry, now: &dyn Fn() -> Time) -> Result<Duration, String> {
        retry.work(&self.replica, now)
    }

    /// Applies another origin's op, however long that takes. It fails if the log has no room.
    pub fn receive_patiently(&self, offer: Offer) -> Result<Result<Receipt, Malformed>, String> {
        txn::persist(&self.replica, Time::ZERO, |txn| match offer.numbering.get(offer.op.origin.index()) {
            // A state merge has brought it meanwhile.
            Some(&origin) if self.time_of(origin) != offer.previous => Ok(Receipt::Repeated),
            _ => txn.receive(offer),
        })
    }
}

/// What the journal knows.
impl Store {
    #[inline]
    pub fn writer(&self) -> &Writer {
        self.replica.journal().writer()
    }

    pub fn origins(&self) -> &Origins {
        self.replica.origins()
    }

    /// The origin's number here. A new one is logged.
    pub fn intern(&self, origin: &Origin) -> Result<OriginId, Malformed> {
        self.replica.intern(origin)
    }

    /// The version that the mesh writes.
    #[inline]
    pub fn version(&self) -> u32 {
        self.replica.journal().version()
    }

    /// The newest version that this node says it knows.
    pub fn version_known(&self) -> u32 {
        self.replica.journal().version_known()
    }

    pub fn custody(&self) -> &Custody {
        self.replica.journal().custody()
    }

    pub fn members(&self) -> Members {
        self.replica.journal().members()
    }

    /// All that this node has applied.
    pub fn clock(&self) -> Clock {
        self.replica.journal().clock()
    }

    /// The newest time applied from one origin.
    #[inline]
    pub fn time_of(&self, origin: OriginId) -> Time {
        self.replica.journal().time_of(origin)
    }

    /// A few writes that come after all others that this node has applied. Whoever has these has all of that.
    pub fn latest_writes(&self) -> Vec<Stamp> {
        self.replica.journal().latest_writes()
    }

    /// Counts the writes applied since the start, recovered ones too. A state merge counts as one.
    pub fn changes(&self) -> u64 {
        self.replica.journal().changes()
    }

    /// Whether the log has the beginning of a large op, which a new segment would have to repeat.
    pub fn is_staging(&self) -> bool {
        self.replica.journal().is_staging()
    }

    /// Whether any records wait for [`Self::drain`].
    #[inline]
    pub fn pending(&self) -> bool {
        self.pending_bytes() > 0
    }

    #[inline]
    pub fn pending_bytes(&self) -> usize {
        self.replica.journal().pending_bytes()
    }

    /// Appends the records made since the last drain to `buffer`, and returns the clock that they reach.
    pub fn drain(&self, buffer: &mut Vec<u8>) -> Clock {
        self.replica.journal().drain(buffer)
    }

    /// As [`Self::drain`], and also says all that is known at that point of the log.
    pub fn drain_and_checkpoint(&self, buffer: &mut Vec<u8>) -> Checkpoint {
        self.replica.journal().drain_and_checkpoint(self.origins(), buffer)
    }
}

/// Snapshots and state merges.
impl Store {
    /// The whole store as of now.
    pub fn capture(&self) -> Capture<'_> {
        Capture::new(&self.replica)
    }

    /// A hash of the replicated state, and the clock that it is of. It reads every element, but holds up no client.
    pub fn digest(&self) -> (u128, Clock) {
        snapshot::digest(self.capture())
    }

    /// Starts to decode a snapshot that has this checkpoint.
    pub fn image_builder(&self, checkpoint: &Checkpoint) -> Result<ImageBuilder<'_>, Malformed> {
        ImageBuilder::new(&self.replica, checkpoint)
    }

    /// Merges a snapshot that is kept as the numbered `file`. The merge shows at once; [`Self::finish_merges`] does
    /// the work that no access to a shard has done by then.
    pub fn merge(&self, image: Image, file: u64) {
        merge::merge(&self.replica, &self.losses, image, file);
    }

    pub fn finish_merges(&self) {
        self.replica.keyspace().settle_changes();
    }

    /// Whether merges have removed runs that no op has yet. No snapshot may be taken then: after a crash, only the replay
    /// of the merge would find them again.
    pub fn needs_mending(&self) -> bool {
        !self.losses.is_empty()
    }

    /// Makes the op that removes them. Only one thread at a time may call this, once the merges are finished.
    pub fn mend(&self) {
        self.losses.mend(&self.replica);
    }

    /// The origin of such ops.
    pub fn scribe(&self) -> Origin {
        merge::scribe(&self.replica)
    }
}

/// Expired keys, eviction and markers.
impl Store {
    pub fn witnesses(&self) -> Arc<Witnesses> {
        self.replica.witnesses()
    }

    pub fn set_witnesses(&self, witnesses: Arc<Witnesses>) {
        self.replica.set_witnesses(witnesses);
    }

    /// How many keys there are, or were a moment ago. It waits for no command and no merge.
    pub fn estimate_keys(&self, now_ms: u64) -> usize {
        self.replica.keyspace().estimate_keys(now_ms)
    }

    /// Whether any key has expired and is not yet erased.
    pub fn has_expired_keys(&self, now_ms: u64) -> bool {
        self.replica.keyspace().has_expired_keys(now_ms)
    }

    /// Deals with up to `budget` keys that are due, as far as the witnesses allow, and returns how many.
    pub fn erase_expired(&self, now: Time, witnesses: &Witnesses, budget: usize) -> usize {
        tidy::erase_expired(&self.replica, now, witnesses, budget)
    }

    /// How many expired keys this node has erased.
    pub fn expired_keys(&self) -> u64 {
        self.replica.expired_keys()
    }

    /// Tells the observer of the keys whose deadlines lie in a span.
    pub fn announce_expired(&self, span_ms: std::ops::Range<u64>) {
        self.replica.keyspace().announce_expired(span_ms);
    }

    /// Evicts the best of about `samples` keys. No transaction may be open.
    pub fn evict(&self, now: Time, policy: Policy, samples: usize, random: &mut fastrand::Rng) -> Eviction {
        tidy::evict(&self.replica, now, policy, samples, random)
    }

    pub fn evicted_keys(&self) -> u64 {
        self.replica.evicted_keys()
    }

    /// Zeroes the counts of expired and evicted keys.
    pub fn reset_counts(&self) {
        self.replica.reset_counts();
    }

    /// Drops the markers whose cuts are acknowledged, and returns how many.
    pub fn collect_markers(&self, acknowledged: &Acknowledged) -> usize {
        self.markers.collect(&self.replica, acknowledged)
    }

    /// See [`tidy::Markers::awaited_cuts`].
    pub fn awaited_cuts(&self) -> Option<BTreeMap<Awaited, Arc<Clock>>> {
        self.markers.awaited_cuts()
    }

    pub fn marker_count(&self) -> usize {
        self.markers.count(self.replica.journal())
    }
}
