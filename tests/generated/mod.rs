//! The engine's main safety net: on generated programs and data, delta equals no_delta.
//!
//! A new fast path needs a production in `program` that reaches it, and its name in `OPERATORS`.
//! `REX_CASES` and `REX_SEED` give a longer or a different search.

mod program;

use std::cell::RefCell;
use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use rex_sql::Params;

use self::program::{Choices, Program};
use crate::support::{
    CLUSTER, DELTA, NO_DELTA, PARALLEL, PARALLEL_CLUSTER, SPILLING, Setup, rows, setting, try_rows,
};

const OPERATORS: [&str; 11] = [
    "DeltaJoinExec",
    "DeltaIndexJoinExec",
    "DeltaAggregateExec",
    "DeltaJoinMergeExec",
    "DeltaJoinSumExec",
    "DeltaJoinArgMinExec",
    "DeltaFilterExec",
    "DeltaUnionExec",
    "DeltaSubqueriesExec",
    "InternedAggregateExec",
    "RerunExec",
];

/// The sorted rows and each iteration's |Δ|, or the kind of error.
type Outcome = Result<(Vec<Vec<String>>, Vec<usize>), String>;

async fn outcome(program: &Program, setup: Setup) -> Outcome {
    let (session, iterations) = setup.observed_session();
    if setup.on_workers && setup.threads > 1 {
        // The shards then go back to their logs after every stratum, as after a failure.
        session.set("rex.reload_handlers", "true").unwrap();
    }
    rows(&session, &program.tables).await;
    match try_rows(&session, &program.query, &Params::new()).await {
        Ok(mut rows) => {
            rows.sort();
            Ok((rows, iterations.lock().iter().map(|iteration| iteration.changed).collect()))
        }
        Err(error) => {
            // Which row fails first is not defined, but the iteration is.
            let message = error.to_string();
            let expected = ["two different rows", "Divide by zero", "overflow", "reached"];
            if !expected.iter().any(|kind| message.contains(kind)) {
                return Err(format!("unexpected with {setup:?}: {message}"));
            }
            Err(format!("failed after {} iterations", iterations.lock().len()))
        }
    }
}

fn search(stream: u64, cases: u64, setups: &[Setup]) -> BTreeMap<&'static str, u64> {
    let cases = setting("REX_CASES", cases);
    let rng_seed = RngSeed::Fixed(2 * setting("REX_SEED", 0) + stream);
    let config = Config {
        cases: cases as u32,
        rng_seed,
        max_shrink_iters: 300,
        failure_persistence: None,
        ..Config::default()
    };
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .thread_stack_size(16 << 20)
        .enable_all()
        .build()
        .unwrap();
    let seen = RefCell::new(BTreeMap::new());
    let count = |what| *seen.borrow_mut().entry(what).or_insert(0) += 1;

    let choices = (prop::collection::vec(any::<u8>(), 100), any::<u64>());
    let result = TestRunner::new(config).run(&choices, |(choices, data_seed)| {
        let program = Program::generate(Choices::new(choices), data_seed);
        runtime.block_on(async {
            let expected = outcome(&program, NO_DELTA).await;
            for &setup in setups {
                prop_assert_eq!(
                    &outcome(&program, setup).await,
                    &expected,
                    "{:?}\n{}",
                    setup,
                    program
                );
            }
            if expected.is_ok_and(|(_, changes)| changes.len() > 2) {
                count("runs of three iterations");
                let explain = format!("{}; EXPLAIN {}", program.tables, program.query);
                let plan = rows(&DELTA.session(), &explain).await.concat().concat();
                OPERATORS.into_iter().filter(|name| plan.contains(name)).for_each(count);
            }
            Ok(())
        })
    });
    result.unwrap_or_else(|failure| {
        panic!("{}", failure.to_string().split("minimal failing input").next().unwrap())
    });

    // Programs that all failed or ended at once would agree too.
    let seen = seen.into_inner();
    assert!(seen["runs of three iterations"] > cases / 4, "{seen:?}");
    seen
}

fn search_on_one_machine(stream: u64) {
    let seen = search(stream, 300, &[DELTA, PARALLEL]);
    assert!(OPERATORS.iter().all(|name| seen.contains_key(name)), "{seen:?}");
}

#[test]
fn delta_equals_no_delta() {
    search_on_one_machine(0);
}

#[test]
fn delta_equals_no_delta_from_another_seed() {
    search_on_one_machine(1);
}

#[test]
fn workers_equal_one_machine() {
    search(0, 16, &[CLUSTER, PARALLEL_CLUSTER]);
}

#[test]
fn state_on_disk_equals_state_in_memory() {
    search(1, 40, &[SPILLING]);
}
