//! Queries that give one value: the scalar subqueries of a step, and `OR WHEN`.

use datafusion::common::{Result, ScalarValue, exec_err};

use super::whole::Whole;
use super::{IdRequest, Node, Operator, Shape, Sink, Starter, Wants};
use crate::batches::row_count;
use crate::functions::ScalarSlot;
use crate::plan::{DeltaExec, Plan};
use crate::run::Run;
use crate::state::persist::Persist;

pub struct Scalar {
    rows: Whole,
    null: ScalarValue,
}

impl Scalar {
    pub fn start(starter: &Starter, plan: &Plan) -> Result<Self> {
        let null = ScalarValue::try_new_null(plan.schema().field(0).data_type())?;
        Ok(Self { rows: Whole::start(starter, plan)?, null })
    }

    /// The value now: NULL if there is no row, and `None` if there are several.
    pub fn advance(&mut self, run: &Run) -> Result<Option<ScalarValue>> {
        self.rows.advance(run)?;
        let batches = &self.rows.batches;
        match (batches.iter().find(|batch| batch.num_rows() > 0), row_count(batches)) {
            (Some(batch), 1) => ScalarValue::try_from_array(batch.column(0), 0).map(Some),
            (_, 0) => Ok(Some(self.null.clone())),
            _ => Ok(None),
        }
    }

    pub fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.rows.persist(persist)
    }

    fn fill(&mut self, run: &Run, slot: &ScalarSlot) -> Result<()> {
        match self.advance(run)? {
            Some(value) => slot.fill(value),
            None => return exec_err!("Scalar subquery returned more than one row"),
        }
        Ok(())
    }
}

/// Evaluates subqueries before the part of the step that reads them.
struct Scalars {
    changing: Vec<(Scalar, ScalarSlot)>,
    input: Node,
}

pub fn start(
    starter: &Starter,
    exec: &DeltaExec,
    slots: &[ScalarSlot],
    ids: Option<&IdRequest>,
) -> Result<Box<dyn Operator>> {
    let mut changing = Vec::new();
    for (plan, slot) in starter.unless_held(&exec.inputs[1..])?.iter().zip(slots) {
        let mut scalar = Scalar::start(starter, plan)?;
        if DeltaExec::is_unchanging(plan) {
            // Starting the input may already evaluate expressions that read it.
            scalar.fill(starter.run, slot)?;
        } else {
            changing.push((scalar, slot.clone()));
        }
    }
    Ok(Box::new(Scalars { changing, input: starter.start(&exec.inputs[0], ids)? }))
}

impl Operator for Scalars {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        self.changing.iter_mut().try_for_each(|(scalar, slot)| scalar.fill(run, slot))?;
        self.input.advance(run, wants, sink)
    }

    fn size(&mut self) -> usize {
        self.changing.iter_mut().map(|(scalar, _)| scalar.rows.size()).sum()
    }

    fn shape(&self) -> Shape {
        self.input.shape()
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.changing.iter_mut().try_for_each(|(scalar, _)| scalar.persist(persist))?;
        self.input.persist(persist)
    }
}
