//! A join whose buckets and output belong to a handler.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Fields, SchemaRef};
use datafusion::common::{Result, internal_err};
use rex_core::Sign;
use rex_core::handlers::{Emitted, JoinState, Kind, Side};

use super::inbox::{Inbox, Piece};
use super::keyed::{Keyed, Partition, Start, persist_state, reload};
use super::{Call, Emit, Input, Machine};
use crate::batches::{make_batch, pick};
use crate::run::Run;
use crate::state::persist::Persist;

/// Each input has the join's key, then the columns that the handler declares, then perhaps a mark.
/// It gives the key columns `shown`, then the handler's, then a mark if the handler sets one.
#[derive(Clone, Debug)]
pub struct JoinHandlerSpec {
    pub call: Call,
    pub keys: usize,
    pub shown: Vec<usize>,
    /// What each input is to the handler.
    pub sides: [Side; 2],
    pub expires: bool,
}

struct Buckets {
    state: Box<dyn JoinState>,
    /// The rows that this stratum has brought.
    rows: usize,
}

pub struct Join {
    spec: JoinHandlerSpec,
    inboxes: Vec<Inbox>,
    keyed: Keyed<Buckets>,
    schema: SchemaRef,
}

impl JoinHandlerSpec {
    fn start(&self) -> Result<Start<'_, dyn JoinState>> {
        match self.call.handler.kind() {
            Kind::Join(start) => Ok(start),
            _ => internal_err!("{} is not a join handler", self.call),
        }
    }

    fn columns(&self, side: Side) -> &Fields {
        match side {
            Side::Arguments => self.call.signature.arguments(),
            Side::Bucket => self.call.signature.bucket(),
        }
    }
}

impl Join {
    pub fn new(
        run: &Run,
        spec: &JoinHandlerSpec,
        inputs: &[Input],
        schema: SchemaRef,
    ) -> Result<Self> {
        let (call, start) = (&spec.call, spec.start()?);
        let inbox = |(input, side): (&Input, Side)| {
            let has_mark = input.schema.fields().len() > spec.keys + spec.columns(side).len();
            Inbox::new(input, spec.keys, has_mark)
        };
        let keyed = Keyed::new(run, &inputs[0].schema, spec.keys, || {
            Ok(Buckets { state: call.handler.guard(|| start(&call.signature))?, rows: 0 })
        })?;
        let inboxes = inputs.iter().zip(spec.sides).map(inbox).collect();
        Ok(Self { spec: spec.clone(), inboxes, keyed, schema })
    }

    fn deliver(&self, input: usize, piece: &Piece, emit: Emit) -> Result<()> {
        let (spec, side) = (&self.spec, self.spec.sides[input]);
        let batches = self.keyed.rehash(piece, |partition, piece, groups| {
            partition.state.rows += groups.len();
            let deltas =
                piece.deltas(spec.keys, spec.columns(side), groups, partition.group_count())?;
            self.call(partition, |state| state.update(side, &deltas))
        })?;
        batches.into_iter().flatten().try_for_each(|batch| emit(Sign::Added, batch))
    }

    fn call(
        &self,
        partition: &mut Partition<Buckets>,
        code: impl FnOnce(&mut dyn JoinState) -> Result<Emitted>,
    ) -> Result<Option<RecordBatch>> {
        let produced =
            self.spec.call.run(partition.group_count(), || code(&mut *partition.state.state));
        let Some(produced) = produced? else { return Ok(None) };
        let mut columns = match self.spec.shown.as_slice() {
            [] => Vec::new(),
            shown => pick(&self.keyed.keys_of(partition, produced.groups.values())?, shown),
        };
        columns.extend([produced.value].into_iter().chain(produced.marks));
        make_batch(&self.schema, columns, produced.groups.len()).map(Some)
    }
}

impl Machine for Join {
    fn push(&self, input: usize, sign: Sign, batch: RecordBatch, emit: Emit) -> Result<()> {
        self.inboxes[input].push(sign, batch, &|piece| self.deliver(input, &piece, emit))
    }

    fn end_input(&self, run: &Run, input: usize, emit: Emit) -> Result<()> {
        self.inboxes[input].drain(run, &|piece| self.deliver(input, &piece, emit))
    }

    fn end_stratum(&self, run: &Run, emit: Emit) -> Result<()> {
        let touched =
            self.keyed.partitions.iter().filter(|p| std::mem::take(&mut p.lock().state.rows) > 0);
        // However few the deltas, a handler may do much when it finishes.
        run.for_each(touched, usize::MAX, |partition| {
            let batch = self.call(&mut partition.lock(), |state| state.finish())?;
            batch.map_or(Ok(()), |batch| emit(Sign::Added, batch))
        })
    }

    fn reload(&self) -> Result<()> {
        let start = self.spec.start()?;
        let mut partitions = self.keyed.partitions.iter();
        partitions.try_for_each(|p| reload(&self.spec.call, start, &mut p.lock().state.state))
    }

    fn size(&self) -> usize {
        let handler = &self.spec.call.handler;
        self.keyed.size(|buckets| handler.guard(|| Ok(buckets.state.size())).unwrap_or(0))
    }

    fn persist(&self, persist: &mut Persist) -> Result<()> {
        let start = self.spec.start()?;
        self.inboxes.iter().try_for_each(|inbox| inbox.persist(persist))?;
        self.keyed.persist(persist, |buckets, persist| {
            buckets.rows = 0;
            persist_state(&self.spec.call, start, &mut buckets.state, persist)
        })
    }
}
