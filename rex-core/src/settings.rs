//! The `rex.*` settings.

use std::any::Any;
use std::time::Duration;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};

use crate::handlers::Signature;

/// How a step is evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Operators keep state and are fed only what changed.
    Delta,
    /// DataFusion runs the whole step in every iteration.
    NoDelta,
}

impl Mode {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Delta => "delta",
            Self::NoDelta => "no_delta",
        }
    }
}

/// What a loop does when a worker is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// It goes on from the last complete stratum, of which there are copies.
    Incremental,
    /// It makes no copies, and begins again.
    Restart,
}

impl Recovery {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Incremental => "incremental",
            Self::Restart => "restart",
        }
    }
}

const MOST_PARTITIONS: u64 = 1024;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    pub mode: Mode,
    pub max_iterations: u64,
    pub reload_handlers: bool,
    /// 0 stands for one for each worker.
    pub partitions: usize,
    pub replication: usize,
    pub recovery: Recovery,
    pub failure_timeout: Duration,
    pub optimizer: OptimizerSettings,
}

/// The `rex.optimizer.*` settings, each of which turns a part of the optimizer on or off.
#[derive(Clone, Copy, Debug)]
pub struct OptimizerSettings([bool; Optimization::ALL.len()]);

#[derive(Clone, Copy, Debug)]
pub enum Optimization {
    JoinOrder,
    PredicateOrder,
    FunctionCache,
    PreAggregation,
    ClusterCosts,
}

impl Optimization {
    const ALL: [(Self, &str, &str); 5] = [
        (Self::JoinOrder, "optimizer.join_order", "Orders a step's joins by their cost"),
        (
            Self::PredicateOrder,
            "optimizer.predicate_order",
            "Orders and places the conditions that call deterministic functions",
        ),
        (
            Self::FunctionCache,
            "optimizer.function_cache",
            "Keeps the results of deterministic functions",
        ),
        (Self::PreAggregation, "optimizer.pre_aggregation", "Aggregates before joins and rehashes"),
        (
            Self::ClusterCosts,
            "optimizer.cluster_costs",
            "Chooses broadcast or rehash by the workers' measured speeds",
        ),
    ];
}

impl OptimizerSettings {
    pub fn allows(self, part: Optimization) -> bool {
        self.0[part as usize]
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            mode: Mode::Delta,
            max_iterations: 1_000_000,
            reload_handlers: false,
            partitions: 0,
            replication: 3,
            recovery: Recovery::Incremental,
            failure_timeout: Duration::from_secs(5),
            optimizer: OptimizerSettings([true; Optimization::ALL.len()]),
        }
    }
}

impl Settings {
    pub fn of(options: &ConfigOptions) -> Self {
        options.extensions.get::<Self>().cloned().unwrap_or_default()
    }

    /// Whether a function's results are kept. Those with an annotation depend on more than the
    /// arguments, and `no_delta` is to do all its work again.
    pub fn caches(&self, function: &Signature) -> bool {
        function.is_deterministic()
            && !function.sets_op()
            && self.mode == Mode::Delta
            && self.optimizer.allows(Optimization::FunctionCache)
    }
}

fn whole_number(key: &str, value: &str, least: u64, most: u64) -> Result<u64> {
    value.parse().ok().filter(|number| (least..=most).contains(number)).ok_or_else(|| {
        let limit = if most == u64::MAX { "up".to_owned() } else { format!("to {most}") };
        config_datafusion_err!("rex.{key} is a whole number from {least} {limit}, not '{value}'")
    })
}

fn truth(key: &str, value: &str) -> Result<bool> {
    let parsed = value.to_ascii_lowercase().parse();
    parsed.map_err(|_| config_datafusion_err!("rex.{key} is true or false, not '{value}'"))
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "rex";
}

impl ExtensionOptions for Settings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        if let Some((part, ..)) = Optimization::ALL.iter().find(|(_, name, _)| *name == key) {
            self.optimizer.0[*part as usize] = truth(key, value)?;
            return Ok(());
        }
        match key {
            "mode" => {
                self.mode = [Mode::Delta, Mode::NoDelta]
                    .into_iter()
                    .find(|mode| mode.as_str().eq_ignore_ascii_case(value))
                    .ok_or_else(|| {
                        config_datafusion_err!("rex.mode is 'delta' or 'no_delta', not '{value}'")
                    })?;
            }
            "max_iterations" => self.max_iterations = whole_number(key, value, 1, u64::MAX)?,
            "partitions" => {
                self.partitions = whole_number(key, value, 0, MOST_PARTITIONS)? as usize
            }
            "replication" => self.replication = whole_number(key, value, 1, u64::MAX)? as usize,
            "recovery" => {
                self.recovery = [Recovery::Incremental, Recovery::Restart]
                    .into_iter()
                    .find(|recovery| recovery.as_str().eq_ignore_ascii_case(value))
                    .ok_or_else(|| {
                        config_datafusion_err!(
                            "rex.recovery is 'incremental' or 'restart', not '{value}'"
                        )
                    })?;
            }
            "failure_timeout" => {
                let seconds =
                    value.parse().ok().filter(|seconds| (0.1..=86_400.0).contains(seconds));
                self.failure_timeout = seconds.map(Duration::from_secs_f64).ok_or_else(|| {
                    config_datafusion_err!(
                        "rex.failure_timeout is from 0.1 to 86400 seconds, not '{value}'"
                    )
                })?;
            }
            "reload_handlers" => self.reload_handlers = truth(key, value)?,
            _ => {
                let known: Vec<_> = self.entries().into_iter().map(|entry| entry.key).collect();
                return config_err!("there is no setting rex.{key}; try {}", known.join(", "));
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |key: &str, value: String, description| ConfigEntry {
            key: format!("{}.{key}", Self::PREFIX),
            value: Some(value),
            description,
        };
        let switches = Optimization::ALL.map(|(part, key, description)| {
            entry(key, self.optimizer.allows(part).to_string(), description)
        });
        let general = [
            entry(
                "mode",
                self.mode.as_str().to_owned(),
                "'delta' feeds a step only what changed; 'no_delta' runs all of it every iteration",
            ),
            entry(
                "max_iterations",
                self.max_iterations.to_string(),
                "A fixpoint that is still changing after this many iterations fails",
            ),
            entry(
                "reload_handlers",
                self.reload_handlers.to_string(),
                "Tests handlers, by saving and restoring their state after every iteration",
            ),
            entry(
                "partitions",
                self.partitions.to_string(),
                "How many parts a query's rows are split into on a cluster; 0 is one for each worker",
            ),
            entry(
                "replication",
                self.replication.to_string(),
                "On how many workers each partition of a loop or stored table is kept",
            ),
            entry(
                "recovery",
                self.recovery.as_str().to_owned(),
                "Whether a loop that loses a worker goes on ('incremental') or begins again ('restart')",
            ),
            entry(
                "failure_timeout",
                self.failure_timeout.as_secs_f64().to_string(),
                "The seconds within which a silent worker is given up",
            ),
        ];
        general.into_iter().chain(switches).collect()
    }
}
