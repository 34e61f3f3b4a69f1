//! A join fused with a `KEEP` merge: the relaxation of shortest paths and label propagation.
//!
//! For each target it remembers the best value that it has ever offered. The stored row is at
//! least that good, so a candidate that is no better is dropped before a row is built for it.

use std::iter::repeat;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::arrow::compute::{concat_batches, filter_record_batch, take};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::Count;
use parking_lot::Mutex;
use rex_core::{Delta, Sign};

use super::edges::{EdgeReader, Probe, spans};
use super::graph::{Batches, EdgeList, End, Graph, Stored, with_lists};
use super::scatter::{Bounds, Offer, Offers, Relaxation, Scatter};
use super::sweep::{Frontier, Sweep};
use super::weights::{Edge, Weight, Wide};
use crate::batches::{make_batch, pick, take_all};
use crate::exprs::evaluate;
use crate::operators::{IdRequest, Node, Operator, Sink, Starter, Wants};
use crate::plan::{DeltaExec, JoinSpec, KeepSpec};
use crate::run::Run;
use crate::state::LOOKAHEAD;
use crate::state::codec::{Codec, Encoded};
use crate::state::csr::{Columns, Csr, Order};
use crate::state::keys::KeySpace;
use crate::state::persist::Persist;

/// Fewer batches of edges than this are indexed at once.
const SWEPT_BATCHES: usize = 4;
/// The edges are indexed after this many sweeps that followed under a quarter of them.
const THIN_SWEEPS: usize = 8;

/// Changed source rows, evaluated.
struct Sources {
    ids: ScalarBuffer<u32>,
    values: ArrayRef,
    /// The columns that are copied from the source's row.
    carried: Vec<ArrayRef>,
}

struct JoinKeep {
    input: Node,
    kernel: Kernel,
    /// Exactly one of these two is there.
    unindexed: Option<Unindexed>,
    graph: Option<Stored<Graph>>,
}

struct Unindexed {
    edges: EdgeList,
    frontier: Frontier,
    thin_sweeps: usize,
}

struct Kernel {
    spec: KeepSpec,
    probe: Probe,
    targets: Arc<KeySpace>,
    codec: Codec,
    bounds: Bounds,
    /// For each output column, its place among the key, the carried columns and the kept one.
    places: Vec<usize>,
    schema: SchemaRef,
    visited: Count,
}

pub fn start(
    starter: &Starter,
    exec: &DeltaExec,
    join: &JoinSpec,
    spec: &KeepSpec,
    ids: Option<&IdRequest>,
) -> Result<Option<Box<dyn Operator>>> {
    let run = starter.run;
    let Some(request) = ids.filter(|request| request.columns == spec.key) else { return Ok(None) };
    let targets = Arc::clone(&request.space);
    let mut reader = EdgeReader::new(run, exec, join, Some(starter.sources(&targets)))?;
    reader.set_target(spec.target.clone(), &targets);
    let codec = Codec::new(&spec.value.data_type(&exec.inputs[0].schema())?)?;
    let floats = codec.data_type == DataType::Float64;
    let weight = spec.weight.as_ref().map(|(_, weight)| Arc::clone(weight));
    let Some(edges) = EdgeList::read(run, &reader, weight, End::Source, floats)? else {
        return Ok(None);
    };
    let (unindexed, graph) = match edges {
        Stored::InMemory(edges) if edges.len > SWEPT_BATCHES * run.batch_size => {
            let frontier = Frontier::new(edges.ids);
            (Some(Unindexed { edges, frontier, thin_sweeps: 0 }), None)
        }
        Stored::InMemory(edges) => (None, Some(Stored::InMemory(edges.index(run, Order::ById)?))),
        Stored::OnDisk(graph) => (None, Some(Stored::OnDisk(graph))),
    };
    let probe = reader.probe();

    let carried = spec.carried.iter().map(|(at, _)| at);
    let order: Vec<_> = spec.key.iter().chain(carried).chain(&spec.kept).collect();
    let mut places = vec![0; order.len()];
    order.iter().enumerate().for_each(|(place, &&at)| places[at] = place);
    let input = starter.start(&exec.inputs[0], probe.request().as_ref())?;
    let kernel = Kernel {
        bounds: Bounds::new(targets.len(), spec.extreme, !spec.carried.is_empty()),
        spec: spec.clone(),
        schema: exec.schema(),
        visited: exec.counters.visited.clone(),
        probe,
        targets,
        codec,
        places,
    };
    Ok(Some(Box::new(JoinKeep { input, kernel, unindexed, graph })))
}

impl Operator for JoinKeep {
    fn advance(&mut self, run: &Run, _: Wants, sink: Sink) -> Result<()> {
        let Self { input, kernel, unindexed, graph } = self;
        if let Some(graph @ Stored::InMemory(_)) = graph {
            return kernel.scatter(
                run,
                graph,
                |each| input.advance(run, Wants::Additions, each),
                sink,
            );
        }
        let deltas = Mutex::new(Vec::new());
        input.advance(run, Wants::Additions, &|delta| {
            deltas.lock().push(delta);
            Ok(())
        })?;
        let deltas = deltas.into_inner();
        if let Some(graph @ Stored::OnDisk(lists)) = &*graph {
            let deltas = lists.in_order(&deltas, &kernel.probe, 8 * run.batch_size)?;
            let edges = deltas.len().saturating_sub(1) * run.batch_size;
            return kernel.scatter(run, graph, |each| run.for_each(deltas, edges, each), sink);
        }
        if let Some(state) = unindexed
            && (deltas.is_empty() || kernel.sweep(run, state, &deltas, sink)?)
        {
            return Ok(());
        }
        let Some(Unindexed { edges, .. }) = unindexed.take() else { return Ok(()) };
        let (rows, graph) =
            (edges.len, graph.insert(Stored::InMemory(edges.index(run, Order::ById)?)));
        kernel.scatter(run, graph, |each| run.for_each(deltas, rows, each), sink)
    }

    fn size(&mut self) -> usize {
        let frontier = self.unindexed.as_ref().map_or(0, |state| state.frontier.size());
        frontier + self.graph.as_ref().map_or(0, Stored::size) + self.kernel.bounds.size()
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        // Without the bounds, some offers reach the merge in vain.
        if !persist.is_saving() {
            self.kernel.bounds.clear();
        }
        self.input.persist(persist)
    }
}

impl Kernel {
    /// Runs a stratum without an index, unless it is time for one, or these rows need one.
    fn sweep(
        &self,
        run: &Run,
        state: &mut Unindexed,
        deltas: &[Delta],
        sink: Sink,
    ) -> Result<bool> {
        if state.thin_sweeps == THIN_SWEEPS {
            return Ok(false);
        }
        let batches = deltas.iter().map(|delta| &delta.batch);
        let Ok(batch) = concat_batches(deltas[0].batch.schema_ref(), batches) else {
            return Ok(false);
        };
        let mut ids = Vec::with_capacity(batch.num_rows());
        for delta in deltas {
            ids.extend_from_slice(&self.probe.ids(delta)?);
        }
        let Ok(sources) = self.evaluated(&batch, ids.into()) else { return Ok(false) };
        let mut values = self.codec.encode(&sources.values)?;
        if !self.codec.is_word() {
            values = Encoded::ranks(&[values]).swap_remove(0);
        }
        if !values.plain_words().is_some_and(|words| state.frontier.fill(&sources.ids, words)) {
            return Ok(false);
        }
        let shares = match &state.edges.batches {
            Batches::Unweighted(batches) => self.sweep_all::<(), 2>(run, state, batches),
            Batches::Narrow(batches) => self.sweep_all::<i32, 3>(run, state, batches),
            Batches::Wide(batches) => self.sweep_all::<Wide, 4>(run, state, batches),
        }?;
        let followed: usize = shares.iter().map(|offers| offers.visited).sum();
        state.thin_sweeps += usize::from(followed < state.edges.len / 4);
        self.visited.add(state.edges.len);
        run.add_work(state.edges.len);
        let offers = shares.into_iter().map(|offers| offers.made).collect();
        self.emit_best(run, vec![(sources, offers)], sink).map(|()| true)
    }

    fn sweep_all<W: Weight, const N: usize>(
        &self,
        run: &Run,
        state: &Unindexed,
        batches: &[Columns<N>],
    ) -> Result<Vec<Offers>> {
        run.map(batches.chunks(16), state.edges.len, |batches| {
            self.relax::<W>(&Sweep { bounds: &self.bounds, frontier: &state.frontier, batches })
        })
    }

    fn relax<W: Weight>(&self, edges: &impl Relaxation<W>) -> Result<Offers> {
        let combine = self.spec.weight.as_ref().map(|weight| weight.0);
        edges.run(combine, self.codec.data_type == DataType::Float64)
    }

    /// Runs a stratum with the index. `feed` gives the changed rows to the sink that it gets.
    fn scatter(
        &self,
        run: &Run,
        graph: &Stored<Graph>,
        feed: impl FnOnce(Sink) -> Result<()>,
        sink: Sink,
    ) -> Result<()> {
        let (offered, unranked) = (Mutex::new(Vec::new()), Mutex::new(Vec::new()));
        let offer = |sources: Sources, words: &Encoded| {
            let read;
            let (graph, places) = match graph {
                Stored::InMemory(graph) => (graph, sources.ids.clone()),
                Stored::OnDisk(graph) => {
                    read = graph.read(sources.ids.to_vec())?;
                    (&read, (0..sources.ids.len() as u32).collect())
                }
            };
            let offers = with_lists!(graph, lists => self.offer(run, (lists, &places), &sources, words, sink))?;
            offered.lock().push((sources, offers));
            Ok(())
        };
        feed(&|delta| {
            let sources = self.joining(graph, &delta)?;
            let values = self.codec.encode(&sources.values)?;
            if self.codec.is_word() {
                return offer(sources, &values);
            }
            unranked.lock().push((sources, values));
            Ok(())
        })?;
        // Values that are not words, such as text, are ranked among this stratum's alone.
        let (sources, values): (Vec<_>, Vec<_>) = unranked.into_inner().into_iter().unzip();
        if !values.is_empty() {
            let ranked = sources.into_iter().zip(Encoded::ranks(&values));
            run.for_each(ranked, graph.edges(), |(sources, ranks)| offer(sources, &ranks))?;
        }
        self.emit_best(run, offered.into_inner(), sink)
    }

    fn emit_best(
        &self,
        run: &Run,
        mut offered: Vec<(Sources, Vec<Vec<Offer>>)>,
        sink: Sink,
    ) -> Result<()> {
        let rows = offered.iter().flat_map(|(_, shares)| shares).map(Vec::len).sum();
        let shares = offered.iter_mut().flat_map(|(sources, shares)| repeat(&*sources).zip(shares));
        run.for_each(shares, rows, |(sources, offers)| {
            self.emit(sources, self.bounds.best_of(offers), None, sink)
        })?;
        if !self.codec.is_word() {
            let shares = offered.iter().flat_map(|(_, shares)| shares);
            shares.for_each(|offers| self.bounds.forget(offers));
        }
        Ok(())
    }

    fn evaluated(&self, batch: &RecordBatch, ids: ScalarBuffer<u32>) -> Result<Sources> {
        let carried = self.spec.carried.iter().map(|(_, expr)| evaluate(expr, batch));
        let values = evaluate(&self.spec.value, batch)?;
        Ok(Sources { ids, values, carried: carried.collect::<Result<_>>()? })
    }

    /// Only a row that joins may fail.
    fn joining(&self, graph: &Stored<Graph>, delta: &Delta) -> Result<Sources> {
        let ids = self.probe.ids(delta)?;
        if let Ok(sources) = self.evaluated(&delta.batch, ids.clone()) {
            return Ok(sources);
        }
        let has_edges = |id| match graph {
            Stored::InMemory(graph) => with_lists!(graph, lists => !lists.get(id).is_empty()),
            Stored::OnDisk(graph) => graph.degree(id) > 0,
        };
        let joins: BooleanArray = ids.iter().map(|&id| has_edges(id)).collect();
        let joining = ids.iter().copied().filter(|&id| has_edges(id)).collect();
        self.evaluated(&filter_record_batch(&delta.batch, &joins)?, joining)
    }

    /// Follows the sources' edges, and returns the offers that were the best when they were made.
    fn offer<W: Weight>(
        &self,
        run: &Run,
        (lists, places): (&Csr<Edge<W>>, &[u32]),
        sources: &Sources,
        values: &Encoded,
        sink: Sink,
    ) -> Result<Vec<Vec<Offer>>> {
        let degree = |row: usize| {
            places.get(row + LOOKAHEAD).inspect(|&&ahead| lists.prefetch_range(ahead));
            lists.get(places[row]).len()
        };
        let (spans, edges) = spans(sources.ids.len(), degree, 8 * run.batch_size);
        self.visited.add(edges);
        run.add_work(edges);
        run.map(spans, edges / 16, |span| {
            let scatter = Scatter { bounds: &self.bounds, lists, ids: places, values, span: &span };
            let Offers { made, nulls, .. } = self.relax(&scatter)?;
            if !nulls.is_empty() {
                self.emit(sources, &nulls, Some(NullBuffer::new_null(nulls.len())), sink)?;
            }
            Ok(made)
        })
    }

    fn emit(
        &self,
        sources: &Sources,
        offers: &[Offer],
        nulls: Option<NullBuffer>,
        sink: Sink,
    ) -> Result<()> {
        if offers.is_empty() {
            return Ok(());
        }
        let ids: Vec<_> = offers.iter().map(|offer| offer.target).collect();
        let mut columns = self.targets.decode(&ids)?;
        let rows = || UInt32Array::from_iter_values(offers.iter().map(|offer| offer.row));
        if !sources.carried.is_empty() {
            columns.extend(take_all(&sources.carried, &rows())?);
        }
        match self.spec.kept {
            Some(_) if self.codec.is_word() => {
                let words = offers.iter().map(|offer| self.bounds.word(offer));
                columns.push(self.codec.decode_words(words, nulls)?);
            }
            Some(_) => columns.push(take(&sources.values, &rows(), None)?),
            None => {}
        }
        if !self.places.is_sorted() {
            columns = pick(&columns, &self.places);
        }
        let batch = make_batch(&self.schema, columns, ids.len())?;
        sink(Delta { sign: Sign::Added, batch, ids: Some(ids.into()) })
    }
}
