//! The example programs against plain sequential implementations.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use rex_sql::{Params, Session};

use crate::support::{
    CLUSTER, DELTA, NO_DELTA, PARALLEL, Random, SPILLING, Setup, example, try_rows,
};

const SETUPS: [Setup; 5] = [
    DELTA,
    Setup { batch_size: 16, ..PARALLEL },
    NO_DELTA,
    CLUSTER,
    Setup { batch_size: 16, ..SPILLING },
];
const VERTICES: usize = 400;

/// (src, dst, weight), with hubs, repeats, self-loops, sinks and several components.
pub fn graph() -> Vec<[usize; 3]> {
    let mut random = Random(7);
    let edge = |_| {
        let (island, reach) = (random.below(4) * 100, 1 + random.below(100));
        [island + random.below(90), island + random.below(reach), 1 + random.below(20)]
    };
    (0..1200).map(edge).collect()
}

fn integers(values: impl Iterator<Item = usize>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values.map(|value| value as i64)))
}

pub fn register_edges(session: &Session, edges: &[[usize; 3]]) {
    let column = |at: usize| integers(edges.iter().map(|edge| edge[at]));
    let batch =
        RecordBatch::try_from_iter([("src", column(0)), ("dst", column(1)), ("weight", column(2))]);
    session.context().register_batch("edges", batch.unwrap()).unwrap();
}

async fn by_id(session: &Session, sql: &str, params: Params) -> BTreeMap<usize, Vec<f64>> {
    let rows = try_rows(session, sql, &params).await.unwrap();
    let numbers =
        |row: &[String]| row.iter().map(|cell| cell.parse().unwrap_or(f64::NAN)).collect();
    rows.iter().map(|row| (row[0].parse().unwrap(), numbers(&row[1..]))).collect()
}

async fn on_graph(setup: Setup, sql: &str, params: Params) -> BTreeMap<usize, Vec<f64>> {
    let session = setup.session();
    register_edges(&session, &graph());
    by_id(&session, sql, params).await
}

fn vertices(edges: &[[usize; 3]]) -> Vec<usize> {
    (0..VERTICES).filter(|vertex| edges.iter().any(|edge| edge[..2].contains(vertex))).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn pagerank_agrees_with_power_iteration() {
    let (edges, mut degrees, mut ranks) = (graph(), vec![0.0; VERTICES], vec![0.15; VERTICES]);
    edges.iter().for_each(|edge| degrees[edge[0]] += 1.0);
    for _ in 0..300 {
        let mut next = vec![0.15; VERTICES];
        edges.iter().for_each(|&[src, dst, _]| next[dst] += 0.85 * ranks[src] / degrees[src]);
        ranks = next;
    }
    for (tolerance, error) in [("TOLERANCE 1e-4", 1e-2), ("", 1e-10)] {
        let sql = example("pagerank").replace("TOLERANCE 1e-4", tolerance).replace("LIMIT 10", "");
        for setup in SETUPS {
            let found = on_graph(setup, &sql, Params::new()).await;
            assert!(found.keys().eq(&vertices(&edges)));
            assert!(
                found.iter().all(|(&id, row)| (row[0] / ranks[id] - 1.0).abs() < error),
                "{setup:?}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn shortest_paths_agree_with_dijkstra() {
    let (edges, source) = (graph(), graph()[0][0]);
    let (mut distances, mut queue) = (BTreeMap::new(), BinaryHeap::from([Reverse((0, source))]));
    while let Some(Reverse((distance, vertex))) = queue.pop() {
        if *distances.entry(vertex).or_insert(distance) == distance {
            let onward =
                edges.iter().filter(|edge| edge[0] == vertex && !distances.contains_key(&edge[1]));
            queue.extend(onward.map(|edge| Reverse((distance + edge[2], edge[1]))));
        }
    }
    assert!(distances.len() > 20);
    for setup in SETUPS {
        let params = Params::new().with_text("source", source.to_string());
        let found = on_graph(setup, &example("shortest_paths"), params).await;
        assert!(found.iter().map(|(id, row)| (*id, row[1] as usize)).eq(distances.clone()));
        for (&id, row) in found.iter().filter(|(id, _)| **id != source) {
            let via = row[0] as usize;
            assert!(edges.contains(&[via, id, distances[&id] - distances[&via]]));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn components_agree_with_union_find() {
    let (edges, mut parents) = (graph(), (0..VERTICES).collect::<Vec<_>>());
    let root = |parents: &[usize], mut vertex: usize| {
        while parents[vertex] != vertex {
            vertex = parents[vertex];
        }
        vertex
    };
    for edge in &edges {
        let (a, b) = (root(&parents, edge[0]), root(&parents, edge[1]));
        parents[a.max(b)] = a.min(b);
    }
    let labels: BTreeMap<_, _> =
        vertices(&edges).into_iter().map(|v| (v, vec![root(&parents, v) as f64])).collect();
    for setup in SETUPS {
        assert_eq!(on_graph(setup, &example("components"), Params::new()).await, labels);
    }
}

pub fn register_points(session: &Session) -> Vec<[f64; 2]> {
    let mut random = Random(11);
    let points: Vec<_> =
        (0..700).map(|_| [(); 2].map(|()| random.below(100_000) as f64 / 97.0)).collect();
    let column = |at: usize| {
        Arc::new(Float64Array::from_iter_values(points.iter().map(|p| p[at]))) as ArrayRef
    };
    let batch = RecordBatch::try_from_iter([
        ("id", integers(0..points.len())),
        ("x", column(0)),
        ("y", column(1)),
    ]);
    session.context().register_batch("points", batch.unwrap()).unwrap();
    points
}

fn lloyd(points: &[[f64; 2]], k: usize) -> Vec<[f64; 2]> {
    let mut centres = points[..k].to_vec();
    loop {
        let mut sums = vec![[0.0; 3]; k];
        for [x, y] in points {
            let distance =
                |at: &usize| (x - centres[*at][0]).powi(2) + (y - centres[*at][1]).powi(2);
            let sum = &mut sums[(0..k).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap()];
            *sum = [sum[0] + x, sum[1] + y, sum[2] + 1.0];
        }
        let moved: Vec<_> = sums.iter().map(|[x, y, n]| [x / n, y / n]).collect();
        if std::mem::replace(&mut centres, moved) == centres {
            return centres;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn kmeans_agrees_with_lloyd() {
    for setup in SETUPS {
        let session = setup.session();
        let centres = lloyd(&register_points(&session), 12);
        let found = by_id(&session, &example("kmeans"), Params::new().with_value("k", 12)).await;
        assert_eq!(found.len(), centres.len());
        for (found, expected) in found.values().flatten().zip(centres.as_flattened()) {
            assert!((found - expected).abs() < 1e-8, "{setup:?}");
        }
    }
}
