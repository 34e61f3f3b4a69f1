//! `ReduceWrap`: the groups whose results are wanted together are a reduce task.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err, internal_err, plan_err};
use rex_core::handlers::{
    AggregateState, Annotation, Constants, Deltas, Emitted, Handler, Signature, State,
};

use crate::groups::Groups;
use crate::history::History;
use crate::job::{Job, Pair, Role, Types, offered, open_signature, types_of};
use crate::tasks::{Input, Tasks};

const NAME: &str = "ReduceWrap";

/// A task takes no more groups once it has this much, so that it fits the JVM's heap.
const TASK_BYTES: usize = 32 << 20;

pub fn template() -> Handler {
    let start = |_: &Signature| -> Result<Reducing> { internal_err!("{NAME} has no class") };
    Handler::aggregate(NAME, open_signature(), start)
}

/// As in Hadoop, a combiner may run on any share of the pairs, or not at all.
pub fn bind(tasks: &Arc<Tasks>, constants: &Constants) -> Result<Handler> {
    let (reducer, combiner) = (Job::new(Role::Reduce, constants), Job::combiner(constants));
    let jobs = Arc::new(Jobs { tasks: Arc::clone(tasks), reducer, combiner });
    let reduce = || aggregate(&jobs, &jobs.reducer);
    Ok(match &jobs.combiner {
        Some(combiner) => reduce().with_parts(aggregate(&jobs, combiner), reduce()),
        None => reduce(),
    })
}

fn aggregate(jobs: &Arc<Jobs>, job: &Job) -> Handler {
    let (typed, role) = (Arc::clone(jobs), job.role);
    let (jobs, job) = (Arc::clone(jobs), job.clone());
    let start = move |call: &Signature| {
        let types = jobs.types(role, &types_of(call.arguments()))?;
        let (tasks, groups) = (Arc::clone(&jobs.tasks), Groups::new(&types.input));
        Ok(Reducing { tasks, job: job.clone(), types, groups, history: History::default() })
    };
    Handler::aggregate(NAME, open_signature(), start)
        .with_typer(move |columns| Ok(typed.types(role, columns)?.signature()))
        .waiting()
}

struct Jobs {
    tasks: Arc<Tasks>,
    reducer: Job,
    combiner: Option<Job>,
}

impl Jobs {
    /// A combiner is checked even for the reducer, so that a mistake shows whichever plan is chosen.
    fn types(&self, role: Role, columns: &[DataType]) -> Result<Types> {
        let reducing = self.tasks.describe(&self.reducer, offered(columns)?)?;
        let Some(combiner) = &self.combiner else { return Ok(reducing) };
        let combining = self.tasks.describe(combiner, reducing.input.clone())?;
        if combining.input != reducing.input || combining.output != reducing.input {
            let classes = |[key, value]: &Pair| format!("({}, {})", key.class(), value.class());
            return plan_err!(
                "the combiner {} turns {} into {}, but must take and write the {} that {} takes",
                combiner.class,
                classes(&combining.input),
                classes(&combining.output),
                classes(&reducing.input),
                self.reducer.class
            );
        }
        Ok(if role == Role::Combine { combining } else { reducing })
    }
}

struct Reducing {
    tasks: Arc<Tasks>,
    job: Job,
    types: Types,
    groups: Groups,
    history: History,
}

impl AggregateState for Reducing {
    fn update(&mut self, deltas: &Deltas) -> Result<Emitted> {
        let Deltas { op, rows, old, groups, group_count, .. } = deltas;
        self.history.update()?;
        self.groups.reserve(*group_count);
        match (op, old) {
            (Annotation::Insert | Annotation::Adjust, _) => self.groups.add(groups, rows)?,
            (Annotation::Delete, _) => self.groups.remove(groups, rows)?,
            (Annotation::Replace, Some(old)) => {
                self.groups.remove(groups, old)?;
                self.groups.add(groups, rows)?;
            }
            (Annotation::Replace, None) => return exec_err!("it got a 'replace' without its row"),
        }
        Ok(Emitted::default())
    }

    fn result(&mut self, groups: &[u32]) -> Result<Emitted> {
        let (mut outputs, mut input) = (Vec::new(), Input::new(&self.types.input));
        for (at, &group) in groups.iter().enumerate() {
            self.groups
                .pairs(group)
                .for_each(|[key, value]| input.push_in_group(group, key, value));
            if input.size() >= TASK_BYTES || at + 1 == groups.len() && !input.is_empty() {
                let full = std::mem::replace(&mut input, Input::new(&self.types.input));
                let output = self.tasks.run(&self.job, &self.types, full)?;
                self.history.answer(output.has_strays)?;
                outputs.push(output.pairs);
            }
        }
        joined(outputs)
    }
}

fn joined(mut outputs: Vec<Emitted>) -> Result<Emitted> {
    if outputs.len() < 2 {
        return Ok(outputs.pop().unwrap_or_default());
    }
    let column = |at: usize| concat(&Vec::from_iter(outputs.iter().map(|it| &*it.columns[at])));
    let columns = vec![column(0)?, column(1)?];
    Ok(Emitted::new(outputs.into_iter().flat_map(|output| output.groups).collect(), columns))
}

impl State for Reducing {
    fn save(&self) -> Result<Vec<RecordBatch>> {
        Ok(vec![self.groups.save()?, self.history.save()?])
    }

    fn restore(&mut self, saved: Vec<RecordBatch>) -> Result<()> {
        for batch in &saved {
            match History::restore(batch) {
                Some(history) => self.history = history,
                None => self.groups.restore(batch)?,
            }
        }
        Ok(())
    }

    fn size(&self) -> usize {
        self.groups.size()
    }
}
