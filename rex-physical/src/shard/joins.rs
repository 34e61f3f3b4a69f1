//! Where the two sides of a join meet.

use datafusion::common::{JoinType, Result};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};

use super::distribute::{Distributor, Placed, leading_columns, with_inputs};
use super::plan::Carried;
use super::spread::Spread;
use super::unique::is_lookup;
use super::{Route, costs};
use crate::batches::pick;
use crate::exprs::{Expr, as_column};
use crate::handlers::JoinHandlerSpec;
use crate::operators::Wants;
use crate::plan::{DeltaExec, JoinSpec, NearestSpec, Operation, Plan};

/// In a cross join, an unchanging side of up to this many rows is copied to every shard.
const COPIED_ROWS: usize = 1024;

impl Distributor<'_> {
    /// `output` picks among the join's columns, and `wants` is what it asks of its left side.
    pub(super) fn join(
        &self,
        exec: &DeltaExec,
        spec: &JoinSpec,
        output: Option<&Vec<usize>>,
        wants: Wants,
    ) -> Result<Placed> {
        use JoinType::*;
        let left = self.place(&exec.inputs[0], wants)?;
        let right = self.place(&exec.inputs[1], Wants::Everything)?;
        // A side's rows are whole where none of its columns is padded with NULL.
        let has_left = matches!(spec.join_type, Inner | Left | LeftSemi | LeftAnti | LeftMark);
        let has_right = matches!(spec.join_type, Inner | Right | RightSemi | RightAnti | RightMark);
        let send_left = |left, route| self.send(left, route, Carried::Deltas(wants));
        let choice = output.and_then(|_| self.by_cost(&left, spec));
        let (left, right) = if left.spread == Spread::First && right.spread == Spread::First {
            (left, right)
        } else if let Some((true, _)) = choice {
            (left, self.moved(right, Route::Broadcast))
        } else if !spec.left_keys.is_empty() {
            let [left_route, right_route] =
                meeting(&left, &right, &spec.left_keys, &spec.right_keys);
            (send_left(left, left_route), self.moved(right, right_route))
        } else if has_right && (!has_left || left.spread == Spread::First || is_large(&right.plan))
        {
            (send_left(left, Route::Broadcast), right)
        } else if has_left {
            (left, self.moved(right, Route::Broadcast))
        } else {
            let inputs = [left, right].map(|side| self.moved(side, Route::Gather).plan);
            let reason = "a full join without an equality compares all rows with one another";
            return Ok(self.first(with_inputs(exec, inputs.into()), reason));
        };

        let is_pair = matches!(spec.join_type, Inner | Left | Right | Full);
        let offset = if is_pair { left.plan.schema().fields().len() } else { 0 };
        let shifted =
            |columns: &Vec<usize>| columns.iter().map(|at| at + offset).collect::<Vec<_>>();
        let spread = match (&left.spread, &right.spread) {
            (Spread::First, Spread::First) => Spread::First,
            (Spread::Hashed(ours), Spread::Hashed(theirs)) if has_left && has_right => {
                Spread::Hashed(
                    ours.iter()
                        .zip(theirs)
                        .map(|(a, b)| [a.clone(), shifted(b)].concat())
                        .collect(),
                )
            }
            (Spread::Hashed(ours), _) if has_left => Spread::Hashed(ours.clone()),
            (_, Spread::Hashed(theirs)) if has_right => {
                Spread::Hashed(theirs.iter().map(shifted).collect())
            }
            _ => Spread::Any,
        };
        let mut operation = exec.operation.clone();
        if let Operation::IndexJoin { join, .. } = &mut operation {
            join.reason = choice.map(|(_, reason)| reason);
        }
        let plan = DeltaExec::plan(operation, vec![left.plan, right.plan], &exec.schema());
        let repeats_rows = is_pair && !is_lookup(&exec.inputs[1], &spec.right_keys);
        let unique = left.unique.filter(|_| has_left && !repeats_rows);
        let joined = Placed { plan, spread, unique };
        Ok(match output {
            Some(output) => joined
                .through(joined.plan.clone(), &Vec::from_iter(output.iter().copied().map(Some))),
            None => joined,
        })
    }

    /// Whether to broadcast an index join's right side, and why, if `left` would have to move.
    fn by_cost(&self, left: &Placed, spec: &JoinSpec) -> Option<(bool, String)> {
        let would_move = !spec.left_keys.is_empty()
            && left.spread.hashed_among(&spec.left_keys, &left.plan.schema()).is_none();
        let sizes = spec.sizes.filter(|_| would_move && self.layout.shards > 1)?;
        Some(costs::choose(sizes, &(self.layout.machines)()?, self.layout.shards))
    }

    /// Points stay in the shard of their group, and the centres are broadcast.
    pub(super) fn nearest(&self, exec: &DeltaExec, spec: &NearestSpec) -> Result<Option<Placed>> {
        // Any other key might fail, for a point that the join would have dropped.
        let groups = 0..spec.point.len();
        let hashed: Vec<_> =
            groups.clone().filter(|&at| as_column(&spec.point[at]).is_some()).collect();
        if hashed.is_empty() {
            return Ok(None);
        }
        let centres = self.moved(self.place(&exec.inputs[0], Wants::Everything)?, Route::Broadcast);
        let points = self.place(&exec.inputs[1], Wants::Everything)?;
        let points = self.moved(points, Route::hash(pick(&spec.point, &hashed)));
        let plan = with_inputs(exec, vec![centres.plan, points.plan]);
        Ok(Some(Placed {
            plan,
            spread: Spread::by_columns(&hashed),
            unique: Some(groups.collect()),
        }))
    }

    pub(super) fn handled_join(
        &self,
        exec: &DeltaExec,
        spec: &JoinHandlerSpec,
        left: Placed,
    ) -> Result<Placed> {
        let right = self.place(&exec.inputs[1], Wants::Everything)?;
        if spec.keys == 0 {
            let inputs = [left, right].map(|side| self.moved(side, Route::Gather).plan);
            let reason = "a join handler without a join key has one bucket for all rows";
            return Ok(self.first(with_inputs(exec, inputs.into()), reason));
        }
        let keys = |side: &Placed| leading_columns(&side.plan.schema(), spec.keys);
        let [left_route, right_route] = meeting(&left, &right, &keys(&left), &keys(&right));
        let (left, right) = (self.moved(left, left_route), self.moved(right, right_route));
        let spread = left.spread.through(&Vec::from_iter(spec.shown.iter().copied().map(Some)));
        Ok(Placed::new(with_inputs(exec, vec![left.plan, right.plan]), spread))
    }
}

/// Routes that bring equal keys together, and leave one side where it is if they can.
fn meeting(left: &Placed, right: &Placed, left_keys: &[Expr], right_keys: &[Expr]) -> [Route; 2] {
    let hashed = |side: &Placed, keys| side.spread.hashed_among(keys, &side.plan.schema());
    let chosen = hashed(left, left_keys).or_else(|| hashed(right, right_keys));
    let chosen = chosen.unwrap_or_else(|| (0..left_keys.len()).collect());
    [left_keys, right_keys].map(|keys| Route::hash(pick(keys, &chosen)))
}

/// Whether `plan` is unchanging, and not known to be small.
fn is_large(plan: &Plan) -> bool {
    let rows = || {
        let source = plan.children()[0].children()[0];
        let statistics =
            StatisticsContext::new().compute(&**source, &StatisticsArgs::new()).ok()?;
        statistics.num_rows.get_value().copied()
    };
    DeltaExec::is_unchanging(plan) && rows().is_none_or(|rows| rows > COPIED_ROWS)
}
