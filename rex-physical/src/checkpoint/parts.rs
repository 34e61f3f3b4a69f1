//! One loop's checkpoints: a chain of *parts*, each with what the journal got since the one before.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryPool;
use rex_core::Observer;
use serde::{Deserialize, Serialize};

use super::file::Part;
use super::inputs::{self, Inputs};
use super::{LOOP_PREFIX, Place};
use crate::fixpoint::journal::Log;
use crate::plan::{DeltaExec, Plan};
use crate::state::rows::hash_bytes;

pub const SUFFIX: &str = ".part";

/// The loop runs this many times as long as a checkpoint took before it writes the next.
const PACE: u32 = 4;
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_CHAIN: usize = 16;

#[derive(Serialize, Deserialize)]
struct Description {
    fixpoint: String,
    inputs: Inputs,
    /// For each relation, the columns that decide its rows' partitions. Empty on one machine.
    partitioned_by: Vec<Vec<usize>>,
    partitions: usize,
    /// Tells the operators whose state is saved, and the hash by which they place their keys.
    operators: Option<u64>,
}

/// How far a loop has come.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Position {
    pub stratum: u64,
    /// For each member, the rows that the stratum passed on.
    pub changed: Vec<usize>,
    pub is_done: bool,
}

pub struct Resumed {
    pub position: Position,
    /// One for each partition.
    pub logs: Vec<Log>,
}

pub struct Checkpointer {
    place: Place,
    fixpoint: String,
    /// The strata of the parts since the last one that stands alone.
    chain: Vec<u64>,
    /// Those of the unchanging inputs, in the run that is resumed.
    known_checksums: Option<BTreeSet<u64>>,
    next: Instant,
}

impl Checkpointer {
    /// `plans` are the loop's inputs as planned for one machine. It gives where to go on from, if
    /// there is a checkpoint.
    pub async fn open(
        place: &Place,
        fixpoint: &str,
        plans: &[Plan],
        (partitioned_by, partitions): (Vec<Vec<usize>>, usize),
        task: &TaskContext,
        observer: Option<Arc<Observer>>,
    ) -> Result<(Self, Option<Resumed>)> {
        let operators = crate::plan::has_memory(plans).then(|| operators(plans));
        let (fixpoint, inputs) = (fixpoint.to_owned(), inputs::describe(plans)?);
        let now = Description {
            fixpoint: fixpoint.clone(),
            inputs,
            partitioned_by,
            partitions,
            operators,
        };
        let mut this = Self {
            place: place.clone(),
            fixpoint,
            chain: Vec::new(),
            known_checksums: None,
            next: Instant::now(),
        };
        let (job, name) = (&place.job, format!("{LOOP_PREFIX}{}.json", place.number));
        let strata = this.strata().await?;
        match job.read_json::<Description>(&name).await?.filter(|_| !strata.is_empty()) {
            Some(before) => before.difference(&now).map_or(Ok(()), |reason| job.refuse(&reason))?,
            None => {
                this.delete(|_| true).await?;
                return job.write_json(&name, &now).await.map(|()| (this, None));
            }
        }
        let notice = |text: String| observer.iter().for_each(|observer| observer.notice(&text));
        let resumed = this.read_chain(&strata, &**task.memory_pool(), &notice).await?;
        let last = resumed.as_ref().map(|resumed| resumed.position.stratum);
        this.delete(|stratum| Some(stratum) > last).await?;
        notice(match last {
            Some(last) => {
                format!("Resuming {} from iteration {last}, saved in {}", this.fixpoint, job.shown)
            }
            None => format!("No checkpoint of {} is whole, so it begins again", this.fixpoint),
        });
        Ok((this, resumed))
    }

    async fn read_chain(
        &mut self,
        strata: &[u64],
        pool: &dyn MemoryPool,
        notice: &(dyn Fn(String) + Sync),
    ) -> Result<Option<Resumed>> {
        let mut resumed: Option<Resumed> = None;
        for &stratum in strata {
            let name = self.name(stratum);
            let part = Part::read(&self.place.job, &name, pool).await?;
            let Some(part) = part.filter(|part| part.position.stratum == stratum) else {
                notice(format!(
                    "The checkpoint {name} in {} is damaged, and is not used",
                    self.place.job.shown
                ));
                continue;
            };
            match &mut resumed {
                _ if part.after.is_none() => {
                    resumed = Some(Resumed { position: part.position, logs: part.logs });
                    self.chain.clear();
                }
                Some(so_far) if part.after == Some(so_far.position.stratum) => {
                    so_far
                        .logs
                        .iter_mut()
                        .zip(part.logs)
                        .for_each(|(log, later)| log.extend(later));
                    so_far.position = part.position;
                }
                _ => continue,
            }
            self.chain.push(stratum);
            self.known_checksums = Some(part.checksums);
        }
        Ok(resumed)
    }

    /// A query such as `row_number() OVER ()` can give other rows from the same files.
    pub fn check_inputs(&self, checksums: &BTreeSet<u64>) -> Result<()> {
        if self.known_checksums.as_ref().is_none_or(|known| checksums.is_subset(known)) {
            return Ok(());
        }
        let reason = format!(
            "is of other inputs: a query that {} reads now gives other rows",
            self.fixpoint
        );
        self.place.job.refuse(&reason)
    }

    pub fn is_due(&self) -> bool {
        Instant::now() >= self.next
    }

    /// The stratum up to which the next part need not repeat the journal.
    pub fn written(&self) -> Option<u64> {
        self.chain.last().copied().filter(|_| self.chain.len() < LONGEST_CHAIN)
    }

    /// `logs` have the entries since [`Self::written`], which took since `began` to get.
    pub async fn write(
        &mut self,
        position: Position,
        mut checksums: BTreeSet<u64>,
        logs: Vec<Log>,
        began: Instant,
    ) -> Result<()> {
        checksums.extend(self.known_checksums.iter().flatten());
        let after = self.written().filter(|_| !logs.iter().all(Log::begins_with_image));
        let stratum = position.stratum;
        let part = Part { after, position, checksums, logs };
        part.write(&self.place.job, &self.name(stratum)).await?;
        if after.is_none() {
            // The chain before stays, in case this part turns out to be damaged.
            let oldest = std::mem::take(&mut self.chain).first().copied();
            self.delete(|stratum| Some(stratum) < oldest).await?;
        }
        self.chain.push(stratum);
        self.next = Instant::now() + SHORTEST_PAUSE.max(PACE * began.elapsed());
        Ok(())
    }

    /// For a loop that begins again.
    pub async fn forget(&mut self) -> Result<()> {
        (self.chain, self.known_checksums) = (Vec::new(), None);
        self.delete(|_| true).await
    }

    fn prefix(&self) -> String {
        format!("{LOOP_PREFIX}{}-", self.place.number)
    }

    fn name(&self, stratum: u64) -> String {
        format!("{}{stratum:010}{SUFFIX}", self.prefix())
    }

    async fn strata(&self) -> Result<Vec<u64>> {
        let prefix = self.prefix();
        let stratum =
            |name: &String| name.strip_prefix(&prefix)?.strip_suffix(SUFFIX)?.parse().ok();
        Ok(self.place.job.names().await?.iter().filter_map(stratum).collect())
    }

    async fn delete(&self, is_unwanted: impl Fn(u64) -> bool) -> Result<()> {
        for stratum in self.strata().await? {
            if is_unwanted(stratum) {
                self.place.job.delete(&self.name(stratum)).await?;
            }
        }
        Ok(())
    }
}

impl Description {
    fn difference(&self, now: &Self) -> Option<String> {
        let place = |of: &Self| match of.partitioned_by.is_empty() {
            true => "one machine".to_owned(),
            false => format!("a cluster with rex.partitions = {}", of.partitions),
        };
        Some(if self.fixpoint != now.fixpoint {
            format!(
                "is of another query: it has the fixpoint {}, not {}",
                self.fixpoint, now.fixpoint
            )
        } else if place(self) != place(now) {
            format!("was written on {}, not on {}", place(self), place(now))
        } else if let Some(name) = inputs::changed(&self.inputs, &now.inputs) {
            format!("is of other inputs: {name} has changed")
        } else if (&self.partitioned_by, self.operators) != (&now.partitioned_by, now.operators) {
            format!("was written with another plan for {}", self.fixpoint)
        } else {
            return None;
        })
    }
}

fn operators(plans: &[Plan]) -> u64 {
    let mut names = String::new();
    for plan in plans {
        // The closure never fails, so neither does the walk.
        let _ = plan.apply(|plan| {
            let Some(exec) = DeltaExec::of(plan) else { return Ok(TreeNodeRecursion::Jump) };
            names.push_str(exec.operation.name());
            Ok(TreeNodeRecursion::Continue)
        });
    }
    hash_bytes(names.as_bytes())
}
