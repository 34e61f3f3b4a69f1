//! The relations of a loop and the operators of its steps, on one machine or in one shard.

use std::sync::Arc;

use datafusion::common::{Result, ScalarValue};
use datafusion::physical_plan::metrics::Count;
use rex_core::Merge;

use super::journal::{Encoded, Entry, Extent};
use super::stopping::several_rows_in_condition;
use crate::batches::conform_batch;
use crate::handlers::Using;
use crate::memory::{Archive, Pile, Stash, Stashed};
use crate::operators::{Candidates, IdRequest, Node, Scalar, Starter, Wants, replay};
use crate::plan::{Member, Plan, member_plans};
use crate::relation::{Relation, Version};
use crate::run::Run;
use crate::shard::Parts;
use crate::state::persist::Persist;

enum Step {
    /// Its new candidates are merged as they come.
    Merged(Node),
    /// A handler gets all of its output.
    Handled(Node, Box<Using>),
}

pub struct State {
    relations: Vec<Arc<Relation>>,
    /// One for each relation, or none if no stratum will run.
    steps: Vec<Step>,
    conditions: Vec<(usize, Scalar)>,
    parts: Option<Arc<Parts>>,
    /// Has the rows of its journal's entries.
    archive: Archive,
}

impl State {
    pub fn new(run: &Run, members: &[Member], parts: Option<Arc<Parts>>) -> Result<Self> {
        let relation =
            |member: &Member| Ok(Arc::new(Relation::new(run, member.rules.clone())?.spilling(run)));
        let relations = members.iter().map(relation).collect::<Result<_>>()?;
        let archive = Archive::lasting(&**run.task().memory_pool());
        Ok(Self { relations, steps: Vec::new(), conditions: Vec::new(), parts, archive })
    }

    /// Indexes come before bases, so that their many keys decide the order of the ids.
    pub fn start_steps(&mut self, run: &Run, members: &[Member], inputs: &[Plan]) -> Result<()> {
        let starter = Starter { run, relations: &self.relations, parts: self.parts.as_deref() };
        for (at, (member, plans)) in member_plans(members, inputs).enumerate() {
            self.steps.push(match &member.using {
                Some(using) => {
                    let output = replay::start(&starter, &plans[1], &member.rules.key)?;
                    Step::Handled(output, Box::new(using.clone()))
                }
                None => Step::Merged(start_merged(&starter, &self.relations[at], &plans[1])?),
            });
            for condition in starter.unless_held(&plans[2..])? {
                self.conditions.push((at, Scalar::start(&starter, condition)?));
            }
        }
        Ok(())
    }

    /// Keeps held rows out of the journal where the first stratum after a restore writes them all
    /// again. A loop that does so must be closed before it may end.
    pub fn omit_held_rows(&self) {
        for (step, relation) in self.steps.iter().zip(&self.relations) {
            let rules = &relation.rules;
            if matches!(step, Step::Merged(step) if step.shape().lasts_on(&rules.key))
                && rules.merge == Merge::Replace
                && !rules.annotated
            {
                relation.omit_held();
            }
        }
    }

    pub fn omits_held_rows(&self) -> bool {
        self.relations.iter().any(|relation| relation.omits_held())
    }

    pub fn merge_bases(&self, run: &Run, members: &[Member], inputs: &[Plan]) -> Result<()> {
        for ((member, plans), relation) in member_plans(members, inputs).zip(&self.relations) {
            let merging = Arc::clone(relation);
            match &member.using {
                Some(using) => {
                    let stash = Stash::new(run, "candidates");
                    using.merge(
                        run,
                        relation,
                        run.read(&plans[0], move |batch| stash.keep(batch))?,
                        0,
                    )?
                }
                None => drop(run.read(&plans[0], move |batch| {
                    merging.merge(&conform_batch(&merging.rules.schema, &batch)?, None, 0)
                })?),
            }
            relation.commit(run)?;
        }
        Ok(())
    }

    /// Runs a stratum, and sets `changed` to how many rows each relation passed on.
    pub fn advance(&mut self, run: &Run, stratum: u64, changed: &mut [usize]) -> Result<()> {
        // No relation commits until every step has run, so each reads the stratum before.
        for (step, relation) in self.steps.iter_mut().zip(&self.relations) {
            match step {
                Step::Merged(step) => step.advance(run, Wants::Additions, &|delta| {
                    relation.merge(&delta.batch, delta.ids.as_deref(), stratum)
                })?,
                Step::Handled(output, using) => {
                    let candidates = Pile::new(run, "candidates");
                    output.advance(run, Wants::Whole, &|delta| candidates.push(delta.batch))?;
                    using.merge(run, relation, candidates.into_batches(), stratum)?;
                }
            }
        }
        for (changed, relation) in changed.iter_mut().zip(&self.relations) {
            *changed = relation.commit(run)?;
        }
        Ok(())
    }

    pub fn condition_holds(&mut self, run: &Run) -> Result<bool> {
        for (member, condition) in &mut self.conditions {
            match condition.advance(run)? {
                Some(ScalarValue::Boolean(Some(true))) => return Ok(true),
                Some(_) => {}
                None => return several_rows_in_condition(&self.relations[*member].rules),
            }
        }
        Ok(false)
    }

    /// The rows of each relation, once no more strata will run.
    pub fn into_rows(self, run: &Run) -> Result<Vec<Vec<Stashed>>> {
        drop((self.steps, self.conditions, self.parts));
        let result = |relation: Arc<Relation>| {
            relation.keys.stop_interning();
            let rows = relation.snapshot(run, Version::Newest)?;
            Ok(rows.into_iter().map(|rows| rows.batch).collect())
        };
        self.relations.into_iter().map(result).collect()
    }

    /// At least the number of the relations' rows.
    pub fn keys(&self) -> usize {
        self.relations.iter().map(|relation| relation.key_count()).sum()
    }

    /// What the latest commit wrote, or for an image, all rows. Only `with_state` can a loop go
    /// on from it.
    pub fn entry(
        &mut self,
        run: &Run,
        stratum: u64,
        extent: Extent,
        with_state: bool,
    ) -> Result<Entry> {
        if extent == Extent::Image {
            self.archive.begin_anew();
        }
        let rows = self.relations.iter().map(|one| one.written(run, extent, &self.archive));
        let rows = rows.collect::<Result<_>>()?;
        let state = if with_state { self.save(run)? } else { Encoded::default() };
        Ok(Entry { stratum, is_image: extent == Extent::Image, rows, state })
    }

    /// Goes back, or forward, to the last of `entries`, of which the first is an image.
    ///
    /// Without handlers, operators forget what they have seen. The next stratum is then like a first
    /// one, and gives them the whole relations.
    pub fn restore(&mut self, run: &Run, entries: &[Entry]) -> Result<()> {
        for (at, relation) in self.relations.iter().enumerate() {
            relation.restore(run, entries.iter().filter_map(|entry| entry.rows.get(at)))?;
        }
        let Some(last) = entries.last().filter(|_| !self.steps.is_empty()) else { return Ok(()) };
        let (mut state, relations) = (last.state.clone().into_decoder(), &self.relations);
        let operators = futures::executor::block_on(async {
            for relation in relations {
                relation.load_history(run, &mut state).await?;
            }
            state.rest().await
        })?;
        let mut persist =
            if run.saves_operators { Persist::Load(&operators) } else { Persist::Clear };
        self.persist_operators(&mut persist)
    }

    fn save(&mut self, run: &Run) -> Result<Encoded> {
        let mut state = Encoded::default();
        for relation in &self.relations {
            relation.save_history(run, &mut state, &self.archive)?;
        }
        if run.saves_operators {
            let mut persist = Persist::Save(Vec::new());
            self.persist_operators(&mut persist)?;
            if let Persist::Save(bytes) = persist {
                state.push(self.archive.apart(bytes.len()).keep(bytes.into())?);
            }
        }
        Ok(state)
    }

    fn persist_operators(&mut self, persist: &mut Persist) -> Result<()> {
        self.steps.iter_mut().try_for_each(|step| match step {
            Step::Merged(node) | Step::Handled(node, _) => node.persist(persist),
        })?;
        self.conditions.iter_mut().try_for_each(|(_, condition)| condition.persist(persist))?;
        self.parts.as_ref().map_or(Ok(()), |parts| parts.persist(persist))
    }
}

fn start_merged(starter: &Starter, relation: &Relation, plan: &Plan) -> Result<Node> {
    let (run, rules) = (starter.run, &relation.rules);
    let ids = IdRequest { space: Arc::clone(&relation.keys), columns: rules.key.clone() };
    let step = starter.start(plan, Some(&ids))?;
    let shape = step.shape();
    if !rules.needs_all_candidates() || shape.is_unique_on(&rules.key) || shape.complete {
        return Ok(step);
    }
    let candidates = Candidates::start(run, step, plan.schema(), &rules.key)?;
    Node::new(run, "candidates", candidates, Count::new())
}
