//! Functions and delta handlers that users write.
//!
//! Each kind has a *batch form*, a trait over Arrow batches, and most have a *per-key form* on top
//! of it, a closure that sees one row at a time.

mod batch;
mod by_key;
#[doc(hidden)]
pub mod cancellation;
mod checked;
mod failure;
mod hints;
mod signature;
mod tally;
mod template;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::datatypes::Fields;
use datafusion::common::Result;

pub use self::batch::{
    AggregateState, Combine, Deltas, Emitted, JoinState, ScalarFunction, Side, State,
    TableFunction, WhileState,
};
pub use self::by_key::{Bucket, Output, Row, RowDelta};
#[doc(hidden)]
pub use self::checked::checked_column;
#[doc(hidden)]
pub use self::failure::Failure;
#[doc(hidden)]
pub use self::hints::{Hints, Observed, Parts};
pub use self::signature::{ANY, Signature};
#[doc(hidden)]
pub use self::tally::{Counts, Tally};
#[doc(hidden)]
pub use self::template::Constants;
pub use crate::Annotation;

type Start<T> = dyn Fn(&Signature) -> Result<Box<T>> + Send + Sync;

#[doc(hidden)]
pub enum Kind {
    Scalar(Box<dyn ScalarFunction>),
    Table(Box<dyn TableFunction>),
    Aggregate(Box<Start<dyn AggregateState>>),
    Join(Box<Start<dyn JoinState>>),
    While(Box<dyn WhileState>),
}

/// A named and typed function or delta handler, ready to be registered. Clones are the same one.
#[derive(Clone)]
pub struct Handler {
    name: Arc<str>,
    code: Arc<(Signature, Kind)>,
    pack: Option<Arc<Pack>>,
    hints: Arc<Hints>,
    late: template::Late,
    waits: bool,
    stays: bool,
    tally: Option<Arc<Tally>>,
}

/// Gives a handler's code as bytes from which a worker can make it again.
type Pack = dyn Fn() -> Result<Vec<u8>> + Send + Sync;

impl Handler {
    fn new(name: &str, signature: Signature, kind: Kind) -> Self {
        let code = Arc::new((signature, kind));
        Self {
            name: name.into(),
            code,
            pack: None,
            hints: Arc::default(),
            late: Default::default(),
            waits: false,
            stays: false,
            tally: None,
        }
    }

    /// A function that gives one value for each row. Its signature has one output.
    pub fn scalar(name: &str, signature: Signature, function: impl ScalarFunction) -> Self {
        Self::new(name, signature, Kind::Scalar(Box::new(function)))
    }

    /// A function that gives any number of rows for each row.
    pub fn table(name: &str, signature: Signature, function: impl TableFunction) -> Self {
        Self::new(name, signature, Kind::Table(Box::new(function)))
    }

    /// An aggregate. `start` makes the empty state of a partition of its groups, and is given the
    /// signature with each [`ANY`] filled in.
    pub fn aggregate<S: AggregateState>(
        name: &str,
        signature: Signature,
        start: impl Fn(&Signature) -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        let start = move |call: &Signature| Ok(Box::new(start(call)?) as Box<dyn AggregateState>);
        Self::new(name, signature, Kind::Aggregate(Box::new(start)))
    }

    /// A join handler. `start` is as for [`Self::aggregate`].
    pub fn join<S: JoinState>(
        name: &str,
        signature: Signature,
        start: impl Fn(&Signature) -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        let start = move |call: &Signature| Ok(Box::new(start(call)?) as Box<dyn JoinState>);
        Self::new(name, signature, Kind::Join(Box::new(start)))
    }

    /// A handler for a fixpoint's `USING` clause.
    pub fn using(name: &str, signature: Signature, handler: impl WhileState) -> Self {
        Self::new(name, signature, Kind::While(Box::new(handler)))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn signature(&self) -> &Signature {
        &self.code.0
    }

    /// The signature of a call whose arguments and bucket have been cast to `inputs`.
    #[doc(hidden)]
    pub fn signature_on(&self, inputs: &Fields) -> Result<Signature> {
        let types = Vec::from_iter(inputs.iter().map(|field| field.data_type().clone()));
        let resolved = || Ok(self.signature().resolved(&self.signature().actual_type(inputs)));
        self.typed(&types).unwrap_or_else(resolved)
    }

    #[doc(hidden)]
    pub fn kind(&self) -> &Kind {
        &self.code.1
    }

    #[doc(hidden)]
    pub fn with_packer(self, pack: impl Fn() -> Result<Vec<u8>> + Send + Sync + 'static) -> Self {
        Self { pack: Some(Arc::new(pack)), ..self }
    }

    /// Nothing for compiled code, which a worker must have itself.
    #[doc(hidden)]
    pub fn pack(&self) -> Result<Option<Vec<u8>>> {
        self.pack.as_ref().map(|pack| pack()).transpose()
    }

    #[doc(hidden)]
    pub fn is_interpreted(&self) -> bool {
        self.pack.is_some()
    }

    /// Says that each call is a task of another process, which it waits for.
    #[doc(hidden)]
    pub fn waiting(self) -> Self {
        Self { waits: true, ..self }
    }

    #[doc(hidden)]
    pub fn waits(&self) -> bool {
        self.waits
    }

    /// Says that it reads the state of the process that has the query, and so runs on no worker.
    #[doc(hidden)]
    pub fn staying(self) -> Self {
        Self { stays: true, ..self }
    }

    #[doc(hidden)]
    pub fn stays(&self) -> bool {
        self.stays
    }

    /// For a handler that is bound anew for each query, so that the counts are that query's.
    #[doc(hidden)]
    pub fn with_tally(self, tally: Arc<Tally>) -> Self {
        Self { tally: Some(tally), ..self }
    }

    #[doc(hidden)]
    pub fn tally(&self) -> Option<&Tally> {
        self.tally.as_deref()
    }
}

impl PartialEq for Handler {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.code, &other.code) && self.name == other.name
    }
}

impl Eq for Handler {}

impl Hash for Handler {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.code).hash(state);
    }
}

impl fmt::Debug for Handler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.name(), self.signature())
    }
}
