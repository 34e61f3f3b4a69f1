//! `rex worker`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;

use datafusion::prelude::SessionConfig;
use futures::StreamExt;
use rex_flight::{Worker, WorkerOptions};
use rex_hadoop::Audience;

use crate::args::Resources;
use crate::engine::cores;
use crate::failure::{Failure, note};
use crate::network::{ACCESS, Exposure, address, cluster_token, stop_signals};
use crate::runner::STACK_BYTES;
use crate::{Extras, pages};

#[derive(clap::Args)]
pub struct WorkerArgs {
    /// The address; port 0 takes a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50061", value_parser = address)]
    listen: SocketAddr,

    /// The folder for its share of the partitioned tables
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,

    #[command(flatten)]
    resources: Resources,

    /// Ask for the token in this file; REX_CLUSTER_TOKEN does the same
    #[arg(long, value_name = "PATH", help_heading = ACCESS)]
    cluster_token_file: Option<PathBuf>,

    #[command(flatten)]
    exposure: Exposure,

    /// A folder or object-store URL whose files it may read; a requestor sends all others
    #[arg(long, value_name = "PATH", help_heading = ACCESS)]
    allow_read: Vec<PathBuf>,

    /// Run the Python functions that requestors send, which can do all that this process can
    #[arg(long, help_heading = ACCESS)]
    allow_python: bool,
}

pub fn run(args: &WorkerArgs, extras: &Extras) -> Result<(), Failure> {
    let token = cluster_token(args.cluster_token_file.as_deref())?;
    args.exposure.check(args.listen, token.is_none(), "REX_CLUSTER_TOKEN")?;
    let unpack = match (&extras.unpack, args.allow_python) {
        (Some(unpack), true) => Ok(unpack.clone()),
        (Some(_), false) => Err("it was not started with --allow-python"),
        (None, false) => Err("only the Python package's rex worker --allow-python can run that"),
        (None, true) => {
            return Err(Failure::Usage(
                "--allow-python needs the rex command of the Python package".to_owned(),
            ));
        }
    };
    let (address, tls) = (args.listen, args.exposure.tls()?);
    let scheme = if tls.is_some() { "grpc+tls" } else { "grpc" };
    let options = WorkerOptions {
        address,
        token,
        tls,
        readable: args.allow_read.clone(),
        data: args.data.clone(),
        unpack,
    };
    pages::allow_huge(false);
    let session = args.resources.session(SessionConfig::new(), extras, Audience::Remote)?;
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.worker_threads(args.resources.threads().min(cores())).thread_name("rex-io");
    // Streams that were stopped one by one would seem to their readers to have ended well.
    let runtime = Box::leak(Box::new(runtime.thread_stack_size(STACK_BYTES).enable_all().build()?));
    if args.resources.memory_limit.is_none() {
        let pool = Arc::clone(&session.context().runtime_env().memory_pool);
        runtime.spawn(pages::follow_state(pool));
    }
    runtime.block_on(async {
        let worker = Worker::bind(&session, options).await.map_err(Failure::Statement)?;
        let mut signals = pin!(stop_signals()?);
        note(&format!("Listening on {scheme}://{}", worker.address()?));
        tokio::select! {
            served = worker.run() => served.map_err(Failure::Statement),
            _ = signals.next() => Ok(()),
        }
    })
}
