//! A relation's part of the journal: the rows that a commit wrote, and how they are put back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::partition::{Partition, Restored};
use super::{Change, History, Relation, Rows, Version};
use crate::batches::{pick, row_count};
use crate::fixpoint::journal::{Extent, Written};
use crate::memory::Stash;
use crate::run::Run;
use crate::state::Routed;
use crate::state::codec::encode_all;
use crate::state::persist::{Packed, Persist};

impl Relation {
    /// Leaves the rows that the tolerance holds back out of all entries but a closing one.
    pub(crate) fn omit_held(&self) {
        self.omits_held.store(true, Relaxed);
    }

    pub(crate) fn omits_held(&self) -> bool {
        self.omits_held.load(Relaxed)
    }

    pub(crate) fn written(&self, run: &Run, extent: Extent) -> Result<Written> {
        let (mut held, latest) = (std::mem::take(&mut *self.held.lock()), self.latest_changes());
        if extent == Extent::Closing || extent == Extent::Image && !self.omits_held() {
            let stash = Stash::new(run, "rows within the tolerance");
            held = self.select(run, Version::Newest, &stash, |rows, _, slot| rows.is_held(slot))?;
        }
        let (passed, deleted) = if extent == Extent::Image {
            (load(&self.snapshot(run, Version::Passed)?)?, Vec::new())
        } else {
            let gone = latest.iter().filter(|change| change.new.is_none());
            let passed = load(latest.iter().filter_map(|change| change.new.as_ref()))?;
            (passed, load(gone.filter_map(|change| change.old.as_ref()))?)
        };
        let held = load(&held)?;
        Ok(Written {
            count: row_count(&passed) + row_count(&held) + row_count(&deleted),
            passed: Packed::new(&passed)?,
            held: Packed::new(&held)?,
            deleted: Packed::new(&deleted)?,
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
        for Written { passed, held, deleted, .. } in log {
            let kinds =
                [(passed, Restored::Passed), (held, Restored::Held), (deleted, Restored::Deleted)];
            for (rows, kind) in kinds {
                let batches = rows.unpack()?;
                run.for_each(&batches, row_count(&batches), |batch| self.put_back(batch, kind))?;
            }
        }
        Ok(())
    }

    pub(super) fn put_back(&self, batch: &RecordBatch, kind: Restored) -> Result<()> {
        let values = encode_all(&self.codecs, self.values.iter().map(|&at| batch.column(at)))?;
        let (ids, layout) = (self.intern(batch)?, self.layout);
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

    /// The latest changes matter to `delta` and `previous`, and to operators that keep their state.
    pub(crate) fn persist_history(&self, persist: &mut Persist, for_operators: bool) -> Result<()> {
        if !for_operators && !self.has_views.load(Relaxed) {
            return Ok(());
        }
        let mut tracks_old = self.tracks_old.load(Relaxed);
        persist.field(&mut tracks_old)?;
        self.tracks_old.store(tracks_old, Relaxed);
        let history = &mut *self.history.lock();
        self.persist_changes(persist, &mut history.latest)?;
        if for_operators { self.persist_changes(persist, &mut history.earlier) } else { Ok(()) }
    }

    fn persist_changes(&self, persist: &mut Persist, changes: &mut Arc<Vec<Change>>) -> Result<()> {
        let sides = |change: &Change| [change.old.clone(), change.new.clone()];
        let mut is_there: Vec<_> = changes.iter().map(|c| sides(c).map(|s| s.is_some())).collect();
        let mut batches = load(&Vec::from_iter(changes.iter().flat_map(sides).flatten()))?;
        persist.field(&mut is_there)?;
        persist.batches(&mut batches)?;
        if persist.is_saving() {
            return Ok(());
        }
        let mut rows = batches.into_iter().map(|batch| -> Result<_> {
            Ok(Rows { ids: Some(self.intern(&batch)?.into()), batch: batch.into() })
        });
        let mut side = |is_there: bool| is_there.then(|| rows.next()).flatten().transpose();
        let loaded = is_there.iter().map(|&[old, new]| {
            let (old, new) = (side(old)?, side(new)?);
            let count = old.as_ref().or(new.as_ref()).map_or(0, |rows| rows.batch.rows());
            Ok(Change { old, new, count })
        });
        *changes = Arc::new(loaded.collect::<Result<_>>()?);
        Ok(())
    }
}

fn load<'a>(rows: impl IntoIterator<Item = &'a Rows>) -> Result<Vec<RecordBatch>> {
    rows.into_iter().map(|rows| rows.batch.load()).collect()
}
