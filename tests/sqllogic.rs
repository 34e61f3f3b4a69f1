//! Runs every file of `slt/` in both modes, on one thread, on several, and on workers.

use async_trait::async_trait;
use rex_sql::{Params, Session};
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Record, Runner};

use crate::handlers::fixtures;
use crate::support::{
    CLUSTER, DELTA, NO_DELTA, NO_DELTA_CLUSTER, PARALLEL, PARALLEL_CLUSTER, PARALLEL_NO_DELTA,
    SPILLING, SPILLING_CLUSTER, Setup, repository, try_rows,
};

struct Database(Session);

#[async_trait]
impl AsyncDB for Database {
    type Error = rex_sql::Error;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Self::Error> {
        let rows = try_rows(&self.0, sql, &Params::new()).await?;
        let types = vec![DefaultColumnType::Any; rows.first().map_or(0, Vec::len)];
        Ok(DBOutput::Rows { types, rows })
    }

    async fn shutdown(&mut self) {}
}

async fn run_files(setup: Setup) {
    let (mut failures, mut queries) = (Vec::new(), 0);
    for file in repository().join("tests/slt").read_dir().unwrap() {
        let mut runner = Runner::new(|| async { Ok(Database(fixtures::session(setup))) });
        for record in sqllogictest::parse_file(file.unwrap().path()).unwrap() {
            queries += usize::from(matches!(record, Record::Query { .. }));
            failures.extend(runner.run_async(record).await.err().map(|error| error.to_string()));
        }
    }
    assert!(queries > 0);
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[tokio::test]
async fn delta_on_one_thread() {
    run_files(DELTA).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn delta_on_several_threads() {
    run_files(PARALLEL).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn delta_with_all_state_on_disk() {
    run_files(SPILLING).await;
}

#[tokio::test]
async fn no_delta_on_one_thread() {
    run_files(NO_DELTA).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_delta_on_several_threads() {
    run_files(PARALLEL_NO_DELTA).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn delta_on_workers() {
    run_files(CLUSTER).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it takes minutes"]
async fn delta_on_workers_with_a_recovery_after_each_iteration() {
    run_files(PARALLEL_CLUSTER).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it takes minutes"]
async fn delta_on_workers_with_recoveries_from_disk() {
    run_files(SPILLING_CLUSTER).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it takes minutes"]
async fn no_delta_on_workers() {
    run_files(NO_DELTA_CLUSTER).await;
}
