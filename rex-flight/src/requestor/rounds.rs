//! The plans of a stratum. Each is one *round*: stages of turns, joined by shuffles, of which the
//! last reports to the requestor.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{
    DataFusionError, Result, ScalarValue, exec_datafusion_err, internal_datafusion_err,
    internal_err,
};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion_distributed::NetworkCoalesceExec;
use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};
use rex_physical::journal::Extent;
use rex_physical::plan::{Plan, bare_properties};
use rex_physical::shard::{Held, Need, Part};
use rex_physical::{from_bytes, several_rows_in_condition};
use serde::de::DeserializeOwned;

use super::attempt::Attempt;
use super::fragment::{Fragment, LoopPlan};
use super::gather::dispatch;
use super::stages::Receivers;
use crate::wire::exec::Exec;
use crate::wire::messages::{self, Step, Turn, Vote};

/// Each with its id.
pub type Inputs = Vec<(usize, Plan)>;

fn turn(id: u64, step: Step, inputs: Inputs, schema: SchemaRef) -> Plan {
    let (ids, inputs) = inputs.into_iter().unzip();
    Exec::plan(Turn { id, step, inputs: ids }, inputs, bare_properties(schema, 1))
}

impl Attempt<'_> {
    /// Gives each shard's report.
    pub async fn round<T: DeserializeOwned>(
        &self,
        id: u64,
        step: Step,
        inputs: Inputs,
    ) -> Result<Vec<T>> {
        let schema =
            Arc::new(Schema::new(vec![Field::new("report", DataType::LargeBinary, false)]));
        let reporting =
            NetworkCoalesceExec::try_new(turn(id, step, inputs, schema), self.shards(), 1)?;
        let plan = Arc::new(CoalescePartitionsExec::new(Arc::new(reporting)));
        let batches: Vec<_> = dispatch(plan, Arc::clone(&self.task))?.try_collect().await?;
        let reports =
            batches.iter().flat_map(|batch| batch.column(0).as_binary::<i64>().iter().flatten());
        let mut reports = reports.map(from_bytes::<(usize, T)>).collect::<Result<Vec<_>>>()?;
        reports.sort_by_key(|(shard, _)| *shard);
        if !reports.iter().map(|(shard, _)| *shard).eq(0..self.shards()) {
            return internal_err!("{} of {} shards have reported", reports.len(), self.shards());
        }
        Ok(reports.into_iter().map(|(_, report)| report).collect())
    }
}

/// The value of a query of one column: NULL if it has no row, and nothing if it has several.
pub fn only_value<'a>(
    batches: impl Iterator<Item = &'a RecordBatch>,
    schema: &Schema,
) -> Result<Option<ScalarValue>> {
    match batches.filter(|batch| batch.num_rows() > 0).collect::<Vec<_>>()[..] {
        [] => ScalarValue::try_new_null(schema.field(0).data_type()).map(Some),
        [batch] if batch.num_rows() == 1 => {
            ScalarValue::try_from_array(batch.column(0), 0).map(Some)
        }
        _ => Ok(None),
    }
}

pub fn several_rows() -> DataFusionError {
    exec_datafusion_err!("Scalar subquery returned more than one row")
}

/// Runs the strata of one loop, from where its shards were last started or restored.
pub struct Rounds<'a> {
    attempt: &'a Attempt<'a>,
    plan: &'a LoopPlan,
    /// The re-run plans whose rows the shards have.
    delivered: HashSet<usize>,
    /// For each part that gives a value, each shard's first rows.
    values: HashMap<usize, Vec<Vec<RecordBatch>>>,
}

impl<'a> Rounds<'a> {
    pub fn new(attempt: &'a Attempt<'a>, plan: &'a LoopPlan) -> Self {
        Self { attempt, plan, delivered: HashSet::new(), values: HashMap::new() }
    }

    /// When it returns, every shard has merged the stratum and every replica has it.
    pub async fn stratum(&mut self, stratum: u64, extent: Extent) -> Result<Vec<Vote>> {
        let inputs = self.inputs(&self.plan.schedule.steps).await?;
        self.attempt.round(self.plan.id, Step::Merge { stratum, extent }, inputs).await
    }

    pub async fn condition_holds(&mut self) -> Result<bool> {
        for (member, condition) in &self.plan.schedule.conditions {
            match self.value(condition).await? {
                Some(ScalarValue::Boolean(Some(true))) => return Ok(true),
                Some(_) => {}
                None => {
                    return several_rows_in_condition(
                        &self.plan.sharded.exec.spec().members[*member].rules,
                    );
                }
            }
        }
        Ok(false)
    }

    /// Runs the rounds that `part` must wait for, and gives the stages that can run with it.
    fn inputs<'b>(&'b mut self, part: &'a Part) -> BoxFuture<'b, Result<Inputs>> {
        async move {
            for (slot, query) in &part.scalars {
                slot.fill(self.value(query).await?.ok_or_else(several_rows)?);
            }
            let (shards, mut inputs) = (self.attempt.shards(), Inputs::new());
            for need in &part.needs {
                match need {
                    Need::Exchange { id, route, schema, part } => {
                        let sender = turn(
                            self.plan.id,
                            Step::Send { part: *id },
                            self.inputs(part).await?,
                            Arc::clone(schema),
                        );
                        inputs.push((
                            *id,
                            Receivers { shards, lanes: 1, only: None }
                                .boundary(sender, shards, route)?,
                        ));
                    }
                    Need::Rerun { load, inputs: read, always } => {
                        let mut is_stale = self.delivered.insert(load.id) || *always;
                        for (slot, held) in read {
                            let known = self.plan.inputs.iter().find(|(known, _)| known == slot);
                            let (_, id) = known
                                .ok_or_else(|| internal_datafusion_err!("an input has no id"))?;
                            is_stale |=
                                self.hold(held, Some(*id)).await?.iter().any(Option::is_some);
                        }
                        if is_stale {
                            inputs.push((
                                load.id,
                                self.attempt.feed(Fragment::of(&load.plan)?, 1, None).await?,
                            ));
                        }
                    }
                }
            }
            Ok(inputs)
        }
        .boxed()
    }

    async fn hold(&mut self, held: &'a Held, keeps_as: Option<u64>) -> Result<Vec<messages::Held>> {
        let inputs = self.inputs(&held.part).await?;
        self.attempt.round(self.plan.id, Step::Hold { part: held.id, keeps_as }, inputs).await
    }

    async fn value(&mut self, held: &'a Held) -> Result<Option<ScalarValue>> {
        let reports = self.hold(held, None).await?;
        let known = self.values.entry(held.id).or_insert_with(|| vec![Vec::new(); reports.len()]);
        for (known, changed) in known.iter_mut().zip(reports) {
            *known = changed.map_or_else(|| Ok(std::mem::take(known)), |rows| rows.unpack())?;
        }
        only_value(known.iter().flatten(), &held.schema)
    }
}
