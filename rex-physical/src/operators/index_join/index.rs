//! The rows of an unchanging side by key, and what a delta gives when it joins them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array, new_null_array};
use datafusion::arrow::compute::{concat_batches, take};
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::common::{JoinType, Result, resources_err};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::Count;
use rex_core::Delta;

use super::Joining;
use crate::batches::{
    arrays_size, conform_batch, make_batch, nullable_schema, pick, without_dictionaries,
};
use crate::exprs::{Expr, as_columns, column, columns_read, narrow, passing, positions};
use crate::kernels::edges::{EdgeReader, Probe, Span, spans};
use crate::memory::Stashed;
use crate::operators::{IdRequest, Shape, Sink};
use crate::run::Run;
use crate::state::csr::{Csr, Order};
use crate::state::vec_size;

/// Where an output column comes from.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    Left(usize),
    /// A column of the stored rows.
    Right(usize),
    Mark,
}

/// Which ids the output carries.
enum Ids {
    None,
    OfJoinKey,
    /// Those of some right columns, by stored row.
    OfRightRows(Vec<u32>),
}

pub struct Index {
    pub size: usize,
    join_type: JoinType,
    pub probe: Probe,
    rows_by_key: Csr<u32>,
    pub is_unique: bool,
    rows: RecordBatch,
    filter: Option<(Expr, Vec<Source>, SchemaRef)>,
    output: Vec<Source>,
    schema: SchemaRef,
    ids: Ids,
    visited: Count,
}

/// Indexes `rows`, or else all that the right input gives.
pub fn build(
    run: &Run,
    Joining { exec, join, output }: &Joining,
    request: Option<&IdRequest>,
    rows: Option<&[Stashed]>,
) -> Result<Index> {
    let (left_schema, right_schema) = (exec.inputs[0].schema(), exec.inputs[1].schema());
    let width = left_schema.fields().len();
    let is_mark = |at: usize| join.join_type == JoinType::LeftMark && at == width;
    let filtered = columns_read(&join.filter);
    let used = output.iter().filter(|&&at| !is_mark(at)).chain(&filtered);
    let mut stored: Vec<_> = used.filter_map(|at| at.checked_sub(width)).collect();
    stored.sort_unstable();
    stored.dedup();
    let source = |&at: &usize| match at.checked_sub(width) {
        Some(right) => Source::Right(stored.partition_point(|&other| other < right)),
        None => Source::Left(at),
    };

    let requested = request.map(|request| pick(output, &request.columns));
    let wants_join_key = requested.is_some() && requested == as_columns(&join.left_keys);
    let wanted_right =
        requested.filter(|_| join.join_type == JoinType::Inner).and_then(|columns| {
            let right = |at: &usize| Some(column(&right_schema, at.checked_sub(width)?));
            columns.iter().map(right).collect::<Option<Vec<_>>>()
        });
    let shared = request.filter(|_| wants_join_key || wanted_right.is_some());
    let mut reader = EdgeReader::new(run, exec, join, shared.map(|request| &request.space))?;
    if let (Some(exprs), Some(request)) = (wanted_right, request) {
        reader.set_target(exprs, &request.space);
    }
    rows.inspect(|rows| reader.set_rows(rows));
    let stored_schema =
        without_dictionaries(&nullable_schema(&pick(right_schema.fields(), &stored)));
    let (columns, schema) = (stored.clone(), Arc::clone(&stored_schema));
    let keep = move |batch: &RecordBatch| {
        let kept = conform_batch(&schema, &batch.project(&columns)?)?;
        let size = arrays_size(kept.columns());
        Ok((kept, size))
    };
    let edges = reader.read(run, keep)??;
    if edges.total > u32::MAX as usize {
        return resources_err!("a join can index at most {} rows", u32::MAX);
    }
    let rows = concat_batches(&stored_schema, edges.batches.iter().map(|batch| &batch.payload))?;
    let right_ids: Vec<u32> =
        edges.batches.iter().flat_map(|batch| batch.targets()).copied().collect();
    let numbered = edges.batches.into_iter().scan(0, |next, batch| {
        let first = *next;
        *next += batch.payload.num_rows() as u32;
        Some([batch.sources.ids, (first..*next).collect()])
    });
    let probe = reader.probe();
    let rows_by_key =
        Csr::build(run, probe.space.len(), numbered.collect(), Order::ById, |[_, row]| row)?;

    let pair_schema = nullable_schema(left_schema.fields().iter().chain(right_schema.fields()));
    let filter = join.filter.as_ref().map(|filter| -> Result<_> {
        let sources = filtered.iter().map(source).collect();
        Ok((narrow(filter, &filtered)?, sources, Arc::new(pair_schema.project(&filtered)?)))
    });
    let size = rows_by_key.size() + arrays_size(rows.columns()) + vec_size(&right_ids);
    let shares_space = request.is_some_and(|request| Arc::ptr_eq(&request.space, &probe.space));
    Ok(Index {
        size,
        join_type: join.join_type,
        is_unique: rows_by_key.is_unique(),
        filter: filter.transpose()?,
        output: output
            .iter()
            .map(|at| if is_mark(*at) { Source::Mark } else { source(at) })
            .collect(),
        schema: exec.schema(),
        ids: match (wants_join_key && shares_space, right_ids.is_empty()) {
            (true, _) => Ids::OfJoinKey,
            (false, false) => Ids::OfRightRows(right_ids),
            (false, true) => Ids::None,
        },
        visited: exec.counters.visited.clone(),
        probe,
        rows_by_key,
        rows,
    })
}

impl Index {
    pub fn shape(&self, left: Shape) -> Shape {
        let Some(key) = left.unique.filter(|_| self.is_unique || !self.gives_pairs()) else {
            return Shape { replays: left.replays, ..Shape::default() };
        };
        // Whether a row joins must depend on its unique columns alone.
        let settled = self.filter.is_none()
            && columns_read(&self.probe.keys).iter().all(|column| key.contains(column));
        let key: Vec<_> = key.into_iter().map(Source::Left).collect();
        let lasting = left.lasting && settled;
        Shape {
            unique: positions(&key, &self.output),
            lasting,
            complete: false,
            replays: left.replays,
        }
    }

    fn gives_pairs(&self) -> bool {
        matches!(self.join_type, JoinType::Inner | JoinType::Left)
    }

    pub fn join(&self, run: &Run, delta: &Delta, sink: Sink) -> Result<()> {
        let ids = self.probe.ids(delta)?;
        let matches = |row: usize| self.rows_by_key.get(ids[row]);
        let rows = delta.batch.num_rows();
        if self.filter.is_none() && !self.gives_pairs() {
            return self.emit_singles(delta, |row| !matches(row).is_empty(), sink);
        }
        let tracked = if self.join_type == JoinType::Inner { 0 } else { rows };
        let matched: Vec<_> = (0..tracked).map(|_| AtomicBool::new(false)).collect();
        let (spans, pairs) = match self.is_unique {
            true => (vec![Span::whole(rows)], 0),
            false => spans(rows, |row| matches(row).len(), run.batch_size),
        };
        run.for_each(spans, pairs, |span| {
            let (mut left, mut right) = self.pairs(&span, matches);
            self.visited.add(left.len());
            if let Some((predicate, sources, schema)) = &self.filter {
                let passes =
                    passing(predicate, &self.gather(delta, &left, &right, sources, schema)?)?;
                let keep =
                    |rows: &UInt32Array| passes.set_indices().map(|at| rows.value(at)).collect();
                (left, right) = (keep(&left), keep(&right));
            }
            if tracked > 0 {
                left.values().iter().for_each(|&row| matched[row as usize].store(true, Relaxed));
            }
            if !self.gives_pairs() {
                return Ok(());
            }
            let ids = match &self.ids {
                Ids::None => None,
                Ids::OfJoinKey => Some(look_up(&ids, &left)),
                Ids::OfRightRows(ids) => Some(look_up(ids, &right)),
            };
            let batch = self.gather(delta, &left, &right, &self.output, &self.schema)?;
            sink(Delta { sign: delta.sign, batch, ids: ids.map(Into::into) })
        })?;
        if tracked > 0 {
            self.emit_singles(delta, |row| matched[row].load(Relaxed), sink)?;
        }
        Ok(())
    }

    fn pairs<'a>(
        &self,
        span: &Span,
        matches: impl Fn(usize) -> &'a [u32],
    ) -> (UInt32Array, UInt32Array) {
        let mut left = Vec::with_capacity(span.len);
        let mut right = Vec::with_capacity(span.len);
        span.visit(matches, |row, matches| match matches {
            [only] => {
                left.push(row as u32);
                right.push(*only);
            }
            _ => {
                left.resize(left.len() + matches.len(), row as u32);
                right.extend_from_slice(matches);
            }
        });
        (left.into(), right.into())
    }

    fn gather(
        &self,
        delta: &Delta,
        left: &UInt32Array,
        right: &UInt32Array,
        sources: &[Source],
        schema: &SchemaRef,
    ) -> Result<RecordBatch> {
        let each_row_once = self.is_unique && left.len() == delta.batch.num_rows();
        let columns = sources.iter().map(|source| match *source {
            Source::Left(at) if each_row_once => Ok(Arc::clone(delta.batch.column(at))),
            Source::Left(at) => take(delta.batch.column(at), left, None),
            Source::Right(at) => take(self.rows.column(at), right, None),
            Source::Mark => unreachable!("a mark join gives no pairs"),
        });
        make_batch(schema, columns.collect::<Result<_, _>>()?, left.len())
    }

    /// Emits the left rows that stand alone: the unmatched, those of a semi join, or all, marked.
    fn emit_singles(
        &self,
        delta: &Delta,
        matched: impl Fn(usize) -> bool,
        sink: Sink,
    ) -> Result<()> {
        let given = |&row: &u32| match self.join_type {
            JoinType::LeftMark => true,
            JoinType::LeftSemi => matched(row as usize),
            _ => !matched(row as usize),
        };
        let rows = UInt32Array::from_iter_values((0..delta.batch.num_rows() as u32).filter(given));
        let column = |(source, field): (&Source, &FieldRef)| -> Result<ArrayRef> {
            Ok(match *source {
                Source::Left(at) => take(delta.batch.column(at), &rows, None)?,
                Source::Right(_) => new_null_array(field.data_type(), rows.len()),
                Source::Mark => {
                    Arc::new(BooleanArray::from_unary(&rows, |row| matched(row as usize)))
                }
            })
        };
        let columns = self.output.iter().zip(self.schema.fields()).map(column);
        let batch = make_batch(&self.schema, columns.collect::<Result<_>>()?, rows.len())?;
        // A looked-up id may be missing, so only those that came with the rows go on.
        let ids = delta.ids.as_ref().filter(|_| matches!(self.ids, Ids::OfJoinKey));
        sink(Delta { sign: delta.sign, batch, ids: ids.map(|ids| look_up(ids, &rows).into()) })
    }
}

fn look_up(ids: &[u32], rows: &UInt32Array) -> Vec<u32> {
    rows.values().iter().map(|&row| ids[row as usize]).collect()
}
