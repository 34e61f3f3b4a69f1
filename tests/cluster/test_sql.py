"""Ordinary SQL on workers, against SQLite, wherever the tables come from."""

import random
import sqlite3
from contextlib import closing

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from answers import operators, plan
from workers import Cluster

# So that small tables are rehashed and joined as large ones are.
AS_IF_LARGE = [
    "--set=datafusion.execution.batch_size=64",
    "--set=datafusion.optimizer.hash_join_single_partition_threshold=0",
    "--set=datafusion.optimizer.hash_join_single_partition_threshold_rows=0",
]

QUERIES = {
    "totals": "SELECT count(*), count(customer), sum(amount), min(day), max(day) FROM orders",
    "groups": "SELECT customer, count(*), sum(amount) FROM orders GROUP BY customer",
    "distinct": "SELECT day, count(DISTINCT customer), sum(amount) FROM orders GROUP BY day",
    "join": """SELECT city, sum(amount) FROM orders JOIN customers c ON c.id = customer
               GROUP BY city HAVING count(*) > 5""",
    "left join": """SELECT c.id, count(o.id) FROM customers c
                    LEFT JOIN orders o ON o.customer = c.id GROUP BY c.id""",
    "full join": "SELECT o.id, city FROM orders o FULL JOIN customers c ON c.id = customer",
    "anti join": """SELECT id FROM customers c
                    WHERE NOT EXISTS (SELECT 1 FROM orders WHERE customer = c.id)""",
    "not in": "SELECT count(*) FROM customers WHERE id NOT IN (SELECT customer FROM orders)",
    "inequality": """SELECT c.id, count(o.id) FROM customers c
                     LEFT JOIN orders o ON o.amount < c.id - 100 GROUP BY c.id""",
    "self join": """SELECT a.day, count(*) FROM orders a
                    JOIN orders b ON a.customer = b.customer AND a.day = b.day GROUP BY a.day""",
    "subquery": "SELECT id FROM orders WHERE amount > (SELECT avg(amount) FROM orders)",
    "window": """SELECT id, sum(amount) OVER (PARTITION BY customer ORDER BY id),
                        rank() OVER (ORDER BY amount) FROM orders""",
    "sets": """SELECT customer FROM orders UNION SELECT id FROM customers
               EXCEPT SELECT amount FROM orders WHERE day = 1""",
    "top": "SELECT id, amount FROM orders ORDER BY amount DESC, id LIMIT 7 OFFSET 3",
    "limit": "SELECT count(*) FROM (SELECT * FROM orders WHERE amount > 5 LIMIT 100)",
    "sorted": "SELECT day, id FROM orders ORDER BY day, id DESC",
    "nothing": "SELECT day, count(*) FROM orders WHERE amount % 2 = 5 GROUP BY day",
    "recursive": """WITH RECURSIVE chain (id) AS (
                      SELECT 1 UNION ALL SELECT 2 * c.id FROM customers c JOIN chain USING (id))
                    SELECT * FROM chain""",
}
ORDERED = {"top", "sorted"}


def make_tables() -> dict[str, pa.Table]:
    rng = random.Random(0)
    orders = [
        {
            "id": at,
            "customer": rng.choice([None, *range(20, 220)]),
            "amount": rng.randrange(500),
            "day": rng.randrange(9),
        }
        for at in range(1200)
    ]
    customers = [{"id": at, "city": rng.choice([None, *"abcdé"])} for at in range(200)]
    return {"orders": pa.Table.from_pylist(orders), "customers": pa.Table.from_pylist(customers)}


@pytest.fixture(scope="module")
def sqlite():
    with closing(sqlite3.connect(":memory:")) as connection:
        for name, table in make_tables().items():
            table.to_pandas().to_sql(name, connection, index=False)
        yield connection


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for name, table in make_tables().items():
        (folder / name).mkdir()
        for at, batch in enumerate(table.to_batches(len(table) // 4)):
            pq.write_table(pa.table(batch), folder / name / f"{at}.parquet", row_group_size=100)
    return folder


@pytest.fixture(scope="module", params=["shared", "shared and large", "sent", "stored"])
def run(request, files):
    """Gives the rows of a query, for each way in which workers can get its tables."""
    with closing(Cluster(files)) as cluster:
        allowed = ["--allow-read", files] if "shared" in request.param else []
        for _ in range(3):
            cluster.add("--threads", 2, *allowed)
        options = [f"--table={name}={files / name}" for name in ("orders", "customers")]
        if request.param == "stored":
            create = """CREATE TABLE orders PARTITIONED BY (customer) AS SELECT * FROM o;
                         CREATE TABLE customers PARTITIONED BY (id) AS SELECT * FROM c"""
            cluster.rows("-t", "o=orders", "-t", "c=customers", "-c", create, cwd=files)
            options = []
        options += AS_IF_LARGE if request.param != "shared" else []
        assert operators(plan(cluster, QUERIES["join"], *options), "NetworkShuffleExec")
        yield lambda sql: cluster.rows(*options, "-c", sql)


@pytest.mark.parametrize("name", QUERIES)
def test_a_query(run, sqlite, name):
    rows = [tuple(row.values()) for row in run(QUERIES[name])]
    expected = sqlite.execute(QUERIES[name]).fetchall()
    if name not in ORDERED:
        rows, expected = (
            sorted(side, key=lambda row: [(v is None, v) for v in row]) for side in (rows, expected)
        )
    assert rows == expected


@pytest.mark.parametrize("rows", [3000, 20000])
def test_an_order_that_the_input_had_is_kept(start_cluster, rows):
    """DataFusion plans no sort here, since on one machine its rehash keeps the order."""
    sql = f"SELECT DISTINCT value FROM range({rows}) ORDER BY value"
    found = start_cluster(3, "--threads", 2).rows(*AS_IF_LARGE, "-c", sql)
    assert [row["value"] for row in found] == list(range(rows))
