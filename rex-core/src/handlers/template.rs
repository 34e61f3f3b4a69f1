//! Handlers whose code is named by constants in the call, as in `MapWrap('Class', k, v)`.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use serde::{Deserialize, Serialize};

use super::{Handler, Signature};

/// A call's first argument, and those that it gives by names which the template does not declare.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Constants {
    pub subject: String,
    pub options: Vec<(String, String)>,
}

type Bind = dyn Fn(&Constants) -> Result<Handler> + Send + Sync;
type Type = dyn Fn(&[DataType]) -> Result<Signature> + Send + Sync;

#[derive(Clone, Default)]
pub(super) struct Late {
    bind: Option<Arc<Bind>>,
    typer: Option<Arc<Type>>,
    origin: Option<Arc<(String, Constants)>>,
}

#[doc(hidden)]
impl Handler {
    /// Makes it a template, which never runs itself. `bind` gives a handler of the same kind, whose
    /// columns have the same names.
    pub fn with_binder(
        mut self,
        bind: impl Fn(&Constants) -> Result<Self> + Send + Sync + 'static,
    ) -> Self {
        self.late.bind = Some(Arc::new(bind));
        self
    }

    /// `typer` gives a call's signature from its arguments' types. It must give the same one for
    /// the types that it asks for, and accept `Null`, which a fixpoint's column can be at first.
    pub fn with_typer(
        mut self,
        typer: impl Fn(&[DataType]) -> Result<Signature> + Send + Sync + 'static,
    ) -> Self {
        self.late.typer = Some(Arc::new(typer));
        self
    }

    pub fn is_template(&self) -> bool {
        self.late.bind.is_some()
    }

    /// Its name spells out the constants, so that it is no other handler's.
    pub fn bound(&self, constants: &Constants) -> Result<Self> {
        let Some(bind) = &self.late.bind else { return Ok(self.clone()) };
        let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
        let mut name = format!("{}({}", self.name, quoted(&constants.subject));
        for (option, value) in &constants.options {
            name += &format!(", {} => {}", quoted(option), quoted(value));
        }
        let mut bound = bind(constants)?;
        bound.name = (name + ")").into();
        bound.late.origin = Some(Arc::new((self.name().to_owned(), constants.clone())));
        Ok(match bound.hints.parts.clone() {
            Some(parts) => bound.with_parts(parts.partial, parts.merge),
            None => bound,
        })
    }

    /// The template's name, and the constants that it was bound to.
    pub fn origin(&self) -> Option<&(String, Constants)> {
        self.late.origin.as_deref()
    }

    pub fn typed(&self, arguments: &[DataType]) -> Option<Result<Signature>> {
        self.late.typer.as_ref().map(|typer| typer(arguments))
    }
}
