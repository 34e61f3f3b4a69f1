//! Decides what runs on the workers and what on the requestor.
//!
//! Work follows its rows. An operator is on the workers if one of its inputs is, or if it rehashes
//! more than a batch; its other inputs are then uploaded. One that cannot be sent gathers its inputs.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use rex_physical::plan::{
    FixpointExec, HandlerExec, InputSlot, LoopInputExec, Plan, bare_properties, intern_groups,
};
use rex_physical::shard::{Layout, Machine, Purpose, Route, ShardedLoop};

use super::arrange::{arranged_as, merged, sorted_again};
use super::colocate::colocate;
use super::explain::Note;
use super::files::Files;
use super::fragment::{Fragment, LoopPlan, Need, Target, Upload};
use super::stages::{Stager, is_rehash};
use crate::wire::codec::{Reader, file_scan, write_plan};
use crate::wire::errors::message;
use crate::wire::exec::{Exec, partition_count, with_inputs};
use crate::wire::resident::Resident;

/// Decoding limits a plan's depth, and a stage gets a few more nodes than are checked here.
const SPARE_DEPTH: usize = 6;

struct Located {
    plan: Plan,
    /// Why it is on the requestor, if it is.
    reason: Option<String>,
}

impl Located {
    fn remote(plan: Plan) -> Self {
        Self { plan, reason: None }
    }

    fn local(plan: Plan, reason: &str) -> Self {
        Self { plan, reason: Some(reason.to_owned()) }
    }

    /// On the requestor through its own fault, which `EXPLAIN` shows.
    fn kept_back(plan: Plan, reason: String) -> Self {
        Self::local(
            Exec::above(Note::new("RequestorExec", reason), plan),
            "it is computed on the requestor",
        )
    }
}

pub struct Locator<'a> {
    stager: &'a Stager,
    files: &'a Files,
    /// As a worker's will be.
    reader: Reader,
    /// Whether loops keep copies of their strata.
    replicates: bool,
    machines: Option<Arc<[Machine]>>,
    /// Set if a choice would have depended on `machines`.
    pub wants_machines: Cell<bool>,
    last_id: u64,
    loops: Vec<Arc<LoopPlan>>,
    inputs: Vec<(InputSlot, u64)>,
    /// Of the fragment that is being placed.
    needs: Vec<Need>,
    repeats: bool,
    pub uses_workers: bool,
}

impl<'a> Locator<'a> {
    pub fn new(
        stager: &'a Stager,
        files: &'a Files,
        reader: Reader,
        replicates: bool,
        machines: Option<Arc<[Machine]>>,
    ) -> Self {
        let (loops, inputs, needs) = Default::default();
        Self {
            stager,
            files,
            reader,
            replicates,
            machines,
            wants_machines: Cell::new(false),
            last_id: 0,
            loops,
            inputs,
            needs,
            repeats: false,
            uses_workers: false,
        }
    }

    /// Its rows go to the shards by `route`, or else to the requestor.
    pub fn fragment(&mut self, plan: &Plan, route: Option<Route>) -> Result<Fragment> {
        let outer = std::mem::take(&mut self.needs);
        let located = self.locate(plan)?;
        let (plan, target) = match route {
            None => (self.gathered(located)?, Target::Requestor),
            Some(route) => {
                let (plan, upload) = self.uploaded(located)?;
                self.needs.extend(upload);
                self.uses_workers = true;
                self.stager.feed(plan, route)?
            }
        };
        Ok(Fragment { needs: std::mem::replace(&mut self.needs, outer), plan, target })
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn locate(&mut self, plan: &Plan) -> Result<Located> {
        if let Some(exec) = plan.downcast_ref::<ScalarSubqueryExec>() {
            let mut inputs: Vec<Plan> = vec![Arc::new(EmptyExec::new(plan.schema()))];
            for subquery in exec.subqueries() {
                let located = self.locate(&subquery.plan)?;
                inputs.push(self.gathered(located)?);
            }
            self.needs.push(Need::Subqueries(with_inputs(plan, inputs)?));
            return self.locate(exec.input());
        }
        if let Some(exec) = plan.downcast_ref::<FixpointExec>() {
            return Ok(match self.sharded(exec)? {
                Ok(rows) => Located::remote(rows),
                Err(reason) => Located::kept_back(self.pinned(plan)?, reason),
            });
        }
        if plan.is::<RecursiveQueryExec>() {
            return Ok(Located::kept_back(
                self.pinned(plan)?,
                "WITH RECURSIVE is not partitioned".to_owned(),
            ));
        }
        if plan.children().is_empty() {
            return Ok(self.leaf(plan));
        }
        let inputs = plan
            .children()
            .into_iter()
            .map(|input| self.locate(input))
            .collect::<Result<Vec<_>>>()?;
        let Some(reason) = inputs
            .iter()
            .map(|input| input.reason.clone())
            .reduce(Option::and)
            .flatten()
            .filter(|_| !self.is_large_rehash(plan) && !has_handler_state(plan))
        else {
            return self.on_workers(plan, inputs);
        };
        Ok(Located::local(
            with_inputs(plan, inputs.into_iter().map(|input| input.plan).collect())?,
            &reason,
        ))
    }

    fn leaf(&self, plan: &Plan) -> Located {
        if let Some(rows) =
            self.loop_input(plan).or_else(|| Exec::<Resident>::of(plan).map(|_| Arc::clone(plan)))
        {
            return Located::remote(rows);
        }
        let fault = match file_scan(plan) {
            Some(scan) => {
                self.files.fault(scan).cloned().or_else(|| self.check(plan).err().map(message))
            }
            None => Some("only the requestor has these rows".to_owned()),
        };
        Located { plan: Arc::clone(plan), reason: fault }
    }

    fn is_large_rehash(&self, plan: &Plan) -> bool {
        let rows = || {
            let statistics =
                StatisticsContext::new().compute(&**plan.children()[0], &StatisticsArgs::new());
            statistics.ok()?.num_rows.get_value().copied()
        };
        is_rehash(plan)
            && rows().is_none_or(|rows| rows > self.reader.task.session_config().batch_size())
    }

    fn on_workers(&mut self, plan: &Plan, inputs: Vec<Located>) -> Result<Located> {
        let (mut moved, mut uploads) = (Vec::new(), Vec::new());
        for input in &inputs {
            let (rows, upload) = self.uploaded(Located {
                plan: Arc::clone(&input.plan),
                reason: input.reason.clone(),
            })?;
            moved.push(if upload.is_some() { arranged_as(rows, &input.plan, true)? } else { rows });
            uploads.extend(upload);
        }
        let refusal = match with_inputs(plan, moved)
            .and_then(|sent| sorted_again(sent, plan))
            .and_then(|sent| self.check(&sent).map(|()| sent))
        {
            Ok(sent) => {
                self.needs.extend(uploads);
                return Ok(Located::remote(sent));
            }
            Err(error) => why_not_sent(plan, error),
        };
        let inputs = inputs.into_iter().map(|input| match input.reason {
            Some(_) => Ok(input.plan),
            None => arranged_as(
                self.gathered(Located::remote(Arc::clone(&input.plan)))?,
                &input.plan,
                false,
            ),
        });
        Ok(Located::kept_back(with_inputs(plan, inputs.collect::<Result<_>>()?)?, refusal))
    }

    /// Whether a worker would get `plan` as it is.
    fn check(&self, plan: &Plan) -> Result<()> {
        let deeper = (0..SPARE_DEPTH)
            .fold(Arc::clone(plan), |plan, _| Arc::new(CoalescePartitionsExec::new(plan)));
        self.reader.read_plan(&write_plan(deeper)?).map(drop)
    }

    fn gathered(&mut self, located: Located) -> Result<Plan> {
        if located.reason.is_some() {
            return Ok(located.plan);
        }
        self.uses_workers = true;
        self.stager.gather(merged(located.plan))
    }

    /// The rows of one partition stay together, and in order.
    fn uploaded(&mut self, located: Located) -> Result<(Plan, Option<Need>)> {
        let Located { plan, reason: Some(reason) } = located else {
            return Ok((located.plan, None));
        };
        let (id, partitions) = (self.next_id(), partition_count(&plan).max(1));
        let pieces = if partitions == 1 { 1 } else { self.stager.partitions };
        let rows = Exec::plan(
            Resident::in_memory(id, 0, pieces, None),
            Vec::new(),
            bare_properties(plan.schema(), partitions),
        );
        let repeats = self.repeats && !plan.children().is_empty();
        Ok((
            rows,
            Some(Need::Upload(Upload { id, plan: intern_groups(plan)?, pieces, repeats, reason })),
        ))
    }

    fn loop_input(&self, plan: &Plan) -> Option<Plan> {
        let slot = &plan.downcast_ref::<LoopInputExec>()?.slot;
        let (_, id) = self.inputs.iter().find(|(known, _)| known == slot)?;
        let rows = Resident::in_memory(*id, 0, self.stager.partitions, None);
        Some(Exec::plan(rows, Vec::new(), Arc::clone(plan.properties())))
    }

    /// Leaves all of `plan` to the requestor, but for the loops that it can read as tables.
    fn pinned(&mut self, plan: &Plan) -> Result<Plan> {
        let mut pin = |plan: Plan| {
            self.uses_workers |= Exec::<Resident>::of(&plan).is_some();
            let rows = match plan.downcast_ref::<FixpointExec>().filter(|exec| !exec.spec().is_open)
            {
                Some(exec) => self.sharded(exec)?.ok(),
                None => self.loop_input(&plan),
            };
            Ok(rows.map_or(Transformed::no(plan), |rows| {
                Transformed::new(rows, true, TreeNodeRecursion::Jump)
            }))
        };
        let inputs = plan
            .children()
            .into_iter()
            .map(|input| Arc::clone(input).transform_down(&mut pin).data());
        with_inputs(plan, inputs.collect::<Result<_>>()?)
    }

    /// A leaf for the rows of a loop on the workers, or why it cannot run there.
    fn sharded(&mut self, exec: &FixpointExec) -> Result<Result<Plan, String>> {
        let known =
            self.loops.iter().find(|known| known.sharded.exec.shares_run_with(exec)).cloned();
        let planned = match known {
            Some(known) => known,
            None => match self.plan_loop(exec)? {
                Ok(planned) => planned,
                Err(reason) => return Ok(Err(reason)),
            },
        };
        let key = Some(planned.sharded.keys[exec.member()].clone());
        let rows = Resident::in_memory(planned.id, exec.member(), self.stager.partitions, key);
        if !self
            .needs
            .iter()
            .any(|need| matches!(need, Need::Loop(other) if other.id == planned.id))
        {
            self.needs.push(Need::Loop(planned));
        }
        self.uses_workers = true;
        Ok(Ok(Exec::plan(rows, Vec::new(), Arc::clone(exec.properties()))))
    }

    fn plan_loop(&mut self, exec: &FixpointExec) -> Result<Result<Arc<LoopPlan>, String>> {
        let (outer, repeats) = (self.repeats, self.repeats && exec.spec().is_open);
        let is_journalled = !repeats && (self.replicates || exec.spec().checkpoint.is_some());
        let shards = self.stager.partitions;
        let is_partitioned_by = |plan: &Plan, keys: &[Arc<dyn PhysicalExpr>]| {
            colocate(plan).is_ok_and(|rows| rows.is_by(keys, shards))
        };
        let machines = || {
            self.wants_machines.set(true);
            self.machines.clone()
        };
        let layout = Layout { shards, is_partitioned_by: &is_partitioned_by, machines: &machines };
        let sharded = ShardedLoop::new(exec, layout, is_journalled)?;
        if let Err(error) = sharded.blueprint(&self.reader) {
            return Ok(Err(format!("its step cannot be sent: {}", message(error))));
        }
        let mut inputs = Vec::new();
        let sharded = sharded.map_plans(|plan, Purpose { route, rerun_inputs }| {
            self.repeats = repeats || rerun_inputs.is_some();
            for slot in rerun_inputs.into_iter().flatten() {
                let input = (slot, self.next_id());
                self.inputs.push(input.clone());
                inputs.push(input);
            }
            Ok(Exec::plan(
                Arc::new(self.fragment(&plan, route)?),
                Vec::new(),
                Arc::clone(plan.properties()),
            ))
        })?;
        self.repeats = outer;
        let (id, schedule) = (self.next_id(), sharded.schedule()?);
        let planned = Arc::new(LoopPlan { id, sharded, schedule, repeats, is_journalled, inputs });
        self.loops.push(Arc::clone(&planned));
        Ok(Ok(planned))
    }
}

/// Such an operator is offered to the workers, so that `EXPLAIN` tells why they cannot take it.
fn has_handler_state(plan: &Plan) -> bool {
    plan.downcast_ref::<HandlerExec>().is_some_and(|exec| exec.check_can_be_sent().is_err())
}

fn why_not_sent(plan: &Plan, error: DataFusionError) -> String {
    let error = plan
        .downcast_ref::<HandlerExec>()
        .and_then(|exec| exec.check_can_be_sent().err())
        .unwrap_or(error);
    match message(error) {
        text if text.contains("recursion limit") => "the plan is too deep to be sent".to_owned(),
        text if text.starts_with("Internal") => {
            format!("{} cannot be sent to a worker", plan.name())
        }
        text => text,
    }
}
