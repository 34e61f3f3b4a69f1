//! Asking every worker whether it is there, and which tables it has.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use datafusion::common::{DataFusionError, Result, config_err, exec_datafusion_err};
use futures::future::{join_all, try_join_all};
use rex_core::{Observer, Settings};
use serde::de::DeserializeOwned;

use super::Cluster;
use crate::wire::errors::{is_unreachable, message, unreachable};
use crate::wire::manifest::{Holding, Manifest, folder_of};
use crate::wire::messages::{Call, Profile, TICKS, wait_ticks};

/// A statement is planned with the survey that was made for its names, unless that is older.
const FRESH: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Survey {
    made: Instant,
    /// For each worker, what it said, or why it is taken to be down.
    pub workers: Vec<Result<Profile, String>>,
}

impl Survey {
    pub fn live(&self) -> Vec<usize> {
        (0..self.workers.len()).filter(|&worker| self.workers[worker].is_ok()).collect()
    }

    /// Those of the worker that has the fewest.
    pub fn threads(&self) -> Option<usize> {
        self.workers.iter().flatten().map(|profile| profile.threads).min()
    }

    pub fn nobody(&self) -> DataFusionError {
        let reasons: Vec<_> =
            self.workers.iter().filter_map(|worker| worker.clone().err()).collect();
        let reasons = reasons.join("; ");
        // The hang-up can arrive before the bytes that would have shown the mismatch.
        let has_hung_up = ["broken pipe", "reset", "closed", "eof", "cancel"]
            .iter()
            .any(|sign| reasons.to_lowercase().contains(sign));
        let hint = "; a worker hangs up if only one side uses TLS, so check --cluster-ca";
        let hint = if has_hung_up { hint } else { "" };
        exec_datafusion_err!("no worker is left to run the query: {reasons}{hint}")
    }

    fn holdings(&self) -> impl Iterator<Item = (usize, &Holding)> {
        let profiles = self
            .workers
            .iter()
            .enumerate()
            .filter_map(|(at, worker)| Some((at, worker.as_ref().ok()?)));
        profiles.flat_map(|(at, profile)| {
            profile.tables.iter().flatten().map(move |holding| (at, holding))
        })
    }

    /// The latest manifest of each name.
    pub fn manifests(&self) -> BTreeMap<&str, &Manifest> {
        let mut all: Vec<_> =
            self.holdings().filter_map(|(_, holding)| holding.manifest.as_ref()).collect();
        all.sort_by_key(|manifest| manifest.generation);
        all.into_iter().map(|manifest| (&*manifest.name, manifest)).collect()
    }

    /// For each partition of a table, the workers that have its whole file.
    pub fn holders(&self, manifest: &Manifest) -> Vec<Vec<usize>> {
        let folder = folder_of(&manifest.name);
        let own: Vec<_> = self.holdings().filter(|(_, holding)| holding.folder == folder).collect();
        let holders = |(piece, &size): (usize, &u64)| {
            let whole = own
                .iter()
                .filter(|(_, holding)| holding.files.contains(&(manifest.generation, piece, size)));
            whole.map(|(worker, _)| *worker).collect()
        };
        manifest
            .contents
            .iter()
            .flat_map(|contents| contents.sizes.iter().enumerate())
            .map(holders)
            .collect()
    }

    /// Later than any known one, and by the clock also than one on a worker that is down.
    pub fn next_generation(&self, name: &str) -> u64 {
        let known = self.manifests().get(name).map_or(0, |manifest| manifest.generation);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        now.max(known.saturating_add(1 + now % 1000))
    }

    /// The manifests that workers have missed while they were down.
    fn missed(&self) -> Vec<(usize, Manifest)> {
        let (manifests, mut missed) = (self.manifests(), Vec::new());
        for (worker, profile) in self.workers.iter().enumerate() {
            let Ok(Profile { tables: Some(tables), .. }) = profile else { continue };
            let lacks = |manifest: &&Manifest| {
                tables.iter().all(|own| own.manifest.as_ref() != Some(manifest))
            };
            missed.extend(
                manifests
                    .values()
                    .copied()
                    .filter(lacks)
                    .map(|manifest| (worker, manifest.clone())),
            );
        }
        missed
    }
}

impl Cluster {
    /// Gives up after `ticks`, for a call outside any query.
    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        worker: usize,
        call: &Call,
        settings: &Settings,
        ticks: u32,
    ) -> Result<T> {
        let link = &self.0.links[worker];
        tokio::select! {
            biased;
            reply = link.call(call) => reply,
            () = wait_ticks(settings.failure_timeout, ticks) => Err(unreachable(&link.address, "it is silent")),
        }
    }

    /// As [`Self::ask`], for as long as the worker answers pings.
    pub(super) async fn ask_patiently<T: DeserializeOwned>(
        &self,
        worker: usize,
        call: &Call,
        settings: &Settings,
    ) -> Result<T> {
        let silence = async {
            loop {
                wait_ticks(settings.failure_timeout, 1).await;
                self.ask::<()>(worker, &Call::Ping, settings, TICKS - 3).await?;
            }
        };
        tokio::select! {
            reply = self.0.links[worker].call(call) => reply,
            failure = silence => failure,
        }
    }

    pub(super) fn latest(&self) -> Option<Arc<Survey>> {
        self.0.latest.lock().clone()
    }

    pub(super) async fn recent_survey(&self, settings: &Settings) -> Result<Arc<Survey>> {
        self.check_process()?;
        match self.latest().filter(|survey| survey.made.elapsed() < FRESH) {
            Some(survey) => Ok(survey),
            None => self.survey(settings).await,
        }
    }

    pub(super) async fn survey(&self, settings: &Settings) -> Result<Arc<Survey>> {
        self.check_process()?;
        let before = self.latest();
        let profile = async |worker: usize| {
            // One that was down is not waited for again, unless all were.
            let is_suspect = before
                .as_ref()
                .is_some_and(|s| s.workers[worker].is_err() && s.threads().is_some());
            let reply = match is_suspect {
                true => self.ask(worker, &Call::Survey, settings, 1).await,
                false => self.ask_patiently(worker, &Call::Survey, settings).await,
            };
            match reply {
                Err(error) if is_unreachable(&error) => Ok(Err(message(error))),
                other => other.map(Ok),
            }
        };
        let workers: Vec<Result<Profile, _>> =
            try_join_all((0..self.0.links.len()).map(profile).collect::<Vec<_>>()).await?;
        let mut instances = BTreeMap::new();
        for (profile, link) in workers.iter().zip(&self.0.links) {
            if let Some(other) =
                profile.as_ref().ok().and_then(|own| instances.insert(own.instance, &link.address))
            {
                return config_err!(
                    "{other} and {} are the same worker; name it once",
                    link.address
                );
            }
        }
        let survey = Arc::new(Survey { made: Instant::now(), workers });
        let missed: Vec<_> = survey
            .missed()
            .into_iter()
            .map(|(worker, manifest)| (worker, Call::Commit(manifest)))
            .collect();
        // What fails now is found missing again next time.
        join_all(
            missed
                .iter()
                .map(|(worker, call)| self.ask_patiently::<()>(*worker, call, settings))
                .collect::<Vec<_>>(),
        )
        .await;
        *self.0.latest.lock() = Some(Arc::clone(&survey));
        Ok(survey)
    }

    /// Takes a worker to be down until it answers a survey.
    pub(super) fn note_loss(&self, worker: usize, reason: &str) {
        if let Some(survey) = &mut *self.0.latest.lock() {
            Arc::make_mut(survey).workers[worker] = Err(reason.to_owned());
        }
        self.0.missed.lock().push(worker);
    }

    /// Tells of each worker that is down, once for each absence.
    pub(super) fn tell_absences(&self, survey: &Survey, observer: &Observer) {
        let mut missed = self.0.missed.lock();
        missed.retain(|&worker| survey.workers[worker].is_err());
        for (worker, profile) in survey.workers.iter().enumerate() {
            if let (Err(reason), false) = (profile, missed.contains(&worker)) {
                observer.notice(&format!("Going on without a worker: {reason}"));
                missed.push(worker);
            }
        }
    }
}
