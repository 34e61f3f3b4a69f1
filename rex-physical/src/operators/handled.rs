//! Runs a handler's machine as part of a step.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;
use rex_core::{Delta, Sign};

use super::{Node, Operator, Sink, Starter, Wants};
use crate::batches::row_count;
use crate::handlers::{HandlerSpec, Input, Machine};
use crate::plan::DeltaExec;
use crate::run::Run;
use crate::state::persist::Persist;

struct Handled {
    machine: Arc<dyn Machine>,
    inputs: Vec<Node>,
    is_stateless: bool,
    /// What it emitted in the stratum before, if that expires.
    expiring: Option<Vec<RecordBatch>>,
}

pub fn start(starter: &Starter, exec: &DeltaExec, spec: &HandlerSpec) -> Result<Box<dyn Operator>> {
    let inputs = exec.inputs.iter().map(|plan| starter.start(plan, None));
    let inputs = inputs.collect::<Result<Vec<_>>>()?;
    let described = (exec.inputs.iter().zip(&inputs))
        .map(|(plan, node)| Input { schema: plan.schema(), unique: node.shape().unique });
    Ok(Box::new(Handled {
        machine: spec.start(starter.run, &described.collect::<Vec<_>>(), exec.schema(), true)?,
        inputs,
        is_stateless: matches!(spec, HandlerSpec::Apply(_)),
        expiring: spec.expires().then(Vec::new),
    }))
}

impl Operator for Handled {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let expired = self.expiring.as_mut().map(std::mem::take).unwrap_or_default();
        let rows = row_count(&expired);
        run.for_each(expired, rows, |batch| sink(Delta::new(Sign::Removed, batch)))?;

        let keeps = self.expiring.is_some() && wants == Wants::Everything;
        let kept = Mutex::new(Vec::new());
        let emit = |sign, batch: RecordBatch| {
            if keeps {
                kept.lock().push(batch.clone());
            }
            match (sign, wants) {
                (Sign::Removed, Wants::Additions) => Ok(()),
                _ => sink(Delta::new(sign, batch)),
            }
        };
        let (machine, asked) =
            (&*self.machine, if self.is_stateless { wants } else { Wants::Everything });
        for (at, input) in self.inputs.iter_mut().enumerate() {
            input.advance(run, asked, &|delta| machine.push(at, delta.sign, delta.batch, &emit))?;
            machine.end_input(run, at, &emit)?;
        }
        machine.end_stratum(run, &emit)?;
        if keeps {
            self.expiring = Some(kept.into_inner());
        }
        if run.reloads_handlers { machine.reload() } else { Ok(()) }
    }

    fn size(&mut self) -> usize {
        self.machine.size()
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.machine.persist(persist)?;
        self.expiring.iter_mut().try_for_each(|batches| persist.batches(batches))?;
        self.inputs.iter_mut().try_for_each(|input| input.persist(persist))
    }
}
