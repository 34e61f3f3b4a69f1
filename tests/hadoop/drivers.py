"""The paper's driver query, a client that runs it, and the text that it runs on."""

from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from serving import refusal, rows

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = ROOT / "examples" / "hadoop"
PAGERANK = (EXAMPLE / "pagerank.rql").read_text()

LIBRARY = "org.apache.hadoop.mapreduce.lib"
TOKENS = f"{LIBRARY}.map.TokenCounterMapper"
REGEX = f"{LIBRARY}.map.RegexMapper"
INVERSE = f"{LIBRARY}.map.InverseMapper"
INT_SUM = f"{LIBRARY}.reduce.IntSumReducer"
LONG_SUM = f"{LIBRARY}.reduce.LongSumReducer"
SAME_MAPPER = "org.apache.hadoop.mapreduce.Mapper"
SAME_REDUCER = "org.apache.hadoop.mapreduce.Reducer"

LINES = ["The cat saw the dog", "", "the dog saw  a bird", "naïve\t猫 saw the cat"]
WORDS = sorted(Counter(" ".join(LINES).split()).items())


def named(options: dict | None) -> str:
    return "".join(f", '{name}' => '{value}'" for name, value in (options or {}).items())


def mapped(mapper: str, source: str, options: dict | None = None) -> str:
    return f"SELECT MapWrap('{mapper}', k, v{named(options)}).{{k, v}} FROM {source}"


def job(mapper: str, reducer: str, source: str, mapping=None, reducing=None) -> str:
    """`mapping` and `reducing` are the options of the two calls."""
    pairs = f"MapWrap('{mapper}', k, v{named(mapping)})"
    return f"""SELECT ReduceWrap('{reducer}', {pairs}.{{k, v}}{named(reducing)}).{{k, v}}
               FROM {source} GROUP BY {pairs}.k"""


def pairs(*values: str) -> str:
    """A table `(k, v)` whose rows are given as SQL."""
    return f"(VALUES {', '.join(f'({pair})' for pair in values)}) AS given (k, v)"


class Client:
    def __init__(self, connection):
        self.connection = connection

    def rows(self, sql: str) -> list[tuple]:
        return sorted(rows(self.connection, sql))

    def refusal(self, sql: str) -> str:
        return refusal(self.connection, sql)

    def table(self, sql: str):
        with self.connection.cursor() as cursor:
            cursor.execute(sql)
            return cursor.fetch_arrow_table()

    def set(self, name: str, value) -> None:
        rows(self.connection, f"SET {name} = '{value}'")

    def counters(self) -> Counter:
        totals = self.rows("SELECT * FROM hadoop_counters()")
        return Counter({(group.rpartition(".")[2], name): n for group, name, n in totals})

    @contextmanager
    def counting(self):
        """Afterwards it holds what was counted within, by the group's last word and the name."""
        before, counted = self.counters(), Counter()
        yield counted
        counted.update(self.counters() - before)
