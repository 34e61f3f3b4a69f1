//! The workers' speeds, which are measured when a plan first depends on them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rex_core::Settings;
use rex_physical::shard::Machine;

use super::Cluster;
use super::survey::Survey;
use crate::wire::messages::Call;

const FRESH: Duration = Duration::from_secs(600);

pub struct Calibration {
    made: Instant,
    instances: Vec<u128>,
    machines: Arc<[Machine]>,
}

impl Cluster {
    /// Nothing if a worker cannot tell. The query then finds out what is wrong with it.
    pub(super) async fn machines(
        &self,
        survey: &Survey,
        settings: &Settings,
    ) -> Option<Arc<[Machine]>> {
        let instances = Vec::from_iter(survey.workers.iter().flatten().map(|own| own.instance));
        if let Some(known) = &*self.0.calibration.lock()
            && known.instances == instances
            && known.made.elapsed() < FRESH
        {
            return Some(Arc::clone(&known.machines));
        }
        let (live, mut machines) = (survey.live(), Vec::new());
        // One at a time, or each would measure the others' traffic.
        for &worker in &live {
            let others = live.iter().filter(|&&other| other != worker);
            let call = Call::Calibrate {
                others: others.map(|&other| self.0.links[other].address.clone()).collect(),
                authority: self.0.security.authority.clone().map(Into::into),
            };
            machines.push(self.ask_patiently(worker, &call, settings).await.ok()?);
        }
        let machines: Arc<[Machine]> = machines.into();
        *self.0.calibration.lock() =
            Some(Calibration { made: Instant::now(), instances, machines: Arc::clone(&machines) });
        Some(machines)
    }
}
