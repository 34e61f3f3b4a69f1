//! A placed plan as `EXPLAIN` shows it, with each loop and upload beneath the leaf that reads it.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::displayable;
use datafusion::physical_plan::metrics::MetricsSet;
use futures::StreamExt;
use rex_physical::plan::Plan;

use super::fragment::{Fragment, Need, Target};
use super::stages::Receivers;
use crate::wire::Batches;
use crate::wire::exec::{Exec, Node};
use crate::wire::resident::{Origin, Resident};

/// A line of text, which passes on the rows of its first input.
#[derive(Clone)]
pub struct Note {
    name: String,
    details: String,
    /// The plan whose metrics it shows.
    measured: Option<Plan>,
}

impl Note {
    pub fn new(name: &str, details: String) -> Self {
        Self { name: name.to_owned(), details, measured: None }
    }

    /// The plan itself runs elsewhere, so its own counters would all show 0.
    fn of(plan: &Plan) -> Self {
        let line = displayable(&**plan).one_line().to_string();
        let details = line.trim_end().split_once(": ").map_or("", |(_, details)| details);
        Self::new(plan.name(), details.trim_start_matches(&format!("{}: ", plan.name())).to_owned())
    }
}

impl Node for Note {
    fn name(&self) -> &str {
        &self.name
    }

    fn details(&self) -> String {
        self.details.clone()
    }

    fn execute(exec: &Exec<Self>, partition: usize, task: Arc<TaskContext>) -> Result<Batches> {
        Ok(exec.inputs[0].execute(partition, task)?.boxed())
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.measured.as_ref()?.metrics()
    }
}

pub fn show(fragment: &Fragment, receivers: Receivers) -> Result<Plan> {
    let plan = match &fragment.target {
        Target::Shards { tasks, route } => {
            receivers.boundary(Arc::clone(&fragment.plan), *tasks, route)?
        }
        Target::Requestor | Target::InPlace => Arc::clone(&fragment.plan),
    };
    let mut shown = show_node(&plan, &fragment.needs, receivers)?;
    for need in fragment.needs.iter().rev() {
        if let Need::Subqueries(finder) = need {
            let subqueries = finder
                .children()
                .into_iter()
                .skip(1)
                .map(|query| show_node(query, &fragment.needs, receivers));
            let inputs = [Ok(shown)].into_iter().chain(subqueries).collect::<Result<_>>()?;
            shown = Exec::plan(Note::of(finder), inputs, Arc::clone(plan.properties()));
        }
    }
    Ok(shown)
}

fn show_node(plan: &Plan, needs: &[Need], receivers: Receivers) -> Result<Plan> {
    if let Ok(fragment) = Fragment::of(plan) {
        return show(fragment, receivers);
    }
    let (mut note, mut inputs) = (Note::of(plan), plan.children());
    if let Some(Origin::Memory { id, member }) =
        Exec::<Resident>::of(plan).map(|exec| &exec.node.origin)
    {
        note = Note::new("LoopInputExec", "on the workers".to_owned());
        for need in needs {
            match need {
                Need::Loop(planned) if planned.id == *id => {
                    let exec: Plan = Arc::new(planned.sharded.exec.for_member(*member));
                    note = Note { measured: Some(Arc::clone(&exec)), ..Note::of(&exec) };
                    inputs = planned.sharded.inputs.iter().collect();
                }
                Need::Upload(upload) if upload.id == *id => {
                    (note, inputs) =
                        (Note::new("UploadExec", upload.reason.clone()), vec![&upload.plan]);
                }
                _ => {}
            }
        }
    }
    let inputs = inputs.into_iter().map(|input| show_node(input, needs, receivers));
    Ok(Exec::plan(note, inputs.collect::<Result<_>>()?, Arc::clone(plan.properties())))
}
