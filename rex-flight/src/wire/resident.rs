//! A leaf for rows that workers hold: a loop's, an upload, or a stored table.
//!
//! The rows are in pieces, one for each partition of the snapshot. Tasks run where their pieces
//! are, but any that does not, the requestor's too, fetches them.

use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion_distributed::DistributedTaskContext;
use futures::{StreamExt, stream};
use rex_physical::conform_batch;
use serde::{Deserialize, Serialize};

use super::Batches;
use super::exec::{Exec, Node, later};
use super::team::Team;
use crate::worker::Epoch;

#[derive(Clone, Serialize, Deserialize)]
pub struct Resident {
    pub origin: Origin,
    pub pieces: usize,
    /// The columns whose hash decided a row's piece, if it has them all.
    pub key: Option<Vec<usize>>,
    /// For a stored table, the workers that have each piece.
    pub holders: Vec<Vec<usize>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Origin {
    /// `member` tells the relations of one loop apart.
    Memory {
        id: u64,
        member: usize,
    },
    Table {
        name: String,
        generation: u64,
        columns: Vec<usize>,
    },
}

/// The ticket of a `DoGet`, after a fence.
#[derive(Serialize, Deserialize)]
pub struct Piece {
    pub origin: Origin,
    pub number: usize,
}

impl Resident {
    pub fn in_memory(id: u64, member: usize, pieces: usize, key: Option<Vec<usize>>) -> Self {
        Self { origin: Origin::Memory { id, member }, pieces, key, holders: Vec::new() }
    }

    fn home(&self, piece: usize, team: &Team) -> Result<usize> {
        let Origin::Table { name, .. } = &self.origin else {
            return Ok(team.snapshot.owner(piece));
        };
        let live = self.holders[piece].iter().filter(|worker| team.snapshot.live.contains(worker));
        live.copied().min_by_key(|&worker| Some(worker) != team.peers.me).ok_or_else(|| {
            exec_datafusion_err!("cannot read {name}: no worker that can be reached has a copy of its partition {piece}")
        })
    }
}

impl Node for Resident {
    fn name(&self) -> &str {
        match self.origin {
            Origin::Memory { .. } => "ResidentExec",
            Origin::Table { .. } => "StoredTableExec",
        }
    }

    fn details(&self) -> String {
        match &self.origin {
            Origin::Memory { .. } => format!("partitions={}", self.pieces),
            Origin::Table { name, generation, .. } => {
                format!("{name}, partitions={}, generation={generation}", self.pieces)
            }
        }
    }

    fn execute(exec: &Exec<Self>, partition: usize, task: Arc<TaskContext>) -> Result<Batches> {
        let (team, place) = (Team::of(&task)?, DistributedTaskContext::from_ctx(&task));
        let (partitions, mut streams) =
            (exec.properties.partitioning.partition_count(), Vec::new());
        for (nth, number) in
            (place.task_index..exec.node.pieces).step_by(place.task_count).enumerate()
        {
            let (piece, home) = (
                Piece { origin: exec.node.origin.clone(), number },
                exec.node.home(number, &team)?,
            );
            if Some(home) == team.peers.me {
                streams.push(Epoch::of(&task)?.read(&piece, partition, partitions)?.1);
            } else if nth % partitions == partition {
                let team = Arc::clone(&team);
                streams.push(later(async move { team.fetch(home, &piece).await }));
            }
        }
        let schema = Arc::clone(exec.properties.eq_properties.schema());
        Ok(stream::iter(streams)
            .flatten()
            .map(move |batch| conform_batch(&schema, &batch?))
            .boxed())
    }
}
