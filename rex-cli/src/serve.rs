//! `rex serve`

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use datafusion::prelude::SessionConfig;
use rex_flight::{Credentials, Limits, Options, Server};
use rex_hadoop::Audience;
use rex_sql::Session;

use crate::Extras;
use crate::args::{EngineOptions, size};
use crate::failure::{Failure, note};
use crate::network::{ACCESS, Exposure, address, secret, stop_signals, token};

#[derive(clap::Args)]
pub struct ServeArgs {
    /// The address; port 0 takes a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50051", value_parser = address)]
    listen: SocketAddr,

    #[command(flatten)]
    engine: EngineOptions,

    /// Ask for this user, and the password in REX_PASSWORD or --password-file
    #[arg(long, value_name = "NAME", help_heading = ACCESS)]
    user: Option<String>,

    /// The file that holds the password
    #[arg(long, value_name = "PATH", requires = "user", help_heading = ACCESS)]
    password_file: Option<PathBuf>,

    /// Ask for the bearer token in this file; REX_TOKEN does the same
    #[arg(long, value_name = "PATH", help_heading = ACCESS)]
    token_file: Option<PathBuf>,

    #[command(flatten)]
    exposure: Exposure,

    /// A folder whose files clients may make tables of
    #[arg(long, value_name = "PATH", help_heading = ACCESS)]
    allow_read: Vec<PathBuf>,

    /// A folder that clients may also write to
    #[arg(long, value_name = "PATH", help_heading = ACCESS)]
    allow_write: Vec<PathBuf>,

    /// The longest statement
    #[arg(long, value_name = "SIZE", default_value = "1M", value_parser = size, help_heading = LIMITS)]
    max_statement_size: usize,

    /// How many statements may run at once
    #[arg(long, value_name = "N", default_value = "64", help_heading = LIMITS)]
    max_queries: NonZeroUsize,

    /// The longest that a statement may take; 0 sets no limit
    #[arg(long, value_name = "SECONDS", default_value = "3600", value_parser = seconds, help_heading = LIMITS)]
    query_timeout: Duration,

    /// How long an unused session or prepared statement lasts
    #[arg(long, value_name = "SECONDS", default_value = "28800", value_parser = seconds, help_heading = LIMITS)]
    idle_timeout: Duration,

    /// How long running statements may go on after SIGTERM or Ctrl-C
    #[arg(long, value_name = "SECONDS", default_value = "25", value_parser = seconds, help_heading = LIMITS)]
    drain_timeout: Duration,
}

const LIMITS: &str = "Limits";

fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|number| Duration::try_from_secs_f64(number).ok());
    seconds.ok_or_else(|| "write a number of seconds".to_owned())
}

pub fn run(args: &ServeArgs, extras: &Extras) -> Result<(), Failure> {
    let mut options = args.options()?;
    let scheme = if options.tls.is_some() { "grpc+tls" } else { "grpc" };
    let session = args.engine.session(SessionConfig::new(), extras, Audience::Remote)?;
    let threads = args.engine.resources.threads().min(crate::engine::cores());
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let served = runtime.block_on(async {
        args.engine.equip(&session).await?;
        for table in &args.engine.tables {
            options.table_files.extend(Session::files(&table.path)?);
        }
        let server = Server::bind(&session, options).await.map_err(Failure::Statement)?;
        let signals = stop_signals()?;
        note(&format!("Listening on {scheme}://{}", server.address()?));
        server.run(signals).await.map_err(Failure::Statement)
    });
    runtime.shutdown_background();
    served
}

impl ServeArgs {
    fn options(&self) -> Result<Options, Failure> {
        let credentials = self.credentials()?;
        self.exposure.check(
            self.listen,
            credentials.is_open(),
            "--user with REX_PASSWORD, or REX_TOKEN",
        )?;
        if self.idle_timeout.is_zero() {
            return Err(Failure::Usage("--idle-timeout must be above 0".to_owned()));
        }
        Ok(Options {
            address: self.listen,
            credentials,
            tls: self.exposure.tls()?,
            table_files: Vec::new(),
            readable: self.allow_read.clone(),
            writable: self.allow_write.clone(),
            limits: Limits {
                statement_bytes: self.max_statement_size,
                running_queries: self.max_queries.get(),
                query_time: Some(self.query_timeout).filter(|time| !time.is_zero()),
                idle_time: self.idle_timeout,
                drain_time: self.drain_timeout,
            },
        })
    }

    fn credentials(&self) -> Result<Credentials, Failure> {
        let usage = |message: &str| Err(Failure::Usage(message.to_owned()));
        let password = secret(self.password_file.as_deref(), "REX_PASSWORD")?;
        let user_and_password = match (&self.user, password) {
            (Some(user), _) if user.contains(':') => return usage("--user cannot have a colon"),
            (Some(user), Some(password)) => Some((user.clone(), password)),
            (Some(_), None) => return usage("--user needs REX_PASSWORD or --password-file"),
            (None, Some(_)) => return usage("REX_PASSWORD is set, and needs --user"),
            (None, None) => None,
        };
        Ok(Credentials {
            user_and_password,
            token: token(self.token_file.as_deref(), "REX_TOKEN")?,
        })
    }
}
