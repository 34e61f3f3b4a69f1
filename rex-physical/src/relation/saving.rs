//! A relation's part of the journal: the rows that a commit wrote, and how they are put back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::overflow::Refill;
use super::partition::{Partition, Restored};
use super::{Change, History, Relation, Rows, Version};
use crate::batches::pick;
use crate::fixpoint::journal::{Decoder, Encoded, Extent, Written};
use crate::memory::{Archive, Blob, Stash};
use crate::run::Run;
use crate::state::Routed;
use crate::state::codec::encode_all;
use crate::state::persist::{read_stream, write_stream};

impl Relation {
    /// Leaves the rows that the tolerance holds back out of all entries but a closing one.
    pub(crate) fn omit_held(&self) {
        self.omits_held.store(true, Relaxed);
    }

    pub(crate) fn omits_held(&self) -> bool {
        self.omits_held.load(Relaxed)
    }

    pub(crate) fn written(&self, run: &Run, extent: Extent, archive: &Archive) -> Result<Written> {
        let (mut held, latest) = (std::mem::take(&mut *self.held.lock()), self.latest_changes());
        if extent == Extent::Closing || extent == Extent::Image && !self.omits_held() {
            let stash = Stash::new(run, "rows within the tolerance");
            held = self.select(run, Version::Newest, &stash, |rows, _, slot| rows.is_held(slot))?;
            held.extend(self.overflow.iter().flat_map(|overflow| overflow.held_rows()));
        }
        let (passed, deleted) = if extent == Extent::Image {
            (self.snapshot(run, Version::Passed)?, Vec::new())
        } else {
            let gone = latest.iter().filter(|change| change.new.is_none());
            let passed = latest.iter().filter_map(|change| change.new.clone());
            (passed.collect(), gone.filter_map(|change| change.old.clone()).collect())
        };
        Ok(Written {
            count: passed.iter().chain(&held).chain(&deleted).map(|rows| rows.batch.rows()).sum(),
            passed: streams(run, &passed, archive)?,
            held: streams(run, &held, archive)?,
            deleted: streams(run, &deleted, archive)?,
        })
    }

    /// Makes the rows those that `log` leaves. Keys keep their ids.
    pub(crate) fn restore<'a>(
        &self,
        run: &Run,
        log: impl Iterator<Item = &'a Written>,
    ) -> Result<()> {
        self.partitions
            .iter()
            .for_each(|partition| *partition.lock() = Partition::new(&self.codecs));
        self.reservation.free();
        self.touched_partitions.store(0, Relaxed);
        *self.history.lock() = History::default();
        let refill = self.overflow.as_ref().map(|overflow| Refill::new(run, overflow, self));
        for written in log {
            for (streams, kind) in written.streams().into_iter().zip(Restored::ALL) {
                run.for_each(streams, written.count, |stream| {
                    read_stream(&stream.load()?)?.iter().try_for_each(|batch| match &refill {
                        Some(refill) => refill.put_back(batch, kind),
                        None => self.put_back(batch, &self.intern(batch)?, kind),
                    })
                })?;
            }
        }
        refill.map_or(Ok(()), |refill| refill.finish(run))
    }

    pub(super) fn put_back(&self, batch: &RecordBatch, ids: &[u32], kind: Restored) -> Result<()> {
        let values = encode_all(&self.codecs, self.values.iter().map(|&at| batch.column(at)))?;
        let layout = self.layout;
        let addressed = ids.iter().enumerate();
        let addressed = addressed.map(|(row, &id)| (layout.partition(id), (row, layout.slot(id))));
        Routed::new(addressed, self.partitions.len()).iter().try_for_each(|(index, rows)| {
            let mut partition = self.partitions[index].lock();
            let size_before = partition.size();
            partition.restore(kind, rows, &values);
            self.charge(size_before, partition.size())
        })
    }

    pub(super) fn intern(&self, batch: &RecordBatch) -> Result<Vec<u32>> {
        self.keys.intern(&pick(batch.columns(), &self.rules.key), batch.num_rows())
    }

    /// The latest changes matter to `delta` and `previous`. Operators that keep their state need the
    /// earlier ones too.
    fn saved_commits(&self, run: &Run) -> usize {
        if run.saves_operators { 2 } else { self.has_views.load(Relaxed).into() }
    }

    pub(crate) fn save_history(
        &self,
        run: &Run,
        to: &mut Encoded,
        archive: &Archive,
    ) -> Result<()> {
        let commits = self.saved_commits(run);
        if commits > 0 {
            to.value(&self.tracks_old.load(Relaxed))?;
        }
        for changes in [self.latest_changes(), self.earlier_changes()].iter().take(commits) {
            let sides = changes.iter().map(|change| [&change.old, &change.new]);
            to.value(&Vec::from_iter(sides.clone().map(|sides| sides.map(Option::is_some))))?;
            let rows: Vec<_> = sides.flatten().flatten().cloned().collect();
            let archive = archive.apart(rows.iter().map(|rows| rows.batch.size()).sum());
            to.streams(&streams(run, &rows, &archive)?)?;
        }
        Ok(())
    }

    pub(crate) async fn load_history(&self, run: &Run, from: &mut Decoder<'_>) -> Result<()> {
        let commits = self.saved_commits(run);
        if commits > 0 {
            self.tracks_old.store(from.value().await?, Relaxed);
            let latest = self.load_changes(run, from).await?;
            self.history.lock().latest = Arc::new(latest);
        }
        if commits > 1 {
            let earlier = self.load_changes(run, from).await?;
            self.history.lock().earlier = Arc::new(earlier);
        }
        Ok(())
    }

    async fn load_changes(&self, run: &Run, from: &mut Decoder<'_>) -> Result<Vec<Change>> {
        let is_there: Vec<[bool; 2]> = from.value().await?;
        let (stash, mut rows) = (Stash::new(run, "an iteration's changes"), Vec::new());
        for _ in 0..from.value::<usize>().await? {
            for batch in read_stream(&from.bytes().await?)? {
                // The rows that are in memory now need not be those that were.
                let ids = self.overflow.is_none().then(|| self.intern(&batch)).transpose()?;
                rows.push(Rows { ids: ids.map(Into::into), batch: stash.keep(batch)? });
            }
        }
        let mut rows = rows.into_iter();
        let change = |sides: [bool; 2]| {
            let [old, new] = sides.map(|is_there| is_there.then(|| rows.next()).flatten());
            let count = old.as_ref().or(new.as_ref()).map_or(0, |rows| rows.batch.rows());
            Change { old, new, count }
        };
        Ok(is_there.into_iter().map(change).collect())
    }
}

/// Each has about a batch of rows, so that no reader needs more than that in memory.
fn streams(run: &Run, mut rest: &[Rows], archive: &Archive) -> Result<Vec<Blob>> {
    let mut streams = Vec::new();
    while !rest.is_empty() {
        let mut count = 0;
        let fill = |rows: &Rows| {
            count += rows.batch.rows();
            count >= run.batch_size
        };
        let share;
        (share, rest) = rest.split_at(rest.iter().position(fill).map_or(rest.len(), |at| at + 1));
        let batches = share.iter().map(|rows| rows.batch.load()).collect::<Result<Vec<_>>>()?;
        streams.push(archive.keep(write_stream(&batches)?.into())?);
    }
    Ok(streams)
}
