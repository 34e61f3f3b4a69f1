//! A session as the command line describes it.

use std::num::NonZeroUsize;

use datafusion::prelude::{SessionConfig, SessionContext};
use rex_flight::{Cluster, Security};
use rex_hadoop::{Audience, Hadoop};
use rex_sql::Session;

use crate::args::{EngineOptions, Resources};
use crate::failure::{Failure, note};
use crate::network::{cluster_token, read};
use crate::{Extras, pages};

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

impl Resources {
    pub fn threads(&self) -> usize {
        self.threads.map_or_else(cores, |threads| threads.get().into())
    }

    pub fn session(
        &self,
        config: SessionConfig,
        extras: &Extras,
        audience: Audience,
    ) -> Result<Session, Failure> {
        if self.memory_limit.is_some() {
            pages::allow_huge(false);
        }
        let config = config.with_information_schema(true).with_target_partitions(self.threads());
        let context =
            SessionContext::new_with_config_rt(config, Session::runtime(self.memory_limit)?);
        let session = Session::from_context(context);
        let hadoop = Hadoop::new(self.classpath.as_deref(), self.threads(), audience)
            .map_err(|error| Failure::Usage(rex_sql::Error::from(error).to_string()))?;
        for handler in hadoop.handlers().iter().chain(&extras.handlers) {
            session.register_handler(handler.clone())?;
        }
        Ok(session)
    }
}

impl EngineOptions {
    /// It has no tables or workers yet.
    pub fn session(
        &self,
        config: SessionConfig,
        extras: &Extras,
        audience: Audience,
    ) -> Result<Session, Failure> {
        let session = self.resources.session(config, extras, audience)?;
        for (key, value) in &self.settings {
            let refused = |error| Failure::Usage(format!("--set {key}: {error}"));
            session.set(key, value).map_err(refused)?;
        }
        Ok(session)
    }

    /// Gives the session its tables and workers.
    pub async fn equip(&self, session: &Session) -> Result<(), Failure> {
        let has_table = |key| self.tables.iter().any(|table| option_of(&table.name, key).is_some());
        if let Some((key, _)) = self.readings.iter().find(|(key, _)| !has_table(key)) {
            return Err(Failure::Usage(format!(
                "--read {key} names no table of -t; write NAME.OPTION=VALUE, as in edges.header=false"
            )));
        }
        if !self.workers.is_empty() {
            let token = cluster_token(self.cluster_token_file.as_deref())?;
            let security =
                Security { token, authority: self.cluster_ca.as_deref().map(read).transpose()? };
            let cluster = Cluster::new(&self.workers, security)
                .map_err(|error| Failure::Usage(error.to_string()))?;
            let sets_threads =
                self.settings.iter().any(|(key, _)| key.ends_with("target_partitions"));
            cluster.attach(session, self.resources.threads.is_some() || sets_threads).await?;
        }
        for (at, table) in self.tables.iter().enumerate() {
            if self.tables[..at].iter().any(|other| other.name == table.name) {
                return Err(Failure::Usage(format!(
                    "-t names {} twice; for several files, give a folder or a glob",
                    table.name
                )));
            }
            let columns: Vec<_> = table.columns.iter().map(String::as_str).collect();
            let options = self
                .readings
                .iter()
                .filter_map(|(key, value)| Some((option_of(&table.name, key)?, value.as_str())));
            let options: Vec<_> = options.collect();
            let notes = session.register_with(&table.name, &table.path, &columns, &options).await;
            let help = format!("\n  help: write --read {}.OPTION=VALUE", table.name);
            let notes = notes.map_err(|error| match error.to_string() {
                text if text.contains("give the option") => Failure::Statement(text + &help),
                text => Failure::Statement(text),
            })?;
            notes.iter().for_each(|text| note(&format!("Note: {text}")));
        }
        Ok(())
    }
}

fn option_of<'a>(table: &str, key: &'a str) -> Option<&'a str> {
    key.strip_prefix(table)?.strip_prefix('.')
}
