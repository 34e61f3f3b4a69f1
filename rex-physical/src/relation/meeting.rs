//! Brings all of a key's candidates together with its stored row, wherever either of them is.

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::Relation;
use crate::batches::pick;
use crate::memory::{PARTITIONS, Queues, Stash, Stashed, stashed_rows};
use crate::run::Run;

/// Candidates of up to the limit divided by this are met all at once.
const SHARE: usize = 16;

impl Relation {
    /// Calls `visit` with shares of the `candidates`, and for each a relation that has the stored
    /// rows of its keys: this one, or a copy of a partition that is on disk.
    pub fn meet(
        &self,
        run: &Run,
        candidates: Vec<Stashed>,
        visit: impl Fn(&Self, &[RecordBatch]) -> Result<()>,
    ) -> Result<()> {
        // They are not charged: a key's candidates cannot be parted, however many they are.
        let load =
            |batches: Vec<Stashed>| batches.iter().map(Stashed::load).collect::<Result<Vec<_>>>();
        let size: usize = candidates.iter().map(Stashed::size).sum();
        let are_few = run.budget().is_none_or(|budget| size <= budget.limit / SHARE);
        let Some(overflow) = self.overflow.as_ref().filter(|rest| rest.is_closed() || !are_few)
        else {
            return visit(self, &load(candidates)?);
        };

        // The memory is left to the rows that the candidates add.
        let (queues, rows) = (Queues::with(Stash::on_disk(), run), stashed_rows(&candidates));
        run.for_each(candidates, rows, |batch| {
            let batch = batch.load()?;
            queues.push(&batch, &pick(batch.columns(), &self.rules.key))
        })?;
        for at in 0..PARTITIONS {
            // All are split before any is merged, as a merge may admit more keys into memory.
            let (mut inside, mut outside) = (Vec::new(), Vec::new());
            for batch in load(queues.take(at)?)? {
                let split = overflow.split(self, &batch, None)?;
                inside.extend(Some(split.inside).filter(|rows| rows.num_rows() > 0));
                outside.extend(Some(split.outside).filter(|rows| rows.num_rows() > 0));
            }
            visit(self, &inside)?;
            if !outside.is_empty() {
                visit(&overflow.load(run, self, at)?, &outside)?;
            }
        }
        Ok(())
    }
}
