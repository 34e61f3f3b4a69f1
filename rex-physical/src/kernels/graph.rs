//! A kernel's edges: as they were read, and listed under one of their ends.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;

use super::disk_graph::DiskGraph;
use super::edges::{EdgeReader, Edges};
use super::overflow::Overflow;
use super::weights::{Edge, Weight, Weights, Wide};
use crate::exprs::Expr;
use crate::memory::Budget;
use crate::run::Run;
use crate::state::csr::{Columns, Csr, Order};

/// The end of an edge under which it is listed.
#[derive(Clone, Copy)]
pub enum End {
    Source,
    Target,
}

/// Each batch has the end to list an edge under, its other end, and the parts of its weight.
pub enum Batches {
    Unweighted(Vec<Columns<2>>),
    Narrow(Vec<Columns<3>>),
    Wide(Vec<Columns<4>>),
}

pub struct EdgeList {
    pub batches: Batches,
    pub len: usize,
    /// How many ids the listing end has.
    pub ids: usize,
    _reservation: Arc<MemoryReservation>,
}

pub enum Graph {
    Unweighted(Csr<Edge<()>>),
    Narrow(Csr<Edge<i32>>),
    Wide(Csr<Edge<Wide>>),
}

/// Evaluates `$body` with `$lists` bound to the graph's lists, whichever type its weights have.
macro_rules! with_lists {
    ($graph:expr, $lists:ident => $body:expr) => {
        match $graph {
            $crate::kernels::graph::Graph::Unweighted($lists) => $body,
            $crate::kernels::graph::Graph::Narrow($lists) => $body,
            $crate::kernels::graph::Graph::Wide($lists) => $body,
        }
    };
}
pub(super) use with_lists;

/// Edges that a memory limit has left in memory, or has not.
pub enum Stored<T> {
    InMemory(T),
    OnDisk(DiskGraph),
}

impl EdgeList {
    /// Gives nothing if the weights or targets do not suit a kernel.
    pub fn read(
        run: &Run,
        reader: &EdgeReader,
        weight: Option<Expr>,
        end: End,
        floats: bool,
    ) -> Result<Option<Stored<Self>>> {
        let (reservation, budget) = (Arc::new(run.reservation("join input")), run.budget());
        let overflow = Arc::new(Overflow::default());
        let (charged, spilled) = (Arc::clone(&reservation), Arc::clone(&overflow));
        let keep = move |batch, size| {
            // Indexing takes as much again.
            let is_tight = |budget: &Budget| !budget.has_room(charged.size() + 2 * size);
            match budget.as_ref().is_some_and(is_tight) || spilled.is_used() {
                true => spilled.add(batch).map(|()| None),
                false => charged.try_grow(size).map(|()| Some(batch)),
            }
        };
        let weights = move |batch: &_| Weights::evaluate(weight.as_ref(), batch);
        let Ok(batches) = reader.stage(run, weights, keep)? else { return Ok(None) };
        let mut batches = batches.into_iter().flatten();
        if overflow.is_used() {
            batches.try_for_each(|batch| overflow.add(batch))?;
            reservation.free();
            return Ok(Some(Stored::OnDisk(overflow.index(run, reader.spaces(), end, floats)?)));
        }
        let edges = reader.finish(run, batches.collect(), reservation)?;
        let ids = reader.spaces()[end as usize].len();
        Ok(Some(Stored::InMemory(Self::new(edges, end, ids, floats))))
    }

    fn new(edges: Edges<Weights>, end: End, ids: usize, floats: bool) -> Self {
        let parts = edges.batches.iter().map(|batch| batch.payload.parts()).max().unwrap_or(0);
        let (mut unweighted, mut narrow, mut wide) = (Vec::new(), Vec::new(), Vec::new());
        for batch in edges.batches {
            let (listed, others, weights) = match (batch.into_parts(), end) {
                ((sources, targets, weights), End::Source) => (sources, targets, weights),
                ((sources, targets, weights), End::Target) => (targets, sources, weights),
            };
            let weights = weights.widened(parts, listed.len(), floats);
            match weights {
                Weights::None => unweighted.push([listed, others]),
                Weights::Narrow(weights) => narrow.push([listed, others, weights]),
                Weights::Wide([low, high]) => wide.push([listed, others, low, high]),
            }
        }
        let batches = match parts {
            0 => Batches::Unweighted(unweighted),
            1 => Batches::Narrow(narrow),
            _ => Batches::Wide(wide),
        };
        Self { batches, len: edges.total, ids, _reservation: edges._reservation }
    }

    pub fn index(self, run: &Run, order: Order) -> Result<Graph> {
        Graph::build(run, self.batches, self.ids, order)
    }
}

impl Graph {
    fn build(run: &Run, batches: Batches, ids: usize, order: Order) -> Result<Self> {
        match batches {
            Batches::Unweighted(batches) => {
                let edge = |[_, other_end]: [u32; 2]| Edge { other_end, weight: () };
                Csr::build(run, ids, batches, order, edge).map(Self::Unweighted)
            }
            Batches::Narrow(batches) => {
                let edge = |[_, other_end, bits]: [u32; 3]| Edge { other_end, weight: bits as i32 };
                Csr::build(run, ids, batches, order, edge).map(Self::Narrow)
            }
            Batches::Wide(batches) => {
                let edge = |[_, other_end, low, high]: [u32; 4]| Edge {
                    other_end,
                    weight: Wide([low, high]),
                };
                Csr::build(run, ids, batches, order, edge).map(Self::Wide)
            }
        }
    }

    /// The same edges, listed in order under their other ends, whose ids are below `ids`.
    pub fn transposed(&self, run: &Run, ids: usize) -> Result<Self> {
        let batches = match self {
            Self::Unweighted(lists) => {
                Batches::Unweighted(reversed(run, lists, |id, edge| [edge.other_end, id])?)
            }
            Self::Narrow(lists) => Batches::Narrow(reversed(run, lists, |id, edge| {
                [edge.other_end, id, edge.weight as u32]
            })?),
            Self::Wide(lists) => Batches::Wide(reversed(run, lists, |id, edge| {
                [edge.other_end, id, edge.weight.0[0], edge.weight.0[1]]
            })?),
        };
        Self::build(run, batches, ids, Order::ById)
    }

    pub fn size(&self) -> usize {
        with_lists!(self, lists => lists.size())
    }

    pub fn edges(&self) -> usize {
        with_lists!(self, lists => lists.items().len())
    }
}

impl Stored<Graph> {
    pub fn size(&self) -> usize {
        match self {
            Self::InMemory(graph) => graph.size(),
            Self::OnDisk(graph) => graph.size(),
        }
    }

    pub fn edges(&self) -> usize {
        match self {
            Self::InMemory(graph) => graph.edges(),
            Self::OnDisk(graph) => graph.edges(),
        }
    }
}

fn reversed<W: Weight, const N: usize>(
    run: &Run,
    lists: &Csr<Edge<W>>,
    row: impl Fn(u32, &Edge<W>) -> [u32; N] + Sync,
) -> Result<Vec<Columns<N>>> {
    run.map(lists.blocks(run.batch_size), lists.items().len(), |block| {
        let len = block.clone().map(|place| lists.get(place).len()).sum();
        Ok(std::array::from_fn(|at| {
            let mut column = Vec::with_capacity(len);
            for place in block.clone() {
                let id = lists.id_at(place);
                column.extend(lists.get(place).iter().map(|edge| row(id, edge)[at]));
            }
            column
        }))
    })
}
