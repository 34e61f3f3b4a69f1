//! A cross join fused with `arg_min` or `arg_max`: the assignment step of k-means.
//!
//! The groups are unchanging *points*, and the changing rows are *centres*. Each point keeps only
//! its best centre. It tests the centres that are new, and all of them only if its best is gone.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::Count;
use rex_core::{Delta, Extreme, Sign};

use super::distance::Search;
use super::points::{Best, Block, Points, finite_columns, floats};
use crate::batches::{conform_batch, make_batch, nullable_schema, take_all, types_of};
use crate::exprs::{Expr, evaluate, replace_columns};
use crate::operators::{Operator, Shape, Sink, Starter, Wants, Whole};
use crate::plan::{DeltaExec, NearestSpec};
use crate::run::Run;
use crate::state::NO_ID;
use crate::state::codec::{Cell, Codec, OwnedCell, float_word};
use crate::state::persist::Persist;
use crate::state::rows::RowCodec;

/// The changing side in one stratum, ordered by the result that each row would give, so that the
/// first of tied centres is the one that wins.
struct Centres {
    rows: RecordBatch,
    results: ArrayRef,
    cells: Vec<OwnedCell>,
    coordinates: Option<Vec<ArrayRef>>,
    /// The score of each centre, as an expression of the point alone.
    scores: Vec<Expr>,
}

/// How one stratum's centres follow from the last one's.
struct Transition {
    /// For each old centre, its new place or [`NO_ID`].
    survivors: Vec<u32>,
    new: Vec<u32>,
    all: Vec<u32>,
    /// Numbers for the old and the new centres that are equal where their results are.
    old_results: Vec<u32>,
    new_results: Vec<u32>,
}

struct Nearest {
    input: Whole,
    points: Points,
    centres: Centres,
    searcher: Searcher,
}

struct Searcher {
    spec: NearestSpec,
    centre_schema: SchemaRef,
    centre_codec: RowCodec,
    result_codec: Codec,
    score_codec: Codec,
    flip: u64,
    schema: SchemaRef,
    visited: Count,
}

pub fn start(
    starter: &Starter,
    exec: &DeltaExec,
    spec: &NearestSpec,
) -> Result<Option<Box<dyn Operator>>> {
    let (run, schema, centre_schema) = (starter.run, exec.schema(), exec.inputs[0].schema());
    let point_schema = nullable_schema(&schema.fields()[..spec.point.len()]);
    let Some(points) = Points::read(run, &exec.inputs[1], spec, &point_schema)? else {
        return Ok(None);
    };

    let searcher = Searcher {
        centre_codec: RowCodec::new(types_of(&centre_schema))?,
        result_codec: Codec::new(&spec.result.data_type(&centre_schema)?)?,
        score_codec: Codec::new(&spec.score_type)?,
        flip: if spec.extreme == Extreme::Max { u64::MAX } else { 0 },
        spec: spec.clone(),
        visited: exec.counters.visited.clone(),
        centre_schema,
        schema,
    };
    let (input, centres) = (Whole::start(starter, &exec.inputs[0])?, searcher.centres(&[])?);
    Ok(Some(Box::new(Nearest { input, points, centres, searcher })))
}

impl Operator for Nearest {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        if !self.input.advance(run)? {
            return Ok(());
        }
        let searcher = &self.searcher;
        let old = std::mem::replace(&mut self.centres, searcher.centres(&self.input.batches)?);
        let new = &self.centres;
        let transition = searcher.transition(&old, new)?;
        if transition.new.is_empty() && !transition.survivors.contains(&NO_ID) {
            return Ok(());
        }
        self.points.update(run, |block| {
            let best = searcher.reassign(run, block, new, &transition)?;
            let before = std::mem::replace(&mut block.best, best);
            let changed = searcher.changed_points(&before, &block.best, &transition);
            if wants == Wants::Everything {
                searcher.emit(Sign::Removed, block, &changed, &before, &old, sink)?;
            }
            searcher.emit(Sign::Added, block, &changed, &block.best, new, sink)
        })
    }

    fn size(&mut self) -> usize {
        self.points.size + self.input.size()
    }

    fn shape(&self) -> Shape {
        Shape::keyed((0..self.searcher.spec.point.len()).collect(), false)
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        persist.only_clear()?;
        self.centres = self.searcher.centres(&[])?;
        self.points.forget_centres()?;
        self.input.persist(persist)
    }
}

impl Searcher {
    fn centres(&self, batches: &[RecordBatch]) -> Result<Centres> {
        let batches = batches.iter().map(|batch| conform_batch(&self.centre_schema, batch));
        let rows = concat_batches(&self.centre_schema, &batches.collect::<Result<Vec<_>>>()?)?;
        let (count, results) = (rows.num_rows(), evaluate(&self.spec.result, &rows)?);
        let (encoded, bytes) =
            (self.result_codec.encode(&results)?, self.centre_codec.encode(rows.columns())?);
        let mut order: Vec<u32> = (0..count as u32).collect();
        order.sort_by_key(|&row| (encoded.cell(row as usize), bytes.get(row as usize)));
        order.dedup_by_key(|row| bytes.get(*row as usize));
        let cells: Vec<_> = order.iter().map(|&row| encoded.cell(row as usize).owned()).collect();
        let order = UInt32Array::from(order);
        let rows = make_batch(&self.centre_schema, take_all(rows.columns(), &order)?, order.len())?;
        let score = |row| {
            let literal = |column: &ArrayRef| {
                Ok(Arc::new(Literal::new(ScalarValue::try_from_array(column, row)?)) as Expr)
            };
            let values = rows.columns().iter().map(literal).collect::<Result<Vec<_>>>()?;
            replace_columns(&self.spec.score, |column| {
                match column.index().checked_sub(self.spec.point.len()) {
                    Some(at) => Arc::clone(&values[at]),
                    None => Arc::new(column.clone()),
                }
            })
        };
        Ok(Centres {
            results: self.result_codec.decode(cells.iter().map(OwnedCell::borrowed))?,
            coordinates: self.spec.distance.as_ref().and_then(|d| finite_columns(&d.centre, &rows)),
            scores: (0..order.len()).map(score).collect::<Result<_>>()?,
            cells,
            rows,
        })
    }

    fn transition(&self, old: &Centres, new: &Centres) -> Result<Transition> {
        let old_rows = self.centre_codec.encode(old.rows.columns())?;
        let new_rows = self.centre_codec.encode(new.rows.columns())?;
        let all: Vec<_> = (0..new.cells.len() as u32).collect();
        let mut unclaimed: HashMap<_, _> =
            all.iter().map(|&at| (new_rows.get(at as usize), at)).collect();
        let survivors =
            (0..old.cells.len()).map(|at| unclaimed.remove(old_rows.get(at)).unwrap_or(NO_ID));
        let survivors = survivors.collect();
        let mut added: Vec<_> = unclaimed.into_values().collect();
        added.sort_unstable();

        let mut results: Vec<_> = old.cells.iter().chain(&new.cells).chain([&Cell::Null]).collect();
        results.sort_unstable();
        // The last entry is for a point with no best centre, whose result is NULL.
        let number = |centres: &Centres| {
            let cells = centres.cells.iter().chain([&Cell::Null]);
            cells.map(|cell| results.partition_point(|other| *other < cell) as u32).collect()
        };
        Ok(Transition {
            survivors,
            new: added,
            all,
            old_results: number(old),
            new_results: number(new),
        })
    }

    fn reassign(
        &self,
        run: &Run,
        block: &Block,
        centres: &Centres,
        change: &Transition,
    ) -> Result<Best> {
        let coordinates = block.coordinates.as_deref();
        if 2 * change.new.len() > change.all.len() {
            return self.search(run, &block.points, coordinates, centres, &change.all);
        }
        let mut best = self.search(run, &block.points, coordinates, centres, &change.new)?;
        let mut lost = Vec::new();
        for point in 0..block.points.num_rows() {
            let (rank, held) = block.best.get(point);
            match change.survivors.get(held as usize) {
                Some(&NO_ID) => lost.push(point as u32),
                Some(&held) => best.set(point, best.get(point).min((rank, held))),
                None => {}
            }
        }
        let lost = UInt32Array::from(lost);
        let points = make_batch(
            &block.points.schema(),
            take_all(block.points.columns(), &lost)?,
            lost.len(),
        )?;
        let coordinates = coordinates.map(|columns| take_all(columns, &lost)).transpose()?;
        let rescanned = self.search(run, &points, coordinates.as_deref(), centres, &change.all)?;
        for (at, &point) in lost.values().iter().enumerate() {
            best.set(point as usize, rescanned.get(at));
        }
        Ok(best)
    }

    /// The best of `candidates`, which are in ascending order, for each of `points`.
    fn search(
        &self,
        run: &Run,
        points: &RecordBatch,
        coordinates: Option<&[ArrayRef]>,
        centres: &Centres,
        candidates: &[u32],
    ) -> Result<Best> {
        let count = points.num_rows();
        let mut best = Best::none(count);
        if count == 0 || candidates.is_empty() {
            return Ok(best);
        }
        self.visited.add(count * candidates.len());
        run.add_work(count * candidates.len());
        if let (Some(points), Some(centres), Some(distance)) =
            (coordinates, &centres.coordinates, &self.spec.distance)
        {
            let (points, centres, root) = (&floats(points), &floats(centres), distance.root);
            let mut distances = vec![0.0; count];
            Search { points, centres, candidates, root }.run(&mut distances, &mut best.centres);
            best.ranks = distances.into_iter().map(float_word).collect();
            return Ok(best);
        }
        for &centre in candidates {
            run.check_cancelled()?;
            let scores =
                self.score_codec.encode(&evaluate(&centres.scores[centre as usize], points)?)?;
            for point in 0..count {
                if let Cell::Word(score) = scores.cell(point) {
                    best.set(point, best.get(point).min((score ^ self.flip, centre)));
                }
            }
        }
        Ok(best)
    }

    fn changed_points(&self, before: &Best, after: &Best, change: &Transition) -> UInt32Array {
        // With no centres the join is empty, and no point has a row.
        let all_change = change.survivors.is_empty() || change.all.is_empty();
        let shows_score = self.spec.gives_score.contains(&true);
        let result =
            |numbers: &[u32], centre: u32| numbers[(centre as usize).min(numbers.len() - 1)];
        let (old, new) = (&change.old_results[..], &change.new_results[..]);
        // Usually the centres only move, and then a point with the same one has the same result.
        let follows_centre = old == new && !shows_score;
        let mut changed = Vec::new();
        for (point, (&was, &is)) in before.centres.iter().zip(&after.centres).enumerate() {
            if follows_centre && was == is {
                continue;
            }
            let score_moved =
                || before.ranks[point] != after.ranks[point] || (was == NO_ID) != (is == NO_ID);
            if result(old, was) != result(new, is) || all_change || shows_score && score_moved() {
                changed.push(point as u32);
            }
        }
        changed.into()
    }

    fn emit(
        &self,
        sign: Sign,
        block: &Block,
        points: &UInt32Array,
        best: &Best,
        centres: &Centres,
        sink: Sink,
    ) -> Result<()> {
        if points.is_empty() || centres.cells.is_empty() {
            return Ok(());
        }
        let chosen = || points.values().iter().map(|&point| best.get(point as usize));
        let winners: UInt32Array =
            chosen().map(|(_, centre)| (centre != NO_ID).then_some(centre)).collect();
        let mut columns = take_all(block.points.columns(), points)?;
        for &gives_score in &self.spec.gives_score {
            columns.push(if gives_score {
                let scores = chosen().map(|(rank, _)| rank ^ self.flip);
                self.score_codec.decode_words(scores, winners.nulls().cloned())?
            } else {
                take(&centres.results, &winners, None)?
            });
        }
        sink(Delta::new(sign, make_batch(&self.schema, columns, points.len())?))
    }
}
