//! The settings and functions with which a worker runs one query.

use std::sync::Arc;

use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionConfig;
use rex_core::Settings;
use rex_core::handlers::Handler;
use rex_sql::cluster::{find_handler, worker_state};

use super::{Interrupt, Shared};
use crate::wire::codec::Reader;
use crate::wire::errors::message;
use crate::wire::messages::{Setup, Wanted};

pub struct Prepared {
    pub state: SessionState,
    pub reader: Reader,
    pub interrupts: Vec<Interrupt>,
}

impl Shared {
    /// It may run a handler's own code, and so take long.
    pub fn prepare(&self, setup: &Setup) -> Result<Prepared> {
        let mut config = SessionConfig::new().with_option_extension(Settings::default());
        for (key, value) in &setup.settings {
            config.options_mut().set(key, value)?;
        }
        let config = config.with_target_partitions(self.template.config().target_partitions());
        let mut interrupts = Vec::new();
        let handlers = setup
            .handlers
            .iter()
            .map(|wanted| self.handler(wanted, &mut interrupts))
            .collect::<Result<Arc<[_]>>>()?;
        let state = worker_state(config, Arc::clone(self.template.runtime_env()), &handlers)?;
        Ok(Prepared { reader: Reader { task: state.task_ctx(), handlers }, state, interrupts })
    }

    fn handler(
        &self,
        Wanted { name, signature, code, origin }: &Wanted,
        interrupts: &mut Vec<Interrupt>,
    ) -> Result<Handler> {
        let found = match (code, &self.unpack) {
            (Some(_), Err(reason)) => {
                return config_err!("{name} is written in Python, and {reason}");
            }
            (Some(code), Ok(unpack)) => {
                let (handler, interrupt) = unpack(code).map_err(|error| {
                    config_datafusion_err!("it cannot load {name}: {}", message(error))
                })?;
                interrupts.push(interrupt);
                Some(handler)
            }
            (None, _) => match origin {
                Some((template, constants)) => find_handler(self.template.config(), template)
                    .map(|template| template.bound(constants))
                    .transpose()
                    .map_err(|error| config_datafusion_err!("{}", message(error)))?,
                None => find_handler(self.template.config(), name),
            },
        };
        match found {
            None => config_err!("it has no function {name}; start a worker that is built with it"),
            Some(own) if Wanted::signature_of(&own) != *signature => {
                config_err!(
                    "it has {name}{}, and the requestor has {name}{signature}",
                    Wanted::signature_of(&own)
                )
            }
            Some(own) => Ok(own),
        }
    }
}
