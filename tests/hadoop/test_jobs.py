"""Single and chained jobs, in both of Hadoop's APIs."""

import re
from collections import Counter

import pytest

from answers import tuples
from drivers import (
    INT_SUM,
    INVERSE,
    LINES,
    LONG_SUM,
    REGEX,
    SAME_MAPPER,
    SAME_REDUCER,
    TOKENS,
    WORDS,
    job,
    mapped,
    named,
    pairs,
)

MANY = "(SELECT value AS k, 'w' || (value % 7) || ' all' AS v FROM range(30000))"
MANY_WORDS = sorted({**Counter(f"w{n % 7}" for n in range(30000)), "all": 30000}.items())
OLD = "org.apache.hadoop.mapred.lib"


def test_the_papers_query_counts_words(alone, classpath, tables):
    query = f"""SELECT ReduceWrap('{INT_SUM}', MapWrap('{TOKENS}', k, v).{{k, v}}).{{k, v}}
                FROM lines GROUP BY MapWrap('{TOKENS}', k, v).k"""
    finished = alone.start("--classpath", classpath, *tables, "-c", query)
    assert tuples(finished.rows()) == WORDS
    assert finished.errors == ""


@pytest.mark.parametrize(
    ("mapper", "reducer"),
    [
        (f"{OLD}.TokenCountMapper", f"{OLD}.LongSumReducer"),
        ("jobs.Mapred$Words", "jobs.Mapred.Sum"),
        ("jobs.Mapred.Words", INT_SUM),
    ],
    ids=["hadoop's", "nested classes", "mixed"],
)
def test_the_older_api_counts_words(client, mapper, reducer):
    assert client.rows(job(mapper, reducer, "lines")) == WORDS


def test_grep_is_two_chained_jobs(client):
    pattern = {
        "mapreduce.mapper.regex": r"\b([a-z])\w\w\b",
        "mapreduce.mapper.regexmapper..group": 1,
    }
    counted = job(REGEX, LONG_SUM, "lines", pattern)
    expected = Counter(re.findall(r"\b([a-z])\w\w\b", " ".join(LINES)))
    by_count = client.rows(job(INVERSE, SAME_REDUCER, f"({counted})"))
    assert by_count == sorted((count, letter) for letter, count in expected.items())


def test_mappers_nest_in_one_call(client):
    query = f"SELECT MapWrap('{INVERSE}', MapWrap('{TOKENS}', k, v).{{k, v}}).{{k, v}} FROM lines"
    assert client.rows(query) == [(1, word) for word, count in WORDS for _ in range(count)]


def test_branches_of_a_job_meet_in_sql(client):
    query = f"""WITH words AS ({job(TOKENS, INT_SUM, "lines")}),
                inverted AS ({mapped(INVERSE, "words")})
                SELECT w.k, i.v FROM words w JOIN inverted i ON i.k = w.v AND i.v > w.k
                WHERE w.v > 1"""
    assert client.rows(query) == [("cat", "dog"), ("saw", "the")]


def test_an_output_keeps_the_other_columns_of_its_row(client):
    query = f"SELECT k, MapWrap('{TOKENS}', k, v).k AS word FROM " + pairs(
        "1, 'a b'", "2, ''", "3, 'c'"
    )
    assert client.rows(query) == [(1, "a"), (1, "b"), (3, "c")]


def test_no_rows_give_no_rows(client):
    assert client.rows(job(TOKENS, INT_SUM, "(SELECT * FROM lines WHERE k < 0)")) == []


@pytest.mark.parametrize("mapper", ["jobs.Samples.CountInCleanup", "jobs.Mapred.CountInClose"])
def test_each_map_task_ends_with_its_cleanup(client, mapper):
    tasks = client.rows(mapped(mapper, MANY))
    assert len(tasks) > 1
    assert sum(count for _, count in tasks) == 30000
    assert client.rows(job(mapper, LONG_SUM, MANY)) == [("rows", 30000)]


def test_without_group_by_one_reduce_task_sees_every_key(client):
    query = f"""SELECT ReduceWrap('jobs.Samples.Commonest', k, v).{{k, v}}
                FROM ({mapped(TOKENS, MANY)})"""
    assert client.rows(query) == [("all", 30000)]


def test_a_mapper_may_override_run(client):
    assert client.rows(mapped("jobs.Samples.First", pairs("1, 'a'", "2, 'b'"))) == [(1, "a")]


def test_a_reducer_may_go_over_its_values_twice(client):
    query = job(SAME_MAPPER, "jobs.Samples.Shares", pairs("'a', 1", "'b', 5", "'a', 3"))
    assert client.rows(query) == [("a", 0.25), ("a", 0.75), ("b", 1.0)]


def test_every_task_has_its_own_configuration(client):
    query = mapped("jobs.Samples.Prefix", MANY, {"prefix.text": "é''s "})
    assert client.rows(f"SELECT left(v, 5), count(*) FROM ({query}) GROUP BY 1") == [
        ("é's w", 30000)
    ]


def test_settings_may_be_any_literal_and_belong_to_their_call(client):
    query = """SELECT MapWrap('jobs.Mapred.Words', k, v, 'words.lower' => true).k,
                      MapWrap('jobs.Mapred.Words', k, v).k AS same FROM """
    assert client.rows(query + pairs("1, 'Cat'")) == [("cat", "Cat")]


@pytest.mark.parametrize(
    ("order", "numbers"), [(None, "-1,2,10"), ("jobs.SecondarySort$Descending", "10,2,-1")]
)
def test_comparators_give_a_secondary_sort(client, order, numbers):
    source = pairs("'a', 10", "'b', 7", "'a', -1", "'a', 2")
    comparators = {"mapreduce.job.output.group.comparator.class": "jobs.SecondarySort.ByName"}
    comparators |= {"mapreduce.job.output.key.comparator.class": order} if order else {}
    query = f"""SELECT ReduceWrap('jobs.SecondarySort.Join', k, v{named(comparators)}).{{k, v}}
                FROM ({mapped("jobs.SecondarySort.Pack", source)}) GROUP BY v"""
    assert client.rows(query) == [("a", numbers), ("b", "7")]


def test_counters_add_up_and_show_that_the_mapper_ran_once(client):
    with client.counting() as counted:
        client.rows(job("jobs.Mapred.Words", INT_SUM, "lines"))
        client.rows(mapped("jobs.Samples.Counting", pairs("1, 'x'", "2, 'y'", "3, 'x'")))
    words = sum(count for _, count in WORDS)
    assert counted == {
        ("Mapred$Seen", "LINES"): len(LINES),
        ("words", "seen"): words,
        ("Samples$Seen", "ROWS"): 3,
        ("values", "x"): 2,
        ("values", "y"): 1,
        ("TaskCounter", "MAP_INPUT_RECORDS"): len(LINES) + 3,
        ("TaskCounter", "MAP_OUTPUT_RECORDS"): words + 3,
        ("TaskCounter", "REDUCE_INPUT_GROUPS"): len(WORDS),
        ("TaskCounter", "REDUCE_INPUT_RECORDS"): words,
        ("TaskCounter", "REDUCE_OUTPUT_RECORDS"): len(WORDS),
    }


@pytest.mark.parametrize("combiner", [INT_SUM, "jobs.Mapred.Sum"])
def test_a_combiner_shrinks_what_the_reducer_gets(client, combiner):
    with client.counting() as counted:
        assert client.rows(job(TOKENS, INT_SUM, MANY, None, {"combiner": combiner})) == MANY_WORDS
    assert counted["TaskCounter", "COMBINE_INPUT_RECORDS"] == 60000
    combined = counted["TaskCounter", "COMBINE_OUTPUT_RECORDS"]
    assert counted["TaskCounter", "REDUCE_INPUT_RECORDS"] == combined < 100


def test_a_combiner_runs_on_a_small_file_too(client):
    with client.counting() as counted:
        assert client.rows(job(TOKENS, INT_SUM, "lines", None, {"combiner": INT_SUM})) == WORDS
    assert counted["TaskCounter", "REDUCE_INPUT_RECORDS"] == len(WORDS)
