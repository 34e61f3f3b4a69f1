"""Plans that follow the workers' measured speeds."""

from contextlib import closing

from answers import operators, plan, tuples
from networks import ProxiedCluster


def walk(walkers: int, steps: int) -> str:
    """Rehashing moves the wide rows of the walkers. A broadcast has each worker index all."""
    return f"""WITH t (id, k, a, b, c, d, e, f) AS (
                 SELECT value, value * 3 % {steps}, 1, 2, 3, 4, 5, 6 FROM range({walkers}))
               UNION UNTIL FIXPOINT BY id OR AFTER 3 ITERATIONS (
                 SELECT id, (k + step) % {steps}, b, c, d, e, f, a + step
                 FROM t JOIN (SELECT value AS k, value % 3 AS step FROM range({steps}))
                   steps USING (k))"""


def test_the_bandwidth_decides_between_broadcast_and_rehash(tmp_path):
    with closing(ProxiedCluster(tmp_path)) as cluster:
        cluster.add()
        cluster.add()
        fast = plan(cluster, walk(300_000, 2_000_000))
        for proxy in cluster.proxies.values():
            proxy.bytes_per_second = 200_000
        slow = plan(cluster, walk(300_000, 2_000_000))
    assert "against broadcast once" in fast
    assert operators(fast, "DeltaExchangeExec")
    assert "against rehash" in slow
    assert not operators(slow, "DeltaExchangeExec")


def test_either_choice_gives_the_same_rows(cluster, alone):
    sql, off = walk(2000, 50), "--set=rex.optimizer.cluster_costs=false"
    assert "against rehash" in plan(cluster, sql)
    assert operators(plan(cluster, sql, off), "DeltaExchangeExec")
    expected = tuples(alone.rows("-c", sql))
    assert tuples(cluster.rows("-c", sql)) == tuples(cluster.rows(off, "-c", sql)) == expected
