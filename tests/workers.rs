//! Three real worker processes that have the tests' handlers. Each is this program, run again.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use rex_flight::{Cluster, Security, Worker, WorkerOptions};
use rex_sql::Session;

use crate::handlers::fixtures;
use crate::support::SPILLING;

const STARTED_AS_WORKER: &str = "REX_TEST_WORKER_THREADS";

/// In place of a number of threads, for a worker that spills all that it can.
const SPILLS: &str = "spills";

/// The children are kept for their standard input, whose end stops them.
type Workers = LazyLock<(Vec<Child>, Cluster)>;
static WORKERS: Workers = LazyLock::new(|| start_all(["1", "2", "3"]));
static SPILLING_WORKERS: Workers = LazyLock::new(|| start_all([SPILLS; 3]));

fn start_all(threads: [&str; 3]) -> (Vec<Child>, Cluster) {
    let (children, addresses): (_, Vec<_>) = threads.into_iter().map(start).unzip();
    (children, Cluster::new(&addresses, Security::default()).unwrap())
}

fn start(threads: &str) -> (Child, String) {
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["workers::serve", "--exact", "--ignored", "--nocapture"])
        .env(STARTED_AS_WORKER, threads)
        .env_remove("REX_CLUSTER_TOKEN")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let first = lines.next().unwrap();
    std::thread::spawn(move || lines.for_each(|line| eprintln!("a worker says: {line}")));
    (child, first.strip_prefix("Listening on grpc://").expect(&first).to_owned())
}

pub fn attach(session: &Session, spills: bool) {
    let workers = if spills { &SPILLING_WORKERS } else { &WORKERS };
    let attach = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(workers.1.attach(session, true)).unwrap();
    };
    // The caller may be inside a runtime.
    std::thread::scope(|scope| scope.spawn(attach).join().unwrap());
}

#[test]
#[ignore = "it is the body of a worker process"]
fn serve() {
    let Ok(threads) = std::env::var(STARTED_AS_WORKER) else { return };
    std::thread::spawn(|| {
        std::io::stdin().lines().count();
        std::process::exit(0);
    });
    if threads == SPILLS {
        return serve_spilling();
    }
    let arguments = ["rex", "worker", "--listen", "127.0.0.1:0", "--threads", &threads];
    assert_eq!(rex_cli::main_with_handlers(arguments.map(Into::into), fixtures::all()), 0);
}

#[tokio::main]
async fn serve_spilling() {
    let options = WorkerOptions {
        address: ([127, 0, 0, 1], 0).into(),
        token: None,
        tls: None,
        readable: Vec::new(),
        data: None,
        unpack: Err("it has no Python"),
    };
    let worker = Worker::bind(&fixtures::session(SPILLING), options).await.unwrap();
    eprintln!("Listening on grpc://{}", worker.address().unwrap());
    worker.run().await.unwrap();
}
