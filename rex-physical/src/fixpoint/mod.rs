//! The loop on one machine: merge the bases, then run strata until a stopping rule holds.

pub mod journal;
mod report;
mod state;
mod stopping;

use std::sync::Arc;
use std::time::Instant;

use datafusion::common::{Result, ScalarValue, internal_datafusion_err};
use rex_core::{Iteration, Observer};

use self::journal::{Compaction, Log};
pub use self::report::Report;
pub use self::state::State;
pub use self::stopping::several_rows_in_condition;
use crate::checkpoint::{Checkpointer, Position, Resumed};
use crate::memory::Stashed;
use crate::plan::{LoopSpec, Plan, summaries};
use crate::run::Run;

/// Runs a loop, and gives the rows of each member.
pub fn run(
    run: &Run,
    spec: &LoopSpec,
    inputs: &[Plan],
    report: &Report,
    observer: Option<Arc<Observer>>,
) -> Result<Vec<Vec<Stashed>>> {
    let (mut saver, resumed) = Saver::open(run, spec, inputs, observer.clone())?;
    let mut at =
        resumed.as_ref().map_or_else(|| spec.beginning(), |resumed| resumed.position.clone());
    let (mut state, started) = (State::new(run, &spec.members, None)?, Instant::now());
    if !at.is_done {
        if !run.repeated {
            summaries(inputs).into_iter().try_for_each(|plan| run.begin_reading(plan))?;
        }
        state.start_steps(run, &spec.members, inputs)?;
    }
    report.start(started.elapsed(), &run.waited);

    let started = Instant::now();
    match resumed {
        Some(Resumed { logs, .. }) => {
            state.restore(run, logs[0].up_to(at.stratum).ok_or_else(gap)?)?
        }
        None => state.merge_bases(run, &spec.members, inputs)?,
    }
    report.base_time.add_elapsed(started);

    let names: Vec<Arc<str>> = spec.members.iter().map(|m| m.rules.name.as_str().into()).collect();
    let (began, mut started) = (Instant::now(), Instant::now());
    while !at.is_done {
        run.check_cancelled()?;
        spec.check_may_go_on(at.stratum, &at.changed)?;
        at.stratum += 1;
        spec.iteration.fill(ScalarValue::Int64(Some(at.stratum as i64)));
        state.advance(run, at.stratum, &mut at.changed)?;
        at.is_done = spec.has_settled(at.stratum, &at.changed) || state.condition_holds(run)?;
        saver.iter_mut().try_for_each(|saver| saver.save(run, &mut state, &at))?;

        let (now, work) = (Instant::now(), run.take_work());
        let elapsed = now - std::mem::replace(&mut started, now);
        for (name, &changed) in names.iter().zip(&at.changed) {
            let iteration = Iteration::new(Arc::clone(name), at.stratum, changed, work, elapsed);
            report.record(&iteration);
            observer.iter().try_for_each(|observer| observer.notify(&iteration))?;
        }
    }
    report.loop_time.add_elapsed(began);
    state.into_rows(run)
}

fn gap() -> datafusion::common::DataFusionError {
    internal_datafusion_err!("a loop's journal has a gap")
}

/// Keeps the journal, and writes it out when a checkpoint is due.
struct Saver {
    checkpointer: Checkpointer,
    log: Log,
    compaction: Compaction,
}

impl Saver {
    fn open(
        run: &Run,
        spec: &LoopSpec,
        inputs: &[Plan],
        observer: Option<Arc<Observer>>,
    ) -> Result<(Option<Self>, Option<Resumed>)> {
        let Some(place) = &spec.checkpoint else { return Ok((None, None)) };
        let opening =
            Checkpointer::open(place, spec.name(), inputs, (Vec::new(), 1), run.task(), observer);
        let (checkpointer, resumed) = run.block_on(opening)?;
        Ok((
            Some(Self { checkpointer, log: Log::default(), compaction: Compaction::due() }),
            resumed,
        ))
    }

    fn save(&mut self, run: &Run, state: &mut State, at: &Position) -> Result<()> {
        let (is_due, began) = (at.is_done || self.checkpointer.is_due(), Instant::now());
        let extent = self.compaction.next_extent();
        let entry = state.entry(run, at.stratum, extent, is_due)?;
        self.compaction.note(extent, entry.row_count(), state.keys());
        self.log.push(entry);
        if !is_due {
            return Ok(());
        }
        let checksums = run.checksums();
        self.checkpointer.check_inputs(&checksums)?;
        let log = self.log.since(self.checkpointer.written(), at.stratum).ok_or_else(gap)?;
        run.block_on(self.checkpointer.write(at.clone(), checksums, vec![log], began))
    }
}
