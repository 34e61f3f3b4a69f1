//! The batch form: the traits that the engine calls.

use std::iter::repeat_n;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, StructArray};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::common::Result;
use serde::{Deserialize, Serialize};

use crate::Annotation;

/// Rows on their way into a handler, all with one annotation.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Deltas {
    pub op: Annotation,
    /// The columns that the signature declares.
    pub rows: RecordBatch,
    /// For a `Replace`, the rows replaced, one for each of `rows`, where they are known.
    pub old: Option<RecordBatch>,
    /// The number of each row's group or bucket, which stays the same for the life of a state.
    /// Where there are no groups, it is the row's own position.
    pub groups: ScalarBuffer<u32>,
    /// More than any number in `groups`. If it is 1, all rows are of one group.
    pub group_count: usize,
}

impl Deltas {
    pub fn new(
        op: Annotation,
        rows: RecordBatch,
        groups: ScalarBuffer<u32>,
        group_count: usize,
    ) -> Self {
        Self { op, rows, old: None, groups, group_count }
    }

    pub fn with_old(self, old: Option<RecordBatch>) -> Self {
        Self { old, ..self }
    }
}

/// Rows that a handler gives. The default is none.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Emitted {
    /// The group that each row belongs to, numbered as in [`Deltas::groups`].
    pub groups: Vec<u32>,
    /// The signature's outputs. If it declares `_op`, that may follow as text, and then `_old`, a
    /// struct of the outputs, which a `'replace'` needs. Rows with no `_op` are inserts.
    pub columns: Vec<ArrayRef>,
}

impl Emitted {
    pub fn new(groups: Vec<u32>, columns: Vec<ArrayRef>) -> Self {
        Self { groups, columns }
    }

    /// Adds an `_op` column that is `op` in every row.
    pub fn with_op(mut self, op: Annotation) -> Self {
        let ops = StringArray::from_iter_values(repeat_n(op.as_str(), self.groups.len()));
        self.columns.push(Arc::new(ops));
        self
    }
}

/// Gives one value for each row of its arguments.
pub trait ScalarFunction: Send + Sync + 'static {
    fn call(&self, arguments: &RecordBatch) -> Result<ArrayRef>;
}

/// The paper's applyFunction: any number of rows for each row of its arguments.
///
/// Unless the signature declares `_op`, each row keeps the annotation of the one it came from.
pub trait TableFunction: Send + Sync + 'static {
    fn call(&self, arguments: &Deltas) -> Result<Emitted>;
}

/// What a handler keeps for one partition of its groups. One thread uses it at a time.
pub trait State: Send + 'static {
    /// All of the state, as batches of any schemas.
    fn save(&self) -> Result<Vec<RecordBatch>>;

    /// Makes a newly started state what another was when it was saved.
    fn restore(&mut self, saved: Vec<RecordBatch>) -> Result<()>;

    /// The bytes to charge to the memory limit. It is asked often, so it must be quick.
    fn size(&self) -> usize {
        0
    }
}

/// The paper's aggregate state and aggregate result handlers.
pub trait AggregateState: State {
    /// Revises the groups' state. Any rows that it gives are partial results, and go on at once.
    fn update(&mut self, deltas: &Deltas) -> Result<Emitted>;

    /// The rows of these groups, when an iteration has changed them or the input has ended. They
    /// take the place of the groups' earlier results, unless the signature declares `_op`.
    ///
    /// Without `GROUP BY`, group 0 is asked for even if it has had no row.
    fn result(&mut self, groups: &[u32]) -> Result<Emitted>;
}

/// The two inputs of a join handler.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Side {
    /// The table that the call's arguments come from.
    Arguments,
    /// The other table, whose columns are the signature's bucket.
    Bucket,
}

/// The paper's join state handler. Its groups are the values of the join's key.
pub trait JoinState: State {
    /// Revises the buckets, and gives what that adds to the join's output.
    fn update(&mut self, side: Side, deltas: &Deltas) -> Result<Emitted>;

    /// Called once both sides have given all of an iteration's deltas, if there were any.
    fn finish(&mut self) -> Result<Emitted> {
        Ok(Emitted::default())
    }
}

/// The paper's second join handler, which says what two annotated rows give when they join.
pub trait Combine: Send + Sync + 'static {
    /// Row `i` of `arguments` joins row `i` of `bucket`. One is a delta that has just come; the
    /// other was stored, and is an `Insert` or an `Adjust`.
    fn combine(&self, arguments: &Deltas, bucket: &Deltas) -> Result<Emitted>;
}

/// The paper's while state handler. Its state is the fixpoint relation itself.
pub trait WhileState: Send + Sync + 'static {
    /// `deltas` are all of an iteration's candidates for some keys: their columns outside the key,
    /// followed by the call's arguments. Row `g` of `stored` has those columns as the relation
    /// holds them for group `g`, and is NULL if the key is not there.
    ///
    /// It gives at most one row for a group: the new columns, or a `'delete'`.
    fn update(&self, stored: &StructArray, deltas: &[Deltas]) -> Result<Emitted>;
}

impl<F: Fn(&RecordBatch) -> Result<ArrayRef> + Send + Sync + 'static> ScalarFunction for F {
    fn call(&self, arguments: &RecordBatch) -> Result<ArrayRef> {
        self(arguments)
    }
}

impl<F: Fn(&Deltas) -> Result<Emitted> + Send + Sync + 'static> TableFunction for F {
    fn call(&self, arguments: &Deltas) -> Result<Emitted> {
        self(arguments)
    }
}

impl<F: Fn(&Deltas, &Deltas) -> Result<Emitted> + Send + Sync + 'static> Combine for F {
    fn combine(&self, arguments: &Deltas, bucket: &Deltas) -> Result<Emitted> {
        self(arguments, bucket)
    }
}

impl<F: Fn(&StructArray, &[Deltas]) -> Result<Emitted> + Send + Sync + 'static> WhileState for F {
    fn update(&self, stored: &StructArray, deltas: &[Deltas]) -> Result<Emitted> {
        self(stored, deltas)
    }
}
