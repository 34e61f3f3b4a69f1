//! The distinct points of a k-means assignment, in blocks, each point with its best centre.
//!
//! Under a memory limit they are made distinct a partition at a time, and the blocks that do not fit
//! are read from disk in every stratum.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{Float64Type, SchemaRef};
use datafusion::common::Result;

use super::edges::read_unchanging;
use crate::batches::{arrays_size, make_batch, types_of};
use crate::exprs::{Expr, evaluate_all};
use crate::memory::{LazyFile, PARTITIONS, Queues, SpillFile, Stash, Stashed, stashed_rows};
use crate::plan::{NearestSpec, Plan};
use crate::run::Run;
use crate::state::NO_ID;
use crate::state::keys::KeySpace;

/// The blocks in memory take at most the limit divided by this.
const SHARE: usize = 3;

/// For each of some points, its best centre (or [`NO_ID`]) and that one's rank; less is better.
pub struct Best {
    pub ranks: Vec<u64>,
    pub centres: Vec<u32>,
}

impl Best {
    pub fn none(points: usize) -> Self {
        Self { ranks: vec![u64::MAX; points], centres: vec![NO_ID; points] }
    }

    pub fn get(&self, point: usize) -> (u64, u32) {
        (self.ranks[point], self.centres[point])
    }

    pub fn set(&mut self, point: usize, best: (u64, u32)) {
        (self.ranks[point], self.centres[point]) = best;
    }

    fn words(&self) -> Vec<u64> {
        self.ranks.iter().copied().chain(self.centres.iter().map(|&centre| centre.into())).collect()
    }
}

pub struct Block {
    pub points: RecordBatch,
    /// The points' coordinates, if the SIMD search can take them.
    pub coordinates: Option<Vec<ArrayRef>>,
    pub best: Best,
}

impl Block {
    fn new(points: RecordBatch, coordinates: Option<&[Expr]>) -> Self {
        let coordinates = coordinates.and_then(|exprs| finite_columns(exprs, &points));
        Self { best: Best::none(points.num_rows()), points, coordinates }
    }

    fn size(&self) -> usize {
        let best = self.points.num_rows() * (size_of::<u64>() + size_of::<u32>());
        arrays_size(self.points.columns()) + best
    }
}

enum Place {
    Memory(Block),
    /// From `start` on, the file has the points' ranks and then their centres.
    Disk {
        points: Stashed,
        file: Arc<SpillFile>,
        start: usize,
    },
}

impl Place {
    fn update(
        &mut self,
        coordinates: Option<&[Expr]>,
        update: impl FnOnce(&mut Block) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Memory(block) => update(block),
            Self::Disk { points, file, start } => {
                let mut block = Block::new(points.load()?, coordinates);
                let words = file.read::<u64>(*start..*start + 2 * points.rows())?;
                let (ranks, centres) = words.split_at(points.rows());
                let centres = centres.iter().map(|&centre| centre as u32).collect();
                block.best = Best { ranks: ranks.to_vec(), centres };
                update(&mut block)?;
                file.write(*start, &block.best.words())
            }
        }
    }
}

pub struct Points {
    places: Vec<Place>,
    /// Those of the SIMD search.
    coordinates: Option<Vec<Expr>>,
    /// The bytes in memory.
    pub size: usize,
}

impl Points {
    /// Gives nothing if there is no point, or if one cannot be evaluated.
    pub fn read(
        run: &Run,
        plan: &Plan,
        spec: &NearestSpec,
        schema: &SchemaRef,
    ) -> Result<Option<Self>> {
        let coordinates = spec.distance.as_ref().map(|distance| distance.point.clone());
        let mut points = Self { places: Vec::new(), coordinates, size: 0 };
        let new_space = || KeySpace::new(run, &types_of(schema));
        let Some(budget) = run.budget() else {
            let distinct = Arc::new(new_space()?);
            let space = Arc::clone(&distinct);
            if read_all(run, plan, spec, move |columns, rows| {
                space.intern(&columns, rows).map(drop)
            })? {
                points
                    .blocks(run, &distinct, schema)?
                    .into_iter()
                    .for_each(|block| points.keep(block));
            }
            return Ok((!points.places.is_empty()).then_some(points));
        };

        let queues = Arc::new(Queues::new(run));
        let (filled, queued) = (Arc::clone(&queues), Arc::clone(schema));
        let push = move |columns: Vec<ArrayRef>, rows| {
            filled.push(&make_batch(&queued, columns.clone(), rows)?, &columns)
        };
        if !read_all(run, plan, spec, push)? {
            return Ok(None);
        }
        let (held, stash, bests) =
            (run.reservation("points"), Stash::on_disk(), LazyFile::default());
        for at in 0..PARTITIONS {
            let (batches, distinct) = (queues.take(at)?, new_space()?);
            run.for_each(&batches, stashed_rows(&batches), |batch| {
                distinct.intern(batch.load()?.columns(), batch.rows()).map(drop)
            })?;
            for block in points.blocks(run, &distinct, schema)? {
                let size = block.size();
                if points.size + size <= budget.limit / SHARE && budget.has_room(size) {
                    held.try_grow(size)?;
                    points.keep(block);
                } else {
                    let file = bests.open()?;
                    let start = file.append(&block.best.words())?.start;
                    points.places.push(Place::Disk {
                        points: stash.keep(block.points)?,
                        file,
                        start,
                    });
                }
            }
        }
        Ok((!points.places.is_empty()).then_some(points))
    }

    fn blocks(&self, run: &Run, distinct: &KeySpace, schema: &SchemaRef) -> Result<Vec<Block>> {
        let (count, coordinates) = (distinct.len(), self.coordinates.as_deref());
        run.map((0..count).step_by(run.batch_size), count, |start| {
            let ids: Vec<_> = (start as u32..count.min(start + run.batch_size) as u32).collect();
            Ok(Block::new(make_batch(schema, distinct.decode(&ids)?, ids.len())?, coordinates))
        })
    }

    fn keep(&mut self, block: Block) {
        self.size += block.size();
        self.places.push(Place::Memory(block));
    }

    pub fn update(
        &mut self,
        run: &Run,
        update: impl Fn(&mut Block) -> Result<()> + Sync,
    ) -> Result<()> {
        let (work, coordinates) = (self.places.len() * run.batch_size, self.coordinates.as_deref());
        run.for_each(&mut self.places, work, |place| place.update(coordinates, &update))
    }

    pub fn forget_centres(&mut self) -> Result<()> {
        self.places.iter_mut().try_for_each(|place| {
            place.update(None, |block| {
                block.best = Best::none(block.points.num_rows());
                Ok(())
            })
        })
    }
}

/// Gives `take` the columns and the number of some points, and tells whether all could be evaluated.
fn read_all(
    run: &Run,
    plan: &Plan,
    spec: &NearestSpec,
    take: impl Fn(Vec<ArrayRef>, usize) -> Result<()> + Send + Sync + 'static,
) -> Result<bool> {
    let exprs = spec.point.clone();
    let evaluated = read_unchanging(run, plan, move |batch| match evaluate_all(&exprs, &batch) {
        Ok(columns) => take(columns, batch.num_rows()).map(|()| true),
        Err(_) => Ok(false),
    })?;
    Ok(!evaluated.contains(&false))
}

/// Evaluates coordinates, unless one fails or is NULL, infinite or NaN.
pub fn finite_columns(exprs: &[Expr], batch: &RecordBatch) -> Option<Vec<ArrayRef>> {
    let columns = evaluate_all(exprs, batch).ok()?;
    let has_nulls = columns.iter().any(|column| column.null_count() > 0);
    let finite = floats(&columns).iter().all(|column| column.iter().all(|value| value.is_finite()));
    (finite && !has_nulls).then_some(columns)
}

pub fn floats(columns: &[ArrayRef]) -> Vec<&[f64]> {
    columns.iter().map(|column| &column.as_primitive::<Float64Type>().values()[..]).collect()
}
