//! Keeps each worker in a query, and notices when one is lost.
//!
//! A worker is lost when its call breaks, when it falls silent, or when other workers cannot reach
//! it. It never comes back to the same query.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_flight::FlightData;
use datafusion::common::Result;
use datafusion::common::runtime::JoinSet;
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use rex_physical::{from_bytes, to_bytes};
use tokio::sync::watch;

use super::Cluster;
use super::survey::Survey;
use crate::wire::errors::{message, unreachable};
use crate::wire::link::Link;
use crate::wire::messages::{Beat, Open, TICKS, wait_ticks};

/// A worker's last word may be one tick older than its failure.
const PATIENCE: u32 = TICKS - 2;

#[derive(Clone, PartialEq)]
pub enum Health {
    Joining,
    Live,
    Lost(String),
}

/// Dropping it ends the query on every worker.
pub struct Watch {
    health: Arc<watch::Sender<Vec<Health>>>,
    _calls: JoinSet<()>,
}

impl Watch {
    pub async fn open(
        cluster: &Cluster,
        survey: &Survey,
        query: u128,
        timeout: Duration,
    ) -> Result<Self> {
        let health = survey.workers.iter().map(|worker| {
            worker.as_ref().map_or_else(|why| Health::Lost(why.clone()), |_| Health::Joining)
        });
        let (health, mut calls) =
            (Arc::new(watch::Sender::new(health.collect::<Vec<_>>())), JoinSet::new());
        let heard = Arc::new(Mutex::new(vec![Instant::now(); survey.workers.len()]));
        for me in survey.live() {
            let addresses = cluster.0.links.iter().map(|link| link.address.clone()).collect();
            let authority = cluster.0.security.authority.clone().map(Into::into);
            let open = to_bytes(&Open { query, addresses, me, authority, timeout })?;
            let call = Call {
                link: Arc::clone(&cluster.0.links[me]),
                worker: me,
                health: Arc::clone(&health),
                heard: Arc::clone(&heard),
                timeout,
            };
            calls.spawn_on(call.keep_up(open), &cluster.0.handle);
        }
        let _ = health.subscribe().wait_for(|all| !all.contains(&Health::Joining)).await;
        Ok(Self { health, _calls: calls })
    }

    pub fn health(&self) -> Vec<Health> {
        self.health.borrow().clone()
    }

    /// Ends when one of `workers` is lost.
    pub async fn loss_among(&self, workers: &[usize]) {
        let _ = self
            .health
            .subscribe()
            .wait_for(|all| workers.iter().any(|&one| all[one] != Health::Live))
            .await;
    }
}

struct Call {
    link: Arc<Link>,
    worker: usize,
    health: Arc<watch::Sender<Vec<Health>>>,
    /// When each worker last spoke.
    heard: Arc<Mutex<Vec<Instant>>>,
    timeout: Duration,
}

impl Call {
    async fn keep_up(self, open: Vec<u8>) {
        let mut changes = self.health.subscribe();
        let failure = tokio::select! {
            Err(error) = self.listen(open) => message(error),
            _ = changes.wait_for(|all| matches!(all[self.worker], Health::Lost(_))) => return,
        };
        self.health.send_modify(|all| all[self.worker] = Health::Lost(failure));
    }

    async fn within_patience<T>(
        &self,
        work: impl Future<Output = Result<T, tonic::Status>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            outcome = work => outcome.map_err(|status| self.link.failed(status)),
            () = wait_ticks(self.timeout, PATIENCE) => Err(unreachable(&self.link.address, "it is silent")),
        }
    }

    async fn listen(&self, open: Vec<u8>) -> Result<std::convert::Infallible> {
        // The connection goes on reading this stream after the call is dropped, unless it ends.
        let (timeout, (_alive, ended)) = (self.timeout, tokio::sync::oneshot::channel::<()>());
        let ticks =
            stream::repeat(()).then(move |()| wait_ticks(timeout, 1)).map(|()| FlightData::new());
        let said = stream::iter([FlightData::new().with_data_body(open)])
            .chain(ticks)
            .take_until(ended)
            .boxed();
        let mut flight = self.link.flight();
        let mut beats = self
            .within_patience(flight.do_exchange(self.link.request(said)).boxed())
            .await?
            .into_inner();
        while let Some(beat) = self.within_patience(beats.message()).await? {
            let beat = from_bytes(&beat.data_body)?;
            self.heard.lock()[self.worker] = Instant::now();
            self.health.send_if_modified(|all| self.hear(beat, all));
        }
        Err(unreachable(&self.link.address, "it has left the query"))
    }

    fn hear(&self, mut beat: Beat, all: &mut [Health]) -> bool {
        if all[self.worker] != Health::Live {
            let was_joining = all[self.worker] == Health::Joining;
            was_joining.then(|| all[self.worker] = Health::Live);
            return was_joining;
        }
        beat.retain(|(other, _)| all.get(*other) == Some(&Health::Live));
        let (address, heard) = (&self.link.address, self.heard.lock());
        let speaks =
            |one: usize| all[one] == Health::Live && heard[one].elapsed() < self.timeout / 2;
        let others = (0..all.len()).filter(|&one| one != self.worker && speaks(one)).count();
        let missed = beat.iter().filter(|(other, _)| speaks(*other)).count();
        // One that misses most of those that the requestor hears is itself the one cut off.
        if missed > 1 && 2 * missed > others {
            let reason = &beat[0].1;
            all[self.worker] =
                Health::Lost(format!("{address} is cut off from the other workers ({reason})"));
            return true;
        }
        beat.iter().for_each(|(other, reason)| {
            all[*other] = Health::Lost(format!("{reason}, says {address}"))
        });
        !beat.is_empty()
    }
}
