//! `MapWrap`: each batch of rows is a map task.

use std::sync::Arc;

use datafusion::common::{Result, internal_err, plan_err};
use rex_core::handlers::{Constants, Deltas, Emitted, Handler};

use crate::cells::Cells;
use crate::job::{Job, Role, offered, open_signature, types_of};
use crate::tasks::{Input, Tasks};

const NAME: &str = "MapWrap";

pub fn template() -> Handler {
    Handler::table(NAME, open_signature(), |_: &Deltas| internal_err!("{NAME} has no class"))
}

/// It is not deterministic: what a mapper writes for a row may depend on the rest of its task.
pub fn bind(tasks: &Arc<Tasks>, constants: &Constants) -> Result<Handler> {
    if Job::combiner(constants).is_some() {
        return plan_err!("{NAME} takes no combiner; give it to the job's ReduceWrap");
    }
    let bound = (Arc::clone(tasks), Job::new(Role::Map, constants));
    let (tasks, job) = bound.clone();
    let function = move |pairs: &Deltas| map(&bound.0, &bound.1, pairs);
    Ok(Handler::table(NAME, open_signature(), function)
        .with_typer(move |columns| Ok(tasks.describe(&job, offered(columns)?)?.signature()))
        .waiting())
}

fn map(tasks: &Tasks, job: &Job, Deltas { rows, .. }: &Deltas) -> Result<Emitted> {
    let types = tasks.describe(job, offered(&types_of(rows.schema_ref().fields()))?)?;
    let ([keys, values], mut input) = (Cells::of_pairs(rows.columns())?, Input::new(&types.input));
    (0..rows.num_rows()).for_each(|row| input.push(keys.get(row), values.get(row)));
    Ok(tasks.run(job, &types, input)?.pairs)
}
