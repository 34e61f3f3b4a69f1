//! A worker's part in one query, which lasts while the requestor keeps its call open and speaks.

use std::sync::Arc;
use std::time::Duration;

use arrow_flight::FlightData;
use datafusion::common::{Result, internal_err};
use futures::stream::{BoxStream, FuturesUnordered};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use rex_physical::to_bytes;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tonic::{Status, Streaming};

use super::Shared;
use super::holdings::Holdings;
use crate::wire::errors::{message, outdated};
use crate::wire::link::{Link, Security};
use crate::wire::messages::{Beat, Call, Fence, Open, TICKS, wait_ticks};
use crate::wire::team::Peers;
use crate::worker::Epoch;

/// A peer is reported a little before the requestor would give it up.
const PEER_PATIENCE: u32 = TICKS - 5;

/// The ticks for which the first such peer is kept back. A worker that is cut off then names all the
/// others at once, which shows that the fault is its own.
const GATHERING: u32 = 2;

/// State is dear to rebuild, so a silent requestor is given longer than a worker.
const REQUESTOR_PATIENCE: u32 = 2 * TICKS;

pub struct Lease {
    pub peers: Arc<Peers>,
    /// Nothing before the first epoch, and once the lease has ended.
    pub epoch: watch::Sender<Option<Arc<Epoch>>>,
    /// Nothing once the lease has ended. The epoch changes only under this lock.
    pub holdings: Mutex<Option<Holdings>>,
}

impl Shared {
    pub fn lease(&self, query: u128) -> Result<Arc<Lease>> {
        self.leases.lock().get(&query).cloned().ok_or_else(outdated)
    }

    pub fn epoch(&self, fence: Fence) -> Result<Arc<Epoch>> {
        let epoch = self.lease(fence.query)?.epoch.borrow().clone();
        epoch.filter(|epoch| epoch.team.fence.epoch == fence.epoch).ok_or_else(outdated)
    }

    pub fn link(&self, address: &str, authority: Option<Vec<u8>>) -> Result<Arc<Link>> {
        let (mut links, key) = (self.links.lock(), (address.to_owned(), authority.clone()));
        if let Some(link) = links.get(&key) {
            return Ok(Arc::clone(link));
        }
        let security = Security { token: self.credentials.token.clone(), authority };
        let link = Arc::new(Link::new(address, &security, &Handle::current())?);
        Ok(Arc::clone(links.entry(key).or_insert(link)))
    }

    /// Gives the worker's side of the call.
    pub fn open_lease(
        self: &Arc<Self>,
        open: Open,
        mut heard: Streaming<FlightData>,
    ) -> Result<BoxStream<'static, Result<FlightData, Status>>> {
        if open.me >= open.addresses.len() {
            return internal_err!("a worker is not in its own team");
        }
        let authority = open.authority.map(|pem| pem.into_vec());
        let links = open.addresses.iter().map(|address| self.link(address, authority.clone()));
        let lease = Arc::new(Lease {
            peers: Peers::new(links.collect::<Result<_>>()?, Some(open.me)),
            epoch: watch::Sender::new(None),
            holdings: Mutex::new(Some(Holdings::default())),
        });
        self.leases.lock().insert(open.query, Arc::clone(&lease));

        let (shared, (beats, mut unsent)) = (Arc::clone(self), mpsc::channel(1));
        tokio::spawn(async move {
            let listening = async {
                while tokio::select! {
                    message = heard.next() => matches!(message, Some(Ok(_))),
                    () = wait_ticks(open.timeout, REQUESTOR_PATIENCE) => false,
                } {}
            };
            tokio::select! {
                () = listening => {}
                () = beat(&lease.peers, open.timeout, &beats) => {}
                () = beats.closed() => {}
            }
            Arc::clone(&shared).end_lease(open.query, lease);
            drop((heard, beats));
            shared.sweep_tasks().await;
        });
        Ok(stream::poll_fn(move |context| unsent.poll_recv(context)).map(Ok).boxed())
    }

    fn end_lease(self: Arc<Self>, query: u128, lease: Arc<Lease>) {
        let (held, epoch) = {
            let mut holdings = lease.holdings.lock();
            (holdings.take(), lease.epoch.send_replace(None))
        };
        self.compute.clone().spawn_blocking(move || {
            epoch.iter().flat_map(|epoch| &epoch.prepared.interrupts).for_each(|stop| stop());
            drop((held, epoch));
            self.leases.lock().remove(&query);
        });
    }
}

async fn beat(peers: &Peers, timeout: Duration, beats: &mpsc::Sender<FlightData>) {
    let others = peers.links.iter().enumerate().filter(|(worker, _)| Some(*worker) != peers.me);
    let mut watched: FuturesUnordered<_> = others
        .map(|(worker, link)| async move { (worker, silence_of(link, timeout).await) })
        .collect();
    let (mut unreachable, mut ticks_known) = (Beat::new(), 0);
    loop {
        ticks_known += u32::from(!unreachable.is_empty());
        let told = if ticks_known > GATHERING { &unreachable[..] } else { &[] };
        if let Ok(bytes) = to_bytes(&told) {
            // If the requestor has not read the last one, this one would tell it no more.
            let _ = beats.try_send(FlightData::new().with_data_body(bytes));
        }
        let gathering = async {
            while let Some(silent) = watched.next().await {
                unreachable.push(silent);
            }
            std::future::pending().await
        };
        tokio::select! {
            () = gathering => {}
            () = wait_ticks(timeout, 1) => {}
        }
    }
}

/// Ends when the worker has not answered for too long, with what went wrong.
async fn silence_of(link: &Link, timeout: Duration) -> String {
    loop {
        wait_ticks(timeout, 1).await;
        let mut reason = format!("cannot reach {}: it is silent", link.address);
        let answer = async {
            while let Err(error) = link.call::<()>(&Call::Ping).await {
                reason = message(error);
                wait_ticks(timeout, 1).await;
            }
        };
        let is_silent = tokio::select! {
            () = answer => false,
            () = wait_ticks(timeout, PEER_PATIENCE) => true,
        };
        if is_silent {
            return reason;
        }
    }
}
