//! Functions and delta handlers that users write.
//!
//! Each kind has a *batch form*, a trait over Arrow batches, and most have a *per-key form* on top
//! of it, a closure that sees one row at a time.

mod batch;
mod by_key;
mod checked;
mod failure;
mod signature;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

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
pub use self::signature::{ANY, Signature};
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
pub struct Handler(Arc<(String, Signature, Kind)>, Option<Arc<Pack>>);

/// Gives a handler's code as bytes from which a worker can make it again.
type Pack = dyn Fn() -> Result<Vec<u8>> + Send + Sync;

impl Handler {
    fn new(name: &str, signature: Signature, kind: Kind) -> Self {
        Self(Arc::new((name.to_owned(), signature, kind)), None)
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
        &self.0.0
    }

    pub fn signature(&self) -> &Signature {
        &self.0.1
    }

    #[doc(hidden)]
    pub fn kind(&self) -> &Kind {
        &self.0.2
    }

    #[doc(hidden)]
    pub fn with_packer(self, pack: impl Fn() -> Result<Vec<u8>> + Send + Sync + 'static) -> Self {
        Self(self.0, Some(Arc::new(pack)))
    }

    /// Nothing for compiled code, which a worker must have itself.
    #[doc(hidden)]
    pub fn pack(&self) -> Result<Option<Vec<u8>>> {
        self.1.as_ref().map(|pack| pack()).transpose()
    }
}

impl PartialEq for Handler {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Handler {}

impl Hash for Handler {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

impl fmt::Debug for Handler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.name(), self.signature())
    }
}
