//! A relation's rows, as batches.

use datafusion::arrow::array::{ArrayRef, BooleanArray, new_null_array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{filter_record_batch, interleave};
use datafusion::common::Result;

use super::partition::Partition;
use super::{Relation, Rows, Version};
use crate::batches::{make_batch, pick, types_of};
use crate::memory::Stash;
use crate::run::Run;
use crate::state::column::Column;
use crate::state::keys::KeySpace;
use crate::state::{NO_ID, Routed};

const COPY: &str = "a copy of a fixpoint's rows";

impl Relation {
    /// Every row as of the latest commit.
    pub fn snapshot(&self, run: &Run, version: Version) -> Result<Vec<Rows>> {
        let mut rows = self.select(run, version, &Stash::new(run, COPY), |_, _, _| true)?;
        rows.extend(self.overflow.iter().flat_map(|overflow| overflow.rows(version)));
        Ok(rows)
    }

    /// The rows that had been passed on before the latest commit.
    pub fn previous(&self, run: &Run) -> Result<Vec<Rows>> {
        let (latest, stash, key) = (self.latest_changes(), Stash::new(run, COPY), &self.rules.key);
        let mut is_new = vec![false; self.keys.len()];
        let overflowed = KeySpace::new(run, &pick(&types_of(&self.rules.schema), key))?;
        for Rows { batch, ids } in latest.iter().filter_map(|change| change.new.as_ref()) {
            match ids {
                Some(ids) => ids.iter().for_each(|&id| is_new[id as usize] = true),
                None => {
                    // After a restore, rows in memory have no ids either.
                    let keys = pick(batch.load()?.columns(), key);
                    let known = self.keys.lookup(&keys, batch.rows())?.into_iter();
                    known.filter(|&id| id != NO_ID).for_each(|id| is_new[id as usize] = true);
                    overflowed.intern(&keys, batch.rows())?;
                }
            }
        }
        let mut rows =
            self.select(run, Version::Passed, &stash, |_, id, _| !is_new[id as usize])?;
        for stored in self.overflow.iter().flat_map(|overflow| overflow.rows(Version::Passed)) {
            let batch = stored.batch.load()?;
            let ids = overflowed.lookup(&pick(batch.columns(), key), batch.num_rows())?;
            let is_old = BooleanArray::from_iter(ids.into_iter().map(|id| id == NO_ID));
            if is_old.true_count() > 0 {
                let batch = stash.keep(filter_record_batch(&batch, &is_old)?)?;
                rows.push(Rows { batch, ids: None });
            }
        }
        rows.extend(latest.iter().filter_map(|change| change.old.clone()));
        Ok(rows)
    }

    /// Some of the rows in memory. `include` gets a row's partition, id and slot.
    pub(super) fn select(
        &self,
        run: &Run,
        version: Version,
        stash: &Stash,
        include: impl Fn(&Partition, u32, u32) -> bool + Sync,
    ) -> Result<Vec<Rows>> {
        let parts = run.map(0..self.partitions.len(), self.keys.len(), |index| {
            let partition = self.partitions[index].lock();
            let columns = match version {
                Version::Passed => &partition.passed,
                Version::Newest => &partition.newest,
            };
            let wanted = |&slot: &u32| include(&partition, self.layout.id(index, slot), slot);
            let slots: Vec<_> = partition.committed().filter(wanted).collect();
            let chunks = slots.chunks(run.batch_size);
            chunks.map(|slots| self.rows(index, columns, slots, stash)).collect::<Result<Vec<_>>>()
        })?;
        Ok(parts.into_iter().flatten().collect())
    }

    /// The newest columns outside the key for each of `ids`, and which of them have a row.
    pub fn newest_values(&self, ids: &[u32]) -> Result<(Vec<ArrayRef>, NullBuffer)> {
        let nulls = self.codecs.iter().map(|codec| vec![new_null_array(&codec.data_type, 1)]);
        let (mut sources, mut places): (Vec<_>, _) = (nulls.collect(), vec![(0, 0); ids.len()]);
        let addressed = ids.iter().enumerate().map(|(at, &id)| (self.layout.partition(id), at));
        for (source, (index, wanted)) in
            (1..).zip(Routed::new(addressed, self.partitions.len()).iter())
        {
            let (partition, mut slots) = (self.partitions[index].lock(), Vec::new());
            for &at in wanted {
                let slot = self.layout.slot(ids[at]);
                if partition.is_committed(slot) {
                    places[at] = (source, slots.len());
                    slots.push(slot);
                }
            }
            for ((sources, column), codec) in
                sources.iter_mut().zip(&partition.newest).zip(&self.codecs)
            {
                sources.push(column.gather(codec, &slots)?);
            }
        }
        let column = |sources: &Vec<ArrayRef>| {
            interleave(&sources.iter().map(AsRef::as_ref).collect::<Vec<_>>(), &places)
        };
        let columns = sources.iter().map(column).collect::<Result<_, _>>()?;
        Ok((columns, places.iter().map(|(source, _)| *source > 0).collect()))
    }

    pub(super) fn rows(
        &self,
        partition: usize,
        values: &[Column],
        slots: &[u32],
        stash: &Stash,
    ) -> Result<Rows> {
        let ids: Vec<_> = slots.iter().map(|&slot| self.layout.id(partition, slot)).collect();
        let mut columns = self.keys.decode(&ids)?;
        for (column, codec) in values.iter().zip(&self.codecs) {
            columns.push(column.gather(codec, slots)?);
        }
        if !self.places.is_sorted() {
            columns = pick(&columns, &self.places);
        }
        let batch = stash.keep(make_batch(&self.rules.schema, columns, ids.len())?)?;
        Ok(Rows { batch, ids: Some(ids.into()) })
    }
}
