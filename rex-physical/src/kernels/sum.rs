//! A join fused with `sum`, `avg` and `count`: the inner loop of PageRank.
//!
//! Each source has at most one row, so the changing side is a vector and the edges are a matrix.
//! Counts are sums of ones, and so every quantity is a [`Lane`].

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, RecordBatch,
};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{Float64Type, SchemaRef};
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::Count;
use parking_lot::Mutex;
use rex_core::{Delta, Sign};

use super::edges::{EdgeReader, Probe};
use super::graph::{EdgeList, End, Graph, Stored, with_lists};
use super::sum_lane::{Float, Lane};
use super::weights::Edge;
use crate::batches::{make_batch, types_of};
use crate::exprs::{as_columns, evaluate};
use crate::operators::{IdRequest, Node, Operator, Shape, Sink, Starter, Wants};
use crate::plan::{DeltaExec, Function, JoinSpec, Measure, SumSpec};
use crate::run::Run;
use crate::shard::is_broadcast_of_rows;
use crate::state::csr::Order;
use crate::state::keys::KeySpace;
use crate::state::marks::retain_marked;
use crate::state::persist::Persist;
use crate::state::vec_size;

/// What a push costs per edge, and transposing the graph, in units of one pulled edge on one thread.
const PUSH_COST: usize = 4;
const TRANSPOSE_COST: usize = 6;

/// The lane that counts each target's joined rows.
const ROWS: usize = 0;

struct JoinSum {
    input: Node,
    /// Whether a source can lose its row. If none can, an added row simply replaces the old one.
    sources_vanish: bool,
    kernel: Kernel,
}

/// A measure with its lanes.
struct Output {
    measure: Measure,
    values: Option<usize>,
    /// Counts NULL terms. Most measures have none, and then the lane is not even read.
    nulls: usize,
    has_nulls: AtomicBool,
}

struct Kernel {
    probe: Probe,
    targets: Arc<KeySpace>,
    gives_ids: bool,
    outputs: Vec<Output>,
    lanes: Vec<Lane>,
    incoming: Stored<Graph>,
    /// Built once pushing would have saved what it costs to build.
    outgoing: Option<Graph>,
    missed_savings: usize,
    blocks: Vec<std::ops::Range<u32>>,
    degrees: Vec<u32>,
    /// The stratum in which each source last got a row, or 0 if it has none.
    assigned: Vec<AtomicU32>,
    stratum: u32,
    is_touched: Vec<bool>,
    schema: SchemaRef,
    visited: Count,
}

pub fn start(
    starter: &Starter,
    exec: &DeltaExec,
    join: &JoinSpec,
    spec: &SumSpec,
    ids: Option<&IdRequest>,
) -> Result<Option<Box<dyn Operator>>> {
    let (run, schema) = (starter.run, exec.schema());
    let key: Vec<_> = (0..spec.target.len()).collect();
    let request = ids.filter(|request| request.columns == key);
    let targets = match request {
        Some(request) => Arc::clone(&request.space),
        None => Arc::new(KeySpace::new(run, &types_of(&schema)[..key.len()])?),
    };
    // All shards' rows would thin out the ids of this shard's own.
    let sources =
        Some(starter.sources(&targets)).filter(|_| !is_broadcast_of_rows(&exec.inputs[0]));
    let mut reader = EdgeReader::new(run, exec, join, sources)?;
    reader.set_target(spec.target.clone(), &targets);
    let weight = spec.weight.clone();
    let Some(edges) = EdgeList::read(run, &reader, weight, End::Target, true)? else {
        return Ok(None);
    };
    let incoming = match edges {
        Stored::InMemory(edges) => Stored::InMemory(edges.index(run, Order::ByLength)?),
        Stored::OnDisk(graph) => Stored::OnDisk(graph),
    };
    let probe = reader.probe();
    let (source_count, target_count) = (probe.space.len(), targets.len());
    let input = starter.start(&exec.inputs[0], probe.request().as_ref())?;
    let (shape, join_key) = (input.shape(), as_columns(&probe.keys).unwrap_or_default());
    if !shape.is_unique_on(&join_key) {
        return Ok(None);
    }
    let sources_vanish = !shape.lasts_on(&join_key);

    let mut lanes = vec![Lane::new(source_count, target_count, false)];
    let mut add_lane = |weighted| {
        lanes.push(Lane::new(source_count, target_count, weighted));
        lanes.len() - 1
    };
    let outputs = spec.measures.iter().map(|measure| Output {
        values: (measure.function != Function::Count).then(|| add_lane(measure.weighted)),
        nulls: add_lane(false),
        has_nulls: AtomicBool::new(false),
        measure: measure.clone(),
    });
    let kernel = Kernel {
        outputs: outputs.collect(),
        lanes,
        gives_ids: request.is_some(),
        blocks: match &incoming {
            Stored::InMemory(graph) => {
                with_lists!(graph, lists => lists.blocks(8 * run.batch_size))
            }
            Stored::OnDisk(graph) => graph.blocks(8 * run.batch_size),
        },
        degrees: degrees(run, &incoming, source_count)?,
        assigned: (0..source_count).map(|_| AtomicU32::new(0)).collect(),
        stratum: 0,
        is_touched: vec![false; target_count],
        outgoing: None,
        missed_savings: 0,
        visited: exec.counters.visited.clone(),
        incoming,
        probe,
        targets,
        schema,
    };
    Ok(Some(Box::new(JoinSum { input, sources_vanish, kernel })))
}

fn degrees(run: &Run, incoming: &Stored<Graph>, sources: usize) -> Result<Vec<u32>> {
    fn count<W>(degrees: &mut [u32], edges: &[Edge<W>]) {
        for edge in edges {
            degrees[edge.other_end as usize] = degrees[edge.other_end as usize].saturating_add(1);
        }
    }
    let edges = incoming.edges();
    let incoming = match incoming {
        Stored::InMemory(graph) => graph,
        Stored::OnDisk(graph) => {
            let mut degrees = vec![0; sources];
            for block in graph.blocks(8 * run.batch_size) {
                run.check_cancelled()?;
                with_lists!(graph.read(block.collect())?, lists => count(&mut degrees, lists.items()));
            }
            return Ok(degrees);
        }
    };
    let share = edges.div_ceil(run.threads).max(sources).max(1);
    let counted = with_lists!(incoming, lists => run.map(lists.items().chunks(share), edges, |share| {
        let mut degrees = vec![0; sources];
        count(&mut degrees, share);
        Ok(degrees)
    }))?;
    let add = |total: Vec<u32>, part: Vec<u32>| {
        total.into_iter().zip(part).map(|(a, b)| a.saturating_add(b)).collect()
    };
    Ok(counted.into_iter().reduce(add).unwrap_or_default())
}

impl Operator for JoinSum {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        self.kernel.begin_stratum();
        let kernel = &self.kernel;
        let removed = Mutex::new(Vec::new());
        let needed = if self.sources_vanish { Wants::Everything } else { Wants::Additions };
        self.input.advance(run, needed, &|delta| {
            let ids = kernel.probe.ids(&delta)?;
            match delta.sign {
                Sign::Added => return kernel.assign(&delta.batch, &ids, self.sources_vanish),
                Sign::Removed => removed.lock().push(ids),
            }
            Ok(())
        })?;
        removed.into_inner().iter().for_each(|ids| kernel.clear_unless_assigned(ids));
        self.kernel.update_sums(run, wants, sink)
    }

    fn size(&mut self) -> usize {
        let kernel = &self.kernel;
        let graphs = kernel.incoming.size() + kernel.outgoing.as_ref().map_or(0, Graph::size);
        graphs + kernel.lanes.iter().map(Lane::size).sum::<usize>() + 2 * vec_size(&kernel.degrees)
    }

    fn shape(&self) -> Shape {
        let key_columns = self.kernel.schema.fields().len() - self.kernel.outputs.len();
        Shape { replays: true, ..Shape::keyed((0..key_columns).collect(), !self.sources_vanish) }
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        persist.only_clear()?;
        let kernel = &mut self.kernel;
        kernel.lanes.iter_mut().for_each(Lane::clear);
        kernel.assigned.iter_mut().for_each(|stratum| *stratum.get_mut() = 0);
        kernel.is_touched.fill(false);
        self.input.persist(persist)
    }
}

impl Kernel {
    fn begin_stratum(&mut self) {
        if self.stratum == u32::MAX {
            self.assigned
                .iter_mut()
                .for_each(|stratum| *stratum.get_mut() = (*stratum.get_mut()).min(1));
            self.stratum = 1;
        }
        self.stratum += 1;
    }

    /// It does not branch: of the rows that all shards broadcast, many are no source here.
    fn has_edges(&self, source: u32) -> bool {
        let known = (source as usize).min(self.degrees.len().saturating_sub(1));
        self.degrees.get(known).is_some_and(|&degree| (degree > 0) & (known == source as usize))
    }

    fn assign(&self, batch: &RecordBatch, ids: &[u32], may_vanish: bool) -> Result<()> {
        // A row that does not join must not even be evaluated: it might fail.
        let joins = BooleanBuffer::collect_bool(ids.len(), |row| self.has_edges(ids[row]));
        let count = joins.count_set_bits();
        if count == ids.len() {
            return self.assign_joining(batch, ids, may_vanish);
        }
        let mut joining = Vec::with_capacity(count);
        joining.extend(joins.set_indices().map(|row| ids[row]));
        let batch = filter_record_batch(batch, &BooleanArray::new(joins, None))?;
        self.assign_joining(&batch, &joining, may_vanish)
    }

    fn assign_joining(&self, batch: &RecordBatch, ids: &[u32], may_vanish: bool) -> Result<()> {
        let mut arrived = Vec::new();
        for &id in ids {
            let assigned = &self.assigned[id as usize];
            let is_new = assigned.load(Relaxed) == 0;
            if is_new {
                arrived.push((id, 1.0));
            }
            if is_new || may_vanish {
                assigned.store(self.stratum, Relaxed);
            }
        }
        self.lanes[ROWS].assign(arrived.into_iter(), &self.degrees);
        for output in &self.outputs {
            let terms = evaluate(&output.measure.value, batch)?;
            let nulls = terms.logical_nulls().filter(|nulls| nulls.null_count() > 0);
            let is_null = |row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
            if let Some(lane) = output.values {
                let terms = terms.as_primitive::<Float64Type>().values();
                let terms = ids.iter().copied().zip(terms.iter().copied());
                let or_zero = |(row, (id, term))| (id, if is_null(row) { 0.0 } else { term });
                match nulls {
                    None => self.lanes[lane].assign(terms, &self.degrees),
                    _ => self.lanes[lane].assign(terms.enumerate().map(or_zero), &self.degrees),
                }
            }
            if output.has_nulls.fetch_or(nulls.is_some(), Relaxed) || nulls.is_some() {
                let flags = ids.iter().enumerate().map(|(row, &id)| (id, f64::from(is_null(row))));
                self.lanes[output.nulls].assign(flags, &self.degrees);
            }
        }
        Ok(())
    }

    /// A removed row whose source also got a row in this stratum was only replaced.
    fn clear_unless_assigned(&self, ids: &[u32]) {
        let is_gone = |&id: &u32| {
            self.has_edges(id) && self.assigned[id as usize].load(Relaxed) != self.stratum
        };
        let gone: Vec<_> = ids.iter().copied().filter(is_gone).collect();
        gone.iter().for_each(|&id| self.assigned[id as usize].store(0, Relaxed));
        for lane in &self.lanes {
            lane.assign(gone.iter().map(|&id| (id, 0.0)), &self.degrees);
        }
    }

    /// Decides between push and pull for a lane whose changed sources have `changed` edges.
    fn should_pull(&mut self, run: &Run, changed: usize) -> Result<bool> {
        let pull = (self.incoming.edges() + self.is_touched.len()) / run.threads;
        let saving = pull.saturating_sub(changed * PUSH_COST);
        if let (None, Stored::InMemory(incoming)) = (&self.outgoing, &self.incoming) {
            self.missed_savings += saving;
            let has_room =
                || run.budget().is_none_or(|budget| budget.has_room(3 * incoming.size()));
            if self.missed_savings > pull * TRANSPOSE_COST && has_room() {
                self.outgoing = Some(incoming.transposed(run, self.degrees.len())?);
            }
        }
        Ok(saving == 0 || self.outgoing.is_none())
    }

    fn update_sums(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let (mut pulled, mut touched, mut visited) = (Vec::new(), Vec::new(), 0);
        for index in 0..self.lanes.len() {
            let changed = self.lanes[index].changed_edges();
            if changed > 0 && self.should_pull(run, changed)? {
                pulled.push(index);
                visited += self.incoming.edges();
            } else if let (Some(outgoing), Stored::InMemory(incoming), 1..) =
                (&self.outgoing, &self.incoming, changed)
            {
                let lane = &mut self.lanes[index];
                with_lists!(outgoing, lists => lane.push(lists, |target| {
                    if !std::mem::replace(&mut self.is_touched[target as usize], true) {
                        touched.push(target);
                    }
                }));
                visited += changed + with_lists!(incoming, lists => lane.repair(lists, &touched));
            }
        }
        self.visited.add(visited);
        run.add_work(visited);
        if !pulled.is_empty() {
            run.for_each(&self.blocks, self.incoming.edges(), |block| {
                let read;
                let (graph, places) = match &self.incoming {
                    Stored::InMemory(graph) => (graph, block.clone()),
                    Stored::OnDisk(graph) => {
                        read = graph.read(block.clone().collect())?;
                        (&read, 0..block.len() as u32)
                    }
                };
                for &lane in &pulled {
                    with_lists!(graph, lists => self.lanes[lane].pull(lists, places.clone()));
                }
                Ok(())
            })?;
        }
        if !pulled.is_empty() || wants == Wants::Whole {
            // Aligned as the relation's own blocks are, so that each batch goes to one partition.
            let (targets, size) = (self.is_touched.len() as u32, 1 << run.batch_size.ilog2());
            run.for_each((0..targets).step_by(size as usize), targets as usize, |start| {
                self.emit_changed(start..targets.min(start + size), wants, sink)
            })?;
        } else {
            run.for_each(touched.chunks(run.batch_size), touched.len(), |targets| {
                self.emit_changed(targets.iter().copied(), wants, sink)
            })?;
        }
        touched.into_iter().for_each(|target| self.is_touched[target as usize] = false);
        for (index, lane) in self.lanes.iter_mut().enumerate() {
            lane.end_stratum(pulled.contains(&index));
        }
        Ok(())
    }

    fn emit_changed(
        &self,
        targets: impl ExactSizeIterator<Item = u32> + Clone,
        wants: Wants,
        sink: Sink,
    ) -> Result<()> {
        let changing = || self.lanes.iter().filter(|lane| lane.changed_edges() > 0);
        let mut differs = vec![wants == Wants::Whole; targets.len()];
        for lane in changing() {
            for (differs, target) in differs.iter_mut().zip(targets.clone()) {
                let bits = |floats: &[Float]| floats[target as usize].get().to_bits();
                *differs |= bits(&lane.sums) != bits(&lane.emitted);
            }
        }
        let mut changed: Vec<_> = targets.collect();
        retain_marked(&mut changed, &differs);

        if wants == Wants::Everything {
            self.emit(Sign::Removed, &changed, sink)?;
        }
        for lane in changing() {
            changed.iter().for_each(|&t| lane.emitted[t as usize].set(lane.sums[t as usize].get()));
        }
        self.emit(Sign::Added, &changed, sink)
    }

    /// Emits the rows that the lanes' `emitted` values give `targets`.
    fn emit(&self, sign: Sign, targets: &[u32], sink: Sink) -> Result<()> {
        let read = |lane: usize| move |&id: &u32| self.lanes[lane].emitted[id as usize].get();
        let mut ids = targets.to_vec();
        ids.retain(|id| read(ROWS)(id) > 0.0);
        let mut columns = self.targets.decode(&ids)?;
        for output in &self.outputs {
            let count = |id: &u32| read(ROWS)(id) - read(output.nulls)(id);
            let nulls = || {
                let all_null = || ids.iter().map(|id| count(id) > 0.0).collect::<NullBuffer>();
                output.has_nulls.load(Relaxed).then(all_null)
            };
            let column: ArrayRef = match (output.values, output.measure.function) {
                (None, _) => {
                    Arc::new(Int64Array::from_iter_values(ids.iter().map(|id| count(id) as i64)))
                }
                (Some(lane), Function::Avg) => {
                    let averages = ids.iter().map(|id| read(lane)(id) / count(id));
                    Arc::new(Float64Array::new(averages.collect(), nulls()))
                }
                (Some(lane), _) => {
                    Arc::new(Float64Array::new(ids.iter().map(read(lane)).collect(), nulls()))
                }
            };
            columns.push(column);
        }
        let batch = make_batch(&self.schema, columns, ids.len())?;
        sink(Delta { sign, batch, ids: self.gives_ids.then(|| ids.into()) })
    }
}
