//! Which of a plan's files the workers can read themselves.

use std::collections::BTreeMap;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::execution::TaskContext;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;
use futures::future::join_all;
use rex_core::Settings;
use rex_physical::plan::Plan;

use super::Cluster;
use crate::wire::codec::file_scan;
use crate::wire::errors::is_unreachable;
use crate::wire::messages::{Call, Stamp};

/// Each file, with the reason why some worker cannot read it.
pub struct Files(BTreeMap<Stamp, Option<String>>);

fn stamps(scan: &FileScanConfig) -> impl Iterator<Item = Stamp> {
    let files = scan.file_groups.iter().flat_map(|group| group.iter());
    files.map(|file| Stamp::new(&scan.object_store_url, &file.object_meta))
}

impl Files {
    pub fn of(plan: &Plan) -> Result<Self> {
        let mut files = BTreeMap::new();
        plan.apply(|plan| {
            files.extend(file_scan(plan).into_iter().flat_map(stamps).map(|file| (file, None)));
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(Self(files))
    }

    /// Asks `workers` about those that are still taken to be shared.
    pub async fn checked(
        &self,
        cluster: &Cluster,
        workers: &[usize],
        settings: &Settings,
    ) -> Result<Self> {
        let shared: Vec<_> = self
            .0
            .iter()
            .filter(|(_, fault)| fault.is_none())
            .map(|(file, _)| file.clone())
            .collect();
        let mut files: BTreeMap<_, _> = shared.iter().map(|file| (file.clone(), None)).collect();
        if shared.is_empty() {
            return Ok(Self(files));
        }
        let call = Call::Check(shared);
        let asked = workers
            .iter()
            .map(|&worker| cluster.ask_patiently::<Vec<Option<String>>>(worker, &call, settings));
        for (worker, faults) in workers.iter().zip(join_all(asked.collect::<Vec<_>>()).await) {
            let faults =
                faults.or_else(
                    |error| if is_unreachable(&error) { Ok(Vec::new()) } else { Err(error) },
                )?;
            for ((file, known), fault) in files.iter_mut().zip(faults) {
                let address = &cluster.0.links[*worker].address;
                *known = known
                    .take()
                    .or(fault.map(|fault| format!("{}: worker {address} {fault}", file.name())));
            }
        }
        Ok(Self(files))
    }

    /// The name of one that only the requestor reads, and that is not as it was.
    pub async fn changed(&self, task: &TaskContext) -> Option<String> {
        for (file, _) in self.0.iter().filter(|(_, fault)| fault.is_some()) {
            let now = async {
                let url = ObjectStoreUrl::parse(&file.store).ok()?;
                let store = task.runtime_env().object_store(&url).ok()?;
                Some(Stamp::new(&url, &store.head(&Path::parse(&file.path).ok()?).await.ok()?))
            };
            // One that is gone fails when it is read, if it is still needed.
            if now.await.is_some_and(|now| now != *file) {
                return Some(file.name());
            }
        }
        None
    }

    pub fn fault(&self, scan: &FileScanConfig) -> Option<&String> {
        stamps(scan).find_map(|file| self.0.get(&file)?.as_ref())
    }

    /// The name of one that some worker cannot read.
    pub fn unreadable(&self) -> Option<String> {
        self.0.iter().find(|(_, fault)| fault.is_some()).map(|(file, _)| file.name())
    }
}
