//! The join of a changing left side with an unchanging right side that is indexed once.
//!
//! Each left row's output depends on that row alone, so there is no other state. A right side that
//! outgrows a memory limit stays on disk in partitions, each indexed anew when a delta meets it.

mod index;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::Result;

use self::index::Index;
use super::spilling::Waiting;
use super::{IdRequest, Node, Operator, Shape, Sink, Starter, Wants};
use crate::batches::arrays_size;
use crate::exprs::evaluate_all;
use crate::kernels::edges::read_unchanging;
use crate::memory::{PARTITIONS, Queues, Stash, Stashed, stashed_rows};
use crate::plan::{DeltaExec, JoinSpec};
use crate::run::Run;
use crate::state::persist::Persist;

/// While it is built, an index takes this many times the bytes of its rows.
const BUILDING: usize = 3;

struct Joining {
    exec: DeltaExec,
    join: JoinSpec,
    output: Vec<usize>,
}

pub fn start(
    starter: &Starter,
    exec: &DeltaExec,
    join: &JoinSpec,
    output: &[usize],
    request: Option<&IdRequest>,
) -> Result<Box<dyn Operator>> {
    let joining = Joining { exec: exec.clone(), join: join.clone(), output: output.to_vec() };
    let (run, mut rows) = (starter.run, None);
    if let Some(budget) = run.budget().filter(|_| !join.right_keys.is_empty()) {
        let (stash, size) = (Stash::new(run, "join input"), Arc::new(AtomicUsize::new(0)));
        let counted = Arc::clone(&size);
        let read = read_unchanging(run, &exec.inputs[1], move |batch| {
            counted.fetch_add(arrays_size(batch.columns()), Relaxed);
            stash.keep(batch)
        })?;
        let size = size.load(Relaxed);
        if BUILDING * size > budget.limit / 2 || !budget.has_room((BUILDING - 1) * size) {
            return Ok(Box::new(OnDisk::start(starter, joining, read)?));
        }
        rows = Some(read);
    }
    let index = index::build(run, &joining, request, rows.as_deref())?;
    drop(rows);
    let left = starter.start(&exec.inputs[0], index.probe.request().as_ref())?;
    Ok(Box::new(InMemory { left, index }))
}

struct InMemory {
    left: Node,
    index: Index,
}

impl Operator for InMemory {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        self.left.advance(run, wants, &|delta| self.index.join(run, &delta, sink))
    }

    fn size(&mut self) -> usize {
        self.index.size
    }

    fn shape(&self) -> Shape {
        self.index.shape(self.left.shape())
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.left.persist(persist)
    }
}

struct OnDisk {
    left: Node,
    joining: Joining,
    partitions: Vec<Vec<Stashed>>,
    shape: Shape,
}

impl OnDisk {
    fn start(starter: &Starter, joining: Joining, rows: Vec<Stashed>) -> Result<Self> {
        let (run, count) = (starter.run, stashed_rows(&rows));
        let queues = Queues::with(Stash::on_disk(), run);
        run.for_each(rows, count, |batch| {
            let batch = batch.load()?;
            queues.push(&batch, &evaluate_all(&joining.join.right_keys, &batch)?)
        })?;
        let partitions = (0..PARTITIONS).map(|at| queues.take(at)).collect::<Result<Vec<_>>>()?;
        // One partition with a repeated key decides the shape.
        let mut index = index::build(run, &joining, None, Some(&[]))?;
        for rows in partitions.iter().filter(|rows| !rows.is_empty()) {
            if index.is_unique {
                index = index::build(run, &joining, None, Some(rows))?;
            }
        }
        let left = starter.start(&joining.exec.inputs[0], None)?;
        Ok(Self { shape: index.shape(left.shape()), left, joining, partitions })
    }
}

impl Operator for OnDisk {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let waiting = Waiting::read(run, &mut self.left, &self.joining.join.left_keys, wants)?;
        let held = run.reservation("a partition of a join's index");
        for (at, rows) in self.partitions.iter().enumerate() {
            let deltas = waiting.take(at)?;
            if !deltas.is_empty() {
                let index = index::build(run, &self.joining, None, Some(rows))?;
                held.try_resize(index.size)?;
                deltas.give(run, &|delta| index.join(run, &delta, sink))?;
                held.free();
            }
        }
        Ok(())
    }

    fn shape(&self) -> Shape {
        self.shape.clone()
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.left.persist(persist)
    }
}
