//! Which workers have which partition.
//!
//! Each partition ranks the workers by a hash of both, and takes the first ones that are not yet
//! full: rendezvous hashing with bounded loads. When a worker goes, only its own partitions move.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// Workers are numbered by their place in the requestor's list.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Snapshot {
    pub live: Vec<usize>,
    /// For each partition, its owner and then its replicas.
    pub holders: Vec<Vec<usize>>,
}

impl Snapshot {
    /// `preferred` has, for each partition, the workers that should own it if they can.
    pub fn new(
        addresses: &[&str],
        live: Vec<usize>,
        preferred: Vec<Vec<usize>>,
        copies: usize,
    ) -> Self {
        let mut snapshot = Self { live: live.clone(), holders: vec![Vec::new(); preferred.len()] };
        snapshot.choose_owners(addresses, preferred);
        snapshot.regroup(addresses, live, copies);
        snapshot
    }

    pub fn owner(&self, partition: usize) -> usize {
        self.holders[partition % self.holders.len()][0]
    }

    /// Gives the partitions of lost owners to their replicas, and finds new replicas.
    pub fn regroup(&mut self, addresses: &[&str], live: Vec<usize>, copies: usize) {
        self.live = live;
        let mut survivors = self.holders.clone();
        for (holders, survivors) in self.holders.iter_mut().zip(&mut survivors) {
            survivors.retain(|worker| self.live.contains(worker));
            holders.truncate(usize::from(holders.first() == survivors.first()));
        }
        self.choose_owners(addresses, survivors.clone());
        for (holders, survivors) in self.holders.iter_mut().zip(survivors) {
            let owner = holders[0];
            holders.extend(survivors.into_iter().filter(|&worker| worker != owner));
        }
        for count in 2..=copies.min(self.live.len()) {
            for partition in 0..self.holders.len() {
                if self.holders[partition].len() < count {
                    let free =
                        self.live.iter().filter(|worker| !self.holders[partition].contains(worker));
                    let chosen = self.choose(addresses, partition, free.copied().collect(), count);
                    self.holders[partition].extend(chosen);
                }
            }
        }
    }

    fn choose_owners(&mut self, addresses: &[&str], candidates: Vec<Vec<usize>>) {
        for (partition, mut candidates) in candidates.into_iter().enumerate() {
            if self.holders[partition].is_empty() {
                candidates.retain(|worker| self.live.contains(worker));
                let candidates = if candidates.is_empty() { self.live.clone() } else { candidates };
                let chosen = self.choose(addresses, partition, candidates, 1);
                self.holders[partition].extend(chosen);
            }
        }
    }

    /// A worker's load is how often it is among a partition's first `depth` holders.
    fn choose(
        &self,
        addresses: &[&str],
        partition: usize,
        candidates: Vec<usize>,
        depth: usize,
    ) -> Option<usize> {
        let mut loads = vec![0; addresses.len()];
        self.holders
            .iter()
            .flat_map(|holders| holders.iter().take(depth))
            .for_each(|&worker| loads[worker] += 1);
        let share = depth * self.holders.len() / self.live.len();
        let rank =
            |worker: usize| Sha256::digest(format!("{partition} {}", addresses[worker])).to_vec();
        candidates.into_iter().min_by_key(|&worker| (share.max(loads[worker] + 1), rank(worker)))
    }
}
