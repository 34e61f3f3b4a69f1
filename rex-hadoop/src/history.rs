//! On a cluster, a step reduces only the groups that have changed. That gives wrong rows if they do
//! not each come from one group, so such a reducer is stopped.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::common::{Result, exec_err};

const FLAGS: &str = "history";

#[derive(Default)]
pub struct History {
    has_answered: bool,
    is_revised: bool,
    wrote_outside_groups: bool,
}

impl History {
    pub fn update(&mut self) -> Result<()> {
        self.is_revised |= self.has_answered;
        self.check()
    }

    pub fn answer(&mut self, wrote_outside_groups: bool) -> Result<()> {
        self.has_answered = true;
        self.wrote_outside_groups |= wrote_outside_groups;
        self.check()
    }

    fn check(&self) -> Result<()> {
        if self.is_revised && self.wrote_outside_groups {
            return exec_err!(
                "it writes in setup or cleanup, so it needs every group in each iteration; on a \
                 cluster, SET rex.mode = 'no_delta'"
            );
        }
        Ok(())
    }

    pub fn save(&self) -> Result<RecordBatch> {
        let flags = vec![self.has_answered, self.is_revised, self.wrote_outside_groups];
        Ok(RecordBatch::try_from_iter([(FLAGS, Arc::new(BooleanArray::from(flags)) as ArrayRef)])?)
    }

    /// Gives nothing for a batch that is not a history.
    pub fn restore(saved: &RecordBatch) -> Option<Self> {
        let flags = Vec::from_iter(saved.column_by_name(FLAGS)?.as_boolean_opt()?.values().iter());
        let [has_answered, is_revised, wrote_outside_groups] = flags[..] else { return None };
        Some(Self { has_answered, is_revised, wrote_outside_groups })
    }
}
